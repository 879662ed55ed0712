//! Batches: each record is taken once and in order.

use crate::{ledger::Ledger, paymaster::Tab, *};
use agentkeys_limits::{Action, AuditId, Head, Record, Trust, WorkerLog};
use alloc::collections::BTreeSet;
use frame_support::pallet_prelude::*;
use sp_io::hashing::blake2_256;
use sp_runtime::SaturatedConversion;

fn subjects<A: Ord>(records: &[Record<A>]) -> u32 {
    records.iter().map(|record| &record.subject).collect::<BTreeSet<_>>().len().saturated_into()
}

impl<T: Config> Pallet<T> {
    /// The weight of a batch in which `classified` masters had their class worked out. Before
    /// dispatch that is unknown, and every subject is assumed to need it.
    pub(crate) fn batch_weight(
        records: &[Record<T::AccountId>],
        classified: Option<u32>,
    ) -> Weight {
        let subjects = subjects(records).min(T::MaxBatchSubjects::get());
        let count = |is: fn(&Action<T::AccountId>) -> bool| {
            records.iter().filter(|record| is(&record.action)).count().saturated_into::<u64>()
        };
        let closes = count(|action| matches!(action, Action::Closed)).min(subjects.into());
        let steps = count(|action| matches!(action, Action::Escalated { .. })).min(subjects.into());
        T::WeightInfo::submit_audit(records.len().saturated_into(), subjects)
            .saturating_add(T::WeightInfo::close_session().saturating_mul(closes))
            .saturating_add(T::DbWeight::get().writes(steps))
            .saturating_add(T::Trust::weight(classified.unwrap_or(subjects)))
    }

    /// Whether the pot may sponsor this batch: a full one, or the worker's first other in a block.
    fn claim_sponsorship(worker: &T::AccountId, records: u32, subjects: u32) -> bool {
        if records == T::MaxBatchRecords::get() || subjects == T::MaxBatchSubjects::get() {
            return true;
        }
        let block = frame_system::Pallet::<T>::block_number();
        LastPartBatch::<T>::mutate(worker, |last| last.replace(block)) != Some(block)
    }

    pub(crate) fn do_submit_audit(
        key: T::AccountId,
        epoch: u32,
        first_seq: u64,
        records: &[Record<T::AccountId>],
    ) -> DispatchResultWithPostInfo {
        ensure!(!records.is_empty(), Error::<T>::EmptyBatch);
        ensure!(subjects(records) <= T::MaxBatchSubjects::get(), Error::<T>::TooManySubjects);
        let worker = Self::worker_of(&key);
        let mut log = WorkerLogs::<T>::get(&worker);
        ensure!(epoch == log.epoch, Error::<T>::WrongEpoch);
        let seen = log.head.len.checked_sub(first_seq).ok_or(Error::<T>::SequenceGap)?;
        let new = records.get(seen.saturated_into::<usize>()..).unwrap_or_default();
        ensure!(!new.is_empty(), Error::<T>::StaleBatch);

        let (now, count) = (Self::now(), new.len().saturated_into());
        let mut tab = Tab::<T>::open(Self::claim_sponsorship(&worker, count, subjects(new)), now);
        let mut ledger = Ledger::<T>::open(worker.clone(), now);
        for record in new {
            let audit_id = AuditId { worker: worker.clone(), epoch, seq: log.head.len };
            log.head.record(record, blake2_256);
            if let Err(reason) = ledger.take(&audit_id, record, &mut tab) {
                Self::deposit_event(Event::RecordSkipped { audit_id, reason });
            }
        }
        let classified = ledger.commit();
        WorkerLogs::<T>::insert(&worker, log);
        tab.settle(worker, &key, count)?;
        Ok((Some(Self::batch_weight(records, Some(classified))), Pays::No).into())
    }

    pub(crate) fn do_open_epoch(key: T::AccountId, epoch: u32) -> DispatchResult {
        let worker = Self::worker_of(&key);
        let old = WorkerLogs::<T>::get(&worker);
        ensure!(epoch > old.epoch, Error::<T>::WrongEpoch);
        let previous = Some((old.epoch, old.head.len));
        WorkerLogs::<T>::insert(&worker, WorkerLog { epoch, head: Head::default(), previous });
        Self::deposit_event(Event::EpochOpened { worker, epoch, closed: old.head });
        Ok(())
    }
}
