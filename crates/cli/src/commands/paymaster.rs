//! `agentkeys paymaster`, `balance` and `transfer`.

use super::governed::Route;
use crate::context::{Affects, Context};
use crate::{output, parse, parse::Amount};
use agentkeys_client::{Account, Call, Recipient, Sponsorship};
use agentkeys_limits::{ByClass, Class};
use anyhow::{Context as _, Result};
use serde_json::{Value, json};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the pot, today's spending and the prices
    #[command(after_help = "Example:\n  agentkeys paymaster status --json")]
    Status,
    /// Add to the pot
    #[command(after_help = "Example:\n  agentkeys paymaster fund 100AKEY --key //Bob")]
    Fund {
        /// Tokens with their symbol, or a whole number of the smallest unit
        #[arg(value_parser = parse::amount)]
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
        #[arg(long, value_name = "AMOUNT", value_parser = parse::amount)]
        daily_cap: Option<Amount>,
        /// The balance under which it is low
        #[arg(long, value_name = "AMOUNT", value_parser = parse::amount)]
        low_mark: Option<Amount>,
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
    /// Tokens with their symbol, or a whole number of the smallest unit
    #[arg(value_parser = parse::amount)]
    amount: Amount,
}

fn allowance(text: &str) -> Result<(Class, u32)> {
    let (class, records) = text.split_once('=').context("expected CLASS=N")?;
    Ok((parse::variant(class)?, parse::number(records)?))
}

/// Prints an object with these amounts added. JSON has the smallest unit, and the token beside it.
async fn print(ctx: &Context, mut object: Value, amounts: &[(&str, u128)]) -> Result<()> {
    let token = &ctx.notation().await?.token;
    for &(name, units) in amounts {
        let text =
            if ctx.json { units.to_string() } else { format!("{units} ({})", token.show(units)) };
        object[name] = text.into();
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

async fn budget(ctx: &Context, owner: Account) -> Result<()> {
    let left = ctx.state().await?.budget_left(owner, ctx.session).await?;
    output::object(ctx.json, &serde_json::to_value(left)?);
    Ok(())
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    let (call, affects, route) = match command {
        Command::Status => return status(ctx).await,
        Command::Budget => return budget(ctx, ctx.master.map_or_else(|| ctx.account(), Ok)?).await,
        Command::Prepay { records } => {
            ctx.submit(Call::PrepayRecords { records }, Affects::Master(ctx.account()?)).await?;
            return budget(ctx, ctx.account()?).await;
        }
        Command::Fund { amount } => {
            let amount = ctx.units(&amount).await?;
            ctx.submit(Call::FundPaymaster { amount }, Affects::Nobody).await?;
            return status(ctx).await;
        }
        Command::Withdraw { transfer: Transfer { address, amount }, route } => {
            let amount = ctx.units(&amount).await?;
            (Call::WithdrawFromPaymaster { to: address, amount }, Affects::Nobody, route)
        }
        Command::Set { daily_cap, low_mark, isolated_share, allowance, why } => {
            let old = ctx.state().await?.paymaster().await?.sponsorship;
            let given = |class| {
                allowance.iter().rfind(|(named, _)| *named == class).map(|(_, records)| *records)
            };
            let sponsorship = Sponsorship {
                daily_cap: ctx.units(&daily_cap.unwrap_or(Amount::Units(old.daily_cap))).await?,
                low_mark: ctx.units(&low_mark.unwrap_or(Amount::Units(old.low_mark))).await?,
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
    let call = Call::Transfer { dest: Recipient::Id(address), value: ctx.units(&amount).await? };
    ctx.done(&ctx.submit(call, Affects::Nobody).await?, "Sent.");
    Ok(())
}
