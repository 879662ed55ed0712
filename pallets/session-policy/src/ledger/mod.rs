//! What one record does: its event, its link in a hash chain and its replay.
//!
//! A batch reads and writes each session and master once, however many records they have.

mod approvals;
mod money;
mod subjects;
mod tab;
mod verdict;

pub(crate) use approvals::public_key;
pub(crate) use tab::Tab;

use crate::evidence::{Charge, ChargeSheet, add_charge};
use crate::{ActiveRules, ClosedSessions, Config, Event, Pallet, SeenHardCap, Service};
use crate::{WorkerBreaches, WorkerClocks, cleanup::Closed, proof::Proof, work::Work};
use agentkeys_limits::{Action, AuditId, Breach, Entry, LadderRules, Link, MINUTE_MS, Record};
use agentkeys_limits::{SessionId, SkipReason, Subject, WITHDRAWN, is_checkpointed};
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use frame_support::pallet_prelude::*;
use sp_io::hashing::{blake2_256, twox_64};
use sp_runtime::Saturating;
use subjects::{OpenMaster, OpenSession};

/// A session or, if it is gone, what is known of its end.
type Found<T> = Result<OpenSession<T>, Option<Closed<<T as frame_system::Config>::AccountId>>>;

/// The state that a batch has touched so far.
pub(crate) struct Ledger<T: Config> {
    worker: T::AccountId,
    operator: T::AccountId,
    now: u64,
    block: u64,
    /// The worker's entry in [`WorkerClocks`].
    clock: u64,
    /// The hard cap, and when every honest worker's buckets have come down to it.
    cap: (u32, u64),
    sessions: BTreeMap<SessionId, Found<T>>,
    /// Each master, and whether it has been a record's subject rather than only a session's owner.
    masters: BTreeMap<T::AccountId, (Option<OpenMaster<T>>, bool)>,
    purses: money::Purses<T>,
    approvals: approvals::Touched,
    closed: BTreeSet<SessionId>,
    ladder: Option<LadderRules>,
    breaches: Breaches<T>,
}

/// Whether it takes a token, as a read does.
fn is_serving<A>(action: &Action<A>) -> bool {
    matches!(action, Action::Read { .. } | Action::ReadMissed { .. }) || action.begins_call()
}

/// How many breaches a batch has raised, and the lies among them.
type Breaches<T> = (u64, ChargeSheet<<T as frame_system::Config>::AccountId>);

fn accuse<T: Config>(
    (count, lies): &mut Breaches<T>,
    (session_id, owner): (SessionId, &T::AccountId),
    audit_id: &AuditId<T::AccountId>,
    (breach, is_lie): (Breach, bool),
) {
    count.saturating_inc();
    if is_lie {
        let (epoch, seq, owner) = (audit_id.epoch, audit_id.seq, Some(owner.clone()));
        add_charge(lies, Charge { epoch, seq, fault: breach.into(), owner, reporter: None });
    }
    // Released workers and auditors cannot read a block whose event has a breach that they lack.
    let breach = if breach == Breach::Unapproved { Breach::WrongPolicy } else { breach };
    let (owner, audit_id) = (owner.clone(), audit_id.clone());
    Pallet::<T>::deposit_event(Event::LimitBreached { session_id, owner, audit_id, breach });
}

fn is_well_formed<A>(record: &Record<A>, ended: bool) -> bool {
    let of_session = matches!(record.subject, Subject::Session(_));
    match record.action {
        Action::Read { .. }
        | Action::ReadMissed { .. }
        | Action::UseBegun { .. }
        | Action::Used { .. }
        | Action::CallBegun { .. }
        | Action::Approved { .. }
        | Action::CallEnded { .. } => of_session && record.count == 1,
        Action::RateLimitExceeded { .. }
        | Action::NotAllowed { .. }
        | Action::OverBudget { .. } => of_session && record.count > 0,
        Action::Closed => ended,
        Action::Released { .. } | Action::Escalated { .. } => !of_session && record.count > 0,
        _ => record.count > 0,
    }
}

fn event<T: Config>(entry: Entry<T::AccountId>) -> Event<T> {
    let Entry { audit_id, owner, session, timestamp, count, policy, .. } = entry;
    let service = Service::<T>::truncate_from(entry.service);
    match (entry.action, session) {
        (Action::Read { bypassed }, Some((session_id, agent))) => Event::CredentialRead {
            session_id,
            service,
            timestamp,
            owner,
            agent,
            audit_id,
            policy,
            bypassed,
        },
        (Action::RateLimitExceeded { attempted_rate }, Some((session_id, agent))) => {
            Event::RateLimitExceeded {
                session_id,
                service,
                timestamp,
                attempted_rate,
                count,
                owner,
                agent,
                audit_id,
                policy,
            }
        }
        // An event of their own, which programs that know neither action pass over.
        (action @ (Action::UseBegun { .. } | Action::Used { .. }), Some((session_id, agent))) => {
            Event::UseAudited {
                session_id,
                service,
                timestamp,
                owner,
                agent,
                audit_id,
                policy,
                action,
            }
        }
        (action, Some((session_id, agent)))
            if action.is_about_money()
                || matches!(action, Action::NotAllowed { .. } | Action::Approved { .. }) =>
        {
            Event::CallAudited {
                session_id,
                service,
                timestamp,
                count,
                owner,
                agent,
                audit_id,
                policy,
                action,
            }
        }
        (action, session) => Event::ActionAudited {
            owner,
            session,
            action,
            service,
            timestamp,
            count,
            audit_id,
            policy,
        },
    }
}

/// Adds a record to its session's chain, or its master's, and raises its event.
fn enter<T: Config>(
    audit_id: &AuditId<T::AccountId>,
    block: u64,
    record: &Record<T::AccountId>,
    user: &mut OpenMaster<T>,
    session: Option<&mut OpenSession<T>>,
) {
    let service = session.as_ref().and_then(|open| open.service(record));
    let link = Link::Entry(Entry {
        audit_id: audit_id.clone(),
        block,
        owner: user.owner.clone(),
        session: session.as_ref().map(|open| (open.id, open.session.agent.clone())),
        service: service
            .map(|name| name.strip_prefix(&[WITHDRAWN]).unwrap_or(name).to_vec())
            .unwrap_or_default(),
        timestamp: record.timestamp,
        count: record.count,
        policy: record.policy,
        action: record.action.clone(),
    });
    session.map_or(&mut user.master.head, |open| &mut open.log.head).link(&link, blake2_256);
    if let Link::Entry(entry) = link {
        Pallet::<T>::deposit_event(event::<T>(entry));
    }
}

impl<T: Config> Ledger<T> {
    pub fn open(worker: T::AccountId, now: u64) -> Self {
        let cap = T::MaxReadRateLimit::get();
        let seen = SeenHardCap::<T>::get().filter(|(seen, _)| *seen == cap);
        let (_, since) = seen.unwrap_or_else(|| {
            SeenHardCap::<T>::put((cap, now));
            (cap, now)
        });
        Self {
            operator: Pallet::<T>::operator_of(&worker),
            clock: WorkerClocks::<T>::get(&worker),
            worker,
            now,
            block: Pallet::<T>::block(),
            cap: (cap, since.saturating_add(Pallet::<T>::grace()).saturating_add(MINUTE_MS)),
            sessions: BTreeMap::new(),
            masters: BTreeMap::new(),
            purses: money::Purses::new(),
            approvals: Default::default(),
            closed: BTreeSet::new(),
            ladder: None,
            breaches: Default::default(),
        }
    }

    /// Moves the worker's clock on, and returns the time at which `record` is judged.
    ///
    /// A worker numbers its reads and escalations as it makes them, under a policy that is at most
    /// the grace old. So none is more than the grace older than any record before it, however late
    /// both land. Folded records and the ends of calls can be, since they wait.
    fn time_of(&mut self, record: &Record<T::AccountId>) -> u64 {
        self.clock = self.clock.max(record.timestamp.min(self.now));
        if is_serving(&record.action) || matches!(record.action, Action::Escalated { .. }) {
            record.timestamp.max(self.clock.saturating_sub(Pallet::<T>::grace()))
        } else {
            record.timestamp
        }
    }

    /// Takes one record. An error means that it changed no session and no master.
    pub fn take(
        &mut self,
        audit_id: &AuditId<T::AccountId>,
        record: &Record<T::AccountId>,
        tab: &mut Tab<T>,
        work: &mut Work,
    ) -> Result<(), SkipReason> {
        let (time, now) = (self.time_of(record), self.now);
        let (owner, mut session) = match &record.subject {
            Subject::User(owner) => (owner.clone(), None),
            Subject::Session(id) => {
                let open = self.sessions.entry(*id).or_insert_with(|| {
                    OpenSession::load(*id, work).ok_or_else(|| {
                        work.read(Proof::<T>::closed());
                        ClosedSessions::<T>::get(id)
                    })
                });
                match open {
                    Ok(open) => (open.session.owner.clone(), Some(open)),
                    Err(Some(Closed { owner, served_until, by })) if is_serving(&record.action) => {
                        let has_closed = by.0 == self.worker && by.1 == audit_id.epoch;
                        if has_closed || time > *served_until {
                            let breach = (Breach::OutsideLifetime, true);
                            accuse::<T>(&mut self.breaches, (*id, owner), audit_id, breach);
                        }
                        return Err(SkipReason::UnknownSubject);
                    }
                    Err(_) => return Err(SkipReason::UnknownSubject),
                }
            }
        };
        let (user, is_subject) = self
            .masters
            .entry(owner)
            .or_insert_with_key(|who| (OpenMaster::load(who, work), false));
        if session.is_none() && !core::mem::replace(is_subject, true) {
            work.subjects.saturating_inc();
        }
        let user = user.as_mut().ok_or(SkipReason::UnknownSubject)?;
        let home = user.master.home.clone().ok_or(SkipReason::NotHomeWorker)?;
        let deed = (&record.action, time);
        let was_home = Pallet::<T>::was_home(&home, &self.worker, deed, now);
        let releases = matches!(record.action, Action::Released { .. });
        // A worker that was left twice may date a record in either stay.
        let is_latest = was_home && (home.worker == self.worker || releases);
        let former = (!is_latest).then(|| {
            let own = user.former_homes(work).iter().find(|it| it.from == self.worker);
            own.filter(|it| releases || Pallet::<T>::was_before(it, &self.worker, deed, now))
        });
        let former = former.flatten().map(|handover| handover.moved_at);
        ensure!(was_home || former.is_some(), SkipReason::NotHomeWorker);
        let last_move = home.handover.as_ref().map(|handover| handover.moved_at);
        let left_at = former.or(last_move.filter(|_| home.worker != self.worker));
        let may_escalate = left_at.is_none_or(|at| now <= at.saturating_add(Pallet::<T>::grace()));
        // Once another worker serves, a latecomer's records are evidence and spend no budget.
        let late = left_at.filter(|_| former.is_some() || home.is_settled(now));
        let ended = session.as_ref().is_some_and(|open| open.ended_at.is_some());
        ensure!(is_well_formed(record, ended), SkipReason::Malformed);

        work.write(&mut user.dirty);
        session.iter_mut().for_each(|open| work.write(&mut open.dirty));
        if !matches!(record.action, Action::Closed | Action::Released { .. }) {
            enter(audit_id, self.block, record, user, session.as_deref_mut());
        }
        let mut verdict = Ok(());
        let stay = || (&self.worker, audit_id.epoch, late.or(last_move)).using_encoded(twox_64);
        match (&record.action, session.as_deref_mut()) {
            // Its leaves can be judged only for as long as its tombstone stays.
            (Action::Closed, Some(open)) if is_checkpointed(&open.id) => {}
            (Action::Closed, Some(open)) => {
                work.closes.saturating_accrue(self.closed.insert(open.id).into());
            }
            (&Action::Released { used }, _) => {
                user.release(&self.worker, former.is_none().then_some(used))
            }
            (&Action::Escalated { cause, pardons, .. }, _) if may_escalate && late.is_none() => {
                let rules = self.ladder.get_or_insert_with(|| {
                    work.reads.saturating_inc();
                    ActiveRules::<T>::get().ladder
                });
                let time = time.min(now.saturating_add(Pallet::<T>::grace()));
                user.escalate(rules, (cause, time), pardons, work);
            }
            (
                &(Action::Read { bypassed }
                | Action::ReadMissed { bypassed, .. }
                | Action::UseBegun { bypassed, .. }
                | Action::CallBegun { bypassed, .. }),
                Some(open),
            ) => {
                let cap = if time > self.cap.1 { self.cap.0 } else { u32::MAX };
                let stay = record.action.begins_call().then(stay);
                let read = verdict::Read::<T> { record, bypassed, time, now, cap, late, stay };
                verdict = read.judge(open, user, work);
                if self.closed.contains(&open.id) {
                    verdict = Err(Breach::OutsideLifetime);
                }
            }
            (
                &(Action::Used { cost, reserved, .. } | Action::CallEnded { cost, reserved, .. }),
                Some(open),
            ) => {
                verdict = open.replay_call((late, time), work, |uses, had_another_cap| {
                    // A latecomer's call may have begun while it was still the home.
                    uses.open = uses.open.max(late.is_some().into());
                    // Under no cap, a call that may cost something reserves nothing.
                    uses.end(cost, reserved.max(had_another_cap.into()), stay())
                });
            }
            _ => {}
        }
        if let Some(open) =
            session.as_ref().filter(|_| record.action.is_about_money() && late.is_none())
        {
            let deed = (&record.action, time.min(now.saturating_add(Pallet::<T>::grace())));
            verdict = verdict.and(self.purses.take((open.id, &user.owner), deed, stay(), work));
        }
        if let Some(open) = session.as_deref_mut().filter(|_| late.is_none()) {
            let came_at = last_move.filter(|_| left_at.is_none()).unwrap_or(0);
            verdict = verdict.and(self.approvals.take(open, record, (time, came_at), work));
        }
        if let (Err(breach), Some(open)) = (verdict, &session) {
            // A provider can overshoot, and an outage can hold a bypassed read back for too long.
            let was_late = breach == Breach::NoBypass
                && user.standing.bypass_until > 0
                && user.overrides(work).was_bypassed(record.timestamp, time);
            let was_untold = breach == Breach::OutsideLifetime && open.was_unannounced(time);
            let is_lie = is_serving(&record.action) && !was_late && !was_untold;
            accuse::<T>(&mut self.breaches, (open.id, &user.owner), audit_id, (breach, is_lie));
        }
        if late.is_none() {
            let class = user.class(&self.operator, &record.action, now, work);
            tab.sponsor(user, class, session.map(|open| &mut open.log.spent), work);
        }
        Ok(())
    }

    /// Has the masters pay what the `tab` still lacks, and writes everything back.
    pub fn commit(self, epoch: u32, tab: &mut Tab<T>) {
        WorkerClocks::<T>::insert(&self.worker, self.clock);
        if let (count @ 1.., lies) = self.breaches {
            WorkerBreaches::<T>::mutate(&self.worker, |all| all.saturating_accrue(count));
            Pallet::<T>::charge(&self.worker, lies);
        }
        self.approvals.store::<T>();
        self.purses.store();
        self.sessions.into_values().flatten().for_each(OpenSession::store);
        let mut masters: Vec<_> = self.masters.into_values().filter_map(|(user, _)| user).collect();
        tab.cover(&mut masters);
        masters.into_iter().for_each(OpenMaster::store);
        for id in self.closed {
            Pallet::<T>::close_session(id, Some((self.worker.clone(), epoch)));
        }
    }
}
