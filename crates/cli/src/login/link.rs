//! The connections over which calls go to a worker.

use agentkeys_client::http::{CONNECT_TIMEOUT, Connector, Proxies, Stream};
use axum::body::Body;
use futures::future::BoxFuture;
use hyper::Uri;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use std::task::{Context, Poll};
use std::{net::SocketAddr, time::Duration};
use tower::{BoxError, Service};

/// Shorter than a worker keeps an idle connection, so that none is used as it closes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

pub type Link = Client<Dialer, Body>;

#[derive(Clone)]
pub struct Dialer {
    connector: Connector,
    addresses: Vec<SocketAddr>,
}

impl Service<Uri> for Dialer {
    type Response = Stream;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Stream, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, origin: Uri) -> Self::Future {
        if self.addresses.is_empty() {
            return self.connector.call(origin);
        }
        let Self { connector, addresses } = self.clone();
        Box::pin(async move {
            tokio::time::timeout(CONNECT_TIMEOUT, connector.at(&origin, addresses)).await?
        })
    }
}

/// To the first of these addresses that connects, or with none to wherever a name leads.
pub fn to(addresses: Vec<SocketAddr>) -> Link {
    Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .build(Dialer { connector: Connector::new(Proxies::from_env()), addresses })
}
