//! `agentkeys run`.

use crate::{context::Context, dotenv, keys, login::Login, output};
use agentkeys_client::{Error, api::Code};
use anyhow::{Context as _, Result, bail, ensure};
use std::collections::{BTreeMap, btree_map::Entry};
use std::{ffi::OsString, io::ErrorKind, os::unix::process::CommandExt, time::Duration};
use zeroize::Zeroizing;

const ATTEMPTS: u32 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Put SERVICE's secret in NAME; repeat for more [default: every service in scope, as OPEN_ROUTER_API_KEY for open-router]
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
    for (at, (name, service)) in bindings.iter().enumerate() {
        if let Some((_, other)) =
            bindings[..at].iter().find(|(earlier, other)| earlier == name && other != service)
        {
            bail!(
                "{other} and {service} would both be {name}; name them apart with --env NAME=SERVICE"
            );
        }
    }

    let mut child = std::process::Command::new(&command[0]);
    child.args(&command[1..]).env_remove("AGENTKEYS_KEY").env_remove(keys::PASSPHRASE_VARIABLE);
    let mut secrets = BTreeMap::new();
    for (name, service) in &bindings {
        let secret = match secrets.entry(service) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => slot.insert(read_patiently(&login, service, sync_audit).await?),
        };
        ensure!(
            !secret.contains('\0'),
            "the secret for {service} has a zero byte, which no environment can hold"
        );
        child.env(name, &**secret);
    }
    // The command takes this process's place, so its streams, terminal, signals and status are its own.
    let error = child.exec();
    output::note(output::clean(&format!("Error: cannot run {}: {error}", command[0].display())));
    std::process::exit(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
}
