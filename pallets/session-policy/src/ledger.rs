//! What one record does: its event, its link in a hash chain and its replay.
//!
//! A batch reads and writes each session and master once, however many records they have.

use crate::{paymaster::Tab, sessions::millis, *};
use agentkeys_limits::*;
use alloc::collections::{BTreeMap, BTreeSet, btree_map::Entry::*};
use frame_support::pallet_prelude::*;
use sp_io::hashing::blake2_256;

/// A master's class is worked out again after this long, or when its worker reports a change.
const CLASS_LIFE_MS: u64 = 3_600_000;

struct OpenSession<T: Config> {
    session: Session<T>,
    ended_at: Option<u64>,
    log: SessionLog,
}

struct OpenMaster<A> {
    master: Master<A>,
    standing: Standing,
    escalated: bool,
    classified: bool,
}

/// The state that a batch has touched so far.
pub(crate) struct Ledger<T: Config> {
    worker: T::AccountId,
    operator: T::AccountId,
    now: u64,
    block: u64,
    /// The hard cap, and when every honest worker's buckets have come down to it.
    cap: (u32, u64),
    sessions: BTreeMap<SessionId, Option<OpenSession<T>>>,
    masters: BTreeMap<T::AccountId, Option<OpenMaster<T::AccountId>>>,
    closed: BTreeSet<SessionId>,
}

fn grace<T: Config>() -> u64 {
    millis(T::PolicyGraceSecs::get())
}

impl<T: Config> OpenSession<T> {
    fn load(session_id: &SessionId) -> Option<Self> {
        let (session, ended_at) = Sessions::<T>::get(session_id)
            .map(|session| (session, None))
            .or_else(|| Tombstones::<T>::get(session_id).map(|t| (t.session, Some(t.ended_at))))?;
        Some(Self { session, ended_at, log: SessionLogs::<T>::get(session_id) })
    }

    /// Whether the session allowed a read at `timestamp` at all, as seen at `now`.
    fn check_time(&self, timestamp: u64, now: u64) -> Result<(), Breach> {
        ensure!(timestamp <= now.saturating_add(grace::<T>()), Breach::FutureTimestamp);
        let began = timestamp.saturating_add(grace::<T>()) >= self.session.created_at;
        let revoked = self.ended_at.is_some_and(|at| timestamp > at.saturating_add(grace::<T>()));
        ensure!(began && !revoked && timestamp < self.session.expires_at, Breach::OutsideLifetime);
        Ok(())
    }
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
            session_id, service, timestamp, owner, agent, audit_id, policy, bypassed,
        },
        (Action::RateLimitExceeded { attempted_rate }, Some((session_id, agent))) => {
            Event::RateLimitExceeded {
                session_id, service, timestamp, attempted_rate, count, owner, agent, audit_id, policy,
            }
        }
        (action, session) => Event::ActionAudited {
            owner, session, action, service, timestamp, count, audit_id, policy,
        },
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
                let open = self.sessions.entry(*id).or_insert_with(|| OpenSession::load(id));
                let open = open.as_mut().ok_or(SkipReason::UnknownSubject)?;
                (open.session.owner.clone(), Some((*id, open)))
            }
        };
        let user = match self.masters.entry(owner.clone()) {
            Occupied(known) => known.into_mut(),
            Vacant(slot) => slot.insert(Masters::<T>::get(&owner).map(|master| {
                let standing = Standings::<T>::get(&owner);
                OpenMaster { master, standing, escalated: false, classified: false }
            })),
        };
        let user = user.as_mut().ok_or(SkipReason::UnknownSubject)?;
        let home = user.master.home.as_ref();
        let home = home.filter(|home| was_home::<T>(home, &self.worker, record, self.now));
        let home = home.ok_or(SkipReason::NotHomeWorker)?;
        // Once the new worker serves, a latecomer's reads no longer line up with the bucket.
        let replayable = home.worker == self.worker || !home.is_settled(self.now);
        let ended = session.as_ref().is_some_and(|(_, open)| open.ended_at.is_some());
        ensure!(is_well_formed(record, ended), SkipReason::Malformed);

        let reclassed = matches!(&record.action, Action::ClassChanged { account, .. } if *account == owner);
        let class = match user.master.class {
            Some((class, _)) if user.classified => class,
            Some((class, at)) if !reclassed && self.now < at.saturating_add(CLASS_LIFE_MS) => class,
            _ => {
                let class = T::Trust::class(&self.operator, &owner);
                (user.master.class, user.classified) = (Some((class, self.now)), true);
                class
            }
        };
        let spent = session.as_mut().map(|(_, open)| &mut open.log.spent);
        tab.sponsor(class, &mut user.master.budget, spent);

        match (&record.action, &session) {
            (Action::Closed, Some((id, _))) => {
                self.closed.insert(*id);
                return Ok(());
            }
            (Action::Released { used }, _) => {
                if let Some(handover) = user.master.home.as_mut().and_then(|h| h.handover.as_mut()) {
                    handover.released = Some(*used);
                }
                let worker = self.worker.clone();
                Pallet::<T>::deposit_event(Event::HomeWorkerReleased { owner, worker });
                return Ok(());
            }
            _ => {}
        }

        let service = session.as_ref().zip(record.service);
        let service = service.and_then(|((_, open), at)| open.session.services.get(usize::from(at)));
        let in_scope = service.is_some();
        let link = Link::Entry(Entry {
            audit_id: audit_id.clone(),
            block: self.block,
            owner: owner.clone(),
            session: session.as_ref().map(|(id, open)| (*id, open.session.agent.clone())),
            service: service.map(|name| name.to_vec()).unwrap_or_default(),
            timestamp: record.timestamp,
            count: record.count,
            policy: record.policy,
            action: record.action.clone(),
        });
        let head = session.as_mut().map_or(&mut user.master.head, |(_, open)| &mut open.log.head);
        head.link(&link, blake2_256);
        if let Link::Entry(entry) = link {
            Pallet::<T>::deposit_event(event::<T>(entry));
        }

        match (&record.action, session) {
            (&Action::Escalated { ladder, pardons, .. }, _) if pardons == user.standing.pardons => {
                (user.standing.ladder, user.escalated) = (ladder, true);
                Pallet::<T>::deposit_event(Event::StandingChanged { user: owner, ladder });
            }
            (&(Action::Read { bypassed } | Action::ReadMissed { bypassed, .. }), Some((session_id, open))) => {
                let terms = Terms {
                    limit: open.session.read_rate_limit,
                    version: open.session.version,
                    cap: if record.timestamp > self.cap.1 { self.cap.0 } else { u32::MAX },
                    standing: &user.standing,
                    grace_ms: grace::<T>(),
                };
                let verdict = open.check_time(record.timestamp, self.now).and_then(|()| {
                    if replayable {
                        open.log.replay.read(&terms, record.policy, bypassed, record.timestamp)?;
                    }
                    let served = matches!(record.action, Action::Read { .. });
                    if served && !in_scope { Err(Breach::OutOfScope) } else { Ok(()) }
                });
                if let Err(breach) = verdict {
                    let audit_id = audit_id.clone();
                    Pallet::<T>::deposit_event(Event::LimitBreached { session_id, owner, audit_id, breach });
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Writes everything back, and returns how many masters were classified.
    pub fn commit(self) -> u32 {
        let mut classified = 0u32;
        for (id, open) in self.sessions.into_iter().filter_map(|(id, open)| Some((id, open?))) {
            // A skipped record must leave nothing behind, not even an empty entry.
            if open.log != SessionLog::default() {
                SessionLogs::<T>::insert(id, open.log);
            }
        }
        for (owner, user) in self.masters.into_iter().filter_map(|(id, user)| Some((id, user?))) {
            Masters::<T>::insert(&owner, user.master);
            if user.escalated {
                Standings::<T>::insert(&owner, user.standing);
            }
            classified = classified.saturating_add(user.classified.into());
        }
        self.closed.into_iter().for_each(Pallet::<T>::close_session);
        classified
    }
}
