//! `agentkeys read`, `token` and `check`.

use crate::{context::Context, login::Login, output, output::Progress, parse};
use agentkeys_client::{api::Check, hex32};
use agentkeys_limits::Meter;
use anyhow::Result;
use serde_json::json;

#[derive(clap::Args)]
pub struct Read {
    #[arg(value_parser = parse::trimmed)]
    service: String,
    /// Withhold the secret until its record is final on chain
    #[arg(long)]
    sync_audit: bool,
}

#[derive(clap::Args)]
pub struct CheckArgs {
    /// peer_message, message, tool_call or api_call
    #[arg(value_parser = parse::variant::<Meter>)]
    action: Meter,
    /// Text to screen
    #[arg(long, allow_hyphen_values = true)]
    text: Option<String>,
    /// What the action costs, against the user's daily cost budget
    #[arg(long, value_name = "N", value_parser = parse::number::<u32>)]
    cost: Option<u32>,
}

pub async fn read(ctx: &Context, Read { service, sync_audit }: Read) -> Result<()> {
    let login = Login::agent(ctx).await?;
    let progress = sync_audit.then(|| Progress::start("Waiting for the read's record to be final"));
    let credential = login.read(&service, sync_audit).await?;
    drop(progress);
    if ctx.json {
        output::json(&credential);
    } else {
        output::line(&*credential.secret);
    }
    Ok(())
}

pub async fn token(ctx: &Context) -> Result<()> {
    let login = Login::agent(ctx).await?;
    // Renewing proves that the cached token still works, and gives the printed one a whole life.
    let token = login.call(|worker, token| async move { worker.renew(&token.token).await }).await?;
    if ctx.json {
        output::json(
            &json!({ "token": token.token, "expires_at": token.expires_at, "session_id": login.session().as_ref().map(hex32) }),
        );
    } else {
        output::line(&*token.token);
    }
    Ok(())
}

pub async fn check(ctx: &Context, CheckArgs { action, text, cost }: CheckArgs) -> Result<()> {
    let mut check = Check::new(action);
    (check.text, check.cost) = (text, cost);
    let (login, check) = (Login::agent(ctx).await?, &check);
    let admission =
        login.call(|worker, token| async move { worker.check(&token.token, check).await }).await?;
    output::object(ctx.json, &serde_json::to_value(admission)?);
    Ok(())
}
