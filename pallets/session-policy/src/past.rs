//! What used to be in force, so that a record that lands late is judged by the policy of its time.

use crate::homes::MAX_FORMER_HOMES;
use crate::{Config, Pallet, PastOverrides, SessionPasts, UpgradedAt};
use agentkeys_limits::{Dossier, Replay, SessionId, Standing, Superseded, Uses};
use frame_support::pallet_prelude::*;

const MAX_SPANS: u32 = 8;

/// A value that is known up to some time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
pub(crate) struct Span<V> {
    value: V,
    until: u64,
}

/// Spans in the order of their ends. When there are too many, the two that end closest together
/// become one that allows all that either did, so forgetting never accuses an honest worker.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
pub(crate) struct Timeline<V>(BoundedVec<Span<V>, ConstU32<MAX_SPANS>>);

impl<V: Copy> Timeline<V> {
    fn push(&mut self, value: V, until: u64, more_generous: fn(V, V) -> V) {
        let mut spans = core::mem::take(&mut self.0).into_inner();
        spans.insert(spans.partition_point(|span| span.until <= until), Span { value, until });
        if spans.len() > MAX_SPANS as usize {
            let gaps = spans.iter().zip(spans.iter().skip(1));
            let gaps = gaps.map(|(earlier, later)| later.until.saturating_sub(earlier.until));
            let at = gaps.enumerate().min_by_key(|(_, gap)| *gap).map_or(0, |(at, _)| at);
            let earlier = spans.remove(at);
            if let Some(later) = spans.get_mut(at) {
                later.value = more_generous(earlier.value, later.value);
            }
        }
        self.0 = BoundedVec::truncate_from(spans);
    }

    /// The spans that had not ended before `time`.
    fn since(&self, time: u64) -> impl Iterator<Item = &Span<V>> {
        self.0.iter().filter(move |span| span.until >= time)
    }
}

/// One user's bypasses and resets.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
pub(crate) struct Overrides {
    /// Each bypass, from the time that is its value to the last at which a worker could apply it.
    bypasses: Timeline<u64>,
    /// Each count of resets, until it was raised.
    resets: Timeline<u32>,
}

impl Overrides {
    /// Storage version 1 kept no times but the end of the latest bypass.
    pub fn load<T: Config>(user: &T::AccountId, standing: &Standing) -> Self {
        PastOverrides::<T>::get(user).unwrap_or_else(|| {
            let mut past = Self::default();
            if standing.bypass_until > 0 {
                past.add_bypass(0, standing.bypass_until.saturating_add(Pallet::<T>::grace()));
            }
            if standing.resets > 0 {
                past.add_reset(0, UpgradedAt::<T>::get());
            }
            past
        })
    }

    pub fn add_bypass(&mut self, from: u64, last: u64) {
        self.bypasses.push(from, last, u64::min);
    }

    /// Cuts every bypass short at `last`.
    pub fn end_bypasses(&mut self, last: u64) {
        self.bypasses.0.iter_mut().for_each(|span| span.until = span.until.min(last));
    }

    /// Notes that the count of resets rose from `old` at `now`.
    pub fn add_reset(&mut self, old: u32, now: u64) {
        self.resets.push(old, now, u32::min);
    }

    pub fn fill(&self, dossier: &mut Dossier) {
        dossier.bypasses = self.bypasses.0.iter().map(|it| (it.value, it.until)).collect();
        dossier.former_resets = self.resets.0.iter().map(|it| (it.value, it.until)).collect();
    }

    /// Whether one bypass lasted from `first` to `last`.
    pub fn was_bypassed(&self, first: u64, last: u64) -> bool {
        self.bypasses.since(last).any(|span| span.value <= first)
    }

    /// Whether the count of resets was still as low as `count` at `time`.
    pub fn had_resets(&self, count: u32, time: u64) -> bool {
        self.resets.since(time).any(|span| span.value <= count)
    }
}

/// What few sessions need: their earlier limits, and calls.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
pub(crate) struct SessionPast {
    /// Each limit, until it was replaced.
    limits: Timeline<u32>,
    /// It keeps the encoding of storage version 2. While the session has rules, the number has a
    /// version in its high half, and in its low half a bit for each rule that has asked since then.
    late: (u64, Replay),
    /// The calls of a session that is not use-only. One that is has those in `SessionUses`, and notes
    /// the changes to its terms here, because a batch has no room for another entry of each session.
    pub uses: Uses,
}

impl SessionPast {
    /// Storage version 1 kept only `superseded`, and only until a read applied the change.
    pub fn load<T: Config>(id: &SessionId, version: u32, superseded: Option<Superseded>) -> Self {
        SessionPasts::<T>::get(id).unwrap_or_else(|| {
            let mut past = Self::default();
            if version > 0 {
                let Superseded { limit, at } = superseded.unwrap_or_else(|| Superseded {
                    limit: T::MaxReadRateLimit::get(),
                    at: UpgradedAt::<T>::get(),
                });
                past.add_limit(limit, at);
            }
            past
        })
    }

    /// Notes that the limit `old` was replaced at `now`.
    pub fn add_limit(&mut self, old: u32, now: u64) {
        self.limits.push(old, now, u32::max);
    }

    /// Notes that a use-only session's daily cost `old` was replaced.
    pub fn add_daily_cost(&mut self, old: Option<u32>) {
        self.uses.daily_cost = self.uses.daily_cost.max(Some(old.unwrap_or(u32::MAX)));
    }

    /// The highest of those. `u32::MAX` stands for no cap.
    pub fn former_daily_cost(&self) -> Option<u32> {
        self.uses.daily_cost
    }

    /// Notes that a use-only session has rules or a budget in this `version`, or now has neither.
    pub fn bind(&mut self, version: Option<u32>) {
        self.uses.open = version.map_or(0, |version| self.bound_since().unwrap_or(version));
    }

    /// The version since which it has had them.
    pub fn bound_since(&self) -> Option<u32> {
        Some(self.uses.open).filter(|version| *version > 0)
    }

    /// Notes the `places` of the rules that ask in this `version`. It comes before [`Self::bind`].
    pub fn set_asks(&mut self, places: u32, version: u32) {
        if self.bound_since().is_none() || self.late.0 as u32 != places {
            self.late.0 = u64::from(version) << 32 | u64::from(places);
        }
    }

    /// Whether the rule in this `place` is known to have asked in a `version` that had rules.
    pub fn asks(&self, place: u8, version: u32) -> bool {
        let places = (self.late.0 as u32).checked_shr(place.into()).unwrap_or(0);
        places & 1 == 1 && u64::from(version) >= self.late.0 >> 32
    }

    /// The limits that were replaced at `time` or later.
    pub fn limits_since(&self, time: u64) -> Option<Superseded> {
        let limit = self.limits.since(time).map(|span| span.value).max()?;
        Some(Superseded { limit, at: self.limits.0.last()?.until })
    }
}

/// The replay of a session's records from a worker that its master left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
pub(crate) struct Late {
    moved_at: u64,
    pub replay: Replay,
    pub uses: Uses,
}

/// One replay for each move whose worker is still heard.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
pub(crate) struct Latecomers([Option<Late>; MAX_FORMER_HOMES as usize + 1]);

impl Latecomers {
    /// The replay of the worker that was left at `moved_at`. A new one takes the oldest's place.
    pub fn of(&mut self, moved_at: u64) -> &mut Late {
        let rank = |slot: &Option<Late>| {
            let at = slot.map(|late| late.moved_at);
            (at != Some(moved_at), at)
        };
        let [first, rest @ ..] = &mut self.0;
        let slot = rest.iter_mut().fold(first, |a, b| if rank(b) < rank(a) { b } else { a });
        slot.take_if(|late| late.moved_at != moved_at);
        slot.get_or_insert(Late { moved_at, ..Late::default() })
    }
}
