//! Credentials, checks, health and metrics.

use super::extract::{Body, Service};
use super::{App, reply::json};
use crate::auth::{Caller, Claims};
use crate::denial::{Denial, Gauge, describe};
use crate::{Error, MAX_SECRET_BYTES, engine::Engine, store::Vault};
use agentkeys_client::api::*;
use agentkeys_limits::Meter;
use agentkeys_screen::MAX_TEXT_BYTES;
use axum::extract::{RawQuery, State};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use std::{collections::BTreeMap, sync::Arc};

/// Longer than any chain is likely to allow in a scope.
const MAX_NAME_BYTES: usize = 256;

type Answer = Result<Response, Denial>;

/// Runs work that may wait for the disk, away from the threads that serve reads.
async fn blocking<T: Send + 'static>(
    app: Arc<App>,
    work: impl FnOnce(&Engine) -> Result<T, Error> + Send + 'static,
) -> Result<T, Denial> {
    let failed = |error: &dyn std::fmt::Display| {
        tracing::error!(%error, "the database failed a request");
        Denial::new(
            Code::AuditUnavailable,
            "The worker cannot use its database, and changed nothing. Tell its operator.",
        )
    };
    let done =
        tokio::task::spawn_blocking(move || work(app.engine()?).map_err(|error| failed(&error)))
            .await;
    done.map_err(|error| failed(&error))?
}

fn counted(
    engine: &Engine,
    action: Meter,
    decision: Result<(impl serde::Serialize, Gauge), Denial>,
) -> Answer {
    let outcome = decision.as_ref().map_or_else(|denial| describe(denial.code()).1, |_| "allowed");
    engine
        .metrics
        .decisions
        .get_or_create(&[("action", action.as_str()), ("outcome", outcome)])
        .inc();
    decision.map(|(body, gauge)| json(&body, Some(gauge)))
}

/// List the services in an agent's scope, or the credentials that a master has stored.
#[utoipa::path(get, path = "/v1/credentials", security(("bearer" = [])),
    responses((status = 200, body = Services), (status = "default", body = Refusal)))]
pub async fn list(State(app): State<Arc<App>>, claims: Claims) -> Answer {
    let services = match claims.caller {
        Caller::Agent(grant) => app.engine()?.scope(&grant)?,
        Caller::Master(owner) => {
            app.engine()?.admit_master(owner)??;
            blocking(app, move |engine| engine.vault.services(owner)).await?
        }
    };
    Ok(json(&Services { services }, None))
}

/// Read a credential. It takes a token from the session's bucket, and is audited on chain.
#[utoipa::path(get, path = "/v1/credentials/{service}", security(("bearer" = [])),
    params(
        ("service" = String, Path),
        ("sync_audit" = Option<bool>, Query, description = "Withhold the secret until its record is final on chain"),
    ),
    responses((status = 200, body = Credential), (status = "default", body = Refusal)))]
pub async fn read(
    State(app): State<Arc<App>>,
    method: Method,
    claims: Claims,
    Service(service): Service,
    RawQuery(query): RawQuery,
) -> Answer {
    // The router sends HEAD here too. It would spend a token and audit a read that nobody got.
    if method != Method::GET {
        return Err(Denial::new(Code::MethodNotAllowed, "A credential is read with GET."));
    }
    let sync_audit = match query.as_deref() {
        None | Some("" | "sync_audit=false") => false,
        Some("sync_audit=true") => true,
        // A misspelt option must not quietly release the secret early.
        Some(_) => {
            return Err(Denial::new(
                Code::BadRequest,
                "The only option is sync_audit=true or false.",
            ));
        }
    };
    let engine = app.engine()?;
    counted(engine, Meter::Read, engine.read(claims.agent()?, &service, sync_audit).await)
}

/// Store or replace a credential. Master only.
#[utoipa::path(put, path = "/v1/credentials/{service}", security(("bearer" = [])), params(("service" = String, Path)),
    request_body = Secret, responses((status = 204), (status = "default", body = Refusal)))]
pub async fn store(
    State(app): State<Arc<App>>,
    claims: Claims,
    Service(service): Service,
    Body(Secret { secret }): Body<Secret>,
) -> Answer {
    let owner = claims.master()?;
    app.engine()?.admit_master(owner)??;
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
    if !blocking(app, move |engine| engine.vault.put(owner, &service, &secret)).await? {
        return Err(Denial::new(
            Code::TooLarge,
            format!("A master has at most {} credentials. Delete one.", Vault::MAX_PER_MASTER),
        ));
    }
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// Delete a credential. Master only.
#[utoipa::path(delete, path = "/v1/credentials/{service}", security(("bearer" = [])), params(("service" = String, Path)),
    responses((status = 204), (status = "default", body = Refusal)))]
pub async fn delete(
    State(app): State<Arc<App>>,
    claims: Claims,
    Service(service): Service,
) -> Answer {
    let owner = claims.master()?;
    app.engine()?.admit(&claims.caller)?;
    if !blocking(app, move |engine| engine.vault.delete(owner, &service)).await? {
        return Err(Denial::new(Code::NotFound, "No credential is stored under that name."));
    }
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// Collect the credentials that a master left behind. It works only after a move, which is public.
#[utoipa::path(get, path = "/v1/handover", security(("bearer" = [])),
    responses((status = 200, body = BTreeMap<String, Secret>), (status = "default", body = Refusal)))]
pub async fn handover(State(app): State<Arc<App>>, claims: Claims) -> Answer {
    let owner = claims.master()?;
    if app.engine()?.admit_master(owner)?.is_ok() {
        return Err(Denial::new(
            Code::OutOfScope,
            "This is still the master's home. Secrets are read through a session.",
        ));
    }
    let collect = move |engine: &Engine| {
        let mut secrets = BTreeMap::new();
        for service in engine.vault.services(owner)? {
            secrets.extend(
                engine.vault.get(owner, &service)?.map(|secret| (service, Secret { secret })),
            );
        }
        Ok(secrets)
    };
    Ok(json(&blocking(app, collect).await?, None))
}

/// Ask to be admitted for one action, and have its text and cost screened.
#[utoipa::path(post, path = "/v1/check", security(("bearer" = [])), request_body = Check,
    responses((status = 200, body = Admission), (status = "default", body = Refusal)))]
pub async fn check(
    State(app): State<Arc<App>>,
    claims: Claims,
    Body(check): Body<Check>,
) -> Answer {
    if check.text.as_ref().is_some_and(|text| text.len() > MAX_TEXT_BYTES) {
        return Err(Denial::new(
            Code::TooLarge,
            format!("The text has at most {MAX_TEXT_BYTES} bytes."),
        ));
    }
    let engine = app.engine()?;
    counted(engine, check.action, engine.check(claims.agent()?, check).await)
}

/// Whether the worker is serving. If it is not, the refusal says why.
#[utoipa::path(get, path = "/healthz", responses((status = 200, body = Health), (status = "default", body = Refusal)))]
pub async fn health(State(app): State<Arc<App>>) -> Answer {
    let engine = app.engine()?;
    engine.health()?;
    Ok(json(
        &Health {
            worker: engine.identity.worker,
            block: engine.applied().0,
            outbox: engine.outbox.depth(),
        },
        None,
    ))
}

/// Metrics for Prometheus.
#[utoipa::path(get, path = "/metrics",
    responses((status = 200, body = String, content_type = "application/openmetrics-text"), (status = "default", body = Refusal)))]
pub async fn metrics(State(app): State<Arc<App>>) -> Answer {
    let kind =
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")];
    Ok((kind, blocking(app, |engine| Ok(engine.scrape())).await?).into_response())
}
