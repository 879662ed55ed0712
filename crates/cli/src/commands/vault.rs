//! `agentkeys vault`: what masters keep in a worker's folder.

use super::serve::data_dir;
use crate::{context::Context, output, parse};
use agentkeys_client::Account;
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
}

pub async fn run(ctx: &Context, args: Args) -> Result<()> {
    let data = data_dir(ctx, args.data_dir, &ctx.settings.worker.data_dir, "worker");
    let holdings = match &args.command {
        Command::List => agentkeys_worker::holdings(&data)?,
        Command::Purge { masters } => agentkeys_worker::purge(&data, masters)?,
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
        output::note(format_args!("Credentials deleted from {}: {count}.", data.display()));
    }
    Ok(())
}
