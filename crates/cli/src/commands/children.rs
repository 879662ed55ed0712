//! The flags with which an agent hands on less than it has, and `agentkeys children`.

use super::session::terms::Terms;
use crate::login::{Login, handed, of_later_route};
use crate::{context::Context, output, parse};
use agentkeys_client::api::children::{Child, Narrowing};
use anyhow::{Result, bail};
use serde_json::json;

#[derive(clap::Args)]
#[group(id = "narrowing")]
#[command(mut_arg("daily_cost", |it| it.hide(true)), mut_arg("ask", |it| it.hide(true)))]
pub struct Flags {
    /// Only this service; repeat for more [default: those that --allow names, or else all]
    #[arg(long = "service", value_name = "SERVICE", value_parser = parse::trimmed)]
    services: Vec<String>,
    /// Reads and calls a minute
    #[arg(long, value_name = "N", value_parser = parse::number::<u32>)]
    read_rate_limit: Option<u32>,
    /// How long the child lasts [default and most: 7d]
    #[arg(long, value_parser = parse::secs)]
    ttl: Option<u64>,
    /// What the master sees the child as [default: the command's name, or the child's id]
    #[arg(long, value_parser = parse::trimmed)]
    name: Option<String>,
    /// It may make calls, and read no secret. Rules and a budget imply this
    #[arg(long)]
    use_only: bool,
    #[command(flatten)]
    terms: Terms,
}

impl Flags {
    /// Nothing if no flag is given.
    pub fn narrowing(self) -> Result<Option<Narrowing>> {
        let Self { services, read_rate_limit, ttl: ttl_secs, name, use_only, terms } = self;
        let has_limits = read_rate_limit.is_some() || ttl_secs.is_some() || use_only;
        if services.is_empty() && name.is_none() && terms.is_empty() && !has_limits {
            return Ok(None);
        }
        let services = [services, terms.allowed_services()].into_iter().find(|it| !it.is_empty());
        let terms = terms.for_child()?;
        let rules = terms.rules.into_iter().map(String::from_utf8).collect::<Result<_, _>>()?;
        let (budget, readable) = (terms.budget.map(|it| it.to_string()), use_only.then(Vec::new));
        Ok(Some(Narrowing { name, services, readable, rules, budget, read_rate_limit, ttl_secs }))
    }
}

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the live ones, as with no command
    #[command(after_help = "Example:\n  agentkeys children list --key //Alice")]
    List,
    /// End one, with its own children and their calls
    #[command(after_help = "Example:\n  agentkeys children revoke reviewer --key //Alice")]
    Revoke {
        /// Its id, or its name
        #[arg(value_parser = parse::trimmed)]
        child: String,
    },
}

/// As a master if the key has a home and names no other master, and else as an agent.
async fn login(ctx: &Context) -> Result<Login<'_>> {
    if ctx.was_given_key() || !handed::has_inherited() {
        let account = ctx.account()?;
        if ctx.owner()? == account
            && let Ok(state) = ctx.state().await
            && state.master(account).await?.home.is_some()
        {
            return Ok(Login::master(ctx, None));
        }
    }
    Login::parent(ctx).await
}

fn pick<'a>(all: &'a [Child], wanted: &str) -> Result<&'a str> {
    let fits = |it: &&Child| {
        it.id.eq_ignore_ascii_case(wanted)
            || it.name == wanted
            || it.name.rsplit('/').next() == Some(wanted)
    };
    match &Vec::from_iter(all.iter().filter(fits).map(|child| child.id.as_str()))[..] {
        [] => bail!("no live child has that id or name; see `agentkeys children`"),
        [id] => Ok(id),
        several => bail!("several children have that name; give one's id: {}", several.join(", ")),
    }
}

pub async fn run(ctx: &Context, Args { command }: Args) -> Result<()> {
    let login = login(ctx).await?;
    let all = login.call(|worker, token| async move { worker.children(&token.token).await });
    let mut all = of_later_route(all.await)?;
    if let Some(name) = &ctx.session_name {
        all.retain(|it| {
            agentkeys_client::parse_hex32(&it.session_id).is_ok_and(|id| name.matches(&id))
        });
    }
    let Some(Command::Revoke { child }) = command else {
        let rows = Vec::from_iter(all.iter().map(|child| json!(child)));
        let fields =
            ["id", "name", "services", "read_rate_limit", "budget", "spent", "expires_at", "rules"];
        output::list(ctx.json, &fields, &rows, "There are no children.");
        return Ok(());
    };
    let id = pick(&all, &child)?;
    login.call(|worker, token| async move { worker.revoke_child(&token.token, id).await }).await?;
    if ctx.json {
        output::json(&json!({ "revoked": id }));
    } else {
        output::note(output::clean(&format!("Revoked {id}, and any children that it had.")));
    }
    Ok(())
}
