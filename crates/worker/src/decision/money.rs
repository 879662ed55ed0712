//! The session's and the master's budgets in money.

use super::{Books, call::Call, state::Live};
use crate::{denial::Denial, store::MeterKey};
use agentkeys_client::api::{BudgetState, Code};
use agentkeys_limits::{Action, Meter, Money, Reason, Wait};
use codec::Encode;
use tokio_util::sync::CancellationToken;

/// Those that are in force.
pub(super) fn budgets(books: &Books, live: &Live) -> impl Iterator<Item = BudgetState> + use<> {
    let purses = [(false, &live.uses.purse), (true, &books.master.purse)];
    let states = purses.map(|(of_master, purse)| {
        purse.budget.map(|budget| BudgetState::new(of_master, budget, &purse.spent, books.now.time))
    });
    states.into_iter().flatten()
}

fn over_budget(state: BudgetState, needed: Money, time: u64) -> Denial {
    let secs = state.resets_at.map(|at| Wait::from_millis(at - time).secs());
    let date = state.resets_at.and_then(|at| jiff::Timestamp::from_millisecond(at as i64).ok());
    let reset = date
        .zip(secs)
        .map_or("It never resets; the master can raise it.".into(), |(date, secs)| {
            format!("It resets at {date}. Retry after {secs} seconds.")
        });
    let message = format!("{state}, and this call needs ${needed}. {reset}");
    let mut denial = Denial::new(Code::QuotaExceeded, message);
    denial.refusal.retry_after_secs = secs;
    denial.refusal.budget = Some(BudgetState { reached: Some(100), ..state });
    denial
}

/// What to hold for a call, or else what it waits for.
///
/// It holds less than its most only if that is all that is left, so only one call at a time can.
pub(super) fn hold(
    books: &mut Books,
    live: &mut Live,
    service: u8,
    call: &Call,
) -> Result<Result<Money, CancellationToken>, Denial> {
    let quote = &call.errand.quote;
    if let Some(why) = quote.unpriced.as_ref().filter(|_| budgets(books, live).next().is_some()) {
        books.fold(Some(live), Some(service), Action::NotAllowed { unpriced: true });
        return Err(Denial::new(Code::NotAllowed, why));
    }
    let expected = |state: &BudgetState| {
        let purse = if state.of_master { &books.master.purse } else { &live.uses.purse };
        quote.with_answer(purse.long_answer)
    };
    // A guess refuses no call while half of the budget is left.
    let needed = |state: &BudgetState| expected(state).min(state.amount.0 / 2).max(quote.least);
    let most = budgets(books, live).fold(quote.most, |most, state| most.max(expected(&state)));
    // Of two that are short, the one that stays so for longer says when to try again.
    let short = budgets(books, live).filter(|state| state.left.0 < needed(state));
    if let Some(state) = short.max_by_key(|state| state.resets_at.unwrap_or(u64::MAX)) {
        let (BudgetState { of_master, amount, .. }, needed) = (state, Money(needed(&state)));
        books.fold(Some(live), Some(service), Action::OverBudget { of_master, amount });
        return Err(over_budget(state, needed, books.now.time));
    }
    let held = budgets(books, live).fold(most, |held, state| held.min(state.left.0));
    for state in budgets(books, live) {
        let purse = if state.of_master { &mut books.master.purse } else { &mut live.uses.purse };
        if held <= state.left.0.saturating_sub(purse.held) {
            continue;
        }
        if call.is_patient {
            return Ok(Err(purse.freed.get_or_insert_default().clone()));
        }
        let (meter, reason) = (Meter::ApiCall, Reason::QuotaExceeded);
        books.fold(Some(live), Some(service), Action::Refused { meter, reason, shadow: false });
        let message = format!("{state}, and calls under way hold that. Retry after 1 seconds.");
        let mut denial = Denial::new(Code::QuotaExceeded, message);
        denial.refusal.retry_after_secs = Some(1);
        return Err(denial);
    }
    Ok(Ok(Money(held)))
}

pub(super) fn begin(books: &mut Books, live: &mut Live, held: Money) {
    for purse in [&mut live.uses.purse, &mut books.master.purse] {
        purse.held = purse.held.saturating_add(held.0);
    }
}

/// Notes the tokens of an answer. A long one fades by an eighth with each that follows.
pub(super) fn note_answer(books: &mut Books, live: &mut Live, tokens: u32) {
    for purse in [&mut live.uses.purse, &mut books.master.purse] {
        purse.long_answer = tokens.max(purse.long_answer - purse.long_answer / 8);
    }
}

/// Frees what a call `held` in this process, and charges it. The caller saves the session's calls.
pub(super) fn end(books: &mut Books, live: &mut Live, held: Money, spend: Money) {
    for purse in [&mut live.uses.purse, &mut books.master.purse] {
        purse.held = purse.held.saturating_sub(held.0);
        purse.spent.add(spend, books.now.time);
        purse.freed.take().iter().for_each(CancellationToken::cancel);
    }
    if spend.0 > 0 {
        let (key, spent) = (MeterKey::Spent(books.master.account), books.master.purse.spent);
        books.journal.meters.push((key, Some(spent.encode())));
    }
}
