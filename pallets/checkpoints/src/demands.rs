//! Making a worker show its leaves on chain.

use crate::{Answered, Config, Demands, Error, Event, HoldReason, Pallet, Policy};
use crate::{Forestalled, Queues};
use agentkeys_limits::tree::{self, Hash};
use agentkeys_limits::{AuditId, Checkpoint, FIRST_LEAF, Fault, MAX_DEMANDED};
use agentkeys_limits::{MAX_ENTRY_BYTES, MINUTE_MS};
use alloc::vec::Vec;
use frame_support::pallet_prelude::*;
use frame_support::traits::fungible::MutateHold;
use frame_support::traits::tokens::{Fortitude::Force, Precision::BestEffort, Restriction::Free};
use pallet_session_policy::BalanceOf;
use sp_io::hashing::sha2_256;

/// Leaves that a worker must show.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
#[non_exhaustive]
pub struct Demand<A, B> {
    /// Who asked.
    pub by: A,
    /// What is held of theirs. It is zero once the demand has expired.
    pub deposit: B,
    /// The log's epoch.
    pub epoch: u32,
    /// The place of the first.
    pub first: u64,
    /// How many.
    pub count: u32,
    /// The checkpoint under which they are to be proved.
    pub under: Checkpoint,
    /// When the answer is late.
    pub due: u64,
}

impl<T: Config> Pallet<T> {
    fn refund(by: &T::AccountId, deposit: BalanceOf<T>) {
        let _ = T::Currency::release(&HoldReason::Demand.into(), by, deposit, BestEffort);
    }

    pub(crate) fn do_demand_leaves(
        by: T::AccountId,
        (worker, epoch): (T::AccountId, u32),
        first: u64,
        count: u32,
    ) -> DispatchResult {
        let (log, _) = Self::log(&worker, epoch).ok_or(Error::<T>::UnknownLog)?;
        ensure!(log.withheld.is_none(), Error::<T>::LogFrozen);
        let (now, under) = (Policy::<T>::now(), log.latest().copied().unwrap_or_default());
        let is_kept = first >= log.kept_from(now, Policy::<T>::keep_ms())
            && first.saturating_add(count.into()) <= under.size;
        ensure!(is_kept && (1..=MAX_DEMANDED).contains(&count), Error::<T>::InvalidRange);
        let deposit = T::DemandDeposit::get();
        T::Currency::hold(&HoldReason::Demand.into(), &by, deposit)
            .map_err(|_| Error::<T>::CannotAffordDeposit)?;

        // However many there are, a worker that answers one a minute is in time.
        let (id, last_due) = Queues::<T>::get(&worker);
        let due = now.saturating_add(T::AnswerSecs::get().saturating_mul(1000));
        let due = due.max(last_due.saturating_add(MINUTE_MS));
        Queues::<T>::insert(&worker, (id.saturating_add(1), due));
        let demand = Demand { by: by.clone(), deposit, epoch, first, count, under, due };
        Demands::<T>::insert(&worker, id, demand);
        Self::deposit_event(Event::LeavesDemanded { worker, id, by, epoch, first, count, due });
        Ok(())
    }

    pub(crate) fn do_answer_demand(
        key: &T::AccountId,
        worker: T::AccountId,
        id: u64,
        entries: Vec<Vec<u8>>,
        proof: Vec<Hash>,
    ) -> DispatchResultWithPostInfo {
        let is_small = entries.len() <= MAX_DEMANDED as usize
            && proof.len() <= tree::MAX_PROOF
            && entries.iter().all(|entry| entry.len() <= MAX_ENTRY_BYTES);
        ensure!(is_small, Error::<T>::NotIncluded);
        let is_own = Policy::<T>::signer(key).is_ok_and(|signer| signer == worker);
        let Some(demand) = Demands::<T>::take(&worker, id) else {
            // Or whoever demands could answer just ahead of the worker, and leave it the fee.
            ensure!(
                is_own && Forestalled::<T>::take((&worker, id)).is_some(),
                Error::<T>::UnknownDemand
            );
            return Ok(Pays::No.into());
        };
        let Demand { by, deposit, epoch, first, count, under, due } = demand;
        ensure!(entries.len() == count as usize, Error::<T>::NotIncluded);
        let leaves = Vec::from_iter(entries.iter().map(|entry| tree::leaf_hash(entry, sha2_256)));
        let Checkpoint { size, root, .. } = under;
        let is_there = tree::includes((size, &root), (first, &leaves), &proof, sha2_256);
        ensure!(is_there, Error::<T>::NotIncluded);

        let (reason, pot) = (HoldReason::Demand.into(), Policy::<T>::paymaster_account());
        let forfeit =
            || T::Currency::transfer_on_hold(&reason, &by, &pot, deposit, BestEffort, Free, Force);
        if Policy::<T>::now() > due || forfeit().is_err() {
            Self::refund(&by, deposit);
        } else if !is_own {
            Forestalled::<T>::insert((&worker, id), ());
        }
        if let Some(mut frozen) = Self::log(&worker, epoch).filter(|it| it.0.withheld == Some(id)) {
            frozen.0.withheld = None;
            Self::store(&worker, frozen);
        }
        Answered::<T>::insert((&worker, epoch, size), under);
        let event = Event::DemandAnswered { worker, id, epoch, first, size, root, entries, proof };
        Self::deposit_event(event);
        Ok(Pays::No.into())
    }

    pub(crate) fn do_expire_demand(worker: T::AccountId, id: u64) -> DispatchResultWithPostInfo {
        let demand = Demands::<T>::take(&worker, id).ok_or(Error::<T>::UnknownDemand)?;
        let (mut log, is_latest) =
            Self::log(&worker, demand.epoch).ok_or(Error::<T>::UnknownLog)?;
        ensure!(log.withheld != Some(id), Error::<T>::UnknownDemand);
        ensure!(Policy::<T>::now() > demand.due, Error::<T>::NotDue);
        Self::refund(&demand.by, demand.deposit);
        // One outage is one breach, however many demands fell due in it.
        if log.withheld.is_none() {
            log.withheld = Some(id);
            Self::store(&worker, (log, is_latest));
            let (epoch, seq) = (demand.epoch, FIRST_LEAF.saturating_add(demand.first));
            let audit_id = AuditId { worker: worker.clone(), epoch, seq };
            Policy::<T>::announce(audit_id, None, Fault::Withheld, demand.by.clone());
            Demands::<T>::insert(&worker, id, Demand { deposit: Zero::zero(), ..demand });
        }
        Self::deposit_event(Event::DemandExpired { worker, id });
        Ok(Pays::No.into())
    }

    #[cfg(any(test, feature = "try-runtime"))]
    pub(crate) fn check_demands() -> DispatchResult {
        use frame_support::traits::fungible::InspectHold;
        use sp_runtime::Saturating;

        let mut deposits = alloc::collections::BTreeMap::<_, BalanceOf<T>>::new();
        for (worker, id, demand) in Demands::<T>::iter() {
            let (log, _) = Self::log(&worker, demand.epoch).ok_or("a demand has no log")?;
            ensure!(demand.under.size <= log.size(), "a demand is beyond its log");
            ensure!(id < Queues::<T>::get(&worker).0, "a demand's id will be used again");
            deposits.entry(demand.by).or_default().saturating_accrue(demand.deposit);
        }
        // Governance may have slashed some of it.
        let held = |by| T::Currency::balance_on_hold(&HoldReason::Demand.into(), by);
        ensure!(
            deposits.iter().all(|(by, sum)| held(by) <= *sum),
            "more is held than the deposits"
        );
        Ok(())
    }
}
