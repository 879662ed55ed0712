//! Where time comes from.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

/// A source of milliseconds that never runs backwards.
pub trait Clock: Send + Sync {
    /// The time now.
    fn now(&self) -> u64;
}

/// The system's monotonic clock. A step of the wall clock does not move it.
#[derive(Debug)]
pub struct SystemClock {
    started: Instant,
    origin: u64,
}

impl SystemClock {
    /// A clock that reads `origin` now.
    pub fn starting_at(origin: u64) -> Self {
        Self { started: Instant::now(), origin }
    }
}

impl Clock for SystemClock {
    #[inline]
    fn now(&self) -> u64 {
        let elapsed = self.started.elapsed();
        self.origin + elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis())
    }
}

/// A clock that moves only when told to, so that tests never sleep.
#[derive(Debug, Default)]
pub struct ManualClock(AtomicU64);

impl ManualClock {
    /// Moves the clock on.
    pub fn advance(&self, millis: u64) {
        self.0.fetch_add(millis, Ordering::SeqCst);
    }
}

impl Clock for ManualClock {
    fn now(&self) -> u64 {
        self.0.load(Ordering::SeqCst)
    }
}
