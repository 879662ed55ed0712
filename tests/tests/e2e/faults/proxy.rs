//! A TCP relay between the worker and its node that a test can cut or stall.

use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, RwLock};

#[derive(Default)]
pub struct Proxy {
    /// Closes every open connection.
    pub cut: Notify,
    /// While this is held for writing, what the worker sends is held back, to arrive late.
    pub upstream: RwLock<()>,
}

impl Proxy {
    /// Starts relaying to a node, and returns the URL to use in its place.
    pub async fn start(node_url: &str) -> (Arc<Self>, String) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (proxy, url) =
            (Arc::<Self>::default(), format!("ws://{}", listener.local_addr().unwrap()));
        let (shared, target) = (proxy.clone(), node_url.trim_start_matches("ws://").to_owned());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(shared.clone().relay(client, target.clone()));
            }
        });
        (proxy, url)
    }

    async fn relay(self: Arc<Self>, mut client: TcpStream, target: String) -> std::io::Result<()> {
        let mut node = TcpStream::connect(target).await?;
        client.set_nodelay(true).and(node.set_nodelay(true))?;
        let ((mut from_client, mut to_client), (mut from_node, mut to_node)) =
            (client.split(), node.split());
        let up = async {
            let mut buffer = vec![0; 1 << 16];
            while let length @ 1.. = from_client.read(&mut buffer).await? {
                drop(self.upstream.read().await);
                to_node.write_all(&buffer[..length]).await?;
            }
            Ok(())
        };
        tokio::select! {
            ended = up => ended,
            ended = tokio::io::copy(&mut from_node, &mut to_client) => ended.map(drop),
            () = self.cut.notified() => Ok(()),
        }
    }
}
