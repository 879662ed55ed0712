//! The replay of a session's and its master's budgets in money.

use crate::{Config, Event, MasterPurses, Pallet, SessionPurses, work::Work};
use agentkeys_limits::{Action, Breach, Purse, SessionId};
use alloc::collections::BTreeMap;
use sp_runtime::Saturating;

/// The purses that a batch has touched so far.
pub struct Purses<T: Config> {
    sessions: BTreeMap<SessionId, Purse>,
    masters: BTreeMap<T::AccountId, Purse>,
}

impl<T: Config> Purses<T> {
    pub fn new() -> Self {
        Self { sessions: BTreeMap::new(), masters: BTreeMap::new() }
    }

    /// Takes an action that is about money, and announces what it has used up.
    pub fn take(
        &mut self,
        (id, owner): (SessionId, &T::AccountId),
        (action, time): (&Action<T::AccountId>, u64),
        stay: [u8; 8],
        work: &mut Work,
    ) -> Result<(), Breach> {
        let session = self.sessions.entry(id).or_insert_with(|| {
            work.subjects.saturating_inc();
            work.purse();
            SessionPurses::<T>::get(id)
        });
        let master = self.masters.entry(owner.clone()).or_insert_with(|| {
            work.purse();
            MasterPurses::<T>::get(owner)
        });
        let (mut verdict, grace) = (Ok(()), Pallet::<T>::grace());
        for (purse, session_id) in [(session, Some(id)), (master, None)] {
            let mut refused = None;
            match *action {
                Action::CallBegun { held, .. } => {
                    verdict = verdict.and(purse.begin(held, stay, time, grace));
                }
                Action::CallEnded { spend, held, .. } => {
                    verdict = verdict.and(purse.end(spend, held, time, grace));
                }
                Action::OverBudget { of_master, amount } if of_master == session_id.is_none() => {
                    refused = Some((amount, time));
                }
                _ => {}
            }
            let Some(budget) = purse.budget else { continue };
            for percent in purse.news(refused) {
                let (owner, spent) = (owner.clone(), purse.spent.during(budget.period, 0));
                let event = Event::BudgetReached { owner, session_id, percent, spent, budget };
                Pallet::<T>::deposit_event(event);
            }
        }
        verdict
    }

    pub fn store(self) {
        self.sessions.into_iter().for_each(|(id, purse)| SessionPurses::<T>::insert(id, purse));
        self.masters.into_iter().for_each(|(owner, purse)| MasterPurses::<T>::insert(owner, purse));
    }
}
