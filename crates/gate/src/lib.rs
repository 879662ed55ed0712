//! A concurrent, in-memory admission engine. It needs no chain and no async runtime.
//!
//! ```
//! use agentkeys_gate::{Clock, Gate, SystemClock};
//! use agentkeys_limits::Rate;
//!
//! let (gate, clock) = (Gate::default(), SystemClock::starting_at(0));
//! let rate = Rate::per_minute(1);
//! assert!(gate.check(&"alice", rate, clock.now()).is_ok());
//! assert!(gate.check(&"alice", rate, clock.now()).is_err());
//! assert!(gate.check(&"bob", rate, clock.now()).is_ok());
//! ```

mod buckets;
mod clock;
mod logins;
mod peers;
mod table;

pub use buckets::Gate;
pub use clock::{Clock, ManualClock, SystemClock};
pub use logins::{LoginLimiter, Penalty};
pub use peers::PeerGate;
