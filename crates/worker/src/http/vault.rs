//! Listing, storing, deleting and collecting credentials.

use super::extract::{Body, Service};
use super::routes::{Answer, blocking};
use super::{App, reply::json};
use crate::auth::{Caller, Claims};
use crate::denial::{Denial, Gauge};
use crate::store::{ALLOTMENT, Full, Vault};
use crate::{MAX_SECRET_BYTES, broker, engine::Engine};
use agentkeys_client::Account;
use agentkeys_client::api::{Code, Deposit, Listing, Refusal, Secret};
use agentkeys_limits::Rate;
use axum::{extract::State, http::StatusCode, response::IntoResponse};
use std::{collections::BTreeMap, sync::Arc};

/// Longer than any chain is likely to allow in a scope.
const MAX_NAME_BYTES: usize = 256;
/// A master's requests a minute: enough to fill its vault twice over.
const MASTER_LIMIT: u32 = 600;

/// Takes a master's token. Its writes share the disk with every read's record.
fn paced(app: &App, owner: Account) -> Result<Account, Denial> {
    let taken = app.masters.check(&owner, Rate::per_minute(MASTER_LIMIT), app.engine()?.time());
    taken.map(|_| owner).map_err(|wait| {
        let cause = format_args!("A master may make {MASTER_LIMIT} requests a minute");
        Denial::limited(
            Code::RateLimitExceeded,
            cause,
            Gauge::spent("vault", MASTER_LIMIT, 60, wait),
        )
    })
}

/// List the services in an agent's scope, or the credentials that a master has stored.
#[utoipa::path(get, path = "/v1/credentials", security(("bearer" = [])),
    responses(
        (status = 200, description = "Done", body = Listing),
        (status = "default", description = "Refused", body = Refusal),
    ))]
pub async fn list(State(app): State<Arc<App>>, claims: Claims) -> Answer {
    let (services, bindings) = match claims.caller {
        Caller::Agent(grant) => {
            let scope = app.engine()?.scope(&grant)?;
            (scope, blocking(app, move |engine| engine.vault.bindings(grant.owner)).await?)
        }
        Caller::Master(owner) => {
            app.engine()?.admit_master(paced(&app, owner)?)??;
            let both = move |vault: &Vault| Ok((vault.services(owner)?, vault.bindings(owner)?));
            blocking(app, move |engine| both(&engine.vault)).await?
        }
    };
    let brokered = services.iter().filter(|name| bindings.contains_key(*name)).cloned().collect();
    // A base URL may itself be private.
    let is_master = matches!(claims.caller, Caller::Master(_));
    let bindings = if is_master { bindings } else { BTreeMap::new() };
    Ok(json(&Listing { services, brokered: Some(brokered), bindings }, None))
}

/// Store or replace a credential. Master only.
#[utoipa::path(put, path = "/v1/credentials/{service}", security(("bearer" = [])), params(("service" = String, Path)),
    request_body = Deposit, responses(
        (status = 204, description = "Done"),
        (status = "default", description = "Refused", body = Refusal),
    ))]
pub async fn store(
    State(app): State<Arc<App>>,
    claims: Claims,
    Service(service): Service,
    Body(deposit): Body<Deposit>,
) -> Answer {
    let owner = paced(&app, claims.master()?)?;
    app.engine()?.admit_master(owner)??;
    let (Secret { secret }, binding) = deposit.open().map_err(|error| {
        Denial::new(Code::BadRequest, format!("The secret cannot be bound: {error}."))
    })?;
    if secret.len() > MAX_SECRET_BYTES || service.len() > MAX_NAME_BYTES {
        return Err(Denial::new(
            Code::TooLarge,
            format!(
                "A secret has at most {MAX_SECRET_BYTES} bytes, and its name {MAX_NAME_BYTES}."
            ),
        ));
    }
    if secret.is_empty() || service.trim() != service || service.contains(char::is_control) {
        return Err(Denial::new(
            Code::BadRequest,
            "A secret cannot be empty, and its name has no control characters or outer spaces.",
        ));
    }
    let binding = if let Some(binding) = binding {
        app.broker.admit(&binding)?;
        Some(binding)
    } else {
        // It is opened and not just copied, so that a forged binding is never sealed anew.
        let name = service.clone();
        let old = blocking(app.clone(), move |engine| engine.vault.bound(owner, &name)).await?;
        old.map(|old| old.binding)
    };
    let secret = match &binding {
        Some(binding) => String::from(broker::sendable(&secret, &binding.auth)?).into(),
        None => secret,
    };
    let put = move |engine: &Engine| {
        engine.vault.put_entry(owner, &service, (&secret, binding.as_ref()), engine.trusts(&owner))
    };
    let why = match blocking(app, put).await? {
        Ok(()) => return Ok(StatusCode::NO_CONTENT.into_response()),
        Err(Full::Master) => {
            format!("A master has at most {} credentials. Delete one.", Vault::MAX_PER_MASTER)
        }
        Err(Full::Vault) => {
            "The worker's vault is full. Its operator can raise max_vault_mib.".into()
        }
        Err(Full::BeyondAllotment) => format!(
            "The worker's vault is over half full, so a master that its operator does not trust keeps at most {} KiB. Delete a credential, or ask the operator to trust this master or raise max_vault_mib.",
            ALLOTMENT / 1024
        ),
        Err(Full::Newcomers) => "The worker's vault has room only for masters that it has already or that its operator trusts. Choose another worker with `agentkeys home set`, or ask the operator to trust this master or raise max_vault_mib.".into(),
    };
    Err(Denial::new(Code::TooLarge, why))
}

/// Delete a credential. Master only.
#[utoipa::path(delete, path = "/v1/credentials/{service}", security(("bearer" = [])), params(("service" = String, Path)),
    responses(
        (status = 204, description = "Done"),
        (status = "default", description = "Refused", body = Refusal),
    ))]
pub async fn delete(
    State(app): State<Arc<App>>,
    claims: Claims,
    Service(service): Service,
) -> Answer {
    let owner = paced(&app, claims.master()?)?;
    app.engine()?.admit(&claims.caller)?;
    if !blocking(app, move |engine| engine.vault.delete(owner, &service)).await? {
        return Err(Denial::new(Code::NotFound, "No credential is stored under that name."));
    }
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// Collect the credentials that a master left behind. It works only after a move, which is public.
#[utoipa::path(get, path = "/v1/handover", security(("bearer" = [])),
    responses(
        (status = 200, description = "Done", body = BTreeMap<String, Deposit>),
        (status = "default", description = "Refused", body = Refusal),
    ))]
pub async fn handover(State(app): State<Arc<App>>, claims: Claims) -> Answer {
    let owner = paced(&app, claims.master()?)?;
    if app.engine()?.admit_master(owner)?.is_ok() {
        return Err(Denial::new(
            Code::OutOfScope,
            "This is still the master's home. Secrets are read through a session.",
        ));
    }
    let collect = move |engine: &Engine| {
        let mut secrets = BTreeMap::new();
        for service in engine.vault.services(owner)? {
            let entry = engine.vault.entry(owner, &service)?;
            secrets.extend(entry.map(|(secret, binding)| (service, Deposit::new(secret, binding))));
        }
        Ok(secrets)
    };
    Ok(json(&blocking(app, collect).await?, None))
}
