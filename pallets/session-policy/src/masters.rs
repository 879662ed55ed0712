//! Becoming a master, and leaving.

use crate::proof;
use crate::{BalanceOf, Config, Error, Event, Master, MasterTotals, Masters, Membership};
use crate::{FormerHomes, MasterPurses, Memberships, Pallet, Totals, WeightInfo};
use agentkeys_limits::{DAY_MS, masters_at_dawn};
use frame_support::pallet_prelude::*;
use frame_support::traits::tokens::Preservation::Expendable;
use sp_runtime::{SaturatedConversion, Saturating};

pub(crate) type MembershipOf<T> = Membership<<T as frame_system::Config>::AccountId, BalanceOf<T>>;

/// The weight of a call that may make its caller a master, and whose proof takes `bytes`.
pub(crate) fn joining<T: Config>(call: Weight, bytes: u64) -> Weight {
    proof::at_least(call.saturating_add(T::WeightInfo::join()), bytes)
}

impl<B> Totals<B> {
    /// How many masters there were when the day of `now` began.
    pub(crate) fn masters_at_dawn(&self, now: u64) -> u32 {
        masters_at_dawn(self.masters, self.at_dawn, self.day, now)
    }

    fn recount(&mut self, change: fn(u32, u32) -> u32, now: u64) {
        (self.at_dawn, self.day) = (self.masters_at_dawn(now), self.day.max(now / DAY_MS));
        self.masters = change(self.masters, 1);
    }
}

impl<T: Config> Pallet<T> {
    /// The membership of a master from storage version 1, which is added to `totals`.
    pub(crate) fn enrol(
        master: &Master<T::AccountId>,
        totals: &mut Totals<BalanceOf<T>>,
    ) -> MembershipOf<T> {
        let prepaid = T::RecordFee::get().saturating_mul(master.budget.prepaid.saturated_into());
        totals.prepaid.saturating_accrue(prepaid);
        totals.masters.saturating_inc();
        totals.at_dawn.saturating_inc();
        Membership { since: Some(0), prepaid, last_home: None }
    }

    /// A master's membership. One that the migration has not reached yet is enrolled now.
    pub(crate) fn membership(
        owner: &T::AccountId,
        master: &Master<T::AccountId>,
    ) -> MembershipOf<T> {
        Memberships::<T>::get(owner).unwrap_or_else(|| {
            let membership = MasterTotals::<T>::mutate(|totals| Self::enrol(master, totals));
            Memberships::<T>::insert(owner, &membership);
            membership
        })
    }

    /// The master's entry, for the caller to store. One that is new, or back, has its account pinned.
    pub(crate) fn join(owner: &T::AccountId, now: u64) -> Result<Master<T::AccountId>, Error<T>> {
        let (head, budget) = Default::default();
        let mut master = match Masters::<T>::get(owner) {
            Some(master) if master.home.is_some() || master.sessions > 0 => return Ok(master),
            Some(master) => match Self::membership(owner, &master) {
                Membership { since: Some(_), .. } => return Ok(master),
                Membership { last_home, .. } => Master { home: last_home, ..master },
            },
            None => Master { home: None, sessions: 0, created: 0, head, budget, class: None },
        };
        frame_system::Pallet::<T>::inc_consumers(owner).map_err(|_| Error::CannotAffordDeposit)?;
        let membership = Membership { since: Some(now), prepaid: Zero::zero(), last_home: None };
        Memberships::<T>::insert(owner, membership);
        MasterTotals::<T>::mutate(|totals| totals.recount(u32::saturating_add, now));
        // Its old home knows what it has used of its quotas, so leaving is no way round a handover.
        master.home = master.home.filter(|home| Self::is_listed(&home.worker));
        if let Some(home) = &master.home {
            let (owner, worker) = (owner.clone(), home.worker.clone());
            Self::deposit_event(Event::HomeWorkerSet { owner, worker });
        }
        Ok(master)
    }

    pub(crate) fn do_leave(owner: T::AccountId) -> DispatchResult {
        let mut master = Masters::<T>::get(&owner).ok_or(Error::<T>::NotMaster)?;
        let Membership { since, prepaid: refund, .. } = Self::membership(&owner, &master);
        ensure!(since.is_some(), Error::<T>::NotMaster);
        ensure!(master.sessions == 0, Error::<T>::SessionsRemain);
        if !refund.is_zero() {
            ensure!(refund <= Self::pot_funds(), Error::<T>::PaymasterShort);
            Self::move_funds(&Self::paymaster_account(), &owner, refund)?;
        }
        MasterTotals::<T>::mutate(|totals| {
            totals.prepaid.saturating_reduce(refund);
            totals.recount(u32::saturating_sub, Self::now());
        });
        frame_system::Pallet::<T>::dec_consumers(&owner);
        FormerHomes::<T>::remove(&owner);
        MasterPurses::<T>::remove(&owner);

        let (last_home, head) = (master.home.take(), master.head);
        (master.budget.prepaid, master.class) = (0, None);
        if master.created == 0 && head.len == 0 {
            Masters::<T>::remove(&owner);
            Memberships::<T>::remove(&owner);
        } else {
            // The head proves its log, and the count of sessions keeps their ids apart. They stay
            // for ever, and a hold would pin the account as long, so the master pays for them.
            Self::collect(&owner, T::SessionDeposit::get(), Expendable)
                .map_err(|_| Error::<T>::CannotAffordDeposit)?;
            Masters::<T>::insert(&owner, master);
            let membership = Membership { since: None, prepaid: Zero::zero(), last_home };
            Memberships::<T>::insert(&owner, membership);
        }
        Self::deposit_event(Event::MasterLeft { owner, refund, head });
        Ok(())
    }
}
