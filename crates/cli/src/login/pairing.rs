//! Finding a master that has granted nothing yet, and tying an agent to it.

use super::choose::{note_sessions_changed, pin};
use super::nodeless::{self, Source};
use crate::context::Context;
use agentkeys_client::api::canonical_url;
use agentkeys_client::{Account, blake2_256, hex32, parse_hex32};
use agentkeys_limits::SessionId;
use anyhow::{Context as _, Result, bail};
use std::time::Duration;

/// How long a session that the worker has announced may take to show.
const PATIENCE_SECS: u32 = 30;

/// The URL of a master's home, and whether the agent has no node.
pub async fn home_of(ctx: &Context, master: Account) -> Result<(String, bool)> {
    let state = match nodeless::source(ctx).await? {
        Source::Worker(url) => return Ok((url.into(), true)),
        Source::Chain(chain) => chain.finalized().await?,
    };
    let home = state.master(master).await?.home.context(
        "that master has no home worker yet; it gets one with `agentkeys store` or `agentkeys home set`",
    )?;
    let registered = state.workers().await?.remove(&home.worker).map(|entry| entry.url);
    let url = ctx.worker_url.clone().or(registered);
    Ok((url.context("that master's home worker is not in the registry")?, false))
}

/// Pins `master` once it shows to have granted the session. Returns how many it has granted the agent.
pub async fn tie(
    ctx: &Context,
    (agent, master): (Account, Account),
    id: SessionId,
) -> Result<usize> {
    let source = nodeless::source(ctx).await?;
    for _ in 0..PATIENCE_SECS {
        let (places, granted) = match &source {
            Source::Chain(chain) => {
                let state = chain.finalized().await?;
                let live = super::live_sessions(&state, Some(master), Some(agent)).await?;
                (vec![chain.genesis()], Vec::from_iter(live.iter().map(|(id, _)| hex32(id))))
            }
            Source::Worker(url) => {
                let directory = nodeless::directory(url, agent).await?;
                let places =
                    [parse_hex32(&directory.genesis)?, blake2_256(canonical_url(url).as_bytes())];
                let own = directory.sessions.into_iter().filter(|it| it.master == master);
                (places.into(), own.map(|it| it.session_id).collect())
            }
        };
        if granted.contains(&hex32(&id)) {
            places.iter().try_for_each(|place| pin(ctx, place, agent, master))?;
            note_sessions_changed(ctx);
            return Ok(granted.len());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    bail!(
        "the worker named the session {}, but that master has granted this key none such",
        hex32(&id)
    )
}
