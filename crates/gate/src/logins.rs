//! Failed logins by client address.

use crate::table::{SHARDS, Table};
use agentkeys_limits::{Lockout, Wait};
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv6Addr};

/// What a failed login earned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Penalty {
    /// How long the address must wait.
    pub wait: Wait,
    /// Whether that is the lockout rather than a backoff.
    pub locked: bool,
}

/// Slows down, then locks out, an address whose logins fail.
///
/// Nothing here sleeps: a client that must wait is told so and turned away, so it holds neither a
/// lock nor a connection meanwhile.
pub struct LoginLimiter {
    clients: Table<IpAddr, Lockout>,
    fingerprints: RandomState,
    lockout_ms: u64,
}

/// A mapped IPv4 address is that address, and an IPv6 client owns its whole /64.
fn client(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

impl LoginLimiter {
    /// The most addresses remembered. Past it, those with the fewest failures go first.
    pub const CAPACITY: usize = 65_536;

    /// A limiter whose fifth failure locks an address out for `lockout_ms`.
    pub fn new(lockout_ms: u64) -> Self {
        Self { clients: Table::default(), fingerprints: RandomState::new(), lockout_ms }
    }

    /// Whether `address` may try to log in now.
    pub fn check_rate_limit(&self, address: IpAddr, now: u64) -> Result<(), Wait> {
        self.clients.update(&client(address), |state| state.check(now)).unwrap_or(Ok(()))
    }

    /// Counts a failed login to `account`.
    pub fn record_failure(&self, address: IpAddr, account: &impl Hash, now: u64) -> Penalty {
        let (key, target) = (client(address), self.fingerprints.hash_one(account));
        let rank = |state: &Lockout| (state.failures(), state.forgotten_at());
        self.clients.make_room(&key, Self::CAPACITY / SHARDS, rank);
        self.clients.upsert(&key, Lockout::default, |state| {
            let wait = state.fail(target, self.lockout_ms, now);
            Penalty { wait, locked: state.is_locked() }
        })
    }

    /// Forgives the address's failures against `account`, and no others.
    pub fn record_success(&self, address: IpAddr, account: &impl Hash) {
        let target = self.fingerprints.hash_one(account);
        self.clients.update(&client(address), |state| state.succeed(target));
    }

    /// Frees the addresses whose failures are forgotten.
    pub fn free_idle(&self, now: u64) {
        self.clients.retain(|_, state| now < state.forgotten_at());
    }

    /// How many addresses are held.
    pub fn tracked(&self) -> usize {
        self.clients.len()
    }
}
