//! Adding to a bond, and withdrawing from it.

use crate::{Bonds, Config, Error, Event, ExpectedBonds, HoldReason, Pallet, Policy};
use frame_support::pallet_prelude::*;
use frame_support::traits::{Contains, fungible::MutateHold, tokens::Precision::BestEffort};
use pallet_session_policy::{BalanceOf, Charges, Masters, Workers};
use sp_runtime::Saturating;

/// A worker's key and its operator can both change, and what they bonded stays.
pub(crate) const MAX_BACKERS: u32 = 4;

/// What one account has put up for a worker.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
#[non_exhaustive]
pub struct Stake<A, B> {
    /// The account on which it is held.
    pub backer: A,
    /// What is not being withdrawn.
    pub active: B,
    /// What is.
    pub leaving: B,
    /// When that can be released.
    pub free_at: u64,
}

/// What a worker has to lose.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
#[non_exhaustive]
pub struct Bond<A, B> {
    /// Its backers' parts.
    pub stakes: BoundedVec<Stake<A, B>, ConstU32<MAX_BACKERS>>,
    /// The sum of its pending slashes.
    pub pending: B,
    /// How many slashes it has had, which is the id of the next.
    pub slashes: u32,
    /// The latest day on which one began, and how many did.
    pub(crate) today: (u64, u32),
}

impl<A, B: Default> Default for Bond<A, B> {
    fn default() -> Self {
        Self { stakes: BoundedVec::new(), pending: B::default(), slashes: 0, today: (0, 0) }
    }
}

impl<A, B: Copy + Zero + Saturating> Bond<A, B> {
    /// The sum of a `part` of each stake, less the pending slashes.
    fn net(&self, part: impl Fn(&Stake<A, B>) -> B) -> B {
        self.stakes.iter().map(part).fold(B::zero(), B::saturating_add).saturating_sub(self.pending)
    }

    /// What its masters can count on.
    pub(crate) fn standing(&self) -> B {
        self.net(|stake| stake.active)
    }

    /// What a further slash can reach.
    pub(crate) fn exposed(&self) -> B {
        self.net(|stake| stake.active.saturating_add(stake.leaving))
    }
}

impl<T: Config> Pallet<T> {
    pub(crate) fn store(worker: &T::AccountId, mut bond: Bond<T::AccountId, BalanceOf<T>>) {
        bond.stakes.retain(|stake| !(stake.active.is_zero() && stake.leaving.is_zero()));
        Policy::<T>::set_bond(worker, bond.standing());
        Bonds::<T>::mutate_exists(worker, |it| {
            *it = Some(bond).filter(|it| *it != Bond::default())
        });
    }

    pub(crate) fn do_add_bond(
        backer: T::AccountId,
        worker: T::AccountId,
        amount: BalanceOf<T>,
    ) -> DispatchResult {
        ensure!(!amount.is_zero(), Error::<T>::ZeroAmount);
        let may_back = match Workers::<T>::get(&worker) {
            Some(entry) => entry.key == backer || entry.operator == backer,
            None => backer == worker && T::ExternalWorkers::contains(&worker),
        };
        ensure!(may_back, Error::<T>::NotBacker);
        let mut bond = Bonds::<T>::get(&worker);
        match bond.stakes.iter_mut().find(|stake| stake.backer == backer) {
            Some(stake) => stake.active.saturating_accrue(amount),
            None => {
                let stake = Stake {
                    backer: backer.clone(),
                    active: amount,
                    leaving: Zero::zero(),
                    free_at: 0,
                };
                bond.stakes.try_push(stake).map_err(|_| Error::<T>::TooManyBackers)?;
            }
        }
        T::Currency::hold(&HoldReason::Bond.into(), &backer, amount)
            .map_err(|_| Error::<T>::CannotAffordBond)?;
        Self::store(&worker, bond);
        Self::deposit_event(Event::BondAdded { worker, backer, amount });
        Ok(())
    }

    pub(crate) fn do_withdraw_bond(
        backer: T::AccountId,
        worker: T::AccountId,
        amount: BalanceOf<T>,
    ) -> DispatchResult {
        ensure!(!amount.is_zero(), Error::<T>::ZeroAmount);
        let mut bond = Bonds::<T>::get(&worker);
        let own = bond.stakes.iter_mut().find(|it| it.backer == backer && it.active >= amount);
        let own = own.ok_or(Error::<T>::NotBonded)?;
        let free_at =
            Policy::<T>::now().saturating_add(T::WithdrawalSecs::get().saturating_mul(1000));
        own.active.saturating_reduce(amount);
        own.leaving.saturating_accrue(amount);
        own.free_at = free_at;
        Self::store(&worker, bond);
        Self::deposit_event(Event::BondWithdrawing { worker, backer, amount, free_at });
        Ok(())
    }

    pub(crate) fn do_release_bond(backer: T::AccountId, worker: T::AccountId) -> DispatchResult {
        let (mut bond, now) = (Bonds::<T>::get(&worker), Policy::<T>::now());
        let own = bond.stakes.iter_mut().find(|it| it.backer == backer && it.free_at <= now);
        let own = own.filter(|it| !it.leaving.is_zero()).ok_or(Error::<T>::NotDue)?;
        let amount = core::mem::take(&mut own.leaving);
        let is_clear = bond.pending.is_zero() && Charges::<T>::get(&worker).is_empty();
        ensure!(is_clear, Error::<T>::StillCharged);
        T::Currency::release(&HoldReason::Bond.into(), &backer, amount, BestEffort)?;
        Self::store(&worker, bond);
        Self::deposit_event(Event::BondReleased { worker, backer, amount });
        Ok(())
    }

    pub(crate) fn do_expect_bond(owner: T::AccountId, amount: BalanceOf<T>) -> DispatchResult {
        let has_home = Masters::<T>::get(&owner).is_some_and(|master| master.home.is_some());
        ensure!(has_home || amount.is_zero(), pallet_session_policy::Error::<T>::NotMaster);
        ExpectedBonds::<T>::set(&owner, Some(amount).filter(|it| !it.is_zero()));
        Self::deposit_event(Event::BondExpected { owner, amount });
        Ok(())
    }

    #[cfg(any(test, feature = "try-runtime"))]
    pub(crate) fn do_try_state() -> DispatchResult {
        use crate::{Due, SlashState, Slashes};
        use frame_support::traits::fungible::InspectHold;
        use pallet_session_policy::{RequiredBond, WorkerBonds};

        ensure!(RequiredBond::<T>::exists(), "the session pallet keeps no charges");
        let (mut holds, mut due) = (alloc::collections::BTreeMap::<_, BalanceOf<T>>::new(), 0usize);
        for (worker, bond) in Bonds::<T>::iter() {
            let (mut count, mut pending) = (0u32, BalanceOf::<T>::zero());
            for (id, slash) in Slashes::<T>::iter_prefix(&worker) {
                let is_due = Due::<T>::contains_key(slash.due.to_be_bytes(), (&worker, id));
                ensure!(is_due == (slash.state == SlashState::Pending), "a slash's time is wrong");
                count.saturating_inc();
                due.saturating_accrue(is_due.into());
                pending.saturating_accrue(if is_due { slash.amount } else { Zero::zero() });
            }
            ensure!((count, pending) == (bond.slashes, bond.pending), "a bond's slashes are wrong");
            ensure!(WorkerBonds::<T>::get(&worker) == bond.standing(), "a bond is shown wrongly");
            for Stake { backer, active, leaving, .. } in bond.stakes {
                holds.entry(backer).or_default().saturating_accrue(active.saturating_add(leaving));
            }
        }
        ensure!(Due::<T>::iter_keys().count() == due, "a time has no slash");
        ensure!(
            WorkerBonds::<T>::iter_keys().all(Bonds::<T>::contains_key),
            "a bond is shown for nothing"
        );
        let held = |backer| T::Currency::balance_on_hold(&HoldReason::Bond.into(), backer);
        ensure!(holds.iter().all(|(backer, sum)| held(backer) == *sum), "a bond is not held");
        Ok(())
    }
}
