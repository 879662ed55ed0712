//! `agentkeys registry`.

use crate::context::{Affects, Context};
use crate::{output, parse};
use agentkeys_client::{Account, Call, WorkerClient, pasted};
use anyhow::Result;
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
        /// Whose view of trust it applies [default: the admin's]
        #[arg(long, value_name = "ADDRESS", value_parser = parse::account)]
        operator: Option<Account>,
        /// Serve only masters who choose it; never be anybody's default
        #[arg(long)]
        by_choice: bool,
    },
    /// Give a worker a new signing key. It keeps its address and its masters (admin)
    #[command(after_help = "Example:\n  agentkeys registry rotate //Two //Ferdie --key //Alice")]
    Rotate {
        #[arg(value_parser = parse::account)]
        address: Account,
        /// The new key's address
        #[arg(value_parser = parse::account)]
        new_key: Account,
    },
    /// Remove a worker. Records that it has not sent can no longer land (admin)
    #[command(after_help = "Example:\n  agentkeys registry remove //Two --key //Alice")]
    Remove {
        #[arg(value_parser = parse::account)]
        address: Account,
    },
}

fn url(text: &str) -> Result<String> {
    let text = pasted::bare(text);
    WorkerClient::new(text)?;
    anyhow::ensure!(text.len() <= 256, "a URL has at most 256 bytes");
    Ok(text.into())
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    let call = match command {
        Command::Add { address, url, operator, by_choice } => {
            let operator = operator.map_or_else(|| ctx.account(), Ok)?;
            Call::RegisterWorker { worker: address, operator, url: url.into(), open: !by_choice }
        }
        Command::Rotate { address, new_key } => {
            Call::RotateWorkerKey { worker: address, key: new_key }
        }
        Command::Remove { address } => Call::RemoveWorker { worker: address },
        Command::List => {
            let state = ctx.state().await?;
            let (workers, open) =
                (BTreeMap::from_iter(state.workers().await?), state.open_workers().await?);
            let rows: Vec<_> = workers
                .iter()
                .map(|(address, worker)| json!({ "address": address, "url": worker.url, "open": open.contains(address), "operator": worker.operator, "key": worker.key }))
                .collect();
            output::list(
                ctx.json,
                &["address", "url", "open", "operator"],
                &rows,
                "There are no workers. The admin adds one with `agentkeys registry add`.",
            );
            return Ok(());
        }
    };
    ctx.done(&ctx.submit(call, Affects::Nobody).await?, "The registry has changed.");
    Ok(())
}
