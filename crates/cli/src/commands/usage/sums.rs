//! `agentkeys usage --by`: the calls, tokens and money in the chain's records.

use crate::commands::audit::printer::csv;
use crate::{context::Context, login::Login, names, output};
use agentkeys_auditor::{Error, Filter, History, Row, Sums};
use agentkeys_client::{api::CallQuery, hex32, parse_hex32};
use anyhow::{Context as _, Result, ensure};
use futures::TryStreamExt;
use serde_json::json;
use std::collections::{BTreeMap, HashMap};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum By {
    Session,
    Agent,
    Service,
    /// The chain does not know it, so this needs the master's key
    Model,
    /// The agents' children, each without its own. This needs the master's key too
    Child,
    /// In UTC
    Day,
}

/// What a record has in common with its line: the session, the time, the tokens and any hash.
type Mark = (String, u64, u64, Option<String>);

/// The model or the child of each call that the master's worker still has a line for.
async fn models(
    ctx: &Context,
    filter: &mut Filter,
    by: By,
) -> Result<HashMap<Mark, Vec<Option<String>>>> {
    let why = format!(
        "a call's {0} is not on chain, so --by {0} needs the master's key",
        output::name(&by)
    );
    let master = ctx.account().with_context(|| why.clone())?;
    ensure!(*filter.master.get_or_insert(master) == master, why);
    let query = CallQuery { session: filter.session.clone(), since: filter.since, page: None };
    let mut models = HashMap::<_, Vec<_>>::new();
    for line in Login::master(ctx, None).calls(query).await?.calls {
        let digest = line.digest().map(|digest| hex32(&digest));
        models
            .entry((line.session_id, line.timestamp, line.tokens.into(), digest))
            .or_default()
            .push(match by {
                By::Child => {
                    line.child.map(|id| format!("{id} {}", line.child_name.unwrap_or_default()))
                }
                _ => line.model,
            });
    }
    Ok(models)
}

pub async fn print(
    ctx: &Context,
    history: &History,
    mut filter: Filter,
    (by, as_csv): (By, bool),
    explain: impl Fn(Error) -> anyhow::Error,
) -> Result<()> {
    filter.action = Some("use".into());
    let mut models = if matches!(by, By::Model | By::Child) {
        models(ctx, &mut filter, by).await?
    } else {
        HashMap::new()
    };
    let (mut sums, mut unknown) = (BTreeMap::<Option<String>, Sums>::new(), 0u64);
    let mut rows = history.rows(filter).await.map_err(&explain)?;
    while let Some(row) = rows.try_next().await.map_err(&explain)? {
        let (sum, Row { timestamp, session_id, agent, service, details, .. }) =
            (Sums::of(&row), row);
        let text = |name: &str| details.get(name)?.as_str();
        let key = match by {
            By::Session => session_id,
            By::Agent => agent,
            By::Service => Some(service),
            By::Day => output::time(timestamp).split('T').next().map(String::from),
            By::Model | By::Child => {
                let mark = (
                    session_id.unwrap_or_default(),
                    timestamp,
                    sum.tokens,
                    text("digest").map(String::from),
                );
                let model = models.get_mut(&mark).and_then(Vec::pop);
                unknown += u64::from(model.is_none());
                model.flatten()
            }
        };
        sums.entry(key).or_default().add(&sum);
    }

    let (column, names) = (output::name(&by), names::all(&ctx.home));
    let row = |(key, sum): (Option<String>, Sums)| {
        let mut row =
            json!({ &column: key, "calls": sum.calls, "tokens": sum.tokens, "spend": sum.spend() });
        if by == By::Session {
            row["name"] = json!(key.and_then(|id| names.get(&parse_hex32(&id).ok()?)));
        } else if by == By::Child {
            let (id, name) = key.as_deref().and_then(|key| key.split_once(' ')).unzip();
            (row["child"], row["name"]) = (json!(id), json!(name));
        }
        row
    };
    let rows = Vec::from_iter(sums.into_iter().map(row));
    let mut fields = vec![&*column, "calls", "tokens", "spend"];
    fields.extend(matches!(by, By::Session | By::Child).then_some("name"));
    if as_csv {
        csv(&fields, &rows)
    } else {
        output::list(ctx.json, &fields, &rows, "There are no calls.")
    }
    if unknown > 0 {
        output::note(format_args!(
            "Calls that have no {column} here because the worker no longer has their lines: {unknown}."
        ));
    }
    Ok(())
}
