//! `agentkeys vault`: what masters keep at a worker, and the key that encrypts it.

use super::serve::{place, worker_settings};
use crate::{context::Context, output, parse};
use agentkeys_client::Account;
use agentkeys_worker::{OldTokens, Storage};
use anyhow::Result;
use std::ffi::OsString;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// The worker's data folder [default: the one in its settings]
    #[arg(long, global = true, env = "AGENTKEYS_DATA_DIR", value_name = "DIR")]
    data_dir: Option<OsString>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show how much each master keeps, the largest first
    #[command(after_help = "Example:\n  agentkeys vault list --config /etc/agentkeys/config.toml")]
    List,
    /// Delete all of a master's credentials for good. Ban it first, or it can store them again
    #[command(
        after_help = "Example:\n  agentkeys vault purge //Eve --config /etc/agentkeys/config.toml"
    )]
    Purge {
        /// The masters
        #[arg(required = true, value_name = "ADDRESS", value_parser = parse::account)]
        masters: Vec<Account>,
    },
    /// Encrypt every credential with a new key, while the worker runs. Run it again if it is interrupted
    #[command(
        after_help = "Example:\n  agentkeys vault rotate-key --config /etc/agentkeys/config.toml"
    )]
    RotateKey {
        /// Also end every bearer token now, as you should if the old key has leaked
        #[arg(long)]
        revoke_tokens: bool,
    },
}

fn rotate_key(ctx: &Context, storage: &Storage, revoke_tokens: bool) -> Result<()> {
    let rotation =
        storage.rotate_key(if revoke_tokens { OldTokens::Revoke } else { OldTokens::Keep })?;
    output::object(ctx.json, &serde_json::to_value(&rotation)?);
    if let Some(retired) = rotation.retired.filter(|_| !ctx.json) {
        let retired = retired.display();
        output::note(format_args!(
            "Earlier backups need {retired}. Delete it with the last of them."
        ));
    }
    Ok(())
}

pub async fn run(ctx: &Context, args: Args) -> Result<()> {
    let settings = worker_settings(ctx, args.data_dir)?;
    let storage = Storage::new(&settings);
    let holdings = match &args.command {
        Command::List => storage.holdings()?,
        Command::Purge { masters } => storage.purge(masters)?,
        Command::RotateKey { revoke_tokens } => return rotate_key(ctx, &storage, *revoke_tokens),
    };
    let (mut rows, notation) = (Vec::new(), ctx.notation_if_named().await);
    for holding in &holdings {
        let mut row = serde_json::to_value(holding)?;
        row["master"] = notation.address(holding.master).into();
        rows.push(row);
    }
    output::list(ctx.json, &["master", "credentials", "bytes"], &rows, "The vault is empty.");
    if matches!(args.command, Command::Purge { .. }) && !ctx.json {
        let count: u64 = holdings.iter().map(|holding| holding.credentials).sum();
        output::note(format_args!("Credentials deleted from {}: {count}.", place(&settings)));
    }
    Ok(())
}
