//! A session and a master, loaded for the length of one batch. Each counts what it reads and writes.

use crate::past::{Late, Latecomers, Overrides, SessionPast};
use crate::proof::{PATH, Proof, entry};
use crate::work::Work;
use crate::{BalanceOf, Config, Event, Master, Masters, Memberships, Pallet, Service, Session};
use crate::{FormerHomes, LateReplays, homes::Departures, masters::MembershipOf};
use crate::{SessionLogs, SessionPasts, SessionUses, Sessions, Standings, Tombstones, Totals};
use agentkeys_limits::{Action, Cause, Class, LadderRules, Record, Replay, SessionId, SessionLog};
use agentkeys_limits::{Breach, Standing, Trust, Uses, is_use_only};
use sp_runtime::{SaturatedConversion, Saturating, traits::CheckedDiv};

/// A master's class is worked out again after this long, or when its worker reports a change.
const CLASS_LIFE_MS: u64 = 3_600_000;

pub struct OpenSession<T: Config> {
    pub id: SessionId,
    pub session: Session<T>,
    pub ended_at: Option<u64>,
    /// Its tombstone's, if it has one.
    deadline: u64,
    pub log: SessionLog,
    pub dirty: bool,
    past: Option<SessionPast>,
    past_dirty: bool,
    uses: Option<Uses>,
    late: Option<Latecomers>,
}

impl<T: Config> OpenSession<T> {
    pub fn load(id: SessionId, work: &mut Work) -> Option<Self> {
        work.subjects.saturating_inc();
        work.read(Proof::<T>::session());
        let (session, ended_at, deadline) =
            Sessions::<T>::get(id).map(|session| (session, None, 0)).or_else(|| {
                work.read(PATH);
                Tombstones::<T>::get(id).map(|t| (t.session, Some(t.ended_at), t.deadline))
            })?;
        work.read(entry::<SessionLog>());
        let log = SessionLogs::<T>::get(id);
        let (dirty, past, past_dirty, uses, late) = Default::default();
        Some(Self { id, session, ended_at, deadline, log, dirty, past, past_dirty, uses, late })
    }

    pub fn store(self) {
        if self.dirty {
            SessionLogs::<T>::insert(self.id, self.log);
        }
        if let Some(uses) = self.uses {
            SessionUses::<T>::insert(&self.session.owner, self.id, uses);
        }
        if let Some(late) = self.late {
            LateReplays::<T>::insert(self.id, late);
        }
        if let Some(past) = self.past.filter(|_| self.past_dirty) {
            SessionPasts::<T>::insert(self.id, past);
        }
    }

    /// The service that a record names, if it is in scope or has been.
    pub fn service(&self, record: &Record<T::AccountId>) -> Option<&Service<T>> {
        self.session.services.get(usize::from(record.service?))
    }

    pub fn past(&mut self, work: &mut Work) -> &mut SessionPast {
        self.past.get_or_insert_with(|| {
            work.read(entry::<SessionPast>());
            SessionPast::load::<T>(&self.id, self.session.version, self.log.replay.superseded)
        })
    }

    /// Whether a worker may, at `time`, not yet have heard of a change to the session.
    pub fn is_changing(&mut self, time: u64, work: &mut Work) -> bool {
        let known = time.saturating_sub(Pallet::<T>::grace());
        self.session.version > 0 && self.past(work).limits_since(known).is_some()
    }

    /// Whether all its master's sessions were revoked by `time`, and a worker that knows only of
    /// `SessionRevoked` need not have heard. That event waits for a block's idle time.
    pub fn was_unannounced(&self, time: u64) -> bool {
        let known = time.saturating_sub(Pallet::<T>::grace());
        let announced_at = self.deadline.saturating_sub(Pallet::<T>::keep_ms());
        time < self.session.expires_at
            && self.ended_at.is_some_and(|at| at < known && known <= announced_at)
    }

    /// Whether it had rules or a budget in `version`.
    pub fn is_bound(&mut self, version: u32, work: &mut Work) -> bool {
        let may_be = is_use_only(&self.id) && self.session.version > 0;
        may_be && self.past(work).bound_since().is_some_and(|since| since <= version)
    }

    /// Replays a call that began at `time`, under the highest daily cost that its worker may have
    /// known. `replay` is told whether that may be an earlier one.
    pub fn replay_call(
        &mut self,
        (moved_at, time): (Option<u64>, u64),
        work: &mut Work,
        replay: impl FnOnce(&mut Uses, bool) -> Result<(), Breach>,
    ) -> Result<(), Breach> {
        let is_changing = is_use_only(&self.id) && self.is_changing(time, work);
        let former = is_changing.then(|| self.past(work).former_daily_cost()).flatten();
        let uses = self.uses(moved_at, work);
        let own = uses.daily_cost;
        uses.daily_cost = own.filter(|_| former != Some(u32::MAX)).and(own.max(former));
        let verdict = replay(uses, former.is_some());
        uses.daily_cost = own;
        verdict
    }

    fn late(&mut self, moved_at: u64, work: &mut Work) -> &mut Late {
        let all = self.late.get_or_insert_with(|| {
            work.read(entry::<Latecomers>());
            work.writes.saturating_inc();
            LateReplays::<T>::get(self.id).unwrap_or_default()
        });
        all.of(moved_at)
    }

    /// Its calls, which are to be changed: those of the home worker, or those of the worker left at
    /// `moved_at`, which must not count against the other.
    fn uses(&mut self, moved_at: Option<u64>, work: &mut Work) -> &mut Uses {
        if let Some(moved_at) = moved_at {
            let daily_cost = is_use_only(&self.id).then(|| self.uses(None, work).daily_cost);
            let uses = &mut self.late(moved_at, work).uses;
            uses.daily_cost = daily_cost.flatten();
            return uses;
        }
        if !is_use_only(&self.id) {
            work.write(&mut self.past_dirty);
            return &mut self.past(work).uses;
        }
        self.uses.get_or_insert_with(|| {
            work.read(Proof::<T>::uses());
            work.writes.saturating_inc();
            SessionUses::<T>::get(&self.session.owner, self.id).unwrap_or_default()
        })
    }

    /// The replay for the home worker's reads, or for those of the worker left at `moved_at`.
    pub fn replay(&mut self, moved_at: Option<u64>, work: &mut Work) -> &mut Replay {
        let Some(moved_at) = moved_at else { return &mut self.log.replay };
        &mut self.late(moved_at, work).replay
    }
}

pub struct OpenMaster<T: Config> {
    pub owner: T::AccountId,
    pub master: Master<T::AccountId>,
    pub standing: Standing,
    pub dirty: bool,
    classified: bool,
    standing_dirty: bool,
    overrides: Option<Overrides>,
    membership: Option<MembershipOf<T>>,
    membership_dirty: bool,
    former_homes: Option<Departures<T::AccountId>>,
    /// Its prepaid records that the batch has used.
    pub drawn: u64,
    /// What those have brought too little, and the pot has not made up.
    pub lacking: BalanceOf<T>,
}

impl<T: Config> OpenMaster<T> {
    pub fn load(owner: &T::AccountId, work: &mut Work) -> Option<Self> {
        work.read(Proof::<T>::master());
        let master = Masters::<T>::get(owner)?;
        work.read(entry::<Standing>());
        Some(Self {
            owner: owner.clone(),
            master,
            standing: Standings::<T>::get(owner),
            dirty: false,
            classified: false,
            standing_dirty: false,
            overrides: None,
            membership: None,
            membership_dirty: false,
            former_homes: None,
            drawn: 0,
            lacking: Default::default(),
        })
    }

    pub fn store(self) {
        if self.drawn > 0 {
            let (owner, left) = (self.owner.clone(), self.master.budget.prepaid);
            Pallet::<T>::deposit_event(Event::PrepaymentDrawn { owner, records: self.drawn, left });
        }
        if self.dirty {
            Masters::<T>::insert(&self.owner, self.master);
        }
        if self.standing_dirty {
            Standings::<T>::insert(&self.owner, self.standing);
        }
        if let Some(membership) = self.membership.filter(|_| self.membership_dirty) {
            Memberships::<T>::insert(&self.owner, membership);
        }
    }

    pub fn overrides(&mut self, work: &mut Work) -> &Overrides {
        self.overrides.get_or_insert_with(|| {
            work.read(entry::<Overrides>());
            Overrides::load::<T>(&self.owner, &self.standing)
        })
    }

    pub fn former_homes(&mut self, work: &mut Work) -> &Departures<T::AccountId> {
        self.former_homes.get_or_insert_with(|| {
            work.read(Proof::<T>::former_homes());
            FormerHomes::<T>::get(&self.owner)
        })
    }

    /// Its membership. One that the migration has not reached yet is enrolled in `totals`.
    pub fn membership(
        &mut self,
        totals: &mut Totals<BalanceOf<T>>,
        work: &mut Work,
    ) -> &MembershipOf<T> {
        self.membership.get_or_insert_with(|| {
            work.read(Proof::<T>::membership());
            Memberships::<T>::get(&self.owner).unwrap_or_else(|| {
                work.write(&mut self.membership_dirty);
                Pallet::<T>::enrol(&self.master, totals)
            })
        })
    }

    /// What was paid for so many of its prepaid records, by the membership that has been loaded.
    pub fn value_of(&self, records: u64) -> BalanceOf<T> {
        let paid = self.membership.as_ref().map(|it| it.prepaid).unwrap_or_default();
        let left = self.master.budget.prepaid;
        let each = paid.checked_div(&left.saturated_into()).unwrap_or_default();
        if records < left { each.saturating_mul(records.saturated_into()) } else { paid }
    }

    /// Uses up so many of its prepaid records, or all that it has, and returns their value.
    pub fn draw(&mut self, records: u64, work: &mut Work) -> BalanceOf<T> {
        let (value, records) = (self.value_of(records), records.min(self.master.budget.prepaid));
        if let Some(membership) = &mut self.membership {
            work.write(&mut self.membership_dirty);
            membership.prepaid.saturating_reduce(value);
            self.master.budget.prepaid.saturating_reduce(records);
            self.drawn.saturating_accrue(records);
        }
        value
    }

    /// Its class as `operator` sees it. It is worked out at most once in a batch.
    pub fn class(
        &mut self,
        operator: &T::AccountId,
        action: &Action<T::AccountId>,
        now: u64,
        work: &mut Work,
    ) -> Class {
        let reported =
            matches!(action, Action::ClassChanged { account, .. } if *account == self.owner);
        let is_fresh =
            |at: u64| self.classified || (!reported && now < at.saturating_add(CLASS_LIFE_MS));
        if let Some((class, _)) = self.master.class.filter(|(_, at)| is_fresh(*at)) {
            return class;
        }
        let class = T::Trust::class(operator, &self.owner);
        (self.master.class, self.classified) = (Some((class, now)), true);
        work.classified.saturating_inc();
        class
    }

    /// Counts a violation, unless an admin has cleared the ladder since. The step is the one that
    /// the rules give, wherever the worker says that it leads.
    pub fn escalate(
        &mut self,
        rules: &LadderRules,
        (cause, time): (Cause, u64),
        pardons: u32,
        work: &mut Work,
    ) {
        let mut ladder = self.standing.ladder;
        if pardons == self.standing.pardons && ladder.violate(rules, cause, time) {
            work.write(&mut self.standing_dirty);
            self.standing.ladder = ladder;
            Pallet::<T>::deposit_event(Event::StandingChanged { user: self.owner.clone(), ladder });
        }
    }

    /// Notes that `worker` has no more records. With what was `used`, that completes the latest move.
    pub fn release(&mut self, worker: &T::AccountId, used: Option<[u32; 4]>) {
        if let Some(handover) = self.master.home.as_mut().and_then(|home| home.handover.as_mut()) {
            handover.released = used.or(handover.released);
        }
        Pallet::<T>::deposit_event(Event::HomeWorkerReleased {
            owner: self.owner.clone(),
            worker: worker.clone(),
        });
    }
}
