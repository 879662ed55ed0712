//! Who pays for each part of one batch.
//!
//! Each record's part of the price is what it added to the batch's weight. The pot pays it if a
//! budget, the daily cap and its own spare funds all allow, and pays the fixed part if it paid for
//! any record. What the pot does not make up for a prepaid record comes from more of that
//! prepayment. The worker pays the rest.

use super::subjects::OpenMaster;
use crate::{ActiveSponsorship, BalanceOf, Config, Error, Event, MasterTotals, Outlay, Pallet};
use crate::{Sponsorship, Totals, WorkerDays};
use crate::{price::Tariff, work::Work, workers::WorkerDay};
use agentkeys_limits::{Claim, Class, Funding, Spend};
use frame_support::pallet_prelude::*;
use frame_support::traits::tokens::Preservation::Preserve;
use sp_runtime::{SaturatedConversion, Saturating, traits::Zero};

/// What the pot has agreed to pay while a batch is taken.
pub(crate) struct Tab<T: Config> {
    tariff: Tariff<T>,
    /// With the daily cap that applies to this worker.
    terms: Sponsorship<BalanceOf<T>>,
    worker: WorkerDay<BalanceOf<T>>,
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
    records: u32,
    /// The widest claim of any sponsored record, under which the fixed part is paid.
    claim: Option<Claim>,
    now: u64,
}

impl<T: Config> Tab<T> {
    pub fn open(eligible: bool, worker: WorkerDay<BalanceOf<T>>, now: u64) -> Self {
        let (mut terms, totals) = (ActiveSponsorship::<T>::get(), MasterTotals::<T>::get());
        let today = Pallet::<T>::outlay(now);
        let worker = WorkerDay { day: today.day, spent: worker.today(now), ..worker };
        terms.daily_cap = Pallet::<T>::cap_for(terms.daily_cap, worker.spent);
        Self {
            tariff: Tariff::new(),
            ration: Pallet::<T>::ration(terms.daily_cap, &totals, now),
            terms,
            worker,
            today,
            totals,
            eligible,
            funds: Pallet::<T>::pot_funds(),
            owed: Zero::zero(),
            before: Work::default(),
            surplus: Zero::zero(),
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
            self.worker.spent.saturating_accrue(fee);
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
        user.membership(&mut self.totals, work);
        if self.owed.saturating_add(user.value_of(1)) > self.funds {
            return false;
        }
        let value = user.draw(1, work);
        self.totals.prepaid.saturating_reduce(value);
        let fee = self.fee(work);
        self.owed.saturating_accrue(fee.min(value));
        self.surplus.saturating_accrue(value.saturating_sub(fee));
        let lacking = fee.saturating_sub(value);
        if !lacking.is_zero() && !self.grant(lacking, claim) {
            user.lacking.saturating_accrue(lacking);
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
        if left > 0 && self.grant(self.fee(work), claim) {
            user.master.budget.charge(Funding::Allowance, session, now);
        } else if budget.prepaid == 0 || !self.redeem(user, claim, work) {
            return;
        }
        self.records.saturating_inc();
        self.claim = self.claim.max(Some(claim));
    }

    /// Finds payers for the fixed part and for what prepaid records lacked: the surplus of other
    /// prepaid records, the pot, and last the masters whose prepaid records those were.
    pub fn cover(&mut self, masters: &mut [OpenMaster<T>]) {
        let Some(claim) = self.claim else { return };
        let fixed = self.tariff.price(&Work::default());
        let lacking =
            masters.iter().map(|user| user.lacking).fold(Zero::zero(), Saturating::saturating_add);
        let mut due = fixed.saturating_add(lacking);
        let surplus = Some(due.min(self.surplus)).filter(|part| self.can_spare(*part));
        self.owed.saturating_accrue(surplus.unwrap_or_default());
        due.saturating_reduce(surplus.unwrap_or_default());
        if self.grant(due.min(fixed), claim) {
            due.saturating_reduce(fixed);
        }

        let in_parts = |amount: BalanceOf<T>, part: u128| -> u128 {
            amount.saturated_into::<u128>().div_ceil(part.max(1))
        };
        let payers = masters.iter().filter(|user| user.drawn > 0).count();
        let of_fixed: BalanceOf<T> =
            in_parts(due.saturating_sub(lacking), payers.saturated_into()).saturated_into();
        for user in masters.iter_mut().filter(|user| user.drawn > 0) {
            let own = due.min(user.lacking.saturating_add(of_fixed));
            let records = in_parts(own, user.value_of(1).saturated_into()).saturated_into();
            if self.owed.saturating_add(user.value_of(records)) <= self.funds {
                // Its membership is to be written already, so this adds no work.
                let value = user.draw(records, &mut Work::default());
                self.totals.prepaid.saturating_reduce(value);
                self.owed.saturating_accrue(own.min(value));
                due.saturating_reduce(own.min(value));
            }
        }
    }

    /// Collects the price of a batch of one read, from the pot or else from the worker's `key`, and
    /// returns what each paid.
    pub fn settle_flat(
        mut self,
        worker: &T::AccountId,
        key: &T::AccountId,
    ) -> Result<(BalanceOf<T>, BalanceOf<T>), DispatchError> {
        let price = Tariff::<T>::lone_price();
        self.grant(price, Claim::of(Class::Known));
        let worker_fee = self.collect(worker, key, price)?;
        Pallet::<T>::store_outlay(self.today, self.terms.low_mark);
        Ok((self.owed, worker_fee))
    }

    /// Takes what the pot owes, and the rest of `price` from the worker. Returns that rest.
    fn collect(
        &self,
        worker: &T::AccountId,
        key: &T::AccountId,
        price: BalanceOf<T>,
    ) -> Result<BalanceOf<T>, DispatchError> {
        let rest = price.saturating_sub(self.owed);
        Pallet::<T>::collect(&Pallet::<T>::paymaster_account(), self.owed, Preserve)?;
        Pallet::<T>::collect(key, rest, Preserve).map_err(|_| Error::<T>::WorkerCannotPay)?;
        WorkerDays::<T>::insert(worker, self.worker);
        Ok(rest)
    }

    /// Collects the price of `work` from the pot and from the worker's `key`.
    pub fn settle(
        self,
        worker: T::AccountId,
        key: &T::AccountId,
        records: u32,
        work: &Work,
    ) -> DispatchResult {
        let (paymaster_fee, worker_fee) =
            (self.owed, self.collect(&worker, key, self.tariff.price(work))?);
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
}
