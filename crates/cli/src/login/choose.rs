//! Which session an agent uses when none is named.
//!
//! Anybody can name any key as an agent. So an agent pins its master, and never picks a session
//! from another.

use super::cache_path;
use super::nodeless::{self, Source};
use crate::{context::Context, files, output, parse::SessionName};
use agentkeys_client::api::{Directory, canonical_url};
use agentkeys_client::{Account, Block, Chain, Notation, Session, blake2_256, hex32, parse_hex32};
use agentkeys_limits::SessionId;
use anyhow::{Result, bail};
use futures::{StreamExt, TryStreamExt, stream};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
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
    let revoked = state.revocations().await?;
    let is_live =
        |it: &Session| now < it.expires_at && revoked.get(&it.owner) < Some(&it.created_at);
    let mut live: Vec<_> = found.into_iter().flatten().filter(|(_, it)| is_live(it)).collect();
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

/// A live session, with its master and its scope.
type Candidate = (SessionId, Account, Vec<String>);

fn pin_path(ctx: &Context, of: &[u8; 32], agent: Account) -> PathBuf {
    ctx.home.join("pins").join(format!("{}-{agent}.json", hex::encode(&of[..8])))
}

pub(super) fn pin(ctx: &Context, of: &[u8; 32], agent: Account, master: Account) -> Result<()> {
    files::write_json(&pin_path(ctx, of, agent), &Pin { master }, true)
}

fn pinned(path: &Path) -> Result<Option<Account>> {
    Ok(files::read_json(path)?.map(|pin: Pin| pin.master))
}

async fn from_chain(ctx: &Context, chain: &Chain, agent: Account) -> Result<Option<SessionId>> {
    let pin = pin_path(ctx, &chain.genesis(), agent);
    let pinned = pinned(&pin)?;
    let live =
        live_sessions(&chain.finalized().await?, ctx.master()?.or(pinned), Some(agent)).await?;
    let live = live.into_iter().map(|(id, session)| (id, session.owner, session.scope()));
    let unpinned = pinned.is_none().then_some(&*pin);
    pick(ctx, &Vec::from_iter(live), unpinned, chain.notation().await?)
}

/// The chain's pin holds here too. A new pin is for this worker alone, since it rests on its word.
fn from_worker(ctx: &Context, url: &str, directory: Directory) -> Result<Option<SessionId>> {
    let agent = ctx.account()?;
    let pin = pin_path(ctx, &blake2_256(canonical_url(url).as_bytes()), agent);
    let of_chain = pinned(&pin_path(ctx, &parse_hex32(&directory.genesis)?, agent))?;
    let pinned = of_chain.or(pinned(&pin)?);
    let (master, mut live) = (ctx.master()?.or(pinned), Vec::new());
    for granted in directory.sessions {
        if master.is_none_or(|master| master == granted.master) {
            live.push((parse_hex32(&granted.session_id)?, granted.master, granted.services));
        }
    }
    live.sort();
    pick(ctx, &live, pinned.is_none().then_some(&*pin), &Notation::default())
}

/// The agent's one live session from its master, or nothing if it has none.
fn pick(
    ctx: &Context,
    live: &[Candidate],
    unpinned: Option<&Path>,
    notation: &Notation,
) -> Result<Option<SessionId>> {
    let masters: BTreeSet<Account> = live.iter().map(|(_, master, _)| *master).collect();
    if masters.len() > 1 {
        bail!(
            "several masters have granted this key a session; say which is yours with --master:{}",
            lines(masters, |master| notation.address(master))
        );
    }
    if let (Some(pin), Some(&master)) = (unpinned, masters.first()) {
        files::write_json(pin, &Pin { master }, true)?;
        output::note(format_args!("Pinned {} as this key's master.", notation.address(master)));
    }
    if let Some(name) = &ctx.session_name {
        return name.pick(live.iter().map(|(id, _, scope)| (*id, scope.join(", "))));
    }
    if live.len() > 1 {
        let show = |(id, _, scope): &Candidate| format!("{}  {}", hex32(id), scope.join(", "));
        bail!(
            "this key holds {} sessions; choose one with --session:{}",
            live.len(),
            lines(live, show)
        );
    }
    Ok(live.first().map(|(id, ..)| *id))
}

pub async fn session(ctx: &Context) -> Result<SessionId> {
    if let Some(named) = ctx.session_name.as_ref().and_then(SessionName::whole) {
        return Ok(named);
    }
    let agent = ctx.account()?;
    let about = (agent, ctx.master()?, &ctx.session_name);
    let path = match ctx.lone_worker() {
        None => cache_path(ctx, "choices", about),
        Some(url) => cache_path(ctx, "choices", (about, url)),
    };
    let last = files::read_json(&path)
        .ok()
        .flatten()
        .and_then(|choice: Choice| parse_hex32(&choice.session_id).ok());
    let modified = |path: &Path| {
        path.metadata().and_then(|file| file.modified()).unwrap_or(SystemTime::UNIX_EPOCH)
    };
    let is_fresh = modified(&path).elapsed().is_ok_and(|age| age < FRESH)
        && modified(&path) > modified(&path.with_file_name("changed"));
    // The last choice stands in when the node is down, and when the session has ended: the worker
    // then says how it ended, and records the attempt.
    let source = match (last, is_fresh) {
        (Some(last), true) => return Ok(last),
        _ => nodeless::source(ctx).await,
    };
    let source = match (source, last) {
        (Err(_), Some(last)) => return Ok(last),
        (source, _) => source?,
    };
    let found = match &source {
        Source::Chain(chain) => from_chain(ctx, chain, agent).await?,
        Source::Worker(url) => match (nodeless::directory(url, agent).await, last) {
            (Err(_), Some(last)) => return Ok(last),
            (directory, _) => from_worker(ctx, url, directory?)?,
        },
    };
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
            match &source {
                Source::Chain(chain) => chain.notation().await?.address(agent),
                Source::Worker(_) => agent.to_string(),
            }
        ),
    }
}
