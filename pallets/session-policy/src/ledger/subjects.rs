//! A session and a master, loaded for the length of one batch.

use super::grace;
use crate::*;
use agentkeys_limits::*;
use frame_support::pallet_prelude::*;

/// A master's class is worked out again after this long, or when its worker reports a change.
const CLASS_LIFE_MS: u64 = 3_600_000;

pub struct OpenSession<T: Config> {
    pub id: SessionId,
    pub session: Session<T>,
    pub ended_at: Option<u64>,
    pub log: SessionLog,
}

impl<T: Config> OpenSession<T> {
    pub fn load(id: SessionId) -> Option<Self> {
        let (session, ended_at) = Sessions::<T>::get(id)
            .map(|session| (session, None))
            .or_else(|| Tombstones::<T>::get(id).map(|t| (t.session, Some(t.ended_at))))?;
        Some(Self { id, session, ended_at, log: SessionLogs::<T>::get(id) })
    }

    pub fn store(self) {
        // A skipped record must leave nothing behind, not even an empty entry.
        if self.log != SessionLog::default() {
            SessionLogs::<T>::insert(self.id, self.log);
        }
    }

    /// The service that a record names, if it is in scope.
    pub fn service(&self, record: &Record<T::AccountId>) -> Option<&Service<T>> {
        self.session.services.get(usize::from(record.service?))
    }

    pub fn check_scope(&self, record: &Record<T::AccountId>) -> Result<(), Breach> {
        let served = matches!(record.action, Action::Read { .. });
        ensure!(!served || self.service(record).is_some(), Breach::OutOfScope);
        Ok(())
    }

    /// Whether the session allowed a read at `timestamp` at all, as seen at `now`.
    pub fn check_time(&self, timestamp: u64, now: u64) -> Result<(), Breach> {
        ensure!(timestamp <= now.saturating_add(grace::<T>()), Breach::FutureTimestamp);
        let began = timestamp.saturating_add(grace::<T>()) >= self.session.created_at;
        let revoked = self.ended_at.is_some_and(|at| timestamp > at.saturating_add(grace::<T>()));
        ensure!(began && !revoked && timestamp < self.session.expires_at, Breach::OutsideLifetime);
        Ok(())
    }

    pub fn replay(
        &mut self,
        record: &Record<T::AccountId>,
        bypassed: bool,
        cap: u32,
        standing: &Standing,
    ) -> Result<(), Breach> {
        let Session { read_rate_limit: limit, version, .. } = self.session;
        let terms = Terms { limit, version, cap, standing, grace_ms: grace::<T>() };
        self.log.replay.read(&terms, record.policy, bypassed, record.timestamp)
    }
}

pub struct OpenMaster<T: Config> {
    pub owner: T::AccountId,
    pub master: Master<T::AccountId>,
    pub standing: Standing,
    /// Whether its class was worked out in this batch.
    pub classified: bool,
    escalated: bool,
}

impl<T: Config> OpenMaster<T> {
    pub fn load(owner: &T::AccountId) -> Option<Self> {
        let (master, standing) = (Masters::<T>::get(owner)?, Standings::<T>::get(owner));
        Some(Self { owner: owner.clone(), master, standing, classified: false, escalated: false })
    }

    pub fn store(self) {
        Masters::<T>::insert(&self.owner, self.master);
        if self.escalated {
            Standings::<T>::insert(&self.owner, self.standing);
        }
    }

    /// Its class as `operator` sees it. It is worked out at most once in a batch.
    pub fn class(
        &mut self,
        operator: &T::AccountId,
        action: &Action<T::AccountId>,
        now: u64,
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
        class
    }

    /// Takes a step of the ladder, unless an admin has cleared the ladder since.
    pub fn escalate(&mut self, ladder: Ladder, pardons: u32) {
        if pardons == self.standing.pardons {
            (self.standing.ladder, self.escalated) = (ladder, true);
            Pallet::<T>::deposit_event(Event::StandingChanged { user: self.owner.clone(), ladder });
        }
    }

    /// Completes the master's move away from `worker`.
    pub fn release(&mut self, worker: &T::AccountId, used: [u32; 4]) {
        if let Some(handover) = self.master.home.as_mut().and_then(|home| home.handover.as_mut()) {
            handover.released = Some(used);
        }
        Pallet::<T>::deposit_event(Event::HomeWorkerReleased {
            owner: self.owner.clone(),
            worker: worker.clone(),
        });
    }
}
