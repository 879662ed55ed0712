//! Backoff and lockout after failed logins.

use crate::Wait;

/// The failure that locks a client out.
const LOCKING_FAILURE: usize = 5;
/// Failures that led to no lockout are forgotten this long after the last wait ended.
const MEMORY_MS: u64 = 900_000;

/// One client's failed logins: waits of 1, 2, 4 and 8 seconds, then a lockout.
///
/// Each failure remembers a fingerprint of the account that it aimed at, so that a login to one
/// account forgives no guess at another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lockout {
    targets: [Option<u64>; LOCKING_FAILURE],
    until: u64,
}

impl Lockout {
    /// Whether the client may try at `now`.
    pub fn check(&self, now: u64) -> Result<(), Wait> {
        if now < self.until {
            Err(Wait::from_millis(self.until.saturating_sub(now)))
        } else {
            Ok(())
        }
    }

    /// Counts a failure against `target`, and returns the wait that it earns.
    pub fn fail(&mut self, target: u64, lockout_ms: u64, now: u64) -> Wait {
        if now >= self.forgotten_at() {
            *self = Self::default();
        }
        let backoff = 1000u64 << self.failures();
        if let Some(free) = self.targets.iter_mut().find(|slot| slot.is_none()) {
            *free = Some(target);
        }
        let wait = if self.is_locked() { lockout_ms } else { backoff };
        self.until = now.saturating_add(wait);
        Wait::from_millis(wait)
    }

    /// Forgives the failures against `target`.
    pub fn succeed(&mut self, target: u64) {
        self.targets = self.targets.map(|slot| slot.filter(|&failed| failed != target));
        if self.failures() == 0 {
            *self = Self::default();
        }
    }

    /// The failures remembered.
    pub fn failures(&self) -> usize {
        self.targets.iter().flatten().count()
    }

    /// Whether the wait is the lockout rather than a backoff.
    pub fn is_locked(&self) -> bool {
        self.failures() == LOCKING_FAILURE
    }

    /// When this state can be dropped. A lockout that has been served leaves nothing behind.
    pub fn forgotten_at(&self) -> u64 {
        match self.failures() {
            0 | LOCKING_FAILURE => self.until,
            _ => self.until.saturating_add(MEMORY_MS),
        }
    }
}
