//! `agentkeys paymaster`, `balance` and `transfer`. Amounts are in the chain's smallest unit.

use crate::context::{Affects, Context};
use crate::{output, parse};
use agentkeys_client::{Account, Call, Recipient, Sponsorship};
use agentkeys_limits::{ByClass, Class};
use anyhow::{Context as _, Result};
use serde_json::json;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the pot, today's spending and the prices
    #[command(after_help = "Example:\n  agentkeys paymaster status --json")]
    Status,
    /// Add to the pot, in the smallest unit
    #[command(after_help = "Example:\n  agentkeys paymaster fund 1_000_000_000_000 --key //Bob")]
    Fund {
        #[arg(value_parser = parse::amount)]
        amount: u128,
    },
    /// Take from the pot (admin)
    #[command(
        after_help = "Example:\n  agentkeys paymaster withdraw //Alice 1_000_000_000_000 --key //Alice"
    )]
    Withdraw(Transfer),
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
        daily_cap: Option<u128>,
        /// The balance under which it is low
        #[arg(long, value_name = "AMOUNT", value_parser = parse::amount)]
        low_mark: Option<u128>,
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
    /// How much, in the smallest unit
    #[arg(value_parser = parse::amount)]
    amount: u128,
}

fn allowance(text: &str) -> Result<(Class, u32)> {
    let (class, records) = text.split_once('=').context("expected CLASS=N")?;
    Ok((parse::variant(class)?, parse::number(records)?))
}

async fn status(ctx: &Context) -> Result<()> {
    let state = ctx.state().await?;
    let (pot, prices) = (state.paymaster().await?, state.constants()?);
    let status = json!({
        "account": pot.account,
        "balance": pot.balance.to_string(),
        "low": pot.balance < pot.sponsorship.low_mark,
        "low_mark": pot.sponsorship.low_mark.to_string(),
        "spent_today": pot.today.spent.to_string(),
        "daily_cap": pot.sponsorship.daily_cap.to_string(),
        "isolated_share": pot.sponsorship.isolated_share,
        "allowances": pot.sponsorship.allowances,
        "batch_fee": prices.batch_fee.to_string(),
        "record_fee": prices.record_fee.to_string(),
        "block": state.number(),
    });
    output::object(ctx.json, &status);
    Ok(())
}

async fn budget(ctx: &Context, owner: Account) -> Result<()> {
    let left = ctx.state().await?.budget_left(owner, ctx.session).await?;
    output::object(ctx.json, &serde_json::to_value(left)?);
    Ok(())
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    let (call, affects) = match command {
        Command::Status => return status(ctx).await,
        Command::Budget => return budget(ctx, ctx.master.map_or_else(|| ctx.account(), Ok)?).await,
        Command::Prepay { records } => {
            ctx.submit(Call::PrepayRecords { records }, Affects::Master(ctx.account()?)).await?;
            return budget(ctx, ctx.account()?).await;
        }
        Command::Fund { amount } => (Call::FundPaymaster { amount }, Affects::Nobody),
        Command::Withdraw(Transfer { address, amount }) => {
            (Call::WithdrawFromPaymaster { to: address, amount }, Affects::Nobody)
        }
        Command::Set { daily_cap, low_mark, isolated_share, allowance, why } => {
            let old = ctx.state().await?.paymaster().await?.sponsorship;
            let given = |class| {
                allowance.iter().rfind(|(named, _)| *named == class).map(|(_, records)| *records)
            };
            let sponsorship = Sponsorship {
                daily_cap: daily_cap.unwrap_or(old.daily_cap),
                low_mark: low_mark.unwrap_or(old.low_mark),
                isolated_share: isolated_share.unwrap_or(old.isolated_share),
                allowances: ByClass::from_fn(|class| {
                    given(class).unwrap_or(old.allowances.get(class))
                }),
            };
            (Call::SetSponsorship { sponsorship, reason: why.reason.into() }, Affects::Everybody)
        }
    };
    ctx.submit(call, affects).await?;
    status(ctx).await
}

pub async fn balance(ctx: &Context, Balance { address }: Balance) -> Result<()> {
    let address = address.map_or_else(|| ctx.account(), Ok)?;
    let balance = ctx.state().await?.balance(address).await?;
    output::object(ctx.json, &json!({ "address": address, "balance": balance.to_string() }));
    Ok(())
}

pub async fn transfer(ctx: &Context, Transfer { address, amount }: Transfer) -> Result<()> {
    ctx.done(
        &ctx.submit(
            Call::Transfer { dest: Recipient::Id(address), value: amount },
            Affects::Nobody,
        )
        .await?,
        "Sent.",
    );
    Ok(())
}
