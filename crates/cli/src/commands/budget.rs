//! `agentkeys budget`: the most that all of a master's sessions may spend.

use super::session::terms::{self, Limit};
use crate::context::{Affects, Context};
use crate::output;
use agentkeys_client::{Account, Call, api::BudgetState};
use agentkeys_limits::{MoneyBudget, Period, Purse};
use anyhow::Result;
use serde_json::{Value, json};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Set it. What has been spent in the period counts
    #[command(after_help = "Example:\n  agentkeys budget set 50/month --key //Alice")]
    Set {
        /// Such as 50/month, or /hour, /day, /week or /total; `none` lifts it
        #[arg(value_name = "AMOUNT/PERIOD", value_parser = terms::budget)]
        budget: Limit<MoneyBudget>,
    },
    /// Show it, with what the chain has counted against it
    #[command(after_help = "Example:\n  agentkeys budget show --key //Alice")]
    Show,
}

/// A budget as JSON, or as a phrase.
pub fn shown(ctx: &Context, state: Option<BudgetState>) -> Value {
    let Some(BudgetState { amount, period, spent, left, resets_at, .. }) =
        state.filter(|_| !ctx.json)
    else {
        return json!(state);
    };
    let reset =
        resets_at.map_or("never resets".into(), |at| format!("resets at {}", output::time(at)));
    format!("${}: ${spent} spent, ${left} left, {reset}", MoneyBudget { amount, period }).into()
}

/// The same for a purse on chain.
pub fn of_purse(ctx: &Context, of_master: bool, purse: Purse, time: u64) -> Value {
    shown(ctx, purse.budget.map(|budget| BudgetState::new(of_master, budget, &purse.spent, time)))
}

/// A budget against which the chain counts nothing.
pub fn uncounted(ctx: &Context, budget: Option<MoneyBudget>) -> Value {
    budget.map_or(Value::Null, |budget| match ctx.json {
        true => json!({ "amount": budget.amount, "period": budget.period }),
        false => format!("${budget}").into(),
    })
}

async fn show(ctx: &Context, owner: Account) -> Result<()> {
    let state = ctx.state().await?;
    let (purse, time) = (state.master_purse(owner).await?, state.time().await?);
    let [today, month] =
        [Period::Day, Period::Month].map(|period| purse.spent.during(period, time));
    let budget = of_purse(ctx, true, purse, time);
    output::object(
        ctx.json,
        &json!({ "budget": budget, "spent_today": today, "spent_this_month": month }),
    );
    Ok(())
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    ctx.needs_terms("has no budgets").await?;
    let Command::Set { budget: Limit(budget) } = command else {
        return show(ctx, ctx.owner()?).await;
    };
    ctx.submit(Call::SetBudget { budget }, Affects::Master(ctx.account()?)).await?;
    show(ctx, ctx.account()?).await
}
