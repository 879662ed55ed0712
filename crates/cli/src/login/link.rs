//! The connections over which calls go to a worker.

use agentkeys_client::http::{Connector, IDLE_TIMEOUT, Proxies};
use axum::body::Body;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use std::net::SocketAddr;

pub type Link = Client<Connector, Body>;

/// To the first of these addresses that connects, or with none to wherever a name leads.
pub fn to(addresses: Vec<SocketAddr>) -> Link {
    let mut connector = Connector::new(Proxies::from_env());
    if !addresses.is_empty() {
        connector = connector.routed(move |connector, origin| {
            let addresses = addresses.clone();
            async move { connector.at(&origin, addresses).await }
        });
    }
    Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .build(connector)
}
