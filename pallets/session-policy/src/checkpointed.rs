//! Sessions whose reads and calls go to their worker's Merkle log, and what the chain keeps so that
//! it can judge those later. Only `pallet-checkpoints` creates them.

use crate::ledger::Tab;
use crate::{BalanceOf, CheckpointedSessions, Config, Error, Loggers, MasterPurses, Masters};
use crate::{Pallet, Revocations, Session, SessionPasts, SessionPurses, SessionUses};
use crate::{SessionVersions, Sessions, Standings, Tombstones, past::Overrides};
use agentkeys_limits::{CallTerms, Dossier, Home, SessionId, SessionTerms, Uses};
use agentkeys_limits::{is_checkpointed, is_use_only};
use alloc::vec::Vec;
use frame_support::pallet_prelude::*;

const MAX_FORMER: u32 = 7;

/// A session's earlier versions, oldest first.
pub(crate) type Versions = BoundedVec<SessionTerms, ConstU32<MAX_FORMER>>;

impl<T: Config> Pallet<T> {
    /// Refuses a home that keeps no Merkle log.
    pub(crate) fn ensure_logged(home: Option<&Home<T::AccountId>>) -> Result<(), Error<T>> {
        let is_logger = home.is_some_and(|home| Loggers::<T>::contains_key(&home.worker));
        ensure!(is_logger, Error::WorkerKeepsNoLog);
        Ok(())
    }

    /// Counts a master's new checkpointed session, if it may have one.
    pub(crate) fn count_checkpointed(
        owner: &T::AccountId,
        home: Option<&Home<T::AccountId>>,
    ) -> Result<(), Error<T>> {
        Self::ensure_logged(home)?;
        ensure!(MasterPurses::<T>::get(owner).budget.is_none(), Error::BudgetNeedsEvents);
        CheckpointedSessions::<T>::mutate(owner, |count| *count = count.saturating_add(1));
        Ok(())
    }

    pub(crate) fn uncount_checkpointed(owner: &T::AccountId) {
        CheckpointedSessions::<T>::mutate_exists(owner, |count| {
            *count = count.and_then(|count| count.checked_sub(1)).filter(|left| *left > 0);
        });
    }

    fn terms_of(id: &SessionId, session: &Session<T>) -> SessionTerms {
        let Session { owner, version, read_rate_limit, expires_at, services, .. } = session;
        let mut terms = SessionTerms::new(*version, *read_rate_limit, *expires_at, services);
        terms.daily_cost = SessionUses::<T>::get(owner, id).and_then(|uses| uses.daily_cost);
        terms.budget = SessionPurses::<T>::get(id).budget;
        terms.is_bound = is_use_only(id)
            && SessionPasts::<T>::get(id).is_some_and(|it| it.bound_since().is_some());
        terms
    }

    /// Keeps the version of a checkpointed session that is about to be replaced.
    pub(crate) fn keep_version(id: &SessionId, session: &Session<T>) {
        if !is_checkpointed(id) {
            return;
        }
        let (mut terms, mut all) = (Self::terms_of(id, session), SessionVersions::<T>::get(id));
        terms.until = Self::now();
        if let Ok(Some(oldest)) = all.force_insert_keep_right(all.len(), terms) {
            all.iter_mut().take(1).for_each(|next| next.absorb(&oldest));
        }
        SessionVersions::<T>::insert(id, all);
    }
}

#[doc(hidden)]
impl<T: Config> Pallet<T> {
    /// Grants a checkpointed session. One with `terms` is use-only.
    pub fn create_checkpointed(
        (owner, agent): (T::AccountId, T::AccountId),
        services: Vec<Vec<u8>>,
        (limit, ttl_secs): (Option<u32>, Option<u64>),
        terms: Option<CallTerms>,
    ) -> Result<SessionId, DispatchError> {
        let kind = (terms.as_ref().map(|terms| Uses::capped(terms.daily_cost)), true);
        let id = Self::create(owner, agent, services, limit, Self::lifetime(ttl_secs)?, kind)?;
        let terms = terms.filter(|terms| terms.budget.is_some() || !terms.rules.is_empty());
        terms.map_or(Ok(()), |terms| Self::bind_new(id, terms)).map(|()| id)
    }

    /// Grants one at genesis, which takes its master's home for a worker that will keep a log.
    pub fn seed_checkpointed(session: &crate::GenesisSession<T::AccountId>) -> DispatchResult {
        let crate::GenesisSession { owner, agent, services, read_rate_limit, expires_at } =
            session.clone();
        ensure!(expires_at > 0, Error::<T>::ZeroLifetime);
        let mut master = Self::join(&owner, 0)?;
        Self::give_default_home(&owner, &mut master);
        master.home.iter().for_each(|home| Loggers::<T>::insert(&home.worker, ()));
        Masters::<T>::insert(&owner, master);
        let services = services.into_iter().map(Into::into).collect();
        Self::create(owner, agent, services, read_rate_limit, (0, expires_at), (None, true))
            .map(drop)
    }

    /// A session's master, and what its leaves are judged by, until it is cleaned up.
    pub fn dossier(id: &SessionId) -> Option<(T::AccountId, Dossier)> {
        let (session, ended_at) = match Sessions::<T>::get(id) {
            Some(session) => {
                let revoked_at = Revocations::<T>::get(&session.owner).map(|it| it.at);
                let ended_at = revoked_at.filter(|at| session.created_at <= *at);
                (session, ended_at)
            }
            None => Tombstones::<T>::get(id).map(|it| (it.session, Some(it.ended_at)))?,
        };
        let mut dossier =
            Dossier::new(session.created_at, Self::terms_of(id, &session), Self::grace());
        dossier.versions.splice(..0, SessionVersions::<T>::get(id));
        let standing = Standings::<T>::get(&session.owner);
        (dossier.ended_at, dossier.resets) = (ended_at, standing.resets);
        Overrides::load::<T>(&session.owner, &standing).fill(&mut dossier);
        Some((session.owner, dossier))
    }

    /// Charges the price of a batch of one read, and returns what the pot and the worker's `key` paid.
    pub fn pay_for_checkpoint(
        worker: &T::AccountId,
        key: &T::AccountId,
    ) -> Result<(BalanceOf<T>, BalanceOf<T>), DispatchError> {
        Tab::<T>::open(true, Self::enlist(worker, key), Self::now()).settle_flat(worker, key)
    }
}
