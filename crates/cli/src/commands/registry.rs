//! `agentkeys registry`.

use super::{bond, governed::Route};
use crate::context::{Affects, Context};
use crate::{output, parse};
use agentkeys_client::{Account, Call, Slash, SlashState, Worker, WorkerClient, pasted};
use anyhow::Result;
use futures::future::try_join_all;
use serde_json::json;
use std::collections::BTreeMap;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the workers
    #[command(after_help = "Example:\n  agentkeys registry list")]
    List,
    /// Register a worker, or change its entry (admin)
    #[command(
        after_help = "Example:\n  agentkeys registry add //Two --url http://127.0.0.1:7701 --key //Alice"
    )]
    Add {
        /// The worker's key
        #[arg(value_parser = parse::account)]
        address: Account,
        /// Where clients reach it
        #[arg(long, value_parser = url)]
        url: String,
        /// Whose view of trust it applies [default: the key's; with no key, the worker's own]
        #[arg(long, value_name = "ADDRESS", value_parser = parse::account)]
        operator: Option<Account>,
        /// Serve only masters who choose it; never be anybody's default
        #[arg(long)]
        by_choice: bool,
        #[command(flatten)]
        route: Route,
    },
    /// Give a worker a new signing key. It keeps its address and its masters (admin)
    #[command(after_help = "Example:\n  agentkeys registry rotate //Two //Ferdie --key //Alice")]
    Rotate {
        #[arg(value_parser = parse::account)]
        address: Account,
        /// The new key's address
        #[arg(value_parser = parse::account)]
        new_key: Account,
        #[command(flatten)]
        route: Route,
    },
    /// Remove a worker. Records that it has not sent can no longer land (admin)
    #[command(after_help = "Example:\n  agentkeys registry remove //Two --key //Alice")]
    Remove {
        #[arg(value_parser = parse::account)]
        address: Account,
        #[command(flatten)]
        route: Route,
    },
}

fn url(text: &str) -> Result<String> {
    let text = pasted::bare(text);
    WorkerClient::new(text)?;
    anyhow::ensure!(text.len() <= 256, "a URL has at most 256 bytes");
    Ok(text.into())
}

/// The operator of a worker that is registered without one.
fn default_operator(ctx: &Context, worker: Account, route: Route) -> Result<Account> {
    if route.call_data {
        let whose = if ctx.names_key() { "this key" } else { "the worker itself" };
        output::note(format_args!("The operator is {whose}. --operator names another."));
    }
    if ctx.names_key() { ctx.account() } else { Ok(worker) }
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    let (call, route) = match command {
        Command::Add { address: worker, url, operator, by_choice, route } => {
            let operator = operator.map_or_else(|| default_operator(ctx, worker, route), Ok)?;
            (Call::RegisterWorker { worker, operator, url: url.into(), open: !by_choice }, route)
        }
        Command::Rotate { address, new_key, route } => {
            (Call::RotateWorkerKey { worker: address, key: new_key }, route)
        }
        Command::Remove { address, route } => (Call::RemoveWorker { worker: address }, route),
        Command::List => {
            let (state, notation) = (ctx.state().await?, ctx.notation().await?);
            let (workers, open) =
                (BTreeMap::from_iter(state.workers().await?), state.open_workers().await?);
            let (breaches, faults, bonds) =
                tokio::try_join!(state.worker_breaches(), state.worker_faults(), state.bonds())?;
            let slashes = try_join_all(workers.keys().map(|worker| state.slashes(*worker))).await?;
            let row = |((address, worker), slashes): ((&Account, &Worker), Vec<(u32, Slash)>)| {
                let faults = faults.get(address).copied().unwrap_or_default();
                json!({
                    "address": notation.address(*address),
                    "url": worker.url,
                    "open": open.contains(address),
                    "operator": notation.address(worker.operator),
                    "breaches": breaches.get(address).unwrap_or(&0).saturating_add(faults.others),
                    "bond": bond::shown(ctx, notation, bonds.get(address).copied().unwrap_or(0)),
                    "slashes": slashes.iter().filter(|it| it.1.state != SlashState::Cancelled).count(),
                    "lost_epochs": faults.lost_epochs,
                    "key": notation.address(worker.key),
                })
            };
            let rows: Vec<_> = workers.iter().zip(slashes).map(row).collect();
            output::list(
                ctx.json,
                &[
                    "address",
                    "url",
                    "open",
                    "operator",
                    "breaches",
                    "bond",
                    "slashes",
                    "lost_epochs",
                ],
                &rows,
                "There are no workers. The admin adds one with `agentkeys registry add`.",
            );
            return Ok(());
        }
    };
    if let Some(receipt) = route.take(ctx, call, Affects::Nobody).await? {
        ctx.done(&receipt, "The registry has changed.");
    }
    Ok(())
}
