//! A connection to a node, and the blocks that it has.

use crate::Key;
use crate::error::{Error, describe, node};
use serde::de::DeserializeOwned;
use std::{sync::Arc, time::Duration};
use subxt::backend::LegacyBackend;
use subxt::client::OnlineClientAtBlock;
use subxt::config::{Config, RpcConfigFor, substrate::DigestItem};
use subxt::rpcs::client::{RpcParams, RpcSubscription};
use subxt::rpcs::{LegacyRpcMethods, RpcClient};
use subxt::{OnlineClient, SubstrateConfig, utils::H256};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The most keys that a node returns at once.
const PAGE_SIZE: u32 = 1_000;

/// A connection to one node. It does not reconnect: after an error, connect again.
#[derive(Clone)]
pub struct Chain {
    client: OnlineClient<SubstrateConfig>,
    rpc: RpcClient,
    pub(crate) methods: LegacyRpcMethods<RpcConfigFor<SubstrateConfig>>,
}

/// One block: its state and its events.
#[derive(Clone)]
pub struct Block {
    pub(crate) at: OnlineClientAtBlock<SubstrateConfig>,
    pub(crate) chain: Chain,
    pub(crate) parent: [u8; 32],
    /// Whether this block replaced the runtime, so that its events are in its parent's types.
    pub(crate) upgraded: bool,
}

/// News of finalized blocks.
pub struct Finalized(RpcSubscription<<SubstrateConfig as Config>::Header>);

impl Finalized {
    /// Waits for the next finalized block's number. The first is the current one, and later ones
    /// may skip. It is safe to cancel.
    pub async fn next(&mut self) -> Result<u64, Error> {
        let header =
            self.0.next().await.ok_or_else(|| Error::Node("the connection closed".into()))?;
        Ok(header.map_err(node)?.number)
    }
}

impl Chain {
    /// Connects to a node's `ws://` or `wss://` address.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        if !reqwest::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "ws" | "wss")) {
            return Err(Error::Invalid(format!("{url:?} is not a ws:// or wss:// URL")));
        }
        crate::worker::install_tls();
        let connect = async {
            let rpc = RpcClient::from_insecure_url(url).await.map_err(|error| describe(&error))?;
            let backend = LegacyBackend::builder().storage_page_size(PAGE_SIZE).build(rpc.clone());
            let client = OnlineClient::from_backend(Arc::new(backend)).await;
            let client = client.map_err(|error| describe(&error))?;
            Ok(Self { client, methods: LegacyRpcMethods::new(rpc.clone()), rpc })
        };
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, connect).await;
        connected
            .unwrap_or_else(|_| Err("no answer in 10 seconds".to_owned()))
            .map_err(|cause| Error::NodeUnreachable { url: url.into(), cause })
    }

    /// The hash that tells this chain from every other.
    pub fn genesis(&self) -> [u8; 32] {
        self.client.genesis_hash().0
    }

    /// Calls any of the node's RPC methods.
    pub async fn request<R: DeserializeOwned>(
        &self,
        method: &str,
        params: &[serde_json::Value],
    ) -> Result<R, Error> {
        let mut list = RpcParams::new();
        params.iter().try_for_each(|param| list.push(param)).map_err(node)?;
        self.rpc.request(method, list).await.map_err(node)
    }

    /// Refuses a development key unless this is a development or local chain.
    pub async fn admit_key(&self, key: &Key) -> Result<(), Error> {
        let kind: serde_json::Value = self.request("system_chainType", &[]).await?;
        if kind != "Development" && kind != "Local" && key.is_development() {
            let why = "everybody knows this development key, so it is refused on a live chain";
            return Err(Error::Invalid(format!("{why}; make one with `agentkeys key new NAME`")));
        }
        Ok(())
    }

    /// Whether the node is still catching up with its peers.
    pub async fn is_syncing(&self) -> Result<bool, Error> {
        Ok(self.methods.system_health().await.map_err(node)?.is_syncing)
    }

    /// Follows finality.
    pub async fn follow(&self) -> Result<Finalized, Error> {
        self.methods.chain_subscribe_finalized_heads().await.map(Finalized).map_err(node)
    }

    /// The latest finalized block.
    pub async fn finalized(&self) -> Result<Block, Error> {
        self.block_by_hash(self.methods.chain_get_finalized_head().await.map_err(node)?.0).await
    }

    /// The latest block, which may never become final.
    pub async fn best(&self) -> Result<Block, Error> {
        self.numbered(None).await
    }

    /// The block with this number on the best chain.
    pub async fn block(&self, number: u64) -> Result<Block, Error> {
        self.numbered(Some(number)).await
    }

    async fn numbered(&self, number: Option<u64>) -> Result<Block, Error> {
        let hash = self.methods.chain_get_block_hash(number.map(Into::into)).await.map_err(node)?;
        self.block_by_hash(hash.ok_or_else(|| Error::Node("there is no such block".into()))?.0)
            .await
    }

    /// The block with this hash. [`Error::Pruned`] if the node has dropped its state.
    pub async fn block_by_hash(&self, hash: [u8; 32]) -> Result<Block, Error> {
        let header = self.methods.chain_get_header(Some(H256(hash))).await.map_err(node)?;
        let header = header.ok_or_else(|| Error::Node("there is no such block".into()))?;
        let at =
            self.client.at_block_hash_and_number(H256(hash), header.number).await.map_err(node)?;
        if at.metadata_ref().pallet_by_name(crate::state::POLICY).is_none() {
            return Err(Error::Node("this chain has no SessionPolicy pallet".into()));
        }
        let upgraded = header.digest.logs.contains(&DigestItem::RuntimeEnvironmentUpdated);
        Ok(Block { at, chain: self.clone(), parent: header.parent_hash.0, upgraded })
    }
}

impl Block {
    /// The block's number.
    pub fn number(&self) -> u64 {
        self.at.block_number()
    }

    /// The block's hash.
    pub fn hash(&self) -> [u8; 32] {
        self.at.block_hash().0
    }

    /// The version of the runtime that builds on this block.
    pub fn spec_version(&self) -> u32 {
        self.at.spec_version()
    }
}
