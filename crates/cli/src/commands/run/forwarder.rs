//! The loopback server behind a command's base URLs. It trades a stand-in key for the session's token.

use super::stand_in::StandIn;
use crate::login::{Broker, Target, Unreceipted, read_up_to, segment};
use crate::output;
use agentkeys_client::Error;
use agentkeys_client::api::{Code, MAX_USE_BYTES, Refusal};
use anyhow::{Context as _, Result};
use axum::body::Body;
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};
use hyper::{Request, Response, StatusCode};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::{convert::Infallible, net::Ipv4Addr, time::Duration};
use tokio::net::{TcpListener, TcpStream};

/// Further connections wait their turn.
const MAX_CONNECTIONS: usize = 1_024;
/// The time for a request's head, and for an idle connection. It is longer than SDKs keep one.
const HEAD_TIMEOUT: Duration = Duration::from_secs(120);
/// An SDK is told not to sit out a longer wait than this.
const MAX_RETRY_SECS: u64 = 60;

/// A refusal with an `error` object as well, which is the only part that some SDKs show.
fn refusing(mut answer: Response<Body>, mut refusal: Value) -> Response<Body> {
    let (code, message) = (&refusal["code"], &refusal["message"]);
    let error = json!({ "type": code, "code": code, "message": message });
    refusal["error"] = error;
    let headers = answer.headers_mut();
    headers.remove(CONTENT_LENGTH);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    let is_long = refusal["retry_after_secs"].as_u64().is_some_and(|secs| secs > MAX_RETRY_SECS);
    if is_long || refusal["code"] == Unreceipted::CODE {
        headers.insert("x-should-retry", HeaderValue::from_static("false"));
    }
    answer.map(|_| refusal.to_string().into())
}

/// Why a call got no answer from the worker, or none that is passed on.
struct Failure(StatusCode, Value);

impl Failure {
    fn new(status: StatusCode, code: Code, message: String) -> Self {
        Self(status, json!(Refusal::new(code, message)))
    }

    fn bad_request(error: anyhow::Error) -> Self {
        Self::new(StatusCode::BAD_REQUEST, Code::BadRequest, format!("{error:#}"))
    }

    /// The login, the connection or the receipt failed.
    fn unanswered(error: anyhow::Error) -> Self {
        if error.is::<Unreceipted>() {
            // The command may swallow this, and whoever asked for receipts must hear of it.
            output::note(crate::explain(&error));
            let body = json!({ "code": Unreceipted::CODE, "message": format!("{error:#}") });
            return Self(StatusCode::BAD_GATEWAY, body);
        }
        let Some(Error::Refused { refusal, .. }) = error.downcast_ref() else {
            let body = json!({ "code": "unavailable", "message": format!("{error:#}") });
            return Self(StatusCode::SERVICE_UNAVAILABLE, body);
        };
        let status = match refusal.code {
            Code::PolicyStale | Code::AuditUnavailable | Code::WrongWorker => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            _ if refusal.retry_after_secs.is_some() => StatusCode::TOO_MANY_REQUESTS,
            _ => StatusCode::FORBIDDEN,
        };
        Self(status, json!(refusal))
    }

    fn answer(self) -> Response<Body> {
        let mut answer = Response::default();
        *answer.status_mut() = self.0;
        refusing(answer, self.1)
    }
}

pub struct Forwarder<'a> {
    broker: Broker<'a>,
    listener: TcpListener,
    /// Each service and its key, by the first segment of its path.
    services: HashMap<String, (String, StandIn)>,
}

impl<'a> Forwarder<'a> {
    pub async fn bind(broker: Broker<'a>) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
        let listener = listener.context("cannot listen on loopback for the command's calls")?;
        Ok(Self { broker, listener, services: HashMap::new() })
    }

    /// Serves `service`, and returns its base URL and its stand-in key.
    pub fn offer(&mut self, service: &str) -> Result<(String, &str)> {
        let url = format!("http://{}/{}", self.listener.local_addr()?, segment(service));
        let entry = self.services.entry(segment(service));
        Ok((url, entry.or_insert_with(|| (service.into(), StandIn::random())).1.as_str()))
    }

    async fn forward(&self, request: Request<Incoming>) -> Result<Response<Body>, Failure> {
        let (mut head, body) = request.into_parts();
        let path = head.uri.path().strip_prefix('/').unwrap_or_default();
        let (first, rest) = path.split_at(path.find('/').unwrap_or(path.len()));
        let admitted = self.services.get(first).and_then(|(service, key)| {
            Some((service, key.take(&mut head.headers, rest, head.uri.query())?))
        });
        let Some((service, rest)) = admitted else {
            let message = "Call a base URL that `agentkeys run` set, with the key that it set for that service in a header or the query.";
            return Err(Failure::new(StatusCode::UNAUTHORIZED, Code::Unauthorized, message.into()));
        };
        let target = Target::new(service, &rest).map_err(Failure::bad_request)?;

        // The body is kept, so that the call can follow a master that has moved.
        let body = read_up_to(Body::new(body), MAX_USE_BYTES).await;
        let (body, true) = body.map_err(Failure::bad_request)? else {
            let message = format!("A call's body has at most {} MiB.", MAX_USE_BYTES >> 20);
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, Code::TooLarge, message));
        };
        let request = Request::from_parts(head, body.into());
        let mut answer = self.broker.send(&target, &request).await.map_err(Failure::unanswered)?;
        Ok(match answer.extensions_mut().remove::<Refusal>() {
            Some(refusal) => refusing(answer, json!(refusal)),
            None => answer,
        })
    }

    async fn converse(&self, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let service = service_fn(|request| {
            self.forward(request)
                .map(|outcome| Ok::<_, Infallible>(outcome.unwrap_or_else(Failure::answer)))
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
        // The command sees a broken connection for itself, and the streams are the command's.
        let _ = builder.serve_connection(TokioIo::new(stream), service).await;
    }

    async fn accept(&self) -> TcpStream {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => return stream,
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    /// Serves until it is dropped.
    pub async fn serve(&self) -> Infallible {
        let mut renewals = std::pin::pin!(self.broker.keep_fresh());
        let mut connections = FuturesUnordered::new();
        loop {
            tokio::select! {
                stream = self.accept(), if connections.len() < MAX_CONNECTIONS => {
                    connections.push(self.converse(stream));
                }
                Some(()) = connections.next() => {}
                never = &mut renewals => return never,
            }
        }
    }
}
