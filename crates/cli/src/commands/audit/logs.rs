//! `agentkeys audit log` and `audit demand`: a worker's Merkle log.

use crate::context::{Affects, Context};
use crate::{output, parse};
use agentkeys_client::{Account, Block, Call, Event, hex32, tiles};
use agentkeys_limits::{FIRST_LEAF, Log, MAX_DEMANDED};
use anyhow::{Context as _, Result, ensure};
use serde_json::json;

#[derive(clap::Args)]
pub struct Which {
    /// The worker's address
    #[arg(value_name = "ADDRESS", value_parser = parse::account)]
    address: Account,
    /// The log's epoch [default: the latest]
    #[arg(long, value_name = "N", value_parser = parse::number::<u32>)]
    epoch: Option<u32>,
}

#[derive(clap::Args)]
pub struct Demand {
    #[command(flatten)]
    log: Which,
    /// The first leaf's place, or the number at the end of its audit id
    #[arg(long, value_name = "N", value_parser = parse::number::<u64>)]
    first: u64,
    /// How many, up to 64
    #[arg(long, value_name = "N", value_parser = parse::number::<u32>, default_value = "1")]
    count: u32,
}

/// Refuses what a runtime without the checkpoint tier cannot do.
pub fn needs_checkpoints(state: &Block) -> Result<()> {
    ensure!(
        state.has_checkpoints(),
        "this chain's runtime has no checkpoint tier; it needs pallet-checkpoints"
    );
    Ok(())
}

impl Which {
    /// The log, and its first leaf that may be demanded.
    async fn find(&self, state: &Block) -> Result<(Log, u64)> {
        needs_checkpoints(state)?;
        let log = match self.epoch {
            Some(epoch) => state.log_of(self.address, epoch).await?,
            None => state.log(self.address).await?,
        };
        let log = log.context("that worker has no such log; see `agentkeys registry list`")?;
        let kept_from = log.kept_from(state.time().await?, state.keep_ms()?);
        Ok((log, kept_from))
    }
}

pub async fn show(ctx: &Context, which: Which) -> Result<()> {
    let (state, worker) = (ctx.state().await?, which.address);
    let (log, kept_from) = which.find(&state).await?;
    let (epoch, latest) = (log.epoch, log.latest());
    let url = state.workers().await?.remove(&worker).map(|entry| entry.url);
    let origin = tiles::origin(&ctx.chain().await?.genesis(), worker, epoch);
    let demands = state.demands(worker).await?;
    let shown = json!({
        "worker": ctx.notation().await?.address(worker),
        "epoch": epoch,
        "size": log.size(),
        "root": latest.map(|it| hex32(&it.root)),
        "checkpointed_at": latest.map(|it| it.at),
        "kept_from": kept_from,
        "open_demands": demands.iter().filter(|(_, demand)| demand.epoch == epoch).count(),
        "frozen": log.withheld.is_some(),
        "url": url.map(|url| format!("{}/v1/log/{epoch}/", url.trim_end_matches('/'))),
        "verifier_key": tiles::verifier_key(&origin, &log.key),
    });
    output::object(ctx.json, &shown);
    Ok(())
}

pub async fn demand(ctx: &Context, Demand { log: which, first, count }: Demand) -> Result<()> {
    ensure!((1..=MAX_DEMANDED).contains(&count), "--count must be from 1 to {MAX_DEMANDED}");
    let (log, kept_from) = which.find(&ctx.state().await?).await?;
    let (worker, epoch, size) = (which.address, log.epoch, log.size());
    let first = first.checked_sub(FIRST_LEAF).unwrap_or(first);
    ensure!(
        first >= kept_from && first.saturating_add(count.into()) <= size,
        "the log has {size} leaves on chain, and its worker must keep those from place {kept_from} on"
    );
    let call = Call::DemandLeaves { worker, epoch, first, count };
    let receipt = ctx.submit(call, Affects::Nobody).await?;
    let made = receipt.events.iter().find_map(|event| match event {
        Event::LeavesDemanded { id, due, .. } => Some((id, due)),
        _ => None,
    });
    let (id, due) = made.context("the chain announced no demand")?;
    output::object(ctx.json, &json!({ "id": id, "due_at": due, "block": receipt.block }));
    output::note("`agentkeys usage --action demand_answered` shows the answer.");
    Ok(())
}
