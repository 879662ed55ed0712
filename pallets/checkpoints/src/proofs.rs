//! Proofs of fraud. This checks that a worker stands by the leaves, and `limits` judges them.

use crate::{Answered, Config, Error, Pallet, Policy};
use agentkeys_limits::{Accused, AuditId, FIRST_LEAF, Fault, Leaf, Log, MAX_ENTRY_BYTES};
use agentkeys_limits::{Subject, Witness, tree};
use frame_support::pallet_prelude::*;
use sp_io::hashing::sha2_256;

/// An entry that its worker cannot deny.
struct Shown<'a> {
    place: u64,
    entry: &'a [u8],
    seen_at: u64,
}

impl<T: Config> Pallet<T> {
    fn shown<'a>(
        worker: &T::AccountId,
        log: &Log,
        witness: &'a Witness,
    ) -> Result<Shown<'a>, DispatchError> {
        match witness {
            Witness::Logged { place, entry, size, path } => {
                let recent = log.recent.iter().find(|it| it.size == *size).copied();
                let under = recent.or_else(|| Answered::<T>::get((worker, log.epoch, size)));
                let under = under.ok_or(Error::<T>::UnknownCheckpoint)?;
                ensure!(entry.len() <= MAX_ENTRY_BYTES, Error::<T>::NotIncluded);
                let leaf = [tree::leaf_hash(entry, sha2_256)];
                let is_there =
                    tree::includes((*size, &under.root), (*place, &leaf), path, sha2_256);
                ensure!(is_there, Error::<T>::NotIncluded);
                Ok(Shown { place: *place, entry, seen_at: under.at })
            }
            Witness::Promised(promise) => {
                Policy::<T>::check_promise(worker, promise)?;
                let place = promise.place().filter(|_| promise.epoch == log.epoch);
                let place = place.ok_or(Error::<T>::NotIncluded)?;
                Ok(Shown { place, entry: &promise.entry, seen_at: Policy::<T>::now() })
            }
            // One from a later `agentkeys-limits` than this pallet was written for.
            _ => Err(DispatchError::Unavailable),
        }
    }

    pub(crate) fn do_prove_fault(
        reporter: T::AccountId,
        (worker, epoch): (T::AccountId, u32),
        accused: &Witness,
        other: Option<&Witness>,
    ) -> DispatchResultWithPostInfo {
        // Receipts bind a worker that never opened the log.
        let unopened = || Log::new(epoch, Default::default(), 0, false);
        let log = Self::log(&worker, epoch).map_or_else(unopened, |(log, _)| log);
        let Shown { place, entry, seen_at } = Self::shown(&worker, &log, accused)?;
        let other = other.map(|other| Self::shown(&worker, &log, other)).transpose()?;
        let leaf = Leaf::<T::AccountId>::of_entry(entry);
        let session_id = leaf.as_ref().and_then(|leaf| match leaf.record.subject {
            Subject::Session(id) => Some(id),
            Subject::User(_) => None,
        });

        let fault = if other.as_ref().is_some_and(|it| it.place == place && it.entry != entry) {
            // The master that was wronged is the receipt's.
            ensure!(matches!(accused, Witness::Promised(_)), Error::<T>::NoFault);
            Fault::Omitted
        } else {
            let known = session_id.as_ref().and_then(Policy::<T>::dossier).zip(leaf);
            let ((_, dossier), leaf) = known.ok_or(Error::<T>::UnknownSession)?;
            let other = other.map(|it| (it.place, Leaf::of_entry(it.entry)));
            let other = other.as_ref().map(|(place, leaf)| (*place, leaf.as_ref()));
            let verdict = dossier.judge(&log, Accused { leaf: &leaf, place, seen_at }, other);
            verdict.err().ok_or(Error::<T>::NoFault)?
        };
        let audit_id = AuditId { worker, epoch, seq: FIRST_LEAF.saturating_add(place) };
        Policy::<T>::convict(audit_id, session_id, fault, reporter)
    }
}
