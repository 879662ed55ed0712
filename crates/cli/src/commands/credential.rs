//! `agentkeys store` and `agentkeys credential`.

use crate::context::{Affects, Context};
use crate::{dotenv, files, login::Login, output, parse};
use agentkeys_client::api::{Auth, Binding, Secret};
use agentkeys_client::{Call, blake2_256};
use agentkeys_limits::default_home;
use agentkeys_worker::MAX_SECRET_BYTES;
use anyhow::{Context as _, Result, bail, ensure};
use serde_json::json;
use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use zeroize::Zeroizing;

#[derive(clap::Args)]
pub struct Store {
    #[arg(value_parser = parse::trimmed)]
    service: String,
    /// Bind the secret to this base URL, so that agents can call it without seeing the secret.
    /// Without it, a replaced secret keeps its binding
    #[arg(long, value_name = "URL", value_parser = parse::trimmed)]
    upstream: Option<String>,
    /// Where the secret goes in a call: bearer, header:NAME, query:NAME or basic:USER [default: bearer]
    #[arg(long, value_name = "HOW", requires = "upstream", value_parser = parse::trimmed)]
    auth: Option<String>,
}

#[derive(clap::Args)]
pub struct Delete {
    #[arg(value_parser = parse::trimmed)]
    service: String,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the names of the stored credentials, and what they are bound to
    #[command(after_help = "Example:\n  agentkeys credential list --key //Alice")]
    List,
    /// Delete a credential
    #[command(after_help = "Example:\n  agentkeys credential delete open-router --key //Alice")]
    Delete(Delete),
    /// Store every value of a .env file: OPEN_ROUTER_API_KEY becomes open-router
    #[command(after_help = "Example:\n  agentkeys credential import .env --key //Alice")]
    Import {
        file: PathBuf,
        /// Show the names that would be stored, and store nothing
        #[arg(long)]
        dry_run: bool,
    },
}

/// Reads a secret from a hidden prompt, or from standard input without its last line ending.
pub fn secret_input(prompt: &str) -> Result<Zeroizing<String>> {
    if std::io::stdin().is_terminal() {
        return Ok(rpassword::prompt_password(prompt)?.into());
    }
    let text = files::read_exact(Path::new("-"), files::SMALL)?;
    let line = text.strip_suffix("\r\n").or_else(|| text.strip_suffix('\n')).unwrap_or(&text);
    Ok(line.to_owned().into())
}

/// Logs in as the master, first giving it a home if it has none.
async fn at_home(ctx: &Context) -> Result<Login<'_>> {
    let (owner, state) = (ctx.account()?, ctx.state().await?);
    if state.master(owner).await?.home.is_none() {
        let open = state.open_workers().await?;
        let worker = *default_home(&owner, &open, blake2_256).context(
            "no worker is open to all; choose one from `agentkeys registry list` with `agentkeys home set`",
        )?;
        let address = ctx.notation().await?.address(worker);
        output::note(format_args!("Making {address} this master's home worker."));
        ctx.submit(Call::SetHomeWorker { worker }, Affects::Master(owner)).await?;
    }
    Ok(Login::master(ctx, None))
}

fn report(ctx: &Context, verb: &str, service: &str) {
    if ctx.json {
        output::json(&json!({ "service": service }));
    } else {
        output::note(format_args!("{verb} {}.", output::clean(service)));
    }
}

/// Stores a secret, under `binding` if one is given.
pub async fn deposit(
    login: &Login<'_>,
    service: &str,
    secret: &Secret,
    binding: Option<&Binding>,
) -> Result<()> {
    let Some(binding) = binding else { return login.store(service, secret).await };
    login
        .call(|worker, token| async move {
            worker.store_bound(&token.token, service, secret, binding).await
        })
        .await
}

pub async fn store(ctx: &Context, Store { service, upstream, auth }: Store) -> Result<()> {
    ctx.account()?;
    let auth: Auth = auth.as_deref().map(str::parse).transpose()?.unwrap_or_default();
    let binding = upstream.map(|upstream| Binding::new(&upstream, auth)).transpose()?;
    let secret = secret_input("Secret: ")?;
    ensure!(!secret.trim().is_empty(), "the secret is empty; pipe it in, or type it at the prompt");
    ensure!(secret.len() <= MAX_SECRET_BYTES, "a secret has at most {MAX_SECRET_BYTES} bytes");
    if agentkeys_client::pasted::trim(&secret) != secret.as_str() {
        output::note(
            "Warning: the secret begins or ends with white space or an invisible character, which is stored with it.",
        );
    }
    deposit(&at_home(ctx).await?, &service, &Secret { secret }, binding.as_ref()).await?;
    report(ctx, "Stored", &service);
    Ok(())
}

/// Checks the whole file before anything is stored.
fn secrets(text: &str) -> Result<BTreeMap<String, (String, Secret)>> {
    let mut secrets = BTreeMap::<String, (String, Secret)>::new();
    for (variable, secret) in dotenv::parse(text)? {
        let service = dotenv::service(&variable);
        ensure!(
            secret.len() <= MAX_SECRET_BYTES,
            "{variable} is longer than {MAX_SECRET_BYTES} bytes"
        );
        match secrets.get(&service) {
            _ if secret.is_empty() => {
                output::note(format_args!("Skipped {variable}: it is empty."))
            }
            Some((other, earlier)) if earlier.secret != secret => {
                bail!("{other} and {variable} give {service} different values; keep one")
            }
            _ => drop(secrets.insert(service, (variable, Secret { secret }))),
        }
    }
    ensure!(!secrets.is_empty(), "it has no NAME=value lines");
    Ok(secrets)
}

async fn list(ctx: &Context) -> Result<()> {
    let stored = if ctx.state().await?.master(ctx.account()?).await?.home.is_some() {
        let login = Login::master(ctx, None);
        login.call(|worker, token| async move { worker.bindings(&token.token).await }).await?
    } else {
        BTreeMap::new()
    };
    let row = |(service, binding): (&String, &Option<Binding>)| match binding {
        Some(Binding { upstream, auth, .. }) => {
            json!({ "service": service, "upstream": upstream, "auth": auth })
        }
        None => json!({ "service": service }),
    };
    let any_bound = stored.values().any(Option::is_some);
    output::list(
        ctx.json,
        if any_bound { &["service", "upstream", "auth"] } else { &["service"] },
        &stored.iter().map(row).collect::<Vec<_>>(),
        "There are no credentials. Store one with `agentkeys store SERVICE`.",
    );
    Ok(())
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    match command {
        Command::List => list(ctx).await?,
        Command::Delete(Delete { service }) => {
            Login::master(ctx, None).delete(&service).await?;
            report(ctx, "Deleted", &service);
        }
        Command::Import { file, dry_run } => {
            let secrets = secrets(&files::read_text(&file, files::SMALL)?)
                .with_context(|| file.display().to_string())?;
            if !dry_run {
                let login = at_home(ctx).await?;
                for (service, (_, secret)) in &secrets {
                    login.store(service, secret).await.inspect_err(|_| {
                        output::note(format_args!(
                            "Stopped at {service}; the names before it were stored."
                        ))
                    })?;
                }
            }
            let row = |(service, (variable, value)): (&String, &(String, Secret))| json!({ "service": service, "variable": variable, "bytes": value.secret.len() });
            output::list(
                ctx.json,
                &["service", "variable", "bytes"],
                &secrets.iter().map(row).collect::<Vec<_>>(),
                "",
            );
        }
    }
    Ok(())
}
