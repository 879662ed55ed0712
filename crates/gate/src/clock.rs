//! Where time comes from.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

/// A source of milliseconds that never runs backwards.
pub trait Clock: Send + Sync {
    /// The time now.
    fn now(&self) -> u64;
}

/// How long one reading of the system's clock stands.
const FRESH_NANOS: u64 = 20_000;

/// The system's monotonic clock, at most 20 µs late. A step of the wall clock does not move it.
///
/// Asking the system costs as much as a whole decision. The processor's counter is cheaper, but it
/// drifts, so it only says when to ask again.
#[derive(Debug)]
pub struct SystemClock {
    started: Instant,
    origin: u64,
    counter: quanta::Clock,
    /// The latest reading, and the counter just before it was taken.
    latest: (AtomicU64, AtomicU64),
}

impl SystemClock {
    /// A clock that reads `origin` now.
    pub fn starting_at(origin: u64) -> Self {
        let (started, counter) = (Instant::now(), quanta::Clock::new());
        Self { started, origin, counter, latest: (origin.into(), 0.into()) }
    }

    #[cold]
    fn read(&self, count: u64) {
        let now = self.origin + self.started.elapsed().as_millis() as u64;
        self.latest.0.fetch_max(now, Ordering::Relaxed);
        self.latest.1.store(count, Ordering::Release);
    }
}

impl Clock for SystemClock {
    #[inline]
    fn now(&self) -> u64 {
        let (count, then) = (self.counter.raw(), self.latest.1.load(Ordering::Acquire));
        // A counter that jumps back, as after a suspend, must not stop the clock.
        if self.counter.delta_as_nanos(count.min(then), count.max(then)) > FRESH_NANOS {
            self.read(count);
        }
        self.latest.0.load(Ordering::Relaxed)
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
