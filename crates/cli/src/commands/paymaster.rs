//! `agentkeys paymaster`, `balance` and `transfer`.

use super::{governed::Route, session::find};
use crate::context::{Affects, Context};
use crate::{output, parse};
use agentkeys_client::{Account, Call, Error, Recipient, Sponsorship};
use agentkeys_limits::{ByClass, Class, SessionId};
use anyhow::{Context as _, Result};
use clap::ArgAction::Set;
use serde_json::{Value, json};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the pot, today's spending and the prices
    #[command(after_help = "Example:\n  agentkeys paymaster status --json")]
    Status,
    /// Add to the pot
    #[command(after_help = "Example:\n  agentkeys paymaster fund 100AKEY --key //Bob")]
    Fund {
        #[command(flatten)]
        amount: Amount,
    },
    /// Take from the pot (admin)
    #[command(
        after_help = "Example:\n  agentkeys paymaster withdraw //Alice 100AKEY --key //Alice"
    )]
    Withdraw {
        #[command(flatten)]
        transfer: Transfer,
        #[command(flatten)]
        route: Route,
    },
    /// Show the sponsored records that a master, or its --session, has left today
    #[command(after_help = "Example:\n  agentkeys paymaster budget --key //Alice")]
    Budget,
    /// Buy records for use beyond the daily allowance
    #[command(after_help = "Example:\n  agentkeys paymaster prepay 1000000 --key //Alice")]
    Prepay {
        #[arg(value_parser = parse::number::<u32>)]
        records: u32,
    },
    /// Change what the pot sponsors (admin)
    #[command(
        after_help = "Example:\n  agentkeys paymaster set --allowance known=500000 --reason growth --key //Alice"
    )]
    Set {
        /// The most that the pot spends a day
        #[arg(long, value_name = "AMOUNT", num_args = 1..=2, action = Set, allow_negative_numbers = true)]
        daily_cap: Option<Vec<String>>,
        /// The balance under which it is low
        #[arg(long, value_name = "AMOUNT", num_args = 1..=2, action = Set, allow_negative_numbers = true)]
        low_mark: Option<Vec<String>>,
        /// The percentage of the cap that isolated masters share
        #[arg(long, value_name = "PERCENT", value_parser = clap::value_parser!(u8).range(0..=100))]
        isolated_share: Option<u8>,
        /// A class's records a day; repeat for more
        #[arg(long, value_name = "CLASS=N", value_parser = allowance)]
        allowance: Vec<(Class, u32)>,
        #[command(flatten)]
        why: super::admin::Reason,
    },
}

#[derive(clap::Args)]
pub struct Balance {
    /// Whose [default: the key's]
    #[arg(value_parser = parse::account)]
    address: Option<Account>,
}

#[derive(clap::Args)]
pub struct Transfer {
    /// Who gets it
    #[arg(value_parser = parse::account)]
    address: Account,
    #[command(flatten)]
    amount: Amount,
}

#[derive(clap::Args)]
pub struct Amount {
    /// Tokens, such as 1.5 or 2 AKEY. A bare whole number is in the smallest unit
    #[arg(id = "amount", value_name = "AMOUNT", required = true, num_args = 1..=2, action = Set, allow_negative_numbers = true)]
    pub words: Vec<String>,
}

fn allowance(text: &str) -> Result<(Class, u32)> {
    let (class, records) = text.split_once('=').context("expected CLASS=N")?;
    Ok((parse::variant(class)?, parse::number(records)?))
}

/// Prints an object with these amounts added. JSON has the smallest unit, and the token beside it.
async fn print(ctx: &Context, mut object: Value, amounts: &[(&str, u128)]) -> Result<()> {
    let token = &ctx.notation().await?.token;
    for &(name, units) in amounts {
        object[name] = if ctx.json { units.to_string() } else { token.show(units) }.into();
    }
    if ctx.json {
        object["token"] = json!(token);
    }
    output::object(ctx.json, &object);
    Ok(())
}

async fn status(ctx: &Context) -> Result<()> {
    let state = ctx.state().await?;
    let (pot, prices) = (state.paymaster().await?, state.constants()?);
    let status = json!({
        "account": ctx.notation().await?.address(pot.account),
        "low": pot.balance < pot.sponsorship.low_mark,
        "isolated_share": pot.sponsorship.isolated_share,
        "allowances": pot.sponsorship.allowances,
        "block": state.number(),
    });
    let amounts = [
        ("balance", pot.balance),
        ("low_mark", pot.sponsorship.low_mark),
        ("spent_today", pot.today.spent),
        ("daily_cap", pot.sponsorship.daily_cap),
        ("batch_fee", prices.batch_fee),
        ("record_fee", prices.record_fee),
    ];
    print(ctx, status, &amounts).await
}

async fn budget(ctx: &Context, owner: Account, session: Option<SessionId>) -> Result<()> {
    let left = ctx.state().await?.budget_left(owner, session).await?;
    output::object(ctx.json, &serde_json::to_value(left)?);
    Ok(())
}

async fn named_session(ctx: &Context, owner: Account) -> Result<Option<SessionId>> {
    let Some(name) = &ctx.session_name else { return Ok(None) };
    find::on_chain(ctx, name, Some(owner)).await.map(Some)
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    let (call, affects, route) = match command {
        Command::Status => return status(ctx).await,
        Command::Budget => {
            let owner = ctx.owner()?;
            return budget(ctx, owner, named_session(ctx, owner).await?).await;
        }
        Command::Prepay { records } => {
            let owner = ctx.account()?;
            // Found first, so that no error follows a payment that was made.
            let session = named_session(ctx, owner).await?;
            ctx.submit(Call::PrepayRecords { records }, Affects::Master(owner)).await?;
            return budget(ctx, owner, session).await;
        }
        Command::Fund { amount } => {
            let amount = ctx.units(&amount.words).await?;
            ctx.submit(Call::FundPaymaster { amount }, Affects::Nobody).await?;
            return status(ctx).await;
        }
        Command::Withdraw { transfer: Transfer { address, amount }, route } => {
            let amount = ctx.units(&amount.words).await?;
            (Call::WithdrawFromPaymaster { to: address, amount }, Affects::Nobody, route)
        }
        Command::Set { daily_cap, low_mark, isolated_share, allowance, why } => {
            let old = ctx.state().await?.paymaster().await?.sponsorship;
            let given = |class| {
                allowance.iter().rfind(|(named, _)| *named == class).map(|(_, records)| *records)
            };
            let units_or = async |words: Option<Vec<String>>, old| match words {
                Some(words) => ctx.units(&words).await,
                None => Ok(old),
            };
            let sponsorship = Sponsorship {
                daily_cap: units_or(daily_cap, old.daily_cap).await?,
                low_mark: units_or(low_mark, old.low_mark).await?,
                isolated_share: isolated_share.unwrap_or(old.isolated_share),
                allowances: ByClass::from_fn(|class| {
                    given(class).unwrap_or(old.allowances.get(class))
                }),
            };
            let call = Call::SetSponsorship { sponsorship, reason: why.reason.into() };
            (call, Affects::Everybody, why.route)
        }
    };
    match route.take(ctx, call, affects).await? {
        Some(_) => status(ctx).await,
        None => Ok(()),
    }
}

pub async fn balance(ctx: &Context, Balance { address }: Balance) -> Result<()> {
    let address = address.map_or_else(|| ctx.account(), Ok)?;
    let balance = ctx.state().await?.balance(address).await?;
    let address = ctx.notation().await?.address(address);
    print(ctx, json!({ "address": address }), &[("balance", balance)]).await
}

pub async fn transfer(ctx: &Context, Transfer { address, amount }: Transfer) -> Result<()> {
    let value = ctx.units(&amount.words).await?;
    let notation = ctx.notation().await?;
    let what = format!("{} to {}", notation.token.show(value), notation.address(address));
    let call = Call::Transfer { dest: Recipient::Id(address), value };
    let receipt =
        ctx.submit(call, Affects::Nobody).await.map_err(|error| match error.downcast_ref() {
            // The amount shows when a bare number was meant as tokens.
            Some(Error::Rejected { .. }) => error.context(format!("cannot send {what}")),
            _ => error,
        })?;
    ctx.done(&receipt, format_args!("Sent {what}."));
    Ok(())
}
