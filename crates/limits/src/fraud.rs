//! What a worker can be proved to have done, and the one judge of leaves.

use crate::{Action, Breach, Leaf, Log, MoneyBudget, Record, Tally, Trail, WITHDRAWN};
use crate::{Subject, is_checkpointed, is_use_only};
use alloc::vec::Vec;
use codec::{Decode, DecodeWithMemTracking, Encode, MaxEncodedLen};
use scale_info::TypeInfo;

/// What the chain holds against a worker. The first seven are the [`Breach`]es of those names.
#[derive(Clone, Copy, Debug, PartialOrd, Ord, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType))]
#[cfg_attr(feature = "serde", derive(serde::Serialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum Fault {
    /// It served more than the bucket held, or began a call that did not fit a cap or a budget.
    OverLimit,
    /// It served a service that is not in scope, or a secret that was only to be used.
    OutOfScope,
    /// It served before the session began or after it ended.
    OutsideLifetime,
    /// It applied a policy that was not in force, or recorded a session in the wrong tier.
    WrongPolicy,
    /// It claimed a bypass that was not in force.
    NoBypass,
    /// It dated a read in the future.
    FutureTimestamp,
    /// It made a call under a rule that asks, without the master's signature.
    Unapproved,
    /// It dated a leaf more than the grace before an earlier one, or before its log was opened.
    Backdated,
    /// A leaf does not name the leaf before it in its session's history.
    Gap,
    /// Two leaves have one place in their session's history.
    Fork,
    /// A leaf's bucket or spending does not follow from the leaf before.
    Miscounted,
    /// It signed for a record, and put another under that number or signed for another.
    Omitted,
    /// A call cost more than the cap or the budget leaves room for. A provider can cause that.
    Overshoot,
    /// It did not answer a demand for leaves in time. An outage can cause that.
    Withheld,
}

impl Fault {
    /// Whether no honest worker can be guilty of it.
    pub fn is_lie(self) -> bool {
        !matches!(self, Self::Overshoot | Self::Withheld)
    }

    /// What the replay raises for it, if it can occur in a batch.
    pub fn breach(self) -> Option<Breach> {
        Some(match self {
            Self::OverLimit | Self::Overshoot => Breach::OverLimit,
            Self::OutOfScope => Breach::OutOfScope,
            Self::OutsideLifetime => Breach::OutsideLifetime,
            Self::WrongPolicy => Breach::WrongPolicy,
            Self::NoBypass => Breach::NoBypass,
            Self::FutureTimestamp => Breach::FutureTimestamp,
            Self::Unapproved => Breach::Unapproved,
            _ => return None,
        })
    }
}

impl From<Breach> for Fault {
    fn from(breach: Breach) -> Self {
        match breach {
            Breach::OverLimit => Self::OverLimit,
            Breach::OutOfScope => Self::OutOfScope,
            Breach::OutsideLifetime => Self::OutsideLifetime,
            Breach::WrongPolicy => Self::WrongPolicy,
            Breach::NoBypass => Self::NoBypass,
            Breach::FutureTimestamp => Self::FutureTimestamp,
            Breach::Unapproved => Self::Unapproved,
        }
    }
}

/// What one version of a session allowed, or the most that any of several did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType))]
#[non_exhaustive]
pub struct SessionTerms {
    /// The version, or the last of them.
    pub version: u32,
    /// When it was replaced, or `u64::MAX`.
    pub until: u64,
    /// Reads a minute.
    pub limit: u32,
    /// When the session was to end.
    pub expires_at: u64,
    /// A bit for each place in the scope that had a service.
    scope: [u8; 32],
    /// The most of a provider's tokens in a day.
    pub daily_cost: Option<u32>,
    /// The most money.
    pub budget: Option<MoneyBudget>,
    /// Whether it had rules or a budget.
    pub is_bound: bool,
}

impl SessionTerms {
    /// A version that is in force, and has no cap, budget or rules.
    pub fn new(version: u32, limit: u32, expires_at: u64, services: &[impl AsRef<[u8]>]) -> Self {
        let mut scope = [0; 32];
        for (bits, names) in scope.iter_mut().zip(services.chunks(8)) {
            let is_live = names.iter().map(|name| name.as_ref().first() != Some(&WITHDRAWN));
            *bits = is_live.rev().fold(0, |bits, is| (bits << 1) | u8::from(is));
        }
        Self { version, until: u64::MAX, limit, expires_at, scope, ..Self::default() }
    }

    /// Terms that allow all that these or `earlier` ones did, so that forgetting accuses nobody.
    #[doc(hidden)]
    pub fn absorb(&mut self, earlier: &Self) {
        self.limit = self.limit.max(earlier.limit);
        self.expires_at = self.expires_at.max(earlier.expires_at);
        self.scope.iter_mut().zip(earlier.scope).for_each(|(bits, more)| *bits |= more);
        self.daily_cost = self.daily_cost.zip(earlier.daily_cost).map(|(a, b)| a.max(b));
        let alike = self.budget.zip(earlier.budget).filter(|(a, b)| a.period == b.period);
        self.budget = alike.map(|(a, b)| MoneyBudget { amount: a.amount.max(b.amount), ..a });
        self.is_bound &= earlier.is_bound;
    }

    fn has(&self, service: u8) -> bool {
        self.scope
            .get(usize::from(service / 8))
            .is_some_and(|bits| (bits >> (service % 8)) & 1 == 1)
    }
}

/// All that the chain knows of one session's policy, past and present.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType))]
#[non_exhaustive]
pub struct Dossier {
    /// When it began.
    pub created_at: u64,
    /// When it was revoked or expired.
    pub ended_at: Option<u64>,
    /// Its versions, oldest first.
    pub versions: Vec<SessionTerms>,
    /// Its master's count of resets.
    pub resets: u32,
    /// Each earlier count, and when it was raised.
    pub former_resets: Vec<(u32, u64)>,
    /// The first and the last time at which a worker could apply each of its master's bypasses.
    pub bypasses: Vec<(u64, u64)>,
    /// How late a worker may learn of a change.
    pub grace_ms: u64,
}

/// A leaf that is to be judged.
#[derive(Clone, Copy, Debug)]
pub struct Accused<'a, A> {
    /// The leaf.
    pub leaf: &'a Leaf<A>,
    /// Its place.
    pub place: u64,
    /// The chain's time when it is known to have existed: that of a checkpoint which covers it.
    pub seen_at: u64,
}

fn ensure(holds: bool, fault: Fault) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(fault) }
}

impl Dossier {
    /// That of a live session with one version, whose master no admin has overridden.
    pub fn new(created_at: u64, terms: SessionTerms, grace_ms: u64) -> Self {
        Self { created_at, versions: [terms].into(), grace_ms, ..Self::default() }
    }

    /// The terms that a record names, and since when they were in force.
    fn named<A>(&self, record: &Record<A>) -> Option<(&SessionTerms, u64)> {
        let starts = [0].into_iter().chain(self.versions.iter().map(|terms| terms.until));
        self.versions.iter().zip(starts).find(|(terms, _)| terms.version >= record.policy.session)
    }

    /// What needs no other leaf.
    fn judge_alone<A>(&self, log: &Log, accused: &Accused<A>) -> Result<&SessionTerms, Fault> {
        let Accused { leaf: leaf @ Leaf { record, .. }, place, seen_at } = *accused;
        let Subject::Session(id) = &record.subject else { return Err(Fault::Miscounted) };
        ensure(is_checkpointed(id), Fault::WrongPolicy)?;
        ensure(record.is_for_log() && record.count == 1, Fault::Miscounted)?;
        let has_link = if leaf.counter == 0 { leaf.previous == 0 } else { leaf.previous < place };
        ensure(has_link, Fault::Gap)?;
        let (time, late) = (record.timestamp, |time: u64| time.saturating_add(self.grace_ms));
        ensure(time <= late(seen_at), Fault::FutureTimestamp)?;
        let (terms, since) = self.named(record).ok_or(Fault::WrongPolicy)?;
        let Some(bypassed) = record.action.bypassed() else { return Ok(terms) };

        let has_ended = time >= terms.expires_at || self.ended_at.is_some_and(|at| time > late(at));
        ensure(late(time) >= self.created_at && !has_ended, Fault::OutsideLifetime)?;
        ensure(late(time) >= log.opened_at, Fault::Backdated)?;
        ensure(late(time) >= since && time <= late(terms.until), Fault::WrongPolicy)?;
        if bypassed {
            let covers = |(first, last): &(u64, u64)| (*first..=*last).contains(&time);
            ensure(self.bypasses.iter().any(covers), Fault::NoBypass)?;
        } else {
            let named = record.policy.resets;
            let was = |(count, until): &(u32, u64)| *count <= named && time <= late(*until);
            let is_recent = named < self.resets && self.former_resets.iter().any(was);
            ensure(named == self.resets || is_recent, Fault::WrongPolicy)?;
        }
        let in_scope = match record.action {
            Action::ReadMissed { .. } => true,
            Action::Read { .. } if is_use_only(id) => false,
            _ => record.service.is_some_and(|service| terms.has(service)),
        };
        ensure(in_scope, Fault::OutOfScope)?;
        let is_plain = matches!(record.action, Action::UseBegun { .. });
        ensure(!(is_plain && terms.is_bound), Fault::WrongPolicy).map(|()| terms)
    }

    fn judge_after<A>(
        &self,
        log: &Log,
        leaf: &Leaf<A>,
        terms: &SessionTerms,
        before: &Tally,
    ) -> Result<(), Fault> {
        let may_be_older = leaf.record.timestamp <= log.opened_at.saturating_add(self.grace_ms);
        before.check(leaf, terms, (log.empty_at(self.created_at), may_be_older))
    }

    /// Judges a leaf of this session, alone or beside an `earlier` one of its log: that one's place,
    /// and the leaf if the entry there is one.
    pub fn judge<A: PartialEq>(
        &self,
        log: &Log,
        accused: Accused<A>,
        earlier: Option<(u64, Option<&Leaf<A>>)>,
    ) -> Result<(), Fault> {
        let (terms, leaf) = (self.judge_alone(log, &accused)?, accused.leaf);
        let earlier = earlier.filter(|(place, _)| *place < accused.place);
        let other = earlier.and_then(|(_, other)| other);
        let own = other.filter(|other| other.record.subject == leaf.record.subject);
        ensure(own.is_none_or(|own| own.counter != leaf.counter), Fault::Fork)?;
        let is_early = |other: &Leaf<A>| self.is_backdated(leaf, other.record.timestamp);
        ensure(!other.is_some_and(is_early), Fault::Backdated)?;
        match leaf.counter.checked_sub(1) {
            None => self.judge_after(log, leaf, terms, &Tally::default()),
            Some(counter) if earlier.is_some_and(|(place, _)| place == leaf.previous) => {
                let before = own.filter(|own| own.counter == counter).ok_or(Fault::Gap)?;
                self.judge_after(log, leaf, terms, &before.tally)
            }
            Some(_) => Ok(()),
        }
    }

    fn is_backdated<A>(&self, leaf: &Leaf<A>, clock: u64) -> bool {
        leaf.record.action.serves() && leaf.record.timestamp.saturating_add(self.grace_ms) < clock
    }

    /// Whether a leaf is beyond suspicion, for one who reads a log in order: it continues its session's
    /// `trail`, and `clock` is the latest date before it. If not, [`Self::judge`] finds a fault beside
    /// the leaf that it names, the one with that date, or the one of its session with its counter.
    pub fn clears<A>(&self, log: &Log, accused: Accused<A>, trail: &Trail, clock: u64) -> bool {
        let leaf = accused.leaf;
        let judged = self.judge_alone(log, &accused);
        (leaf.counter, leaf.previous) == (trail.leaves, trail.last)
            && !self.is_backdated(leaf, clock)
            && judged.and_then(|terms| self.judge_after(log, leaf, terms, &trail.tally)).is_ok()
    }
}
