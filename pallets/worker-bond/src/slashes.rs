//! From a charge to a pending slash, and from that to a payment.

use crate::{Bonds, Config, Due, Error, Event, HoldReason, Pallet, Policy, SlashDelaySecs};
use crate::{Slashes, WeightInfo, bonds::MAX_BACKERS};
use agentkeys_limits::{AuditId, DAY_MS, Fault};
use frame_support::traits::fungible::{Balanced, BalancedHold, Credit};
use frame_support::traits::{Imbalance, OnUnbalanced};
use frame_support::{pallet_prelude::*, weights::WeightMeter};
use pallet_session_policy::evidence::{Charge, Proof, at_least};
use pallet_session_policy::{self as policy, BalanceOf, Charges, Text};
use sp_runtime::{Perbill, Saturating};

/// The most slashes that one block pays.
const MAX_PAID: usize = 8;

type Funds<T> = Credit<<T as frame_system::Config>::AccountId, <T as policy::Config>::Currency>;

/// What has become of a slash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
#[non_exhaustive]
pub enum SlashState {
    /// The admin can still cancel it.
    Pending,
    /// The worker has lost the amount.
    Paid,
    /// The admin cancelled it.
    Cancelled,
}

/// What one lie costs a worker.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
#[non_exhaustive]
pub struct Slash<A, B> {
    /// The record.
    pub audit_id: AuditId<A>,
    /// What the lie was.
    pub fault: Fault,
    /// The master that it wronged, if the chain still knew its session.
    pub owner: Option<A>,
    /// Who proved or claimed it.
    pub reporter: A,
    /// How much.
    pub amount: B,
    /// When it is paid.
    pub due: u64,
    /// Whether it has been.
    pub state: SlashState,
}

impl<T: Config> Pallet<T> {
    pub(crate) fn do_claim_slash(
        claimer: T::AccountId,
        worker: T::AccountId,
    ) -> DispatchResultWithPostInfo {
        let (mut charges, mut bond) = (Charges::<T>::take(&worker), Bonds::<T>::get(&worker));
        ensure!(!charges.is_empty(), Error::<T>::NothingToClaim);
        let (amount, now) = (T::SlashShare::get().mul_ceil(bond.exposed()), Policy::<T>::now());
        ensure!(!amount.is_zero(), Error::<T>::NoBond);
        // The rest waits and is not forgiven, or a liar could use up the day on masters of its own.
        let earlier = if bond.today.0 == now / DAY_MS { bond.today.1 } else { 0 };
        ensure!(earlier < T::MaxSlashesPerDay::get(), Error::<T>::DailyCapReached);
        let Charge { epoch, seq, fault, owner, reporter } = charges.remove(0);
        if !charges.is_empty() {
            Charges::<T>::insert(&worker, charges);
        }

        let id = bond.slashes;
        (bond.slashes, bond.today) =
            (id.saturating_add(1), (now / DAY_MS, earlier.saturating_add(1)));
        bond.pending.saturating_accrue(amount);
        Self::store(&worker, bond);
        let due = now.saturating_add(SlashDelaySecs::<T>::get().saturating_mul(1000));
        let (audit_id, reporter) =
            (AuditId { worker: worker.clone(), epoch, seq }, reporter.unwrap_or(claimer));
        let slash =
            Slash { audit_id, fault, owner, reporter, amount, due, state: SlashState::Pending };
        Slashes::<T>::insert(&worker, id, &slash);
        Due::<T>::insert(due.to_be_bytes(), (&worker, id), ());
        let Slash { audit_id, owner, reporter, .. } = slash;
        Self::deposit_event(Event::SlashPending {
            worker,
            id,
            audit_id,
            fault,
            owner,
            reporter,
            amount,
            due,
        });
        Ok(Pays::No.into())
    }

    /// Ends a slash's wait, if it is pending.
    fn conclude(
        worker: &T::AccountId,
        id: u32,
        state: SlashState,
    ) -> Option<Slash<T::AccountId, BalanceOf<T>>> {
        let slash = Slashes::<T>::get(worker, id).filter(|it| it.state == SlashState::Pending)?;
        Due::<T>::remove(slash.due.to_be_bytes(), (worker, id));
        Slashes::<T>::insert(worker, id, Slash { state, ..slash.clone() });
        Some(slash)
    }

    pub(crate) fn do_cancel_slash(
        admin: T::AccountId,
        worker: T::AccountId,
        id: u32,
        reason: Text<T>,
    ) -> DispatchResult {
        let slash =
            Self::conclude(&worker, id, SlashState::Cancelled).ok_or(Error::<T>::UnknownSlash)?;
        let mut bond = Bonds::<T>::get(&worker);
        bond.pending.saturating_reduce(slash.amount);
        Self::store(&worker, bond);
        Self::deposit_event(Event::SlashCancelled { admin, worker, id, reason });
        Ok(())
    }

    /// Takes a pending `amount` from a worker's backers: first what is not being withdrawn.
    fn seize(worker: &T::AccountId, amount: BalanceOf<T>) -> Funds<T> {
        let (mut bond, mut seized, mut left) =
            (Bonds::<T>::get(worker), Funds::<T>::zero(), amount);
        for is_active in [true, false] {
            for stake in bond.stakes.iter_mut() {
                let part = if is_active { &mut stake.active } else { &mut stake.leaving };
                let taken = left.min(*part);
                if !taken.is_zero() {
                    part.saturating_reduce(taken);
                    left.saturating_reduce(taken);
                    seized.subsume(
                        T::Currency::slash(&HoldReason::Bond.into(), &stake.backer, taken).0,
                    );
                }
            }
        }
        bond.pending.saturating_reduce(amount);
        Self::store(worker, bond);
        seized
    }

    pub(crate) fn pay(worker: T::AccountId, id: u32) {
        let Some(Slash { owner, reporter, amount, .. }) =
            Self::conclude(&worker, id, SlashState::Paid)
        else {
            return;
        };
        let mut rest = Self::seize(&worker, amount);
        let amount = rest.peek();
        // A part that is too small to open an account goes with the rest.
        let mut give = |who: &T::AccountId, share: Perbill| {
            let part = share.mul_floor(amount);
            let refused = T::Currency::resolve(who, rest.extract(part)).err();
            refused.map(|credit| rest.subsume(credit)).map_or(part, |()| Zero::zero())
        };
        let to_owner = owner.as_ref().map_or(Zero::zero(), |it| give(it, T::MasterShare::get()));
        let to_reporter = give(&reporter, T::ReporterShare::get());
        T::SlashDestination::on_unbalanced(rest);
        Self::deposit_event(Event::SlashPaid { worker, id, owner, amount, to_owner, to_reporter });
    }

    /// Pays the slashes whose time has come, earliest first.
    pub(crate) fn pay_due(meter: &mut WeightMeter) {
        let holds = Proof::<T>::deposit().saturating_mul(MAX_BACKERS.into());
        let accounts = Proof::<T>::account().saturating_mul(3);
        let step = Self::weigh(
            <T as Config>::WeightInfo::pay_slash(),
            [Self::slash_bytes(), holds, accounts],
        );
        for _ in 0..MAX_PAID {
            if meter.try_consume(at_least(T::DbWeight::get().reads(1), Proof::<T>::INDEX)).is_err()
            {
                break;
            }
            let is_due = |(at, _): &([u8; 8], _)| u64::from_be_bytes(*at) <= Policy::<T>::now();
            match Due::<T>::iter_keys().next().filter(is_due) {
                Some((_, (worker, id))) if meter.try_consume(step).is_ok() => Self::pay(worker, id),
                _ => break,
            }
        }
    }
}
