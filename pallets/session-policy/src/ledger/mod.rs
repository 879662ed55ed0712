//! What one record does: its event, its link in a hash chain and its replay.
//!
//! A batch reads and writes each session and master once, however many records they have.

mod subjects;

use crate::{paymaster::Tab, sessions::millis, *};
use agentkeys_limits::*;
use alloc::collections::{BTreeMap, BTreeSet};
use frame_support::pallet_prelude::*;
use sp_io::hashing::blake2_256;
use subjects::{OpenMaster, OpenSession};

/// The state that a batch has touched so far.
pub(crate) struct Ledger<T: Config> {
    worker: T::AccountId,
    operator: T::AccountId,
    now: u64,
    block: u64,
    /// The hard cap, and when every honest worker's buckets have come down to it.
    cap: (u32, u64),
    sessions: BTreeMap<SessionId, Option<OpenSession<T>>>,
    masters: BTreeMap<T::AccountId, Option<OpenMaster<T>>>,
    closed: BTreeSet<SessionId>,
}

fn grace<T: Config>() -> u64 {
    millis(T::PolicyGraceSecs::get())
}

fn is_well_formed<A>(record: &Record<A>, ended: bool) -> bool {
    let of_session = matches!(record.subject, Subject::Session(_));
    match record.action {
        Action::Read { .. } | Action::ReadMissed { .. } => of_session && record.count == 1,
        Action::RateLimitExceeded { .. } => of_session && record.count > 0,
        Action::Closed => ended,
        Action::Released { .. } | Action::Escalated { .. } => !of_session && record.count > 0,
        _ => record.count > 0,
    }
}

/// Whether `worker` was the master's home when it made `record`.
fn was_home<T: Config>(
    home: &Home<T::AccountId>,
    worker: &T::AccountId,
    record: &Record<T::AccountId>,
    now: u64,
) -> bool {
    let releases = matches!(record.action, Action::Released { .. });
    let Some(handover) = &home.handover else { return home.worker == *worker && !releases };
    if home.worker == *worker {
        let after_move = record.timestamp.saturating_add(grace::<T>()) >= handover.moved_at;
        return home.is_settled(now) && after_move && !releases;
    }
    let before_move = record.timestamp <= handover.moved_at.saturating_add(grace::<T>());
    // Only the new worker knows when a session has no more records to come.
    let in_time = releases || (before_move && !matches!(record.action, Action::Closed));
    handover.from == *worker && handover.released.is_none() && in_time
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
        service: service.map(|name| name.to_vec()).unwrap_or_default(),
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
            worker,
            now,
            block: Pallet::<T>::block(),
            cap: (cap, since.saturating_add(grace::<T>()).saturating_add(MINUTE_MS)),
            sessions: BTreeMap::new(),
            masters: BTreeMap::new(),
            closed: BTreeSet::new(),
        }
    }

    /// Takes one record. An error means that it changed nothing.
    pub fn take(
        &mut self,
        audit_id: &AuditId<T::AccountId>,
        record: &Record<T::AccountId>,
        tab: &mut Tab<T>,
    ) -> Result<(), SkipReason> {
        let (owner, mut session) = match &record.subject {
            Subject::User(owner) => (owner.clone(), None),
            Subject::Session(id) => {
                let open = self.sessions.entry(*id).or_insert_with(|| OpenSession::load(*id));
                let open = open.as_mut().ok_or(SkipReason::UnknownSubject)?;
                (open.session.owner.clone(), Some(open))
            }
        };
        let user = self.masters.entry(owner).or_insert_with_key(OpenMaster::load);
        let user = user.as_mut().ok_or(SkipReason::UnknownSubject)?;
        let home = user.master.home.as_ref();
        let home = home.filter(|home| was_home::<T>(home, &self.worker, record, self.now));
        let home = home.ok_or(SkipReason::NotHomeWorker)?;
        // Once the new worker serves, a latecomer's reads no longer line up with the bucket.
        let replayable = home.worker == self.worker || !home.is_settled(self.now);
        let ended = session.as_ref().is_some_and(|open| open.ended_at.is_some());
        ensure!(is_well_formed(record, ended), SkipReason::Malformed);

        let class = user.class(&self.operator, &record.action, self.now);
        tab.sponsor(
            class,
            &mut user.master.budget,
            session.as_mut().map(|open| &mut open.log.spent),
        );
        match (&record.action, session) {
            (Action::Closed, session) => self.closed.extend(session.map(|open| open.id)),
            (Action::Released { used }, _) => user.release(&self.worker, *used),
            (&Action::Escalated { ladder, pardons, .. }, _) => {
                enter(audit_id, self.block, record, user, None);
                user.escalate(ladder, pardons);
            }
            (&(Action::Read { bypassed } | Action::ReadMissed { bypassed, .. }), Some(open)) => {
                enter(audit_id, self.block, record, user, Some(open));
                let cap = if record.timestamp > self.cap.1 { self.cap.0 } else { u32::MAX };
                let verdict = open
                    .check_time(record.timestamp, self.now)
                    .and_then(|()| {
                        if replayable {
                            open.replay(record, bypassed, cap, &user.standing)
                        } else {
                            Ok(())
                        }
                    })
                    .and_then(|()| open.check_scope(record));
                if let Err(breach) = verdict {
                    let (session_id, owner, audit_id) =
                        (open.id, user.owner.clone(), audit_id.clone());
                    Pallet::<T>::deposit_event(Event::LimitBreached {
                        session_id,
                        owner,
                        audit_id,
                        breach,
                    });
                }
            }
            (_, session) => enter(audit_id, self.block, record, user, session),
        }
        Ok(())
    }

    /// Writes everything back, and returns how many masters were classified.
    pub fn commit(self) -> u32 {
        self.sessions.into_values().flatten().for_each(OpenSession::store);
        let mut classified = 0u32;
        for user in self.masters.into_values().flatten() {
            classified = classified.saturating_add(user.classified.into());
            user.store();
        }
        self.closed.into_iter().for_each(Pallet::<T>::close_session);
        classified
    }
}
