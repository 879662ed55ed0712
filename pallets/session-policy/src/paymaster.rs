//! The pot, and who pays for each batch.
//!
//! A batch costs `BatchFee + RecordFee × new records`. The pot pays for each record that a budget,
//! the daily cap and its own balance all cover, and for the batch if it paid for any record.

use crate::*;
use agentkeys_limits::{Budget, Class, DAY_MS, Funding, SessionId, Spend, Trust};
use frame_support::pallet_prelude::*;
use frame_support::traits::OnUnbalanced;
use frame_support::traits::fungible::{Balanced, Inspect, Mutate};
use frame_support::traits::tokens::{Fortitude::Polite, Precision::Exact, Preservation::Preserve};
use sp_runtime::{SaturatedConversion, Saturating, traits::Zero};

/// What the pot has agreed to pay while a batch is taken.
pub(crate) struct Tab<T: Config> {
    terms: Sponsorship<BalanceOf<T>>,
    today: Outlay<BalanceOf<T>>,
    /// What the pot can spare for this batch.
    funds: BalanceOf<T>,
    owed: BalanceOf<T>,
    records: u32,
    only_isolated: bool,
    now: u64,
}

impl<T: Config> Tab<T> {
    /// A batch that is not `eligible` gets a tab with no funds.
    pub fn open(eligible: bool, now: u64) -> Self {
        let spare =
            T::Currency::reducible_balance(&Pallet::<T>::paymaster_account(), Preserve, Polite);
        Self {
            terms: ActiveSponsorship::<T>::get(),
            today: Pallet::<T>::outlay(now),
            funds: if eligible { spare } else { Zero::zero() },
            owed: Zero::zero(),
            records: 0,
            only_isolated: true,
            now,
        }
    }

    fn can_afford(&self, fee: BalanceOf<T>) -> bool {
        self.owed.saturating_add(fee) <= self.funds
    }

    fn is_under_cap(&self, fee: BalanceOf<T>, isolated: bool) -> bool {
        let after = |spent: BalanceOf<T>| spent.saturating_add(fee).saturated_into();
        agentkeys_limits::is_under_cap(
            self.terms.daily_cap.saturated_into(),
            self.terms.isolated_share.deconstruct(),
            after(self.today.spent),
            isolated.then(|| after(self.today.isolated)),
        )
    }

    fn count_against_cap(&mut self, fee: BalanceOf<T>, isolated: bool) {
        self.today.spent.saturating_accrue(fee);
        if isolated {
            self.today.isolated.saturating_accrue(fee);
        }
    }

    /// Sponsors one record, if it can be.
    pub fn sponsor(&mut self, class: Class, budget: &mut Budget, session: Option<&mut Spend>) {
        let (fee, isolated) = (T::RecordFee::get(), class == Class::Isolated);
        let open = self.is_under_cap(fee, isolated);
        let allowance = if open { self.terms.allowances.get(class) } else { 0 };
        let funding = budget.funding(allowance, session.as_deref(), self.now);
        let Some(funding) = funding.filter(|_| self.can_afford(fee)) else { return };
        budget.charge(funding, session, self.now);
        if funding == Funding::Allowance {
            self.count_against_cap(fee, isolated);
        }
        self.owed.saturating_accrue(fee);
        self.records.saturating_inc();
        self.only_isolated &= isolated;
    }

    /// Collects the price of `records` new records from the pot and from the worker's `key`.
    pub fn settle(
        mut self,
        worker: T::AccountId,
        key: &T::AccountId,
        records: u32,
    ) -> DispatchResult {
        let batch_fee = T::BatchFee::get();
        let covered =
            self.can_afford(batch_fee) && self.is_under_cap(batch_fee, self.only_isolated);
        if self.records > 0 && covered {
            self.count_against_cap(batch_fee, self.only_isolated);
            self.owed.saturating_accrue(batch_fee);
        }
        let price = T::RecordFee::get().saturating_mul(records.into()).saturating_add(batch_fee);
        let (paymaster_fee, worker_fee) = (self.owed, price.saturating_sub(self.owed));
        Self::collect(&Pallet::<T>::paymaster_account(), paymaster_fee)?;
        Self::collect(key, worker_fee).map_err(|_| Error::<T>::WorkerCannotPay)?;
        Pallet::<T>::deposit_event(Event::AuditBatchPaid {
            worker,
            records,
            sponsored_records: self.records,
            paymaster_fee,
            worker_fee,
        });
        Pallet::<T>::store_outlay(self.today, self.terms.low_mark);
        Ok(())
    }

    fn collect(from: &T::AccountId, fee: BalanceOf<T>) -> DispatchResult {
        if !fee.is_zero() {
            let credit = T::Currency::withdraw(from, fee, Exact, Preserve, Polite)?;
            T::FeeDestination::on_unbalanced(credit);
        }
        Ok(())
    }
}

impl<T: Config> Pallet<T> {
    fn outlay(now: u64) -> Outlay<BalanceOf<T>> {
        let (stored, day) = (PaymasterDay::<T>::get(), now / DAY_MS);
        if stored.day >= day {
            stored
        } else {
            Outlay { day, low: stored.low, ..Default::default() }
        }
    }

    /// Stores the day's spending, and says so if the pot has just become low.
    fn store_outlay(outlay: Outlay<BalanceOf<T>>, low_mark: BalanceOf<T>) {
        let balance = T::Currency::balance(&Self::paymaster_account());
        let low = balance < low_mark;
        if low && !outlay.low {
            Self::deposit_event(Event::PaymasterLow { balance });
        }
        PaymasterDay::<T>::put(Outlay { low, ..outlay });
    }

    fn move_funds(from: &T::AccountId, to: &T::AccountId, amount: BalanceOf<T>) -> DispatchResult {
        ensure!(!amount.is_zero(), Error::<T>::ZeroAmount);
        T::Currency::transfer(from, to, amount, Preserve)?;
        Self::store_outlay(PaymasterDay::<T>::get(), ActiveSponsorship::<T>::get().low_mark);
        Ok(())
    }

    pub(crate) fn do_fund_paymaster(from: T::AccountId, amount: BalanceOf<T>) -> DispatchResult {
        Self::move_funds(&from, &Self::paymaster_account(), amount)?;
        Self::deposit_event(Event::PaymasterFunded { from, amount });
        Ok(())
    }

    pub(crate) fn do_withdraw(
        admin: T::AccountId,
        to: T::AccountId,
        amount: BalanceOf<T>,
    ) -> DispatchResult {
        Self::move_funds(&Self::paymaster_account(), &to, amount)?;
        Self::deposit_event(Event::PaymasterWithdrawn { admin, to, amount });
        Ok(())
    }

    pub(crate) fn do_prepay_records(owner: T::AccountId, records: u32) -> DispatchResult {
        let mut master = Self::master_or_new(&owner)?;
        let amount = T::RecordFee::get().saturating_mul(records.into());
        Self::move_funds(&owner, &Self::paymaster_account(), amount)?;
        master.budget.prepaid = master.budget.prepaid.saturating_add(records.into());
        Masters::<T>::insert(&owner, master);
        Self::deposit_event(Event::RecordsPrepaid { owner, records, amount });
        Ok(())
    }

    pub(crate) fn do_set_sponsorship(
        admin: T::AccountId,
        sponsorship: Sponsorship<BalanceOf<T>>,
        reason: Text<T>,
    ) -> DispatchResult {
        ActiveSponsorship::<T>::put(sponsorship);
        Self::deposit_event(Event::SponsorshipSet { admin, sponsorship, reason });
        Self::store_outlay(PaymasterDay::<T>::get(), sponsorship.low_mark);
        Ok(())
    }

    pub(crate) fn budget_of(owner: &T::AccountId, session_id: Option<SessionId>) -> BudgetLeft {
        let (home, budget) =
            Masters::<T>::get(owner).map(|m| (m.home, m.budget)).unwrap_or_default();
        let viewer =
            home.map_or_else(Self::paymaster_account, |home| Self::operator_of(&home.worker));
        let class = T::Trust::class(&viewer, owner);
        let allowance = ActiveSponsorship::<T>::get().allowances.get(class);
        let spent = session_id.map(|id| SessionLogs::<T>::get(id).spent);
        let left_today = budget.allowance_left(allowance, spent.as_ref(), Self::now());
        BudgetLeft { class, allowance, left_today, prepaid: budget.prepaid }
    }

    pub(crate) fn paymaster() -> PaymasterState<T::AccountId, BalanceOf<T>> {
        let account = Self::paymaster_account();
        PaymasterState {
            balance: T::Currency::balance(&account),
            account,
            today: Self::outlay(Self::now()),
            sponsorship: ActiveSponsorship::<T>::get(),
            batch_fee: T::BatchFee::get(),
            record_fee: T::RecordFee::get(),
        }
    }
}
