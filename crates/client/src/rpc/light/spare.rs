//! Starting smoldot, and starting another when it stalls. Nothing that a smoldot says is believed
//! unless a proof bears it out, so any one can take another's place.

use super::grandpa::Header;
use std::{sync::Arc, time::Duration};
use subxt::lightclient::LightClient;
use subxt::rpcs::client::{RpcClient, RpcParams, RpcSubscription};
use tokio::time::{sleep, timeout};

/// How long a new smoldot gets to catch up. Each that fails doubles it for the next, up to a limit,
/// so that a slow link gets through in the end.
pub(super) const WARM_UP: Duration = Duration::from_secs(20);
const MAX_WARM_UP: Duration = Duration::from_secs(320);
const PAUSE: Duration = Duration::from_secs(1);

/// A new smoldot, which stops when its last handle is dropped.
pub(super) async fn launch(spec: Arc<str>) -> Result<RpcClient, String> {
    // This compiles the genesis runtime.
    let started = tokio::task::spawn_blocking(move || {
        LightClient::relay_chain(&*spec).map_err(|error| error.to_string())
    });
    Ok(RpcClient::new(started.await.map_err(|error| error.to_string())??.1))
}

/// The blocks that a smoldot takes to be final, from its present one on.
pub(super) async fn final_heads(smoldot: &RpcClient) -> Option<RpcSubscription<Header>> {
    let (open, close) = ("chain_subscribeFinalizedHeads", "chain_unsubscribeFinalizedHeads");
    smoldot.subscribe(open, RpcParams::new(), close).await.ok()
}

async fn attempt(spec: &Arc<str>, number: u64) -> Option<RpcClient> {
    let smoldot = launch(spec.clone()).await.ok()?;
    let mut heads = final_heads(&smoldot).await?;
    while heads.next().await?.ok()?.number < number {}
    Some(smoldot)
}

/// A new smoldot that has reached the finalized block `number`, however many tries that takes.
pub(super) async fn caught_up(spec: &Arc<str>, number: u64) -> RpcClient {
    let mut limit = WARM_UP;
    loop {
        match timeout(limit, attempt(spec, number)).await {
            Ok(Some(smoldot)) => return smoldot,
            Ok(None) => sleep(PAUSE).await,
            Err(_) => limit = MAX_WARM_UP.min(limit * 2),
        }
    }
}
