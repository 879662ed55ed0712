//! Escalation: a warning, three timeouts, then review.

use crate::Wait;
use codec::{Decode, DecodeWithMemTracking, Encode, MaxEncodedLen};
use scale_info::TypeInfo;

/// The fifth violation puts a user under review.
const REVIEW_LEVEL: u8 = 5;

/// The lengths that shape the ladder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct LadderRules {
    /// The timeouts for the second, third and fourth violation.
    pub timeout_secs: [u32; 3],
    /// Refusals this soon after a violation belong to it.
    pub burst_secs: u32,
    /// Violations lapse after this long without one, counted from the end of any timeout.
    pub lapse_secs: u32,
}

/// What a violation was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
#[non_exhaustive]
pub enum Cause {
    /// A quota was exceeded.
    Quota,
    /// Messages were flagged repeatedly.
    Abuse,
}

/// What the ladder currently denies a user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restriction {
    /// Nothing but reads, until the wait is over.
    TimedOut(Wait),
    /// Nothing but reads, until an admin clears it.
    UnderReview,
}

/// A user's place on the ladder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct Ladder {
    /// Violations in a row: 1 is a warning, 2 to 4 are timeouts and 5 is review.
    pub level: u8,
    /// When the latest happened.
    pub violated_at: u64,
    /// When its timeout ends.
    pub until: u64,
    /// Whether any of them was for abuse.
    pub suspicious: bool,
}

fn millis(secs: u32) -> u64 {
    u64::from(secs).saturating_mul(1000)
}

impl Ladder {
    /// The restriction in force at `now`, if any.
    pub fn restriction(&self, now: u64) -> Option<Restriction> {
        if self.level >= REVIEW_LEVEL {
            return Some(Restriction::UnderReview);
        }
        (self.level > 1 && now < self.until)
            .then(|| Restriction::TimedOut(Wait::from_millis(self.until.saturating_sub(now))))
    }

    /// The ladder at `now`, without violations that have lapsed. A review never lapses.
    pub fn current(self, rules: &LadderRules, now: u64) -> Self {
        let clean_for = now.saturating_sub(self.until);
        let lapsed = self.level < REVIEW_LEVEL && clean_for >= millis(rules.lapse_secs);
        if lapsed { Self::default() } else { self }
    }

    /// Counts a refusal and says whether it climbed a step. It does not within a burst or
    /// under a restriction.
    pub fn violate(&mut self, rules: &LadderRules, cause: Cause, now: u64) -> bool {
        *self = self.current(rules, now);
        let in_burst =
            self.level > 0 && now < self.violated_at.saturating_add(millis(rules.burst_secs));
        if in_burst || self.restriction(now).is_some() {
            return false;
        }
        let timeout =
            self.level.checked_sub(1).and_then(|i| rules.timeout_secs.get(usize::from(i)));
        *self = Self {
            level: self.level.saturating_add(1),
            violated_at: now,
            until: now.saturating_add(timeout.copied().map_or(0, millis)),
            suspicious: self.suspicious || cause == Cause::Abuse,
        };
        true
    }
}
