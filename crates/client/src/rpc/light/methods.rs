//! A node's RPC methods, answered from proofs, so that the rest of the crate cannot tell.

use super::Light;
use super::peers::{item, parse};
use futures::StreamExt;
use serde_json::{Value, json, value::to_raw_value};
use std::sync::Arc;
use subxt::config::substrate::DigestItem;
use subxt::rpcs::client::{RawRpcFuture, RawRpcSubscription, RawValue};
use subxt::rpcs::{Error, RpcClientT, UserError};
use subxt::utils::H256;

/// The client is syncing while every peer is this many blocks ahead.
const BEHIND: u64 = 5;

/// Where a method that reads one block has that block's hash.
fn block_parameter(method: &str) -> Option<usize> {
    Some(match method {
        "chain_getBlock" | "chain_getHeader" | "state_getMetadata" | "state_getRuntimeVersion" => 0,
        "state_getStorage" | "state_getKeys" | "state_queryStorageAt" | "state_getReadProof" => 1,
        "state_call" => 2,
        "state_getKeysPaged" => 3,
        _ => return None,
    })
}

impl Light {
    /// smoldot downloads the whole runtime for each block in which it makes a call, and subxt asks
    /// every block for its version. A block that did not replace the runtime has the one that its
    /// state names, so the answer is kept under that name.
    async fn version(&self, params: &[Value], block: H256) -> Result<Value, String> {
        let name = self.peers.value(&item("System", "LastRuntimeUpgrade", &[]), block).await?;
        let logs = self.peers.header(block).await?.digest.logs;
        let Some(name) = name.filter(|_| !logs.contains(&DigestItem::RuntimeEnvironmentUpdated))
        else {
            return self.peers.fetch("state_call", params).await;
        };
        match self.versions.get(&name) {
            Some(version) => Ok(version),
            None => Ok(self.versions.put(name, self.peers.fetch("state_call", params).await?)),
        }
    }

    /// smoldot walks the whole prefix for each page, and cuts the page from an unsorted list.
    async fn page(&self, params: &[Value], block: H256) -> Result<Value, String> {
        let (prefix, count, after): (Option<String>, usize, Option<String>) =
            parse(params[..3].into())?;
        let listing = (block, prefix.unwrap_or_else(|| "0x".into()));
        let keys = match self.listings.get(&listing) {
            Some(keys) => keys,
            None => {
                let keys =
                    self.peers.fetch("state_getKeys", &[json!(listing.1), json!(block)]).await;
                let mut keys: Vec<String> = parse(keys?)?;
                keys.sort_unstable();
                self.listings.put(listing, keys.into())
            }
        };
        let after = after.map(|key| key.to_ascii_lowercase());
        let first = after.map_or(0, |after| keys.partition_point(|key| *key <= after));
        Ok(keys[first..].iter().take(count).map(String::as_str).collect())
    }

    /// A node refuses a peer's third request for the same body, and smoldot makes one of its own.
    async fn body(&self, block: H256) -> Result<Value, String> {
        let bodies = self.bodies.lock().await;
        match bodies.get(&block) {
            Some(body) => Ok(body),
            None => {
                Ok(bodies.put(block, self.peers.fetch("chain_getBlock", &[json!(block)]).await?))
            }
        }
    }

    async fn read(&self, method: &str, at: usize, mut params: Vec<Value>) -> Result<Value, String> {
        params.resize(at + 1, Value::Null);
        // Left to itself, smoldot would take a best block that nothing has confirmed.
        if params[at].is_null() {
            params[at] = json!(self.best().await?.hash);
        }
        let block = parse(params[at].clone())?;
        match method {
            "chain_getHeader" => Ok(json!(self.peers.find_header(block).await?)),
            "chain_getBlock" => self.body(block).await,
            "state_getKeysPaged" => self.page(&params, block).await,
            "state_call" if params[0] == "Core_version" => self.version(&params, block).await,
            _ => self.peers.fetch(method, &params).await,
        }
    }

    async fn health(&self) -> Result<Value, String> {
        let (heights, best) = (self.peers.heights().await?, self.best().await?.number);
        let is_syncing = heights.iter().all(|height| *height > best + BEHIND);
        Ok(json!({ "peers": heights.len(), "isSyncing": is_syncing, "shouldHavePeers": true }))
    }

    /// Nothing for a method that no proof can answer.
    async fn answer(&self, method: &str, params: Vec<Value>) -> Result<Option<Value>, String> {
        Ok(Some(match method {
            "chain_getFinalizedHead" => json!(self.finalized().await?.hash),
            "chain_getBlockHash" => match parse(params.into_iter().next().unwrap_or_default())? {
                Some(number) => json!(self.hash_of(number).await?),
                None => json!(self.best().await?.hash),
            },
            "system_health" => self.health().await?,
            // These are the specification's.
            "system_chain" | "system_chainType" | "system_properties" => {
                self.peers.local(method, &[]).await?
            }
            _ => match block_parameter(method) {
                Some(at) => self.read(method, at, params).await?,
                None => return Ok(None),
            },
        }))
    }
}

pub(crate) struct Methods(pub Arc<Light>);

impl RpcClientT for Methods {
    fn request_raw<'a>(
        &'a self,
        method: &'a str,
        params: Option<Box<RawValue>>,
    ) -> RawRpcFuture<'a, Box<RawValue>> {
        Box::pin(async move {
            let params = serde_json::from_str(params.as_ref().map_or("[]", |it| it.get()));
            let answer = self.0.answer(method, params.map_err(Error::Serialization)?).await;
            let answer = answer.map_err(|failure| Error::Client(failure.into()))?;
            to_raw_value(&answer.ok_or_else(UserError::method_not_found)?)
                .map_err(Error::Serialization)
        })
    }

    fn subscribe_raw<'a>(
        &'a self,
        method: &'a str,
        _: Option<Box<RawValue>>,
        _: &'a str,
    ) -> RawRpcFuture<'a, RawRpcSubscription> {
        Box::pin(async move {
            if method != "chain_subscribeFinalizedHeads" {
                return Err(UserError::method_not_found().into());
            }
            let start = (self.0.progress.clone(), None);
            let heads = futures::stream::unfold(start, async |(mut progress, last)| {
                let now = progress.wait_for(|now| Some(now.finalized) != last).await.ok()?.clone();
                let header = to_raw_value(&now.header).map_err(Error::Serialization);
                Some((header, (progress, Some(now.finalized))))
            });
            Ok(RawRpcSubscription { stream: heads.boxed(), id: None })
        })
    }
}
