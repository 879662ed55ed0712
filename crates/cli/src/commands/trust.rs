//! `agentkeys trust`.

use crate::context::{Affects, Context};
use crate::{output, parse};
use agentkeys_client::{Account, Block, Call};
use agentkeys_limits::{Class, FULL_TRUST};
use anyhow::{Result, bail, ensure};
use serde_json::json;
use std::collections::BTreeSet;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add or change the key's edge to an account
    #[command(after_help = "Example:\n  agentkeys trust set //Bob 0.7 --key //Alice")]
    Set {
        #[arg(value_parser = parse::account)]
        address: Account,
        /// From 0 to 1
        #[arg(value_parser = parse::score, allow_negative_numbers = true)]
        score: u32,
    },
    /// Remove the key's edge to an account
    #[command(after_help = "Example:\n  agentkeys trust remove //Bob --key //Alice")]
    Remove {
        #[arg(value_parser = parse::account)]
        address: Account,
    },
    /// Show an account's score and class, as the worker's operator sees them
    #[command(after_help = "Example:\n  agentkeys trust show //Bob")]
    Show {
        #[arg(value_parser = parse::account)]
        address: Account,
        /// Whose view to take [default: the operator of the account's home worker, or the only operator]
        #[arg(long, value_name = "ADDRESS", value_parser = parse::account)]
        operator: Option<Account>,
    },
}

async fn operator_for(ctx: &Context, state: &Block, account: Account) -> Result<Account> {
    let workers = state.workers().await?;
    let home = state.master(ctx.master()?.unwrap_or(account)).await?.home;
    if let Some(worker) = home.and_then(|home| workers.get(&home.worker)) {
        return Ok(worker.operator);
    }
    let operators: BTreeSet<Account> = workers.values().map(|worker| worker.operator).collect();
    match operators.first() {
        Some(only) if operators.len() == 1 => Ok(*only),
        _ => bail!(
            "this chain has {} operators; say whose view you want with --operator",
            operators.len()
        ),
    }
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    let state = ctx.state().await?;
    let call = match command {
        Command::Set { address, score } => Call::SetTrust { to: address, score },
        Command::Remove { address } => Call::RemoveTrust { to: address },
        Command::Show { address, operator } => {
            let operator = if let Some(named) = operator {
                named
            } else {
                operator_for(ctx, &state, address).await?
            };
            let score = state.graph().await?.map(|graph| graph.score(operator, address));
            let fraction = score.map(|score| f64::from(score) / f64::from(FULL_TRUST));
            let class = score.map_or(Class::Unrated, Class::of);
            let operator = ctx.notation().await?.address(operator);
            output::object(
                ctx.json,
                &json!({ "score": fraction, "class": class, "operator": operator }),
            );
            return Ok(());
        }
    };
    ensure!(state.has_trust_graph(), "this chain has no trust graph");
    ctx.done(&ctx.submit(call, Affects::Everybody).await?, "The edge has changed.");
    Ok(())
}
