//! `agentkeys session check`: what a worker would say to a call, by the chain's state.

use super::{Found, find};
use crate::{context::Context, output, parse, parse::SessionName};
use agentkeys_client::api::{BudgetState, Code};
use agentkeys_client::rules::{Asked, Models, Ruleset, may_escape};
use anyhow::{Result, ensure};
use serde_json::json;

#[derive(clap::Args)]
pub struct Args {
    /// Its name, its id, or the start of that
    #[arg(value_parser = parse::session)]
    id: SessionName,
    #[arg(value_parser = parse::trimmed)]
    service: String,
    #[arg(value_parser = parse::trimmed)]
    method: String,
    /// What follows the service's bound URL
    #[arg(value_parser = parse::trimmed)]
    path: String,
    /// The model that the request names
    #[arg(long, value_parser = parse::trimmed)]
    model: Option<String>,
}

/// The rule that admits the call, if it needs one, or else the refusal.
fn judge<'a>(
    found: &Found,
    rules: &'a Ruleset,
    asked: &Asked,
) -> Result<Option<&'a str>, (Code, String)> {
    let scope = found.session.scope();
    Err(match found.status {
        "revoked" => (Code::SessionRevoked, "The session was revoked.".into()),
        "expired" => (Code::SessionExpired, "The session has expired.".into()),
        _ if may_escape(asked.path) => {
            (Code::BadRequest, "The path could lead out of the bound one.".into())
        }
        _ if !scope.iter().any(|name| name == asked.service) => (
            Code::OutOfScope,
            format!("That service is not in the scope, which is: {}.", scope.join(", ")),
        ),
        _ => {
            let rule = rules.judge(asked).map_err(|why| (Code::NotAllowed, why))?;
            return Ok(rule.and_then(|at| rules.texts().nth(at.into())));
        }
    })
}

pub async fn run(ctx: &Context, Args { id, service, method, path, model }: Args) -> Result<()> {
    ensure!(path.starts_with('/'), "the path starts with a slash, and follows the bound URL");
    let (id, state) = (find::on_chain(ctx, &id, ctx.master()?).await?, ctx.state().await?);
    let (found, time) = (Found::at(&state, id).await?, state.time().await?);
    let owner = found.session.owner;
    let rules = Ruleset::new(state.session_rules(owner, id).await?);
    let models = &Models {
        names: Vec::from_iter(model.as_deref().map(str::to_lowercase)),
        ..Models::default()
    };
    let (methods, path) =
        (&[method.to_ascii_uppercase()], path.split('?').next().unwrap_or_default());
    let verdict =
        judge(&found, &rules, &Asked { service: &service, methods, path, continues: None, models });
    let asks = matches!(verdict, Ok(Some(rule)) if rule.starts_with("ask "));
    let mut why = match &verdict {
        Ok(Some(rule)) if asks => {
            format!("The rule '{rule}' has it wait for the master's approval.")
        }
        Ok(Some(rule)) => format!("The rule '{rule}' allows it."),
        Ok(None) => {
            format!("No rule refuses it, and {service} has none that allows only some calls.")
        }
        Err((_, why)) => why.clone(),
    };
    if verdict.is_ok() {
        if model.is_none() && rules.texts().any(|rule| rule.split(' ').nth(1) == Some("model")) {
            why += " Any model that it names must pass too; try one with --model.";
        }
        let purses =
            [(false, state.session_purse(id).await?), (true, state.master_purse(owner).await?)];
        for (of_master, purse) in purses {
            if let Some(budget) = purse.budget.filter(|_| agentkeys_limits::is_checkpointed(&id)) {
                why += &format!(" What is left of its budget of ${budget} must cover its price.");
                continue;
            }
            let budget = purse.budget.map(|it| BudgetState::new(of_master, it, &purse.spent, time));
            why.extend(budget.map(|budget| format!(" {budget}, which must cover its price.")));
        }
    }
    let code = verdict.as_ref().err().map(|(code, _)| code);
    if ctx.json {
        let rule = verdict.as_ref().ok();
        output::json(
            &json!({ "allowed": code.is_none(), "asks": asks, "code": code, "rule": rule, "reason": why }),
        );
    } else {
        let answer =
            code.map_or("Allowed".into(), |code| format!("Refused with {}", output::name(code)));
        output::line(output::clean(&format!("{answer}. {why}")));
    }
    Ok(())
}
