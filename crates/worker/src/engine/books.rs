//! Writing down one decision: its records, their cost to the budget, and the meters to save.

use super::folds::Pace;
use super::state::{Live, Terms, User};
use super::{Engine, Now};
use crate::store::{Journal, MeterKey, Receipt};
use agentkeys_client::Account;
use agentkeys_limits::{Action, Funding, PolicyVersion, Record, Subject};
use codec::Encode;

/// The books for one user, open while its tenant is locked. They must be [closed](Self::close).
#[must_use]
pub struct Books<'a> {
    pub engine: &'a Engine,
    pub terms: &'a Terms,
    pub user: &'a mut User,
    pub now: Now,
    journal: Journal,
}

impl<'a> Books<'a> {
    pub fn open(engine: &'a Engine, terms: &'a Terms, user: &'a mut User) -> Self {
        Self { engine, terms, user, now: engine.now(), journal: Journal::default() }
    }

    pub fn allowance(&self) -> u32 {
        self.terms.allowance(self.user, self.now.time)
    }

    /// What would pay for one more record about the session, or about the user.
    pub fn funding(&self, session: Option<&Live>) -> Option<Funding> {
        self.user.budget.funding(self.allowance(), session.map(|live| &live.spent), self.now.time)
    }

    pub fn bypassed(&self) -> bool {
        self.now.time < self.user.standing.bypass_until
    }

    /// Whether the session's master or its agent is banned.
    pub fn is_banned(&self, live: &Live) -> bool {
        self.user.standing.banned
            || self.terms.standings.get(&live.grant.agent).is_some_and(|agent| agent.banned)
    }

    fn draft(
        &self,
        session: Option<&Live>,
        service: Option<u8>,
        action: Action<Account>,
    ) -> Record<Account> {
        let version = session.map_or(0, |live| live.grant.version);
        Record {
            subject: session
                .map_or(Subject::User(self.user.account), |live| Subject::Session(live.id)),
            service,
            timestamp: self.now.time,
            count: 1,
            policy: PolicyVersion { session: version, resets: self.user.standing.resets },
            action,
        }
    }

    fn enter(&mut self, session: Option<&mut Live>, record: Record<Account>) {
        if let Some(funding) = self.funding(session.as_deref()) {
            self.user.budget.charge(funding, session.map(|live| &mut live.spent), self.now.time);
        }
        self.journal.records.push(record);
    }

    /// Writes a record of its own, and saves the meters of its subject with it.
    pub fn record(
        &mut self,
        mut session: Option<&mut Live>,
        service: Option<u8>,
        action: Action<Account>,
    ) {
        let record = self.draft(session.as_deref(), service, action);
        self.enter(session.as_deref_mut(), record);
        self.save(session);
    }

    /// Writes the start or the end of a call that began at `timestamp`, and saves the session's calls.
    pub fn record_use(
        &mut self,
        live: &mut Live,
        service: u8,
        timestamp: u64,
        action: Action<Account>,
    ) {
        let record = Record { timestamp, ..self.draft(Some(live), Some(service), action) };
        self.enter(Some(live), record);
        self.journal.meters.push((MeterKey::Uses(live.id).encode(), Some(live.uses.encode())));
    }

    /// The latest record, and how many were written before it.
    pub fn last(&self) -> Option<(u64, Record<Account>)> {
        let (last, earlier) = self.journal.records.split_last()?;
        Some((earlier.len() as u64, *last))
    }

    /// Counts a decision towards a folded record.
    pub fn fold(
        &mut self,
        mut session: Option<&mut Live>,
        service: Option<u8>,
        action: Action<Account>,
    ) {
        let record = self.draft(session.as_deref(), service, action);
        let subject = (self.user.account, session.as_ref().map(|live| live.id));
        let folds =
            session.as_mut().map_or(&mut self.user.meters.folds, |live| &mut live.meters.folds);
        if folds.is_empty() {
            self.engine.folding.lock().insert(subject);
        }
        folds.add(record);
        // No pace of a running session is faster, so most of a flood need not ask the budget.
        if folds.due(Pace::Normal, self.now.meter).is_some() {
            self.release(session, false);
        }
    }

    /// Writes the folded records that are due, or all of them.
    pub fn release(&mut self, mut session: Option<&mut Live>, flush: bool) {
        let pace = match self.funding(session.as_deref()) {
            _ if flush => Pace::Flush,
            Some(_) => Pace::Normal,
            None => Pace::Unfunded,
        };
        let before = self.journal.records.len();
        loop {
            let folds =
                session.as_mut().map_or(&mut self.user.meters.folds, |live| &mut live.meters.folds);
            let Some(record) = folds.next_due(pace, self.now.meter) else { break };
            self.enter(session.as_deref_mut(), record);
        }
        if self.journal.records.len() > before {
            self.save(session);
        }
    }

    /// Saves a session's meters, or the user's.
    pub fn save(&mut self, session: Option<&mut Live>) {
        let (key, state) = match session {
            Some(Live { id, meters, .. }) => {
                (meters.bucket, meters.folds.unsaved) = (self.engine.reads.get(id), false);
                (MeterKey::Session(*id), meters.encode())
            }
            None => {
                self.user.meters.folds.unsaved = false;
                (MeterKey::User(self.user.account), self.user.meters.encode())
            }
        };
        self.journal.meters.push((key.encode(), Some(state)));
    }

    /// Queues all that was written. Nothing means that there was nothing to write.
    pub fn close(self) -> Option<Receipt> {
        if self.journal.meters.is_empty() {
            return None;
        }
        let records = self.journal.records.len();
        let receipt = self.engine.outbox.append(self.journal, self.now.time, self.now.skew());
        self.user.waiting.add(receipt.first.1, records);
        Some(receipt)
    }
}
