//! Takes in an agent's request whole, since its cost is reserved before anything is sent.

use super::agent::RECEIPT;
use super::model::{self, ModelCall};
use super::room::Lease;
use super::target::{Target, last_segment};
use super::{Broker, Times, bad_request, headers};
use crate::engine::{Asks, Engine};
use crate::{auth::Grant, denial::Denial, store::Bound};
use agentkeys_client::api::{Code, MAX_USE_BYTES};
use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, Method, Request, Uri, header, request::Parts};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use std::time::Duration;
use tokio::{task::spawn_blocking, time::timeout};

/// What a call counts as for its buffers, beside its body.
const CALL_BYTES: usize = 64 * 1024;
/// A longer body is read only for a live session, and parsed away from the threads that serve.
const SMALL_BYTES: usize = 64 * 1024;

/// A body that keeps its room until the last of it has been sent.
struct Leased {
    bytes: Bytes,
    _lease: Lease,
}

impl AsRef<[u8]> for Leased {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A request that is fit to be sent, once the engine admits it.
pub struct Call {
    pub target: Target,
    pub asks: Asks,
    pub model: Option<ModelCall>,
    /// Whether its answer's usage is charged. Fetching an old answer repeats that answer's.
    pub may_cost: bool,
    /// Whether the worker asked for a stream's usage, and the agent did not.
    pub hides_usage: bool,
    method: Method,
    headers: HeaderMap,
    body: Bytes,
    _lease: Lease,
}

impl Call {
    /// How long the upstream is read after the agent has hung up.
    pub fn linger(&self, times: &Times) -> Duration {
        match () {
            () if !self.may_cost => Duration::ZERO,
            // Images and audio go to a model as forms, which have no reservation to fall back on.
            () if headers::is_of_type(&self.headers, "multipart/") => times.first_byte,
            () => times.linger,
        }
    }

    /// The request that the upstream gets. The body goes with it.
    pub fn outward(&mut self, bound: &Bound) -> Result<Request<Full<Bytes>>, Denial> {
        let (sent, body) = (std::mem::take(&mut self.headers), std::mem::take(&mut self.body));
        let token = sent.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let token = token.and_then(|value| value.split_whitespace().last()).unwrap_or_default();
        let mut headers = headers::outward(&sent, bound, token)?;
        if self.may_cost || sent.contains_key(header::CONTENT_LENGTH) {
            headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        let mut request = Request::new(Full::new(body));
        *request.uri_mut() = self.target.at(&bound.binding, &bound.secret, token)?;
        (*request.method_mut(), *request.headers_mut()) = (self.method.clone(), headers);
        Ok(request)
    }
}

/// The query is the upstream's and goes on whole, even where it asks as a read would.
fn asks(uri: &Uri, headers: &HeaderMap) -> Result<Asks, Denial> {
    let receipt = match headers.get(RECEIPT).map(|value| value.as_bytes().to_ascii_lowercase()) {
        None => uri.query().is_some_and(|query| query.split('&').any(|it| it == "receipt=true")),
        Some(value) if value == b"true" => true,
        Some(value) if value == b"false" => false,
        Some(_) => return Err(bad_request("The header agentkeys-receipt is true or false.")),
    };
    Ok(Asks { receipt, ..Asks::default() })
}

fn too_large() -> Denial {
    Denial::new(Code::TooLarge, format!("A call's body has at most {} MiB.", MAX_USE_BYTES >> 20))
}

/// Room is taken as the bytes come, so that a promise of many takes none.
async fn collect(mut body: Body, lease: &mut Lease) -> Result<Bytes, Denial> {
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| bad_request("The body broke off before its end."))?;
        let Ok(chunk) = frame.into_data() else { continue };
        if bytes.len() + chunk.len() > MAX_USE_BYTES {
            return Err(too_large());
        }
        lease.grow(chunk.len())?;
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.into())
}

impl Broker {
    /// Reads and checks a request. It moves no meter.
    pub async fn receive(
        &self,
        engine: &Engine,
        grant: &Grant,
        (Parts { method, uri, headers, .. }, body): (Parts, Body),
    ) -> Result<Call, Denial> {
        if ["TRACE", "TRACK", "CONNECT"].iter().any(|one| method.as_str().eq_ignore_ascii_case(one))
        {
            let message =
                "TRACE and TRACK would echo the secret, and CONNECT would leave its upstream.";
            return Err(Denial::new(Code::MethodNotAllowed, message));
        }
        let (target, asks, size) = (Target::parse(&uri)?, asks(&uri, &headers)?, body.size_hint());
        if size.lower() > MAX_USE_BYTES as u64 {
            return Err(too_large());
        }
        if size.upper().is_none_or(|most| most > SMALL_BYTES as u64) {
            engine.scope(grant)?;
        }
        let _lease = self.room.lease(grant.owner, CALL_BYTES)?;
        let mut lease = self.room.lease(grant.owner, 0)?;
        let bytes = timeout(self.times.body, collect(body, &mut lease)).await.map_err(|_| {
            let secs = self.times.body.as_secs();
            Denial::new(Code::TooSlow, format!("The body did not arrive within {secs} seconds."))
        })??;

        let may_cost = method == Method::POST || !bytes.is_empty();
        let mut model = None;
        if may_cost {
            // A secret can be bound to one endpoint, which the agent's path then does not name.
            let endpoint = last_segment(&target.path).or_else(|| {
                let bound = engine.vault.bound(grant.owner, &target.service).ok()??;
                last_segment(&bound.binding.upstream)
            });
            let place = (target.path.as_str(), endpoint.as_deref().unwrap_or_default());
            model = self.read_model(place, &headers, &bytes).await?;
        }
        let asking_usage = model.as_mut().and_then(|model| model.asking_usage.take());
        let hides_usage = asking_usage.is_some();
        let body =
            Bytes::from_owner(Leased { bytes: asking_usage.unwrap_or(bytes), _lease: lease });
        Ok(Call { target, asks, model, may_cost, hides_usage, method, headers, body, _lease })
    }

    async fn read_model(
        &self,
        (path, endpoint): (&str, &str),
        headers: &HeaderMap,
        body: &Bytes,
    ) -> Result<Option<ModelCall>, Denial> {
        if body.len() <= SMALL_BYTES {
            return model::read((path, endpoint), headers, body);
        }
        let turn = self.parsing.clone().acquire_owned().await;
        let (path, endpoint) = (path.to_owned(), endpoint.to_owned());
        let (headers, body) = (headers.clone(), body.clone());
        let reading = spawn_blocking(move || {
            let _turn = turn;
            model::read((&path, &endpoint), &headers, &body)
        });
        reading.await.unwrap_or_else(|_| Err(bad_request("The body cannot be read.")))
    }
}
