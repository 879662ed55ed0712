//! `agentkeys session` and `agentkeys teardown`.

pub mod find;

use crate::context::{Affects, Context};
use crate::login::{live_sessions, note_sessions_changed};
use crate::parse::{self, SessionName};
use crate::{output, output::Progress};
use agentkeys_client::{Account, Block, Call, Error, Event, Notation, Session, hex32};
use agentkeys_limits::{SessionId, is_use_only};
use anyhow::{Context as _, Result, bail, ensure};
use serde_json::{Value, json};
use std::time::Duration;

/// How many revocations a teardown has in the node's pool at once.
const REVOCATIONS_AT_ONCE: usize = 100;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Grant an agent a session
    #[command(
        after_help = "Example:\n  agentkeys session create --key //Alice --agent //Bob --service open-router --read-rate-limit 500 --ttl 7d"
    )]
    Create {
        /// The agent's address, or a stored key's name. It needs no funds
        #[arg(long, value_name = "ADDRESS", value_parser = parse::account)]
        agent: Account,
        /// A service that it may read or call, or a bundle from `credential import`; repeat for more
        #[arg(long = "service", value_name = "SERVICE", required = true, num_args = 1.., value_parser = parse::trimmed)]
        services: Vec<String>,
        /// Reads and calls a minute [default: the chain's, usually 100]
        #[arg(long, value_name = "N", value_parser = parse::number::<u32>)]
        read_rate_limit: Option<u32>,
        /// How long it lasts [default: the chain's, usually 30d]
        #[arg(long, value_parser = parse::secs)]
        ttl: Option<u64>,
        /// The worker makes the agent's calls with the secrets, and never shows them
        #[arg(long)]
        use_only: bool,
        /// The most of a provider's tokens that those calls may cost in a UTC day
        #[arg(long, value_name = "N", requires = "use_only", value_parser = parse::number::<u32>)]
        daily_cost: Option<u32>,
    },
    /// List the sessions that the key has granted or holds
    #[command(after_help = "Example:\n  agentkeys session list --key //Alice")]
    List,
    /// Show one session
    #[command(after_help = "Example:\n  agentkeys session show 0x1f3a9c0e")]
    Show {
        /// Its id, or the start of it
        #[arg(value_parser = parse::session)]
        id: SessionName,
    },
    /// Change a session's reads a minute. Its bucket is not refilled
    #[command(after_help = "Example:\n  agentkeys session set-limit 0x1f3a9c0e 20 --key //Alice")]
    SetLimit {
        /// Its id, or the start of it
        #[arg(value_parser = parse::session)]
        id: SessionName,
        #[arg(value_name = "N", value_parser = parse::number::<u32>)]
        limit: u32,
    },
    /// End a session
    #[command(after_help = "Example:\n  agentkeys session revoke 0x1f3a9c0e --key //Alice")]
    Revoke {
        /// Its id, or the start of it
        #[arg(value_parser = parse::session)]
        id: SessionName,
    },
}

#[derive(clap::Args)]
pub struct Teardown {
    /// The agent's address, or a stored key's name
    #[arg(value_name = "ADDRESS", value_parser = parse::account)]
    agent: Account,
}

fn describe(
    state: &Block,
    notation: &Notation,
    id: &SessionId,
    session: &Session,
    status: &str,
) -> Result<Value> {
    Ok(json!({
        "session_id": hex32(id),
        "owner": notation.address(session.owner),
        "agent": notation.address(session.agent),
        "services": session.services,
        "read_rate_limit": session.read_rate_limit.min(state.constants()?.max_read_rate_limit),
        "created_at": session.created_at,
        "expires_at": session.expires_at,
        "status": status,
        "use_only": is_use_only(id),
    }))
}

async fn show(ctx: &Context, state: Block, id: SessionId) -> Result<()> {
    let (session, at, otherwise) = match (state.session(id).await?, state.tombstone(id).await?) {
        (Some(session), _) => (session, state.time().await?, "active"),
        (None, Some(tombstone)) => (tombstone.session, tombstone.ended_at, "revoked"),
        (None, None) => bail!(
            "there is no such session: it was revoked, has expired or never existed. `agentkeys usage --session ID` shows its records"
        ),
    };
    let status = if at >= session.expires_at { "expired" } else { otherwise };
    let mut shown = describe(&state, ctx.notation().await?, &id, &session, status)?;
    if is_use_only(&id) {
        let uses = state.uses(session.owner, id).await?;
        shown["daily_cost"] = json!(uses.daily_cost);
        shown["cost_today"] = json!(uses.spent.today(state.time().await?));
    }
    output::object(ctx.json, &shown);
    Ok(())
}

/// Makes a call as the master, and returns its block and events.
async fn change(ctx: &Context, call: Call) -> Result<agentkeys_client::Receipt> {
    let receipt = match ctx.submit(call, Affects::Master(ctx.account()?)).await {
        Err(error) if matches!(error.downcast_ref(), Some(Error::Rejected { name, .. }) if name == "RateLimitAboveHardCap") =>
        {
            bail!("{error} It is {} here.", ctx.state().await?.constants()?.max_read_rate_limit)
        }
        Err(error) if matches!(error.downcast_ref(), Some(Error::Rejected { name, .. }) if name == "TooManyServices") =>
        {
            bail!(
                "{error} An imported .env file counts as one: give its bundle's name, from `agentkeys credential list`."
            )
        }
        outcome => outcome?,
    };
    note_sessions_changed(ctx);
    Ok(receipt)
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    match command {
        Command::Create {
            agent,
            services,
            read_rate_limit,
            ttl: ttl_secs,
            use_only,
            daily_cost,
        } => {
            if services.iter().any(|service| service.contains(',')) {
                output::note(
                    "Warning: a comma is part of the name. For several services, repeat --service.",
                );
            }
            let services = services.into_iter().map(String::into_bytes).collect();
            let call = if use_only {
                ensure!(daily_cost != Some(0), "--daily-cost must be at least 1");
                ctx.needs_later_pallet("has no use-only sessions").await?;
                Call::CreateUseOnlySession {
                    agent,
                    services,
                    read_rate_limit,
                    ttl_secs,
                    daily_cost,
                }
            } else {
                Call::CreateSession { agent, services, read_rate_limit, ttl_secs }
            };
            let receipt = change(ctx, call).await?;
            let created = receipt.events.iter().find_map(|event| match event {
                Event::SessionCreated { session_id, .. } => Some(*session_id),
                _ => None,
            });
            show(
                ctx,
                ctx.chain().await?.block(receipt.block).await?,
                created.context("the chain announced no session")?,
            )
            .await
        }
        Command::List => {
            let (state, who) = (ctx.state().await?, ctx.owner()?);
            let mut sessions = live_sessions(&state, Some(who), None).await?;
            if sessions.is_empty() && ctx.master()?.is_none() {
                sessions = live_sessions(&state, None, Some(who)).await?;
            }
            let notation = ctx.notation().await?;
            let rows: Result<Vec<_>> = sessions
                .iter()
                .map(|(id, session)| describe(&state, notation, id, session, "active"))
                .collect();
            let fields = ["session_id", "agent", "read_rate_limit", "expires_at", "services"];
            output::list(
                ctx.json,
                &fields,
                &rows?,
                "There are no sessions. Grant one with `agentkeys session create`.",
            );
            Ok(())
        }
        Command::Show { id } => {
            let id = find::on_chain(ctx, &id, ctx.master()?).await?;
            show(ctx, ctx.state().await?, id).await
        }
        Command::SetLimit { id, limit } => {
            let id = find::on_chain(ctx, &id, Some(ctx.account()?)).await?;
            let receipt = change(
                ctx,
                Call::SetReadRateLimit { session_id: id, read_rate_limit: Some(limit) },
            )
            .await?;
            show(ctx, ctx.chain().await?.block(receipt.block).await?, id).await
        }
        Command::Revoke { id } => {
            let id = find::on_chain(ctx, &id, Some(ctx.account()?)).await?;
            let receipt = change(ctx, Call::RevokeSession { session_id: id }).await?;
            ctx.done(
                &receipt,
                format_args!(
                    "Revoked {}. The deposit comes back once its last records are in.",
                    hex32(&id)
                ),
            );
            Ok(())
        }
    }
}

pub async fn teardown(ctx: &Context, Teardown { agent }: Teardown) -> Result<()> {
    let (chain, key, mut state) = (ctx.chain().await?, ctx.signer().await?, ctx.state().await?);
    let owner = key.account();
    let sessions = live_sessions(&state, Some(owner), Some(agent)).await?;
    let progress = Progress::start(&format!("Revoking the agent's sessions ({})", sessions.len()));
    for some in sessions.chunks(REVOCATIONS_AT_ONCE) {
        let best = chain.best().await?;
        let mut nonce = best.nonce(owner).await?;
        for (session_id, _) in some {
            best.send(key, &Call::RevokeSession { session_id: *session_id }, nonce).await?;
            nonce += 1;
        }
        let all_final = async {
            let mut finalized = chain.follow().await?;
            while state.nonce(owner).await? < nonce {
                finalized.next().await?;
                state = chain.finalized().await?;
            }
            anyhow::Ok(())
        };
        chain
            .within(20, Duration::from_secs(120), all_final)
            .await
            .context("the revocations are not final; run this again")??;
    }
    drop(progress);
    note_sessions_changed(ctx);
    let left = live_sessions(&state, Some(owner), Some(agent)).await?.len();
    anyhow::ensure!(left == 0, "{left} of the agent's sessions are still live; run this again");
    ctx.applied(state.number(), Affects::Master(owner)).await?;
    let revoked: Vec<_> = sessions.iter().map(|(id, _)| hex32(id)).collect();
    let agent = ctx.notation().await?.address(agent);
    output::object(
        ctx.json,
        &json!({ "agent": agent, "count": revoked.len(), "revoked": revoked }),
    );
    Ok(())
}
