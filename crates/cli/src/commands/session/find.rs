//! The session that a shortened id stands for. A whole id is taken as it is, with no look-up.
//!
//! A stranger can search for a session whose id starts like another's. So a change looks only among
//! its master's sessions, and a query that looks among everybody's refuses to choose between two.

use crate::{context::Context, parse::SessionName};
use agentkeys_auditor::{Filter, History};
use agentkeys_client::{Account, Chain, parse_hex32};
use agentkeys_limits::SessionId;
use anyhow::{Context as _, Result};
use futures::TryStreamExt;

/// The sessions that match and that the chain still holds, ended or not.
async fn held(
    chain: &Chain,
    name: &SessionName,
    master: Option<Account>,
) -> Result<Vec<(SessionId, String)>> {
    let (grants, notation) =
        (chain.finalized().await?.grants(master).await?, chain.notation().await?);
    let describe = |(master, id, agent)| {
        (id, format!("master={} agent={}", notation.address(master), notation.address(agent)))
    };
    Ok(grants.into_iter().filter(|(_, id, _)| name.matches(id)).map(describe).collect())
}

/// Among the sessions of one master, or of all.
pub async fn on_chain(
    ctx: &Context,
    name: &SessionName,
    master: Option<Account>,
) -> Result<SessionId> {
    if let Some(id) = name.whole() {
        return Ok(id);
    }
    let whose = if master.is_some() { "of this master" } else { "on the chain" };
    name.pick(held(ctx.chain().await?, name, master).await?)?.with_context(|| {
        format!(
            "no session {whose} matches {name}; see `agentkeys session list`, or for one that has ended, `agentkeys usage --session ID`"
        )
    })
}

/// What `--session` names, among the sessions that can have rows from the start of `period` on.
pub async fn in_history(
    ctx: &Context,
    history: &History,
    period: &Filter,
) -> Result<Option<SessionId>> {
    let Some(name) = &ctx.session_name else { return Ok(None) };
    if let Some(id) = name.whole() {
        return Ok(Some(id));
    }
    // State is read first, so that a session that closes meanwhile is in one or the other.
    let mut candidates = held(history.chain(), name, ctx.master()?).await?;
    let mut closings = Filter::default();
    (closings.action, closings.master) = (Some("session_closed".into()), ctx.master()?);
    (closings.since, closings.from_block) = (period.since, period.from_block);
    let mut rows = history.rows(closings).await?;
    while let Some(row) = rows.try_next().await? {
        let id = row.session_id.and_then(|id| parse_hex32(&id).ok()).filter(|id| name.matches(id));
        let master = row.master.unwrap_or_default();
        candidates.extend(id.map(|id| (id, format!("master={master} ended"))));
    }
    let whose = if ctx.master()?.is_some() { " of this master" } else { "" };
    let when = if period.since.or(period.from_block).is_some() { " in this period" } else { "" };
    name.pick(candidates)?
        .with_context(|| format!("no session{whose} matches {name}{when}"))
        .map(Some)
}
