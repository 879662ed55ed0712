//! Proofs that a worker's batches lack a record which it signed for.

use crate::{Config, Error, Pallet, Policy, WeightInfo};
use agentkeys_limits::{AuditId, Fault, Head, Promise, Rival, Subject};
use frame_support::{pallet_prelude::*, weights::WeightMeter};
use pallet_session_policy::evidence::{Proof, at_least, batch_end};
use pallet_session_policy::{self as policy, BatchEnds, EpochEnds};
use sp_io::hashing::blake2_256;

/// The most ends of batches that one block forgets, which is more than it can add.
const MAX_PRUNED: usize = 512;

impl<T: Config> Pallet<T> {
    pub(crate) fn do_prove_omission(
        reporter: T::AccountId,
        worker: T::AccountId,
        promise: &Promise,
        rival: &Rival<T::AccountId>,
    ) -> DispatchResultWithPostInfo {
        Policy::<T>::check_promise(&worker, promise)?;
        let Promise { epoch, seq, .. } = *promise;
        let record = promise.record::<T::AccountId>().ok_or(Error::<T>::NoFault)?;
        let differs = match rival {
            Rival::Promised(other) => {
                Policy::<T>::check_promise(&worker, other)?;
                (other.epoch, other.seq) == (epoch, seq) && other.entry != promise.entry
            }
            Rival::Taken { at, before, records } => {
                ensure!(
                    records.len() <= T::MaxBatchRecords::get() as usize,
                    Error::<T>::UnknownBatch
                );
                // Only a batch's own last records lead to its end, and the count fixes their numbers.
                let mut head = Head { hash: *before, len: seq };
                records.iter().for_each(|record| head.record(record, blake2_256));
                let is_end = BatchEnds::<T>::contains_key(
                    at.to_be_bytes(),
                    batch_end(&worker, epoch, &head),
                );
                ensure!(is_end, Error::<T>::UnknownBatch);
                records.first().is_some_and(|taken| *taken != record)
            }
            Rival::Closed => {
                let end = EpochEnds::<T>::get(&worker, epoch).filter(|_| promise.place().is_none());
                ensure!(end.is_some_and(|end| seq >= end), Error::<T>::NoFault);
                ensure!(Policy::<T>::lose_epoch(&worker, epoch), policy::Error::<T>::AlreadyProved);
                return Ok(Pays::No.into());
            }
            // One from a later `agentkeys-limits` than this pallet was written for.
            _ => return Err(DispatchError::Unavailable.into()),
        };
        ensure!(differs, Error::<T>::NoFault);
        let session_id = if let Subject::Session(id) = record.subject { Some(id) } else { None };
        Policy::<T>::convict(AuditId { worker, epoch, seq }, session_id, Fault::Omitted, reporter)
    }

    /// Forgets the oldest end of a batch, if no proof may name it any more.
    pub(crate) fn prune_batch_end() -> bool {
        let is_old = |(at, _): &([u8; 8], _)| {
            u64::from_be_bytes(*at).saturating_add(Policy::<T>::keep_ms()) < Policy::<T>::now()
        };
        let oldest = BatchEnds::<T>::iter_keys().next().filter(is_old);
        oldest.map(|(at, end)| BatchEnds::<T>::remove(at, end)).is_some()
    }

    pub(crate) fn prune_batch_ends(meter: &mut WeightMeter) {
        let step = at_least(<T as Config>::WeightInfo::prune_batch_end(), Proof::<T>::INDEX);
        for _ in 0..MAX_PRUNED {
            if meter.try_consume(step).is_err() || !Self::prune_batch_end() {
                break;
            }
        }
    }
}
