//! `agentkeys run`.

mod child;
mod forwarder;
mod stand_in;
mod variables;

use crate::login::{Broker, Login};
use crate::{context::Context, dotenv, keys, output};
use agentkeys_client::{Error, api::Code};
use agentkeys_limits::is_use_only;
use anyhow::{Context as _, Result, bail, ensure};
use child::Child;
use forwarder::Forwarder;
use std::collections::{BTreeMap, btree_map::Entry};
use std::ffi::{OsStr, OsString};
use std::{io::ErrorKind, os::unix::process::CommandExt, process::Command, time::Duration};
use zeroize::Zeroizing;

const ATTEMPTS: u32 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Put SERVICE's secret in NAME, or a stand-in key if it is bound to an upstream; repeat for more [default: every service in scope, as OPEN_ROUTER_API_KEY for open-router]
    #[arg(long = "env", value_name = "NAME=SERVICE", value_parser = binding)]
    bindings: Vec<(String, String)>,
    /// Start only once every read's record is final on chain
    #[arg(long)]
    sync_audit: bool,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

fn binding(text: &str) -> Result<(String, String)> {
    let parts = text
        .split_once('=')
        .map(|(name, service)| (name.trim().to_owned(), service.trim().to_owned()));
    parts
        .filter(|(name, service)| !name.is_empty() && !service.is_empty())
        .context("expected NAME=SERVICE")
}

async fn read_patiently(
    login: &Login<'_>,
    service: &str,
    sync_audit: bool,
) -> Result<Zeroizing<String>> {
    let mut attempt = 1;
    loop {
        let error = match login.read(service, sync_audit).await {
            Ok(credential) => return Ok(credential.secret),
            Err(error) => error,
        };
        let wait = match error.downcast_ref() {
            Some(Error::Refused { refusal, .. }) if refusal.code == Code::RateLimitExceeded => {
                refusal.retry_after_secs
            }
            _ => None,
        };
        let Some(secs) = wait.filter(|_| attempt < ATTEMPTS) else { return Err(error) };
        attempt += 1;
        output::note(crate::explain(&error));
        output::note(format_args!(
            "Rate limited reading {}; retrying in {secs} s (attempt {attempt} of {ATTEMPTS}).",
            output::clean(service)
        ));
        tokio::time::sleep(Duration::from_secs(secs)).await;
    }
}

async fn give_secrets(
    child: &mut Command,
    login: &Login<'_>,
    bindings: &[(String, String)],
    sync_audit: bool,
) -> Result<()> {
    if let Some((_, service)) = bindings.first()
        && login.session().as_ref().is_some_and(is_use_only)
    {
        ensure!(
            login.services().await?.contains(service),
            "{service} is not in this session's scope"
        );
        bail!(
            "this session is use-only, and {service} is not bound to an upstream, so it can be neither read nor called. \
             The master binds it with `agentkeys store {service} --upstream URL`; or choose other services with --env NAME=SERVICE"
        );
    }
    let mut secrets = BTreeMap::new();
    for (name, service) in bindings {
        let secret = match secrets.entry(service) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => slot.insert(read_patiently(login, service, sync_audit).await?),
        };
        ensure!(
            !secret.contains('\0'),
            "the secret for {service} has a zero byte, which no environment can hold"
        );
        child.env(name, &**secret);
    }
    Ok(())
}

fn cannot_run(program: &OsStr, error: std::io::Error) -> ! {
    output::note(output::clean(&format!("Error: cannot run {}: {error}", program.display())));
    std::process::exit(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
}

pub async fn run(ctx: &Context, Args { mut bindings, sync_audit, command }: Args) -> Result<()> {
    let login = Login::agent(ctx).await?;
    if bindings.is_empty() {
        bindings = login
            .services()
            .await?
            .into_iter()
            .map(|service| (dotenv::variable(&service), service))
            .collect();
    }
    let mut bound = login.brokered().await?;
    bound.retain(|service| bindings.iter().any(|(_, wanted)| wanted == service));
    variables::check_apart(&bindings, &bound)?;
    let (called, read): (Vec<_>, Vec<_>) =
        bindings.into_iter().partition(|(_, service)| bound.contains(service));

    let mut child = Command::new(&command[0]);
    child.args(&command[1..]).env_remove("AGENTKEYS_KEY").env_remove(keys::PASSPHRASE_VARIABLE);
    give_secrets(&mut child, &login, &read, sync_audit).await?;
    if called.is_empty() {
        // The command takes this process's place, so its streams, terminal, signals and status are its own.
        cannot_run(&command[0], child.exec());
    }

    // A later login must not ask for a passphrase on the command's terminal.
    ctx.key().await?;
    let mut forwarder = Forwarder::bind(Broker::new(&login)).await?;
    for (name, service) in &called {
        let (url, key) = forwarder.offer(service)?;
        child.env(name, key).env(variables::base_url(name), url);
    }
    child.envs(variables::proxy_exceptions(|name| std::env::var_os(name)));
    let child = Child::start(child).unwrap_or_else(|error| cannot_run(&command[0], error));
    tokio::select! {
        failed = tokio::task::spawn_blocking(|| child.follow()) => match failed?? {},
        never = forwarder.serve() => match never {},
    }
}
