//! Which session an agent uses when none is named.
//!
//! Anybody can name any key as an agent. So an agent pins its master, and never picks a session
//! from another.

use super::cache_path;
use crate::{context::Context, files, output, parse::SessionName};
use agentkeys_client::{Account, Block, Chain, Session, hex32, parse_hex32};
use agentkeys_limits::SessionId;
use anyhow::{Result, bail};
use futures::{StreamExt, TryStreamExt, stream};
use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

/// A choice is made again after this long, or when a session is changed from this home.
const FRESH: Duration = Duration::from_secs(5);

#[derive(serde::Serialize, serde::Deserialize)]
struct Pin {
    master: Account,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Choice {
    session_id: String,
}

/// The sessions that have not ended, oldest first: of one master or all, for one agent or all.
pub async fn live_sessions(
    state: &Block,
    owner: Option<Account>,
    agent: Option<Account>,
) -> Result<Vec<(SessionId, Session)>> {
    let (grants, now) = (state.grants(owner).await?, state.time().await?);
    let wanted = grants.into_iter().filter(|grant| agent.is_none_or(|agent| grant.2 == agent));
    let fetches: Vec<_> = wanted
        .map(|(_, id, _)| async move {
            anyhow::Ok(state.session(id).await?.map(|session| (id, session)))
        })
        .collect();
    let found: Vec<_> = stream::iter(fetches).buffer_unordered(32).try_collect().await?;
    let mut live: Vec<_> =
        found.into_iter().flatten().filter(|(_, session)| now < session.expires_at).collect();
    live.sort_by_key(|(id, session)| (session.created_at, *id));
    Ok(live)
}

/// Makes the agents that share this home look at the chain again.
pub fn note_sessions_changed(ctx: &Context) {
    let _ = files::write_private(&ctx.home.join("choices").join("changed"), b"", true);
}

fn lines<T>(items: impl IntoIterator<Item = T>, show: impl Fn(T) -> String) -> String {
    items.into_iter().take(10).map(|item| format!("\n  {}", show(item))).collect()
}

/// The agent's one live session from its master, or nothing if it has none.
async fn from_chain(ctx: &Context, chain: &Chain, agent: Account) -> Result<Option<SessionId>> {
    let pin =
        ctx.home.join("pins").join(format!("{}-{agent}.json", hex::encode(&chain.genesis()[..8])));
    let pinned = files::read_json(&pin)?.map(|pin: Pin| pin.master);
    let live =
        live_sessions(&chain.finalized().await?, ctx.master()?.or(pinned), Some(agent)).await?;
    let masters: BTreeSet<Account> = live.iter().map(|(_, session)| session.owner).collect();
    let notation = chain.notation().await?;
    if masters.len() > 1 {
        bail!(
            "several masters have granted this key a session; say which is yours with --master:{}",
            lines(masters, |master| notation.address(master))
        );
    }
    if let (None, Some(&master)) = (pinned, masters.first()) {
        files::write_json(&pin, &Pin { master }, true)?;
        output::note(format_args!("Pinned {} as this key's master.", notation.address(master)));
    }
    if let Some(name) = &ctx.session_name {
        return name.pick(live.iter().map(|(id, session)| (*id, session.services.join(", "))));
    }
    if live.len() > 1 {
        let show = |(id, session): &(SessionId, Session)| {
            format!("{}  {}", hex32(id), session.services.join(", "))
        };
        bail!(
            "this key holds {} sessions; choose one with --session:{}",
            live.len(),
            lines(&live, show)
        );
    }
    Ok(live.first().map(|(id, _)| *id))
}

pub async fn session(ctx: &Context) -> Result<SessionId> {
    if let Some(named) = ctx.session_name.as_ref().and_then(SessionName::whole) {
        return Ok(named);
    }
    let agent = ctx.account()?;
    let path = cache_path(ctx, "choices", (agent, ctx.master()?, &ctx.session_name));
    let last = files::read_json(&path)
        .ok()
        .flatten()
        .and_then(|choice: Choice| parse_hex32(&choice.session_id).ok());
    let modified = |path: &std::path::Path| {
        path.metadata().and_then(|file| file.modified()).unwrap_or(SystemTime::UNIX_EPOCH)
    };
    let is_fresh = modified(&path).elapsed().is_ok_and(|age| age < FRESH)
        && modified(&path) > modified(&path.with_file_name("changed"));
    // The last choice stands in when the node is down, and when the session has ended: the worker
    // then says how it ended, and records the attempt.
    let chain = match (last, is_fresh) {
        (Some(last), true) => return Ok(last),
        _ => ctx.connect().await,
    };
    let chain = match (chain, last) {
        (Err(_), Some(last)) => return Ok(last),
        (chain, _) => chain?,
    };
    let found = from_chain(ctx, &chain, agent).await?;
    if let Some(id) = found {
        let _ = files::write_json(&path, &Choice { session_id: hex32(&id) }, true);
    }
    match found.or(last) {
        Some(id) => Ok(id),
        None if ctx.session_name.is_some() => bail!(
            "no live session of this key from its master has such an id; see `agentkeys session list`"
        ),
        None => bail!(
            "this key has no session from its master: none was created, or it was revoked or has expired. \
             The master grants one with `agentkeys session create --agent {} --service NAME`",
            chain.notation().await?.address(agent)
        ),
    }
}
