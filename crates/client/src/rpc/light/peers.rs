//! What smoldot fetches from its peers. It checks a header against the hash that was asked for, and
//! a body, a storage value or a runtime call against that header, so an answer is as good as the
//! hash.

use super::{grandpa::Header, spare::has_crashed};
use crate::error::DISCARDED;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use sp_crypto_hashing::{twox_64, twox_128};
use std::collections::{HashMap, VecDeque};
use std::{hash::Hash, time::Duration};
use subxt::rpcs::{Error, RpcClient};
use subxt::utils::H256;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until};

/// A node queues 20 requests of all its light clients, and smoldot bans one that drops a request.
const MAX_REQUESTS: usize = 6;
/// The wait for a peer when there is none. It outlasts the usual ban.
const LONELY: Duration = Duration::from_secs(20);
const TIMEOUT: Duration = Duration::from_secs(120);
/// smoldot now and then never answers a request, and answers the same one at once if asked again.
const FIRST_TRY: Duration = Duration::from_secs(10);
const TRIES: u32 = 4;
const POLL: Duration = Duration::from_millis(100);
/// What smoldot says when a peer lacks a block's state, and when it knows of no peer to ask.
const LACKS: &str = "RemoteCouldntAnswer";
const NOBODY_ASKED: &str = "No node available";
const MAX_HEADERS: usize = 4_096;
/// How far back one block's state may list hashes: the usual values of `BlockHashCount`.
const STRIDES: [u64; 4] = [4_096, 2_400, 250, 32];
/// Nearer than this, headers are likely to be at hand.
const NEAR: u64 = 8;

/// A map that forgets its oldest entry once it has `N`.
pub(super) struct Recent<K, V, const N: usize>(Mutex<(HashMap<K, V>, VecDeque<K>)>);

impl<K, V, const N: usize> Default for Recent<K, V, N> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, V: Clone, const N: usize> Recent<K, V, N> {
    pub fn get(&self, key: &K) -> Option<V> {
        self.0.lock().0.get(key).cloned()
    }

    pub fn put(&self, key: K, value: V) -> V {
        let (values, order) = &mut *self.0.lock();
        if values.insert(key.clone(), value.clone()).is_none() {
            order.push_back(key);
        }
        if order.len() > N
            && let Some(oldest) = order.pop_front()
        {
            values.remove(&oldest);
        }
        value
    }
}

/// A block's number and hash.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Place {
    pub number: u64,
    pub hash: H256,
}

pub(super) fn item(pallet: &str, name: &str, key: &[u8]) -> String {
    let prefix = [twox_128(pallet.as_bytes()), twox_128(name.as_bytes())].concat();
    format!("0x{}{}", hex::encode(prefix), hex::encode(key))
}

pub(super) fn parse<T: DeserializeOwned>(value: Value) -> Result<T, String> {
    serde_json::from_value(value).map_err(|error| error.to_string())
}

/// A smoldot that has crashed gives no answer, so that the request waits for its replacement.
async fn request<T: DeserializeOwned>(
    smoldot: &RpcClient,
    method: &str,
    params: &[Value],
) -> Result<T, String> {
    let params = crate::rpc::params(params).map_err(|error| error.to_string())?;
    match smoldot.request(method, params).await {
        Ok(answer) => Ok(answer),
        Err(error) if has_crashed(&error) => std::future::pending().await,
        Err(Error::User(error)) => Err(error.message.replace('\n', " ")),
        Err(error) => Err(error.to_string()),
    }
}

pub(super) struct Peers {
    /// The smoldot in use. One that stalls or crashes is replaced.
    pub smoldot: watch::Sender<RpcClient>,
    turns: Semaphore,
    headers: Recent<H256, Header, MAX_HEADERS>,
}

impl Peers {
    pub fn new(smoldot: RpcClient) -> Self {
        let smoldot = watch::Sender::new(smoldot);
        Self { smoldot, turns: Semaphore::new(MAX_REQUESTS), headers: Recent::default() }
    }

    /// Runs `work` on the smoldot in use, and afresh on one that takes its place meanwhile.
    async fn within<T, F: Future<Output = Result<T, String>>>(
        &self,
        limit: Duration,
        work: impl Fn(RpcClient) -> F,
    ) -> Result<T, String> {
        let (mut in_use, deadline) = (self.smoldot.subscribe(), Instant::now() + limit);
        loop {
            let smoldot = in_use.borrow_and_update().clone();
            tokio::select! {
                answer = work(smoldot) => return answer,
                _ = in_use.changed() => {}
                () = sleep_until(deadline) => {
                    return Err(format!("no peer answered in {} seconds", limit.as_secs()));
                }
            }
        }
    }

    /// One request to smoldot, as it is.
    pub async fn local<T: DeserializeOwned>(
        &self,
        method: &str,
        params: &[Value],
    ) -> Result<T, String> {
        self.within(TIMEOUT, |smoldot| async move { request(&smoldot, method, params).await }).await
    }

    /// The best block that each peer claims.
    pub async fn heights(&self) -> Result<Vec<u64>, String> {
        let peers: Vec<Value> = self.local("system_peers", &[]).await?;
        Ok(peers.iter().filter_map(|peer| peer["bestNumber"].as_u64()).collect())
    }

    /// Returns once there is a peer. `failure` is why the last try failed.
    async fn wait_for_peer(&self, failure: &str) -> Result<(), String> {
        // Not from now, since the first answer may have to wait for a new smoldot.
        let mut since = None;
        while self.heights().await?.is_empty() {
            // Every peer was dropped for lacking it.
            if failure.contains(LACKS) {
                return Err(DISCARDED.into());
            } else if since.get_or_insert_with(Instant::now).elapsed() > LONELY {
                return Err("the light client has lost all of its peers".into());
            }
            sleep(POLL).await;
        }
        Ok(())
    }

    /// A request that needs a peer. smoldot gives up at once if it has none, and drops one that
    /// fails, so this waits for one and tries again.
    pub async fn fetch(&self, method: &str, params: &[Value]) -> Result<Value, String> {
        let (mut failure, mut tried, mut unasked_since) = (String::new(), 0, None);
        while tried < TRIES {
            self.wait_for_peer(&failure).await?;
            let turn = self.turns.acquire().await;
            let limit = if tried == 0 { FIRST_TRY } else { TIMEOUT };
            let ask = |smoldot| async move { request(&smoldot, method, params).await };
            failure = match self.within(limit, ask).await {
                Ok(Value::Null) if method == "chain_getBlock" => "no peer has the block".into(),
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            drop(turn);
            // A new smoldot knows of no peer that has a recent block until that is final.
            let is_early = failure.contains(NOBODY_ASKED)
                && unasked_since.get_or_insert_with(Instant::now).elapsed() < LONELY;
            tried += u32::from(!is_early);
            sleep(POLL).await;
        }
        Err(if failure.contains(LACKS) { DISCARDED.into() } else { failure })
    }

    /// Nothing if there are peers, and none has it.
    pub async fn find_header(&self, hash: H256) -> Result<Option<Header>, String> {
        if let Some(header) = self.headers.get(&hash) {
            return Ok(Some(header));
        }
        match self.fetch("chain_getHeader", &[json!(hash)]).await {
            Err(failure) if failure.contains("Failed to retrieve block") => Ok(None),
            header => Ok(Some(self.headers.put(hash, parse(header?)?))),
        }
    }

    pub async fn header(&self, hash: H256) -> Result<Header, String> {
        self.find_header(hash).await?.ok_or_else(|| format!("no peer has the block {hash:?}"))
    }

    /// The block that smoldot takes to be final.
    pub async fn claimed_final(&self) -> Result<Place, String> {
        self.place(self.local("chain_getFinalizedHead", &[]).await?).await
    }

    /// The block that smoldot takes to be the best, and the number of the finalized block whose
    /// authorities it was checked against, or of a later one. Both are the word of one smoldot.
    pub async fn claimed_best(&self) -> Result<(Place, u64), String> {
        let both = |smoldot| async move {
            let best = request(&smoldot, "chain_getBlockHash", &[Value::Null]).await?;
            Ok((best, request(&smoldot, "chain_getFinalizedHead", &[]).await?))
        };
        let (best, base) = self.within(TIMEOUT, both).await?;
        Ok((self.place(best).await?, self.place(base).await?.number))
    }

    async fn place(&self, hash: H256) -> Result<Place, String> {
        Ok(Place { number: self.header(hash).await?.number, hash })
    }

    pub async fn value(&self, key: &str, block: H256) -> Result<Option<Vec<u8>>, String> {
        let value = self.fetch("state_getStorage", &[json!(key), json!(block)]).await?;
        Ok(parse::<Option<sp_core::Bytes>>(value)?.map(|bytes| bytes.0))
    }

    /// The ancestor of `from` that is nearest to `number` and that one request can prove. A block's
    /// state lists the hashes of thousands before it, and its header only its parent's.
    pub async fn towards(&self, from: Place, number: u64) -> Result<Place, String> {
        if from.number - number > NEAR {
            let key = |number: u64| {
                let number = (number as u32).to_le_bytes();
                item("System", "BlockHash", &[&twox_64(&number)[..], &number].concat())
            };
            let mut stops = STRIDES.map(|it| from.number.saturating_sub(it).max(number)).to_vec();
            stops.dedup();
            let keys = Vec::from_iter(stops.iter().map(|stop| key(*stop)));
            let found =
                self.fetch("state_queryStorageAt", &[json!(keys), json!(from.hash)]).await?;
            let found: Vec<(String, Option<H256>)> = parse(found[0]["changes"].clone())?;
            let found: HashMap<_, _> = found.into_iter().collect();
            for (number, key) in stops.into_iter().zip(keys) {
                if let Some(&Some(hash)) = found.get(&key) {
                    return Ok(Place { number, hash });
                }
            }
        }
        self.parent(from).await
    }

    pub async fn parent(&self, of: Place) -> Result<Place, String> {
        Ok(Place { number: of.number - 1, hash: self.header(of.hash).await?.parent_hash })
    }

    /// The ancestor of `from` with this number, or `from` if it is no later.
    pub async fn ancestor(&self, mut from: Place, number: u64) -> Result<Place, String> {
        while from.number > number {
            from = self.towards(from, number).await?;
        }
        Ok(from)
    }
}
