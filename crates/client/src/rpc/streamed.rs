//! What cannot be asked for in parts: one storage value, such as a block's events, or one body.
//!
//! A node's newer interface streams these, and its limit on answers does not cover streams. An
//! archive node streams the state of any block, and every node its last 16 finalized blocks.

use super::{Socket, params};
use serde_json::{Value, json};
use std::time::Duration;
use subxt::rpcs::client::RpcSubscription;

/// As long as any other request may take.
const TIMEOUT: Duration = Duration::from_secs(60);

async fn in_time(work: impl Future<Output = Option<Value>>) -> Option<Value> {
    tokio::time::timeout(TIMEOUT, work).await.ok()?
}

impl Socket {
    /// A storage value in hex, if the node will stream it.
    pub(super) async fn value(&self, key: &Value, block: &Value) -> Option<Value> {
        let query = [block.clone(), json!([{ "key": key, "type": "value" }]), Value::Null];
        let archived = async {
            let mut events =
                self.open("archive_v1_storage", &query, "archive_v1_stopStorage").await?;
            events.next().await?.ok()?.get_mut("value").map(Value::take)
        };
        match in_time(archived).await {
            Some(value) => Some(value),
            None => self.of_recent("chainHead_v1_storage", &query, "/items/0/value").await,
        }
    }

    /// A recent block's extrinsics in hex, if the node will stream them.
    pub(super) async fn body(&self, block: &Value) -> Option<Value> {
        self.of_recent("chainHead_v1_body", std::slice::from_ref(block), "/value").await
    }

    async fn open(
        &self,
        method: &str,
        request: &[Value],
        close: &str,
    ) -> Option<RpcSubscription<Value>> {
        self.plain.subscribe(method, params(request).ok()?, close).await.ok()
    }

    /// Runs one `chainHead` operation, and takes what is at `pointer` in its first event.
    async fn of_recent(&self, method: &str, request: &[Value], pointer: &str) -> Option<Value> {
        let _turn = self.following.lock().await;
        in_time(async {
            let mut events =
                self.open("chainHead_v1_follow", &[false.into()], "chainHead_v1_unfollow").await?;
            // The node holds the blocks from its first event on.
            events.next().await?.ok()?;
            let request = [&[events.subscription_id()?.into()], request].concat();
            let started = self.ask(method, &request).await.ok()?;
            let operation = started.get("operationId")?;
            loop {
                let mut event = events.next().await?.ok().filter(|it| it["event"] != "stop")?;
                if event["operationId"] == *operation {
                    return event.pointer_mut(pointer).map(Value::take);
                }
            }
        })
        .await
    }
}
