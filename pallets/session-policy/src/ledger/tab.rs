//! Who pays for each part of one batch.
//!
//! Each record's part of the price is what it added to the batch's weight. The pot pays it if a
//! budget, the daily cap and its own spare funds all allow, and pays the fixed part if it paid for
//! any record. The worker pays the rest.

use super::subjects::OpenMaster;
use crate::work::{Tariff, Work};
use crate::{ActiveSponsorship, BalanceOf, Config, Error, Event, MasterTotals, Outlay, Pallet};
use crate::{Sponsorship, Totals};
use agentkeys_limits::{Claim, Class, Funding, Spend};
use frame_support::pallet_prelude::*;
use frame_support::traits::OnUnbalanced;
use frame_support::traits::fungible::Balanced;
use frame_support::traits::tokens::{Fortitude::Polite, Precision::Exact, Preservation::Preserve};
use sp_runtime::{SaturatedConversion, Saturating, traits::Zero};

/// What the pot has agreed to pay while a batch is taken.
pub(crate) struct Tab<T: Config> {
    tariff: Tariff<T>,
    terms: Sponsorship<BalanceOf<T>>,
    today: Outlay<BalanceOf<T>>,
    totals: Totals<BalanceOf<T>>,
    ration: u32,
    /// Whether the pot may sponsor this batch at all.
    eligible: bool,
    /// What the pot can pay out, reserved funds included.
    funds: BalanceOf<T>,
    owed: BalanceOf<T>,
    /// The work before the record in hand.
    before: Work,
    /// What prepaid records brought beyond their own parts of the price.
    surplus: BalanceOf<T>,
    /// What other prepaid records lacked, and the pot did not make up.
    shortfall: BalanceOf<T>,
    records: u32,
    /// The widest claim of any sponsored record, under which the fixed part is paid.
    claim: Option<Claim>,
    now: u64,
}

impl<T: Config> Tab<T> {
    pub fn open(eligible: bool, now: u64) -> Self {
        let (terms, totals) = (ActiveSponsorship::<T>::get(), MasterTotals::<T>::get());
        Self {
            tariff: Tariff::new(),
            ration: Pallet::<T>::ration(&terms, &totals, now),
            terms,
            today: Pallet::<T>::outlay(now),
            totals,
            eligible,
            funds: Pallet::<T>::pot_funds(),
            owed: Zero::zero(),
            before: Work::default(),
            surplus: Zero::zero(),
            shortfall: Zero::zero(),
            records: 0,
            claim: None,
            now,
        }
    }

    /// Leaves to the worker whatever of `work` has not been sponsored.
    pub fn pass_over(&mut self, work: &Work) {
        self.before = *work;
    }

    fn can_spare(&self, fee: BalanceOf<T>) -> bool {
        self.owed.saturating_add(fee).saturating_add(self.totals.prepaid) <= self.funds
    }

    /// Pays `fee` from the spare funds and under the daily cap, if both allow.
    fn grant(&mut self, fee: BalanceOf<T>, claim: Claim) -> bool {
        // Rounding can make a record's part zero, and it still needs a cap that is open.
        let asked = fee.max(1u32.into());
        let after = |spent: BalanceOf<T>| spent.saturating_add(asked).saturated_into();
        let granted = self.can_spare(asked)
            && claim.is_under_cap(
                self.terms.daily_cap.saturated_into(),
                self.terms.isolated_share.deconstruct(),
                after(self.today.spent),
                after(self.today.isolated),
            );
        if granted {
            self.owed.saturating_accrue(fee);
            self.today.spent.saturating_accrue(fee);
            if claim.is_isolated() {
                self.today.isolated.saturating_accrue(fee);
            }
        }
        granted
    }

    /// The part of the price that the record in hand has added.
    fn fee(&self, work: &Work) -> BalanceOf<T> {
        self.tariff.price(work).saturating_sub(self.tariff.price(&self.before))
    }

    /// Uses up one prepaid record, if the pot has the money that was paid for it.
    fn redeem(&mut self, user: &mut OpenMaster<T>, claim: Claim, work: &mut Work) -> bool {
        let records = user.master.budget.prepaid.saturated_into();
        let paid = user.membership(&mut self.totals, work).prepaid;
        let value = paid.checked_div(&records).unwrap_or_default();
        if self.owed.saturating_add(value) > self.funds {
            return false;
        }
        user.spend_prepaid(value, work);
        self.totals.prepaid.saturating_reduce(value);
        let fee = self.fee(work);
        self.owed.saturating_accrue(fee.min(value));
        self.surplus.saturating_accrue(value.saturating_sub(fee));
        let lacking = fee.saturating_sub(value);
        if !lacking.is_zero() && !self.grant(lacking, claim) {
            self.shortfall.saturating_accrue(lacking);
        }
        true
    }

    /// Sponsors the record in hand, if it can be.
    pub fn sponsor(
        &mut self,
        user: &mut OpenMaster<T>,
        class: Class,
        session: Option<&mut Spend>,
        work: &mut Work,
    ) {
        if !self.eligible {
            return;
        }
        let (budget, now) = (user.master.budget, self.now);
        let claim = if class == Class::Unrated {
            let since = user.membership(&mut self.totals, work).since.unwrap_or(now);
            Claim::unrated(since, budget.spent.today(now), self.ration, now)
        } else {
            Claim::of(class)
        };
        let left = budget.allowance_left(self.terms.allowances.get(class), session.as_deref(), now);
        let funding = if left > 0 && self.grant(self.fee(work), claim) {
            Funding::Allowance
        } else if budget.prepaid > 0 && self.redeem(user, claim, work) {
            Funding::Prepaid
        } else {
            return;
        };
        user.master.budget.charge(funding, session, now);
        self.records.saturating_inc();
        self.claim = self.claim.max(Some(claim));
    }

    /// Collects the price of `work` from the pot and from the worker's `key`.
    pub fn settle(
        mut self,
        worker: T::AccountId,
        key: &T::AccountId,
        records: u32,
        work: &Work,
    ) -> DispatchResult {
        if let Some(claim) = self.claim {
            let fixed = self.tariff.price(&Work::default());
            let rest = fixed.saturating_add(self.shortfall);
            let prepaid = Some(rest.min(self.surplus)).filter(|part| self.can_spare(*part));
            let prepaid = prepaid.unwrap_or_default();
            self.owed.saturating_accrue(prepaid);
            self.grant(rest.saturating_sub(prepaid).min(fixed), claim);
        }
        let (paymaster_fee, price) = (self.owed, self.tariff.price(work));
        let worker_fee = price.saturating_sub(paymaster_fee);
        Self::collect(&Pallet::<T>::paymaster_account(), paymaster_fee)?;
        Self::collect(key, worker_fee).map_err(|_| Error::<T>::WorkerCannotPay)?;
        Pallet::<T>::deposit_event(Event::AuditBatchPaid {
            worker,
            records,
            sponsored_records: self.records,
            paymaster_fee,
            worker_fee,
        });
        MasterTotals::<T>::put(self.totals);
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
