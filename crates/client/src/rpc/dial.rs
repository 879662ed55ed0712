//! Opening the WebSocket to a node.

use crate::http::{Connector, Proxies, origin};
use hyper_util::rt::TokioIo;
use subxt::ext::jsonrpsee::core::client::Error;
use subxt::ext::jsonrpsee::ws_client::{WsClient, WsClientBuilder};
use tower::Service;

/// A longer message ends the connection, so this is far above what a node sends.
const MAX_MESSAGE_BYTES: u32 = 256 << 20;
const MAX_UNREAD_NOTIFICATIONS: usize = 4_096;

pub(super) async fn open(url: &str) -> Result<WsClient, Error> {
    let builder = WsClientBuilder::new()
        .max_response_size(MAX_MESSAGE_BYTES)
        .max_buffer_capacity_per_subscription(MAX_UNREAD_NOTIFICATIONS);
    let proxies = Proxies::from_env();
    // The connector reports a malformed proxy.
    let Some(origin) = origin(url).filter(|origin| !matches!(proxies.to(origin), Ok(None))) else {
        return builder.build(url).await;
    };
    let stream = Connector::new(proxies).call(origin).await.map_err(Error::Transport)?;
    builder.build_with_stream(url, TokioIo::new(stream)).await
}
