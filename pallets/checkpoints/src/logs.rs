//! Opening a worker's log, and extending it.

use crate::{ClosedLogs, Config, Error, Event, Logs, Pallet, Policy};
use agentkeys_limits::tree::{self, Hash};
use agentkeys_limits::{Checkpoint, FIRST_LEAF, Log};
use frame_support::pallet_prelude::*;
use pallet_session_policy::{Loggers, WorkerLogs};
use sp_io::hashing::sha2_256;
use sp_runtime::SaturatedConversion;

impl<T: Config> Pallet<T> {
    /// A worker's log of one epoch, and whether that is its latest.
    pub(crate) fn log(worker: &T::AccountId, epoch: u32) -> Option<(Log, bool)> {
        let latest = Logs::<T>::get(worker).filter(|log| log.epoch == epoch);
        latest
            .map(|log| (log, true))
            .or_else(|| Some((ClosedLogs::<T>::get(worker, epoch)?, false)))
    }

    pub(crate) fn store(worker: &T::AccountId, (log, is_latest): (Log, bool)) {
        match is_latest {
            true => Logs::<T>::insert(worker, log),
            false => ClosedLogs::<T>::insert(worker, log.epoch, log),
        }
    }

    pub(crate) fn do_open_log(signer: &T::AccountId, epoch: u32, key: [u8; 32]) -> DispatchResult {
        let worker = Policy::<T>::signer(signer)?;
        ensure!(epoch == WorkerLogs::<T>::get(&worker).epoch, Error::<T>::WrongEpoch);
        Loggers::<T>::insert(&worker, ());
        let old = Logs::<T>::get(&worker);
        let is_reopened = old.is_some();
        match old {
            // A worker that is back in the registry only has to say again that it keeps one.
            Some(old) if old.epoch == epoch => {
                ensure!(old.key == key, Error::<T>::WrongEpoch);
                return Ok(());
            }
            Some(old) => {
                Policy::<T>::lose_epoch(&worker, old.epoch);
                Self::store(&worker, (old, false));
            }
            None => {}
        }
        Logs::<T>::insert(&worker, Log::new(epoch, key, Policy::<T>::now(), is_reopened));
        Self::deposit_event(Event::LogOpened { worker, epoch, key });
        Ok(())
    }

    pub(crate) fn do_checkpoint(
        signer: &T::AccountId,
        epoch: u32,
        (size, root): (u64, Hash),
        proof: &[Hash],
    ) -> DispatchResultWithPostInfo {
        let worker = Policy::<T>::signer(signer)?;
        let mut log = Logs::<T>::get(&worker).ok_or(Error::<T>::UnknownLog)?;
        ensure!(log.epoch == epoch, Error::<T>::WrongEpoch);
        ensure!(log.withheld.is_none(), Error::<T>::LogFrozen);
        // With more in a block, a liar could push out the root that a waiting proof names.
        let block = frame_system::Pallet::<T>::block_number().saturated_into();
        let old = log.latest().copied().unwrap_or_default();
        ensure!(size > old.size && block > log.block, Error::<T>::StaleCheckpoint);
        let extends = tree::extends((size, &root), (old.size, &old.root), proof, sha2_256);
        ensure!(extends && size <= FIRST_LEAF, Error::<T>::NotConsistent);

        log.block = block;
        log.push(Checkpoint { size, root, at: Policy::<T>::now() }, Policy::<T>::keep_ms());
        Logs::<T>::insert(&worker, log);
        let (paymaster_fee, worker_fee) = Policy::<T>::pay_for_checkpoint(&worker, signer)?;
        let first = old.size;
        let event =
            Event::Checkpointed { worker, epoch, first, size, root, paymaster_fee, worker_fee };
        Self::deposit_event(event);
        Ok(Pays::No.into())
    }
}

#[cfg(any(test, feature = "try-runtime"))]
impl<T: Config> Pallet<T> {
    pub(crate) fn do_try_state() -> DispatchResult {
        let closed = ClosedLogs::<T>::iter().map(|(worker, _, log)| (worker, log));
        for (worker, log) in Logs::<T>::iter().chain(closed) {
            let found = Self::log(&worker, log.epoch);
            ensure!(found.is_some_and(|(found, _)| found == log), "an epoch has two logs");
            ensure!(
                log.epoch <= WorkerLogs::<T>::get(&worker).epoch,
                "a log is ahead of its epoch"
            );
            ensure!(log.recent.is_sorted_by(|a, b| a.size < b.size), "a log has shrunk");
            ensure!(log.encoded_size() <= Log::max_encoded_len(), "a log is over its bound");
            let is_open = |id| crate::Demands::<T>::contains_key(&worker, id);
            ensure!(log.withheld.is_none_or(is_open), "a log is frozen by no demand");
        }
        Self::check_demands()
    }
}
