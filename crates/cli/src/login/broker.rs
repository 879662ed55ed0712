//! Calls that the worker carries to a service's upstream, with a token that is kept fresh.
//!
//! This uses hyper, because reqwest would rewrite a path and add headers of its own.

use super::Login;
use crate::parse;
use agentkeys_client::Error;
use agentkeys_client::api::{Code, Refusal};
use anyhow::{Context as _, Result, ensure};
use axum::body::{Body, Bytes};
use futures::TryStreamExt;
use hyper::header::{AUTHORIZATION, CONNECTION, HeaderMap, HeaderValue};
use hyper::{Request, Response, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use rustls::{ClientConfig, RootCertStore, crypto::CryptoProvider};
use std::{sync::Arc, time::Duration};
use tokio::sync::Mutex;

/// It is on the answer to each call that the worker recorded, and on none of its refusals.
pub const AUDIT_ID_HEADER: &str = "agentkeys-audit-id";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Shorter than a worker keeps an idle connection, so that none is used as it closes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);
/// The wait before a renewal that failed is tried again. A call tries at once.
const RENEW_AGAIN: Duration = Duration::from_secs(60);
const MAX_REFUSAL_BYTES: usize = 64 << 10;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
/// Headers that are about one connection, and not about the message.
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "expect",
    "host",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// A service's name as one segment of a path.
pub fn segment(service: &str) -> String {
    utf8_percent_encode(service, ESCAPED).to_string()
}

/// A service, and what follows its base URL in a call.
pub struct Target(String);

impl Target {
    /// A proxy in front of the worker may resolve `..`, which would take the token to another route.
    pub fn new(service: &str, path_and_query: &str) -> Result<Self> {
        ensure!(!matches!(service, "" | "." | ".."), "{service:?} cannot be a service's name");
        let path = path_and_query.split('?').next().unwrap_or_default();
        ensure!(path.is_empty() || path.starts_with('/'), "the path must start with /");
        let decoded = percent_decode_str(path).decode_utf8_lossy();
        ensure!(
            !decoded.split(['/', '\\']).any(|part| part == ".."),
            "the path must not have a .. in it"
        );
        let route = format!("/v1/use/{}{path_and_query}", segment(service));
        ensure!(
            route.parse::<Uri>().is_ok() && !route.contains('#'),
            "the path is too long, or has a character that must be percent-encoded"
        );
        Ok(Self(route))
    }
}

/// The first `limit` bytes of a body, and whether they are all of it.
pub async fn read_up_to(body: Body, limit: usize) -> Result<(Vec<u8>, bool)> {
    let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) = chunks.try_next().await? {
        let room = limit - bytes.len();
        bytes.extend_from_slice(&chunk[..chunk.len().min(room)]);
        if chunk.len() > room {
            return Ok((bytes, false));
        }
    }
    Ok((bytes, true))
}

fn end_to_end(headers: &mut HeaderMap) {
    let listed = headers.get_all(CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let listed: Vec<_> =
        listed.flat_map(|names| names.split(',')).map(|name| name.trim().to_owned()).collect();
    for name in listed.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

/// Whether the worker sent nothing on, and might with another token or at another address.
fn is_outdated(sent: &Result<Response<Body>, legacy::Error>) -> bool {
    match sent {
        Err(error) => error.is_connect(),
        Ok(answer) if answer.headers().contains_key(AUDIT_ID_HEADER) => false,
        Ok(answer) => {
            let code = answer.extensions().get::<Refusal>().map(|refusal| refusal.code);
            matches!(answer.status().as_u16(), 401 | 421)
                || matches!(code, Some(Code::SessionRevoked | Code::SessionExpired))
        }
    }
}

/// A worker, and a token for it.
struct Access {
    http: Client<HttpsConnector<HttpConnector>, Body>,
    worker_url: String,
    bearer: HeaderValue,
    expires_at: u64,
}

impl Access {
    async fn obtain(login: &Login<'_>) -> Result<Self> {
        // Renewing proves that the worker is still the home, and that the session is still live.
        let renew = |url, worker: super::WorkerClient, token: super::Token| async move {
            Ok((url, worker.renew(&token.token).await?))
        };
        let (worker_url, token): (String, _) = login.call_at(renew).await?;
        let mut bearer = HeaderValue::try_from(format!("Bearer {}", *token.token))
            .context("the worker's token cannot go in a header")?;
        bearer.set_sensitive(true);

        let mut roots = RootCertStore::empty();
        if !worker_url.starts_with("http://") {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        // The login's own client has installed one.
        let provider = CryptoProvider::get_default().context("TLS is not set up")?;
        let tls = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
        let http = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build(connector.enable_http1().wrap_connector(tcp));
        Ok(Self { http, worker_url, bearer, expires_at: token.expires_at })
    }

    async fn send(
        &self,
        Target(route): &Target,
        request: &Request<Bytes>,
    ) -> Result<Result<Response<Body>, legacy::Error>> {
        let mut request = request.clone().map(Body::from);
        *request.uri_mut() = format!("{}{route}", self.worker_url.trim_end_matches('/')).parse()?;
        *request.version_mut() = hyper::Version::HTTP_11;
        end_to_end(request.headers_mut());
        request.headers_mut().insert(AUTHORIZATION, self.bearer.clone());
        let (mut head, mut body) = match self.http.request(request).await {
            Ok(answer) => answer.map(Body::new).into_parts(),
            Err(error) => return Ok(Err(error)),
        };
        end_to_end(&mut head.headers);
        if !head.status.is_success() && !head.headers.contains_key(AUDIT_ID_HEADER) {
            let (text, is_whole) = read_up_to(body, MAX_REFUSAL_BYTES).await?;
            ensure!(is_whole, "the answer ({}) is not a worker's", head.status);
            if let Ok(refusal) = serde_json::from_slice::<Refusal>(&text) {
                head.extensions.insert(refusal);
            }
            body = text.into();
        }
        Ok(Ok(Response::from_parts(head, body)))
    }
}

/// Sends any number of an agent's calls at once.
pub struct Broker<'a> {
    login: &'a Login<'a>,
    access: Mutex<Option<Arc<Access>>>,
}

impl<'a> Broker<'a> {
    pub fn new(login: &'a Login<'a>) -> Self {
        Self { login, access: Mutex::default() }
    }

    /// A live token other than `stale`. Calls that find the same one stale share one login.
    async fn access(&self, stale: Option<&Arc<Access>>) -> Result<Arc<Access>> {
        let mut held = self.access.lock().await;
        let is_good = |access: &&Arc<Access>| {
            parse::now() < access.expires_at && stale.is_none_or(|old| !Arc::ptr_eq(old, access))
        };
        if let Some(access) = held.as_ref().filter(is_good) {
            return Ok(access.clone());
        }
        Ok(held.insert(Arc::new(Access::obtain(self.login).await?)).clone())
    }

    /// Renews the token halfway through each of its lives, so that a lockout never finds none.
    pub async fn keep_fresh(&self) -> std::convert::Infallible {
        let mut last = None;
        loop {
            let wait = match self.access(last.as_ref()).await {
                Ok(access) => {
                    let left = last.insert(access).expires_at.saturating_sub(parse::now());
                    Duration::from_millis((left / super::RENEW_AT).max(500))
                }
                Err(_) => RENEW_AGAIN,
            };
            tokio::time::sleep(wait).await;
        }
    }

    /// The answer, as it streams in. The worker's own refusal has a [`Refusal`] in its extensions.
    ///
    /// A call is sent again only if it cannot have reached the upstream.
    pub async fn send(&self, target: &Target, request: &Request<Bytes>) -> Result<Response<Body>> {
        let mut access = self.access(None).await?;
        let mut sent = access.send(target, request).await?;
        if is_outdated(&sent)
            && let Ok(fresh) = self.access(Some(&access)).await
        {
            access = fresh;
            sent = access.send(target, request).await?;
        }
        sent.map_err(|error| {
            let cause = format!("{:#}", anyhow::Error::new(error));
            Error::WorkerUnreachable { url: access.worker_url.clone(), cause }.into()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_keeps_its_path_and_stays_under_its_service() {
        for rest in ["", "/", "?a=..", "/a%2Fb//c.d?q='x'&up=/../"] {
            assert_eq!(Target::new("a/b", rest).unwrap().0, format!("/v1/use/a%2Fb{rest}"));
        }
        for rest in ["x", "/..", "/a/%2e%2E/b", "/..%2fb", "/a\\..\\b", "/a b", "/a#b"] {
            assert!(Target::new("a", rest).is_err(), "{rest}");
        }
        assert!(Target::new("..", "/credentials").is_err());
    }

    #[tokio::test]
    async fn a_body_may_have_the_most_bytes_and_no_more() {
        assert_eq!(read_up_to("abc".into(), 3).await.unwrap(), (b"abc".to_vec(), true));
        assert_eq!(read_up_to("abcd".into(), 3).await.unwrap(), (b"abc".to_vec(), false));
    }
}
