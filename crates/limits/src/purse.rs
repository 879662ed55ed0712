//! A budget in money, and the chain's replay of it.

use crate::{Breach, DAY_MS, Money, MoneyBudget, Spent};
use codec::{Decode, Encode, MaxEncodedLen};
use scale_info::TypeInfo;

impl MoneyBudget {
    /// The percentage at which people are told, 80 or 100, if so much is `spent`.
    pub fn reached(&self, spent: Money) -> Option<u8> {
        let share =
            |amount: Money, percent: u8| u128::from(amount.0).saturating_mul(percent.into());
        [100, 80].into_iter().find(|mark| share(spent, 100) >= share(self.amount, *mark))
    }
}

/// A session's or a master's budget, and what its calls have cost by the records that the chain has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType))]
#[non_exhaustive]
pub struct Purse {
    /// The budget, if there is one. Spending is counted either way.
    pub budget: Option<MoneyBudget>,
    /// What the calls that have ended cost.
    pub spent: Spent,
    /// What the open calls hold, of the ones that began in `stay`.
    held: u64,
    stay: [u8; 8],
    /// When the budget was set.
    since: u64,
    /// The one before it, and when that was set.
    former: (Option<MoneyBudget>, u64),
    /// The highest percentage that has been announced in this period.
    told: u8,
    /// Whether a refusal has been announced before 80% was spent.
    told_early: bool,
}

#[doc(hidden)]
impl Purse {
    /// The purse of a session that has had `budget` from its start.
    pub fn new(budget: Option<MoneyBudget>) -> Self {
        Self { budget, ..Self::default() }
    }

    /// The same, with calls that have been counted elsewhere, in the default stay.
    pub(crate) fn resumed(budget: Option<MoneyBudget>, spent: Spent, held: u64) -> Self {
        Self { budget, spent, held, ..Self::default() }
    }

    /// Changes the budget. Nothing is refilled.
    pub fn set(&mut self, budget: Option<MoneyBudget>, now: u64) {
        if budget != self.budget {
            let former = (self.budget, self.since);
            *self = Self { budget, since: now, former, told: 0, told_early: false, ..*self };
        }
    }

    /// How much more fits under the most generous budget, taken so many `times`, that a worker may
    /// have applied if it knew of all changes before `known`. Nothing if each is overdrawn.
    fn room(&self, known: u64, times: u64) -> Option<u64> {
        let former = match () {
            () if known > self.since => self.budget,
            () if known > self.former.1 => self.former.0,
            () => None,
        };
        let room = |budget: Option<MoneyBudget>| {
            let Some(MoneyBudget { amount, period }) = budget else { return Some(u64::MAX) };
            let taken = self.spent.during(period, 0).0.saturating_add(self.held);
            amount.0.saturating_mul(times).checked_sub(taken)
        };
        room(self.budget).max(room(former))
    }

    fn advance(&mut self, now: u64) {
        if self.budget.is_some_and(|budget| budget.period.has_passed(self.spent.at, now)) {
            (self.told, self.told_early) = (0, false);
        }
        // No call lasts a day, so the ends of those that seem open were lost.
        if now > self.spent.at.saturating_add(DAY_MS) {
            self.held = 0;
        }
        self.spent.add(Money(0), now);
    }

    /// Counts a call that began, as [`Uses::begin`](crate::Uses::begin) does.
    pub fn begin(
        &mut self,
        held: Money,
        stay: [u8; 8],
        now: u64,
        grace: u64,
    ) -> Result<(), Breach> {
        if self.stay != stay {
            (self.stay, self.held) = (stay, 0);
        }
        self.advance(now);
        let room = self.room(now.saturating_sub(grace), 1).unwrap_or(0);
        self.held = self.held.saturating_add(held.0.min(room));
        if room >= held.0 { Ok(()) } else { Err(Breach::OverLimit) }
    }

    /// Counts a call that ended, in the period of the latest that began. One that `held` nothing must
    /// cost nothing. Any other may cost more than it held, until twice the budget is taken.
    pub fn end(&mut self, spend: Money, held: Money, began: u64, grace: u64) -> Result<(), Breach> {
        let may_overshoot = held.0 > 0 && self.room(began.saturating_sub(grace), 2).is_some();
        let covered = held.0.min(self.held);
        self.held = self.held.saturating_sub(covered);
        self.spent.add(spend, 0);
        if spend.0 <= covered || may_overshoot { Ok(()) } else { Err(Breach::OverLimit) }
    }

    /// The percentages that are to be announced now, each once in a period.
    ///
    /// Calls that stay inside a budget seldom use all of it. So it also counts as used up when it has
    /// `refused` one: that is the amount which the worker applied, and when.
    pub fn news(&mut self, refused: Option<(Money, u64)>) -> impl Iterator<Item = u8> + use<> {
        let (mut marks, budget) = ([None; 2], self.budget);
        if let Some(budget @ MoneyBudget { amount, period }) = budget {
            refused.iter().for_each(|(_, at)| self.advance(*at));
            let has_refused = refused.is_some_and(|(applied, at)| {
                applied == amount && !period.has_passed(at, self.spent.at)
            });
            let reached = budget.reached(self.spent.during(period, 0));
            let reached = reached.map_or(0, |mark| if has_refused { 100 } else { mark });
            marks = [80, 100].map(|mark| (self.told < mark && mark <= reached).then_some(mark));
            self.told = self.told.max(reached);
            // One outsized call must not use up the announcements of a budget that has room.
            if has_refused && reached == 0 && !core::mem::replace(&mut self.told_early, true) {
                marks = [None, Some(100)];
            }
        }
        marks.into_iter().flatten()
    }
}
