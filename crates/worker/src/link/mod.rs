//! The worker's tie to the chain: policy comes in through `mirror`, records go out through `relay`.

pub mod batches;
mod clock;
mod epochs;
pub mod logs;
mod mirror;
mod relay;
mod startup;

pub use epochs::sign_off;
pub use startup::start;

use crate::{Error, Settings, engine::Engine};
use agentkeys_client::{Chain, Key};
use std::time::Duration;

/// A node that does not answer for this long is left for the next one.
const PATIENCE: Duration = Duration::from_secs(15);
/// So is one that finalizes nothing for that long, or for this many blocks if that is longer.
const SILENT_BLOCKS: u32 = 5;
/// The chain's pace is learnt again after this many blocks.
const RELEARN_BLOCKS: u32 = 10;
const RECONNECT: Duration = Duration::from_millis(500);

/// Gives up on a node that hangs.
async fn within<T, E: Into<Error>>(
    limit: Duration,
    what: &'static str,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, Error> {
    tokio::time::timeout(limit, work)
        .await
        .map_err(|_| agentkeys_client::Error::Timeout(what))?
        .map_err(Into::into)
}

/// Connects to `node`, unless the settings ask for a light client.
#[cfg_attr(not(feature = "light-client"), expect(unused_variables))]
async fn connect(settings: &Settings, node: &str) -> Result<Chain, Error> {
    #[cfg(feature = "light-client")]
    if let Some(spec) = &settings.chain_spec {
        // It refuses old blocks by the wall clock, unless that is not to be trusted.
        let light = if settings.untrusted_host {
            Chain::light_without_clock(spec).await
        } else {
            Chain::light(spec).await
        };
        return light.map_err(|error| match error {
            agentkeys_client::Error::Invalid(why) => Error::Settings(why),
            other => other.into(),
        });
    }
    Ok(Chain::connect(node).await?)
}

/// Runs `work` on each node in turn, until it ends with anything but a node's failure. A light
/// client takes seconds to start, so one that is `running` already goes first.
async fn on_any_node<T, F: Future<Output = Result<T, Error>>>(
    settings: &Settings,
    mut running: Option<Chain>,
    work: impl Fn(Chain) -> F,
) -> Result<T, Error> {
    let peers = ["the light client's peers".to_owned()];
    let nodes = if settings.chain_spec.is_some() { &peers[..] } else { &settings.nodes };
    let mut said = vec![String::new(); nodes.len()];
    for (at, node) in nodes.iter().enumerate().cycle() {
        let attempt = async {
            match running.take().filter(Chain::is_light) {
                Some(chain) => work(chain).await,
                None => work(connect(settings, node).await?).await,
            }
        };
        match attempt.await {
            Err(error @ Error::Chain(agentkeys_client::Error::Unsupported(_))) => {
                return Err(error);
            }
            Err(Error::Chain(error)) => {
                let error = error.to_string();
                if std::mem::replace(&mut said[at], error.clone()) != error {
                    tracing::warn!(node, error, "lost the node; trying again");
                }
                tokio::time::sleep(RECONNECT).await;
            }
            other => return other,
        }
    }
    Err(Error::Settings("the worker needs at least one node's URL".into()))
}

/// Keeps the engine's pace and clock in step with the chain.
async fn keep_time(engine: &Engine, chain: &Chain) -> Result<(), Error> {
    loop {
        engine.set_pace(within(PATIENCE * 2, "the latest blocks' times", chain.pace()).await?);
        for _ in 0..RELEARN_BLOCKS {
            within(PATIENCE, "the best block", clock::follow_wall(engine, chain)).await?;
            tokio::time::sleep(engine.pace().wait(1, RECONNECT)).await;
        }
    }
}

/// Mirrors and relays through any of the nodes. It returns only when the worker must stop.
pub async fn run(
    engine: &Engine,
    key: &Key,
    settings: &Settings,
    chain: Chain,
) -> Result<(), Error> {
    let place = &mirror::Place::default();
    on_any_node(settings, Some(chain), |chain| async move {
        if chain.genesis() != engine.identity.genesis {
            return Err(agentkeys_client::Error::Node("it is on another chain".into()).into());
        }
        tokio::try_join!(
            mirror::run(engine, &chain, place),
            relay::run(engine, &chain, key),
            keep_time(engine, &chain),
            logs::keep_reviewing(engine, &chain)
        )
        .map(drop)
    })
    .await
}
