//! The registry of workers, and each master's home.

use crate::sessions::millis;
use crate::{Brokers, Config, Error, Event, LastPartBatch, Master, Masters, OpenWorkers, Pallet};
use crate::{RetiredKeys, SessionUses, Text, Worker, WorkerKeys, Workers};
use agentkeys_limits::{Handover, Home, default_home};
use frame_support::{pallet_prelude::*, traits::Contains};

fn is_valid_url(url: &[u8]) -> bool {
    let rest = url.strip_prefix(b"http://").or_else(|| url.strip_prefix(b"https://"));
    rest.is_some_and(|rest| !rest.is_empty() && rest.iter().all(u8::is_ascii_graphic))
}

impl<T: Config> Pallet<T> {
    /// The worker that signs with `key`. One from an outside registry is named by its key.
    pub(crate) fn worker_of(key: &T::AccountId) -> T::AccountId {
        WorkerKeys::<T>::get(key).unwrap_or_else(|| key.clone())
    }

    /// The worker that `key` may sign for. An outside registry knows nothing of rotations here.
    pub(crate) fn signer(key: &T::AccountId) -> Result<T::AccountId, DispatchError> {
        let worker = Self::worker_of(key);
        let current = Workers::<T>::get(&worker).is_none_or(|entry| entry.key == *key);
        ensure!(current && !RetiredKeys::<T>::contains_key(key), DispatchError::BadOrigin);
        Ok(worker)
    }

    pub(crate) fn operator_of(worker: &T::AccountId) -> T::AccountId {
        Workers::<T>::get(worker).map_or_else(|| worker.clone(), |entry| entry.operator)
    }

    pub(crate) fn is_worker(account: &T::AccountId) -> bool {
        Workers::<T>::contains_key(account) || T::ExternalWorkers::contains(account)
    }

    pub(crate) fn do_register_worker(
        worker: T::AccountId,
        operator: T::AccountId,
        url: Text<T>,
        open: bool,
    ) -> DispatchResult {
        ensure!(is_valid_url(&url), Error::<T>::InvalidUrl);
        let key = Workers::<T>::get(&worker).map_or_else(|| worker.clone(), |entry| entry.key);
        ensure!(Self::worker_of(&key) == worker, Error::<T>::KeyInUse);
        let mut pool = OpenWorkers::<T>::get();
        pool.retain(|member| *member != worker);
        if open {
            pool.try_push(worker.clone()).map_err(|_| Error::<T>::TooManyOpenWorkers)?;
        }
        OpenWorkers::<T>::put(pool);
        RetiredKeys::<T>::remove(&key);
        WorkerKeys::<T>::insert(&key, &worker);
        Workers::<T>::insert(&worker, Worker { key, operator: operator.clone(), url: url.clone() });
        Self::deposit_event(Event::WorkerRegistered { worker, operator, url, open });
        Ok(())
    }

    pub(crate) fn do_rotate_worker_key(worker: T::AccountId, key: T::AccountId) -> DispatchResult {
        let mut entry = Workers::<T>::get(&worker).ok_or(Error::<T>::UnknownWorker)?;
        let names_another = key != worker && Self::is_worker(&key);
        ensure!(!WorkerKeys::<T>::contains_key(&key) && !names_another, Error::<T>::KeyInUse);
        let old = core::mem::replace(&mut entry.key, key.clone());
        WorkerKeys::<T>::remove(&old);
        RetiredKeys::<T>::insert(old, ());
        RetiredKeys::<T>::remove(&key);
        WorkerKeys::<T>::insert(&key, &worker);
        Workers::<T>::insert(&worker, entry);
        Self::deposit_event(Event::WorkerKeyRotated { worker, key });
        Ok(())
    }

    pub(crate) fn do_remove_worker(worker: T::AccountId) -> DispatchResult {
        let entry = Workers::<T>::take(&worker).ok_or(Error::<T>::UnknownWorker)?;
        WorkerKeys::<T>::remove(entry.key);
        LastPartBatch::<T>::remove(&worker);
        Brokers::<T>::remove(&worker);
        OpenWorkers::<T>::mutate(|pool| pool.retain(|member| *member != worker));
        Self::deposit_event(Event::WorkerRemoved { worker });
        Ok(())
    }

    pub(crate) fn do_declare_broker(key: T::AccountId) -> DispatchResult {
        let worker = Self::signer(&key)?;
        Brokers::<T>::insert(&worker, ());
        Self::deposit_event(Event::BrokerDeclared { worker });
        Ok(())
    }

    /// Refuses a home that might serve a use-only session's secrets.
    pub(crate) fn ensure_brokered(home: Option<&Home<T::AccountId>>) -> Result<(), Error<T>> {
        ensure!(
            home.is_some_and(|home| Brokers::<T>::contains_key(&home.worker)),
            Error::WorkerCannotBroker
        );
        Ok(())
    }

    /// Spreads masters that have chosen no worker over the open ones.
    pub(crate) fn give_default_home(owner: &T::AccountId, master: &mut Master<T::AccountId>) {
        if master.home.is_some() {
            return;
        }
        let pool = OpenWorkers::<T>::get();
        if let Some(worker) = default_home(owner, &pool, sp_io::hashing::blake2_256).cloned() {
            master.home = Some(Home { worker: worker.clone(), handover: None });
            Self::deposit_event(Event::HomeWorkerSet { owner: owner.clone(), worker });
        }
    }

    pub(crate) fn do_set_home_worker(owner: T::AccountId, worker: T::AccountId) -> DispatchResult {
        ensure!(Self::is_worker(&worker), Error::<T>::UnknownWorker);
        let now = Self::now();
        let mut master = Self::join(&owner, now)?;
        let handover = match master.home {
            None => None,
            Some(home) if home.worker == worker => home.handover,
            Some(home) => {
                ensure!(home.is_settled(now), Error::<T>::HandoverInProgress);
                // A worker that was removed can close nothing, so nobody waits for it.
                let wait = if Self::is_worker(&home.worker) { T::HandoverSecs::get() } else { 0 };
                let deadline = now.saturating_add(millis(wait));
                Some(Handover { from: home.worker, moved_at: now, deadline, released: None })
            }
        };
        master.home = Some(Home { worker: worker.clone(), handover });
        if SessionUses::<T>::iter_key_prefix(&owner).next().is_some() {
            Self::ensure_brokered(master.home.as_ref())?;
        }
        master.class = None;
        Masters::<T>::insert(&owner, master);
        Self::deposit_event(Event::HomeWorkerSet { owner, worker });
        Ok(())
    }
}
