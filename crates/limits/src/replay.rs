//! The chain's replay of a session's bucket over its audited reads.
//!
//! Wherever the chain cannot know what the worker knew, it assumes the more generous case. Its
//! bucket therefore never holds less than an honest worker's, and an empty one proves a breach.

use crate::{Bucket, Head, PolicyVersion, Rate, Spend, Standing};
use codec::{Decode, DecodeWithMemTracking, Encode, MaxEncodedLen};
use scale_info::TypeInfo;

/// How a worker broke a session's policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
#[non_exhaustive]
pub enum Breach {
    /// It served more than the bucket held, or its calls went past the daily cost or a budget.
    OverLimit,
    /// It served a service that is not in scope, or a secret that was only to be used.
    OutOfScope,
    /// It served before the session began or after it ended.
    OutsideLifetime,
    /// It applied a policy that had been replaced for longer than the grace, or never existed.
    WrongPolicy,
    /// It claimed a bypass that was not in force.
    NoBypass,
    /// It dated a read in the future.
    FutureTimestamp,
    /// It made a call under an `ask` rule without the master's signature, or used one twice.
    /// `LimitBreached` has [`Self::WrongPolicy`] in its place, which every release can decode.
    Unapproved,
}

/// Limits that a session had before its current one, and that its worker may still be applying.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
pub struct Superseded {
    /// The highest of them.
    pub limit: u32,
    /// When the latest was replaced.
    pub at: u64,
}

/// The chain's copy of a session's bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
pub struct Replay {
    /// The bucket after the latest read. Before the first it is full.
    pub bucket: Option<Bucket>,
    /// The user's resets that it has had.
    pub resets: u32,
    /// Set by a change of limit, and cleared by the first read that applies the change.
    pub superseded: Option<Superseded>,
}

/// What the chain keeps about one session's records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
pub struct SessionLog {
    /// The session's hash chain.
    pub head: Head,
    /// Its use of the master's daily allowance.
    pub spent: Spend,
    /// Its replayed bucket.
    pub replay: Replay,
}

/// What a read is held against.
#[derive(Clone, Copy, Debug)]
pub struct Terms<'a> {
    /// The session's current limit.
    pub limit: u32,
    /// The session's current version.
    pub version: u32,
    /// A hard cap that every worker must know of by now.
    pub cap: u32,
    /// The master's standing.
    pub standing: &'a Standing,
    /// How late a worker may learn of a change.
    pub grace_ms: u64,
}

impl Replay {
    /// Notes that the limit `old` was replaced at `now`.
    pub fn supersede(&mut self, old: u32, now: u64) {
        let limit = self.superseded.map_or(old, |earlier| earlier.limit.max(old));
        self.superseded = Some(Superseded { limit, at: now });
    }

    /// Replays one read that the worker made at `timestamp` under `policy`.
    ///
    /// The terms say neither when a bypass began nor when a reset was, and nothing here bounds
    /// `timestamp`. The pallet checks those first.
    pub fn read(
        &mut self,
        terms: &Terms,
        policy: PolicyVersion,
        bypassed: bool,
        timestamp: u64,
    ) -> Result<(), Breach> {
        let in_grace = |changed_at: u64| timestamp <= changed_at.saturating_add(terms.grace_ms);
        if bypassed {
            let until = terms.standing.bypass_until;
            return if until > 0 && in_grace(until) { Ok(()) } else { Err(Breach::NoBypass) };
        }
        let is_current = policy.session == terms.version;
        let is_recent = policy.session < terms.version
            && self.superseded.is_some_and(|superseded| in_grace(superseded.at));
        if !(is_current || is_recent) || policy.resets > terms.standing.resets {
            return Err(Breach::WrongPolicy);
        }

        let rate = |limit: u32| Rate::per_minute(limit.min(terms.cap));
        let generous = rate(self.superseded.map_or(0, |s| s.limit).max(terms.limit));
        if policy.resets > self.resets {
            // A read that is dated back must not earn the same time again.
            let at = self.bucket.map_or(timestamp, |bucket| bucket.updated_at().max(timestamp));
            (self.bucket, self.resets) = (Some(Bucket::full(generous, at)), policy.resets);
        }
        let bucket = self.bucket.get_or_insert(Bucket::full(generous, timestamp));
        bucket.refill(generous, timestamp);
        if is_current {
            self.superseded = None;
        }
        let applied = if is_current { rate(terms.limit) } else { generous };
        bucket.take(applied, timestamp).map(drop).map_err(|_| Breach::OverLimit)
    }
}
