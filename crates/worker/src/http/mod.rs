//! The HTTP interface.

pub(crate) mod extract;
mod login;
mod reply;
mod routes;
mod server;

pub use server::{acceptor, serve};

use crate::settings::millis;
use crate::{Settings, auth::Auth, denial::Denial, engine::Engine, store::Store};
use agentkeys_client::api::Code;
use agentkeys_gate::LoginLimiter;
use axum::Router;
use axum::routing::{get, post};
use std::sync::{Arc, OnceLock};
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};

/// What every route shares.
pub struct App {
    /// Set once the worker has found the chain. Until then every route says that it is starting.
    pub engine: OnceLock<Engine>,
    pub logins: LoginLimiter,
    auth: Auth,
    trusted_proxies: Vec<ipnet::IpNet>,
}

impl App {
    pub fn new(store: &Store, settings: &Settings) -> Self {
        Self {
            engine: OnceLock::new(),
            logins: LoginLimiter::new(millis(settings.lockout_secs)),
            auth: Auth::new(&store.key_for("tokens"), millis(settings.token_secs)),
            trusted_proxies: settings.trusted_proxies.clone(),
        }
    }

    fn engine(&self) -> Result<&Engine, Denial> {
        self.engine.get().ok_or_else(Engine::starting)
    }
}

#[derive(OpenApi)]
#[openapi(
    info(title = "AgentKeys worker"),
    paths(
        login::challenge,
        login::login,
        login::renew,
        routes::list,
        routes::read,
        routes::store,
        routes::delete,
        routes::handover,
        routes::check,
        routes::health,
        routes::metrics,
    )
)]
struct Api;

/// The worker's OpenAPI document, as JSON.
pub fn openapi() -> String {
    let mut document = Api::openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("bearer", bearer);
    document.to_pretty_json().expect("the document has only string keys")
}

pub fn router(app: Arc<App>) -> Router {
    Router::new()
        .route("/v1/auth/challenge", post(login::challenge))
        .route("/v1/auth/login", post(login::login))
        .route("/v1/auth/renew", post(login::renew))
        .route("/v1/credentials", get(routes::list))
        .route(
            "/v1/credentials/{service}",
            get(routes::read).put(routes::store).delete(routes::delete),
        )
        .route("/v1/handover", get(routes::handover))
        .route("/v1/check", post(routes::check))
        .route("/healthz", get(routes::health))
        .route("/metrics", get(routes::metrics))
        .route("/openapi.json", get(async || ([("content-type", "application/json")], openapi())))
        .fallback(async || {
            Denial::new(Code::NotFound, "There is no such route. See /openapi.json.")
        })
        .method_not_allowed_fallback(async || {
            Denial::new(
                Code::MethodNotAllowed,
                "The route does not take that method. See /openapi.json.",
            )
        })
        .with_state(app)
}
