//! Before serving: who this worker is, what time it is, and whether its outbox fits the chain.

use super::{PATIENCE, on_any_node, within};
use crate::engine::{Engine, Identity};
use crate::{Error, Settings, store::Store};
use agentkeys_client::{Block, Chain, Key, WorkerClient};
use agentkeys_gate::SystemClock;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

/// The wall clock is believed only if it is at most this far past a block that just became final.
const PLAUSIBLE_LAG_MS: u64 = 10_000;

/// Waits for a finalized block that was made after this call, so that its time is about now.
async fn fresh_block(chain: &Chain) -> Result<Block, Error> {
    if chain.is_syncing().await? {
        return Err(agentkeys_client::Error::Node("it is still syncing".into()).into());
    }
    let (best, mut finalized) = (chain.best().await?.number(), chain.follow().await?);
    while within(PATIENCE * 4, "a finalized block", finalized.next()).await? <= best {}
    Ok(chain.finalized().await?)
}

async fn prepare(
    chain: Chain,
    store: &Arc<Store>,
    key: &Key,
    settings: &Settings,
) -> Result<Engine, Error> {
    chain.admit_key(key).await.map_err(|error| match error {
        agentkeys_client::Error::Invalid(why) => Error::Settings(why),
        other => other.into(),
    })?;
    let block = fresh_block(&chain).await?;
    let block_time = block.time().await?;
    let wall =
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64);
    let time =
        if (block_time..block_time + PLAUSIBLE_LAG_MS).contains(&wall) { wall } else { block_time };
    let saved = store.progress()?;
    let clock = Arc::new(SystemClock::starting_at(time.max(saved.time).saturating_sub(saved.skew)));

    let account = key.account();
    let Some((worker, entry)) =
        block.workers().await?.into_iter().find(|(_, entry)| entry.key == account)
    else {
        return Err(Error::Settings(format!(
            "{account} is not a registered worker's key. The admin registers it with `agentkeys registry add {account} --url URL`"
        )));
    };
    store.claim(chain.genesis(), worker)?;
    // This process is not serving yet, so a healthy answer comes from another.
    let health = async { WorkerClient::new(&entry.url)?.health().await };
    if health.await.is_ok_and(|health| health.worker == worker) {
        return Err(Error::Duplicate(format!(
            "a worker with this key is already serving at {}",
            entry.url
        )));
    }
    if let Some(epoch) = store.reconcile(&chain.best().await?.worker_log(worker).await?)? {
        tracing::warn!(
            epoch,
            "the outbox is not the one that the chain last heard from; opening a new epoch"
        );
    }
    Engine::new(
        Identity { genesis: chain.genesis(), worker, key: account },
        store.clone(),
        settings.clone(),
        clock,
    )
}

/// Builds the engine, waiting for a node for as long as that takes.
pub async fn start(store: &Arc<Store>, key: &Key, settings: &Settings) -> Result<Engine, Error> {
    on_any_node(&settings.nodes, |chain| prepare(chain, store, key, settings)).await
}
