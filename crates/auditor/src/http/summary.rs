//! Everything that the dashboard's first page shows, in one answer.

use crate::{
    Error, Filter, Kind, Tier, index::Reader, report::step_for, rows::Addresses,
    settings::Thresholds, snapshot::Snapshot, state::Status,
};
use agentkeys_client::{hex32, parse_hex32};
use agentkeys_limits::{Class, DAY_MS, MINUTE_MS, Restriction};
use serde_json::{Value, json};
use std::{cmp::Reverse, collections::BTreeMap};

const HOUR_MS: u64 = 60 * MINUTE_MS;
/// The most sessions, users, or accounts of one class that are listed.
const MAX_LISTED: usize = 50;
const MAX_ADMIN_ROWS: usize = 10;

/// The last day's spending as a daily rate. Spending that began under an hour ago is spread over
/// an hour, so that one burst does not pass for a trend.
pub(super) fn burn_per_day(index: &Reader, now: u64) -> Result<f64, Error> {
    let (spent, began) = index.spending(now.saturating_sub(DAY_MS), now)?;
    let (before, _) = index.spending(now.saturating_sub(2 * DAY_MS), now.saturating_sub(DAY_MS))?;
    let span = if before > 0.0 { DAY_MS } else { now.saturating_sub(began).clamp(HOUR_MS, DAY_MS) };
    Ok(spent * DAY_MS as f64 / span as f64)
}

fn paymaster(index: &Reader, snapshot: &Snapshot, now: u64) -> Result<Value, Error> {
    let (pot, burn) = (snapshot.paymaster, burn_per_day(index, now)?);
    Ok(json!({
        "account": pot.account,
        "balance": pot.balance.to_string(),
        "low": pot.balance < pot.sponsorship.low_mark,
        "burn_per_day": (burn as u128).to_string(),
        "days_left": (burn > 0.0).then(|| pot.balance as f64 / burn),
    }))
}

/// Those nearest to their limit first.
fn sessions(index: &Reader, snapshot: &Snapshot, since: u64, now: u64) -> Result<Value, Error> {
    let uses = index.uses(since, now)?;
    let listed = snapshot.policy.sessions.iter().map(|(id, session)| {
        let (id, limit) = (hex32(id), session.read_rate_limit.min(snapshot.hard_cap).max(1));
        (uses.get(&id).copied().unwrap_or_default(), limit, id, session)
    });
    let mut listed: Vec<_> = listed.collect();
    listed.sort_by_cached_key(|(used, limit, id, _)| {
        let share = |reads: u64| Reverse(reads * 1000 / u64::from(*limit));
        (share(used.last_minute), share(used.busiest_minute), id.clone())
    });
    let top = listed.iter().take(MAX_LISTED).map(|(used, limit, id, session)| {
        let tier = parse_hex32(id).ok().map(|id| Tier::of(&id));
        json!({ "session_id": id, "tier": tier, "master": session.owner, "services": session.scope(), "limit": limit, "use": used })
    });
    Ok(json!({ "total": listed.len(), "top": top.collect::<Vec<_>>() }))
}

/// Those in most trouble first.
fn users(index: &Reader, snapshot: &Snapshot, since: u64, now: u64) -> Result<Value, Error> {
    const STATES: [&str; 6] =
        ["banned", "under_review", "timed_out", "warned", "bypassed", "flagged"];
    let flagged = index.flags(since, now)?.into_iter();
    let mut users: BTreeMap<_, _> =
        flagged.map(|(user, flags)| (user, ("flagged", 0, flags))).collect();
    for (user, standing) in &snapshot.policy.standings {
        let ladder = standing.ladder.current(&snapshot.policy.rules.ladder, now);
        let (state, until) = match ladder.restriction(now) {
            _ if standing.banned => ("banned", 0),
            Some(Restriction::UnderReview) => ("under_review", 0),
            Some(Restriction::TimedOut(_)) => ("timed_out", ladder.until),
            None if ladder.level > 0 => ("warned", 0),
            None if standing.bypass_until > now => ("bypassed", standing.bypass_until),
            None => continue,
        };
        let entry = users.entry(user.to_string()).or_default();
        (entry.0, entry.1) = (state, until);
    }
    let mut users: Vec<_> = users.into_iter().collect();
    users.sort_by_key(|(_, (state, _, flags))| {
        (STATES.iter().position(|known| known == state), Reverse(*flags))
    });
    let top = users.iter().take(MAX_LISTED).map(|(master, (state, until, flags))| {
        json!({ "master": master, "state": state, "until": (*until > 0).then_some(until), "flags": flags })
    });
    Ok(json!({ "total": users.len(), "top": top.collect::<Vec<_>>() }))
}

fn classes(snapshot: &Snapshot) -> Value {
    let class = |class: Class| {
        let members = || snapshot.policy.classes.iter().filter(move |(_, (of, _))| *of == class);
        let top = members().take(MAX_LISTED).map(|(account, (_, is_master))| {
            json!({ "account": account, "role": if *is_master { "master" } else { "agent" } })
        });
        json!({ "class": class, "total": members().count(), "top": top.collect::<Vec<_>>() })
    };
    Class::ALL.into_iter().map(class).collect()
}

pub(super) fn build(
    index: &Reader,
    status: &Status,
    limits: &Thresholds,
    hours: u64,
    now: u64,
) -> Result<Value, Error> {
    let step = step_for(hours * HOUR_MS);
    let since = now.saturating_sub(hours * HOUR_MS) / step * step;
    let admin = Filter {
        kind: Some(Kind::Admin),
        newest: true,
        limit: Some(MAX_ADMIN_ROWS),
        ..Filter::default()
    };
    let state = match &status.snapshot {
        Some(snapshot) => json!({
            "token": snapshot.token,
            "paymaster": paymaster(index, snapshot, now)?,
            "sessions": sessions(index, snapshot, since, now)?,
            "users": users(index, snapshot, since, now)?,
            "classes": classes(snapshot),
        }),
        None => Value::Null,
    };
    let mut summary = json!({
        "health": super::health::build(index, status, limits)?,
        "since": since,
        "now": now,
        "step": step,
        "series": index.series(since, now, step)?,
        "offenders": index.offenders(since, now)?,
        "lag": index.lag()?,
        "alerts": index.open_alerts()?,
        "admin": index.page(&admin)?,
        "state": state,
    });
    Addresses::of(&index.notation()?).json(&mut summary);
    Ok(summary)
}
