//! A connection to a node, and the blocks that it has.

use crate::error::{Error, describe, node};
use crate::{Key, Notation};
use serde::de::DeserializeOwned;
use std::{sync::Arc, time::Duration};
use subxt::backend::LegacyBackend;
use subxt::client::OnlineClientAtBlock;
use subxt::config::{Config, RpcConfigFor, substrate::DigestItem};
use subxt::error::OnlineClientError;
use subxt::rpcs::client::RpcSubscription;
use subxt::rpcs::{LegacyRpcMethods, RpcClient};
use subxt::{OnlineClient, SubstrateConfig, utils::H256};
use tokio::sync::OnceCell;

type Header = <SubstrateConfig as Config>::Header;

pub(crate) const POLICY: &str = "SessionPolicy";
pub(crate) const TRUST: &str = "TrustGraph";
pub(crate) const CHECKPOINTS: &str = "Checkpoints";
pub(crate) const BOND: &str = "WorkerBond";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The most keys that a node returns at once.
const PAGE_SIZE: u32 = 1_000;

/// A connection to one node, or a light client. A connection does not come back by itself: after an
/// error, connect again.
#[derive(Clone)]
pub struct Chain {
    client: OnlineClient<SubstrateConfig>,
    rpc: RpcClient,
    pub(crate) methods: LegacyRpcMethods<RpcConfigFor<SubstrateConfig>>,
    notation: Arc<OnceCell<Notation>>,
    #[cfg(feature = "light-client")]
    pub(crate) light: Option<Arc<crate::rpc::light::Light>>,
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
pub struct Finalized(RpcSubscription<Header>);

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
        crate::http::install_tls();
        let connect = async {
            let rpc = crate::rpc::connect(url).await.map_err(|error| describe(&error))?;
            Self::over(rpc).await.map_err(|error| describe(&error))
        };
        // The socket has a limit of the same length, and ours must be the one that is reported.
        let connected = tokio::select! {
            biased;
            () = tokio::time::sleep(CONNECT_TIMEOUT) => Err("no answer in 10 seconds".to_owned()),
            connected = connect => connected,
        };
        connected.map_err(|cause| Error::NodeUnreachable { url: url.into(), cause })
    }

    pub(crate) async fn over(rpc: RpcClient) -> Result<Self, OnlineClientError> {
        let backend = LegacyBackend::builder().storage_page_size(PAGE_SIZE).build(rpc.clone());
        Ok(Self {
            client: OnlineClient::from_backend(Arc::new(backend)).await?,
            methods: LegacyRpcMethods::new(rpc.clone()),
            rpc,
            notation: Arc::default(),
            #[cfg(feature = "light-client")]
            light: None,
        })
    }

    /// Whether this is a light client, whose answers are proved, and not a node's word.
    pub fn is_light(&self) -> bool {
        #[cfg(feature = "light-client")]
        if self.light.is_some() {
            return true;
        }
        false
    }

    /// The hash that tells this chain from every other.
    pub fn genesis(&self) -> [u8; 32] {
        self.client.genesis_hash().0
    }

    /// Calls any of the node's RPC methods. A light client has only those that proofs can answer.
    pub async fn request<R: DeserializeOwned>(
        &self,
        method: &str,
        params: &[serde_json::Value],
    ) -> Result<R, Error> {
        self.rpc.request(method, crate::rpc::params(params).map_err(node)?).await.map_err(node)
    }

    /// How this chain writes addresses and amounts. The node is asked once for each connection.
    pub async fn notation(&self) -> Result<&Notation, Error> {
        let fetch = async || {
            let prefix = subxt::dynamic::constant::<u16>("System", "SS58Prefix");
            let head = self.any_block(self.finalized_hash().await?).await?;
            crate::runtime::check_accounts(head.at.metadata_ref())?;
            let prefix = head.at.constants().entry(prefix).ok();
            let properties = match self.request("system_properties", &[]).await {
                Err(Error::Node(why)) if why.contains("Method not found") => {
                    serde_json::Value::Null
                }
                properties => properties?,
            };
            Ok(Notation::new(prefix, &properties))
        };
        self.notation.get_or_try_init(fetch).await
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

    async fn finalized_hash(&self) -> Result<[u8; 32], Error> {
        Ok(self.methods.chain_get_finalized_head().await.map_err(node)?.0)
    }

    /// The latest finalized block.
    pub async fn finalized(&self) -> Result<Block, Error> {
        self.block_by_hash(self.finalized_hash().await?).await
    }

    /// The latest block, which may never become final.
    pub async fn best(&self) -> Result<Block, Error> {
        let hash = self.methods.chain_get_block_hash(None).await.map_err(node)?;
        self.block_by_hash(hash.ok_or_else(no_such_block)?.0).await
    }

    /// The block with this number on the best chain. [`Error::Pruned`] if it is final and the node
    /// lacks it or its state, and [`Error::NoPallet`] if it is from before the pallet.
    pub async fn block(&self, number: u64) -> Result<Block, Error> {
        let hash = self.hash_of(number).await?;
        let header = self.header(hash).await?.ok_or(Error::Pruned)?;
        self.open(hash, header).await?.checked()
    }

    /// The block with this hash. [`Error::Pruned`] if the node has dropped its state.
    pub async fn block_by_hash(&self, hash: [u8; 32]) -> Result<Block, Error> {
        self.any_block(hash).await?.checked()
    }

    /// Whether the pallet has run by this block. It reads one key and runs no runtime, so it is
    /// quick, and works on blocks whose metadata is too old to decode.
    pub async fn has_pallet_by(&self, number: u64) -> Result<bool, Error> {
        // FRAME stores a pallet's version at genesis, or in the first block after it was added.
        let prefix = sp_crypto_hashing::twox_128(POLICY.as_bytes());
        let hash = Some(H256(self.hash_of(number).await?));
        if self.is_light() {
            // It could list one key only by proving them all.
            let key = [prefix, sp_crypto_hashing::twox_128(b":__STORAGE_VERSION__:")].concat();
            return Ok(self.methods.state_get_storage(&key, hash).await.map_err(node)?.is_some());
        }
        let keys = self.methods.state_get_keys_paged(&prefix, 1, None, hash).await;
        Ok(!keys.map_err(node)?.is_empty())
    }

    async fn hash_of(&self, number: u64) -> Result<[u8; 32], Error> {
        let ask =
            async || self.methods.chain_get_block_hash(Some(number.into())).await.map_err(node);
        if let Some(hash) = ask().await? {
            return Ok(hash.0);
        }
        // A warp-synced node answers for a block that it skipped as for one that is yet to come.
        let head = self.header(self.finalized_hash().await?).await?;
        if head.is_none_or(|head| head.number < number) {
            return Err(no_such_block());
        }
        // It may have come since the first question.
        Ok(ask().await?.ok_or(Error::Pruned)?.0)
    }

    async fn header(&self, hash: [u8; 32]) -> Result<Option<Header>, Error> {
        self.methods.chain_get_header(Some(H256(hash))).await.map_err(node)
    }

    /// A block, whether or not its runtime has the pallet.
    async fn any_block(&self, hash: [u8; 32]) -> Result<Block, Error> {
        self.open(hash, self.header(hash).await?.ok_or_else(no_such_block)?).await
    }

    async fn open(&self, hash: [u8; 32], header: Header) -> Result<Block, Error> {
        let at =
            self.client.at_block_hash_and_number(H256(hash), header.number).await.map_err(node)?;
        let upgraded = header.digest.logs.contains(&DigestItem::RuntimeEnvironmentUpdated);
        Ok(Block { at, chain: self.clone(), parent: header.parent_hash.0, upgraded })
    }
}

fn no_such_block() -> Error {
    Error::Node("there is no such block".into())
}

impl Block {
    fn checked(self) -> Result<Self, Error> {
        crate::runtime::check_accounts(self.at.metadata_ref())?;
        if self.at.metadata_ref().pallet_by_name(POLICY).is_none() {
            return Err(Error::NoPallet { block: self.number() });
        }
        Ok(self)
    }

    /// The block before this one, whether or not its runtime has the pallet.
    pub(crate) async fn previous(&self) -> Result<Self, Error> {
        let header = self.chain.header(self.parent).await?.ok_or(Error::Pruned)?;
        self.chain.open(self.parent, header).await
    }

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
