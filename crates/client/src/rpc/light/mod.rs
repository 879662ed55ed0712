//! A light client in the place of a node. `finality` decides which block is final, `peers` fetches
//! what that block's hash commits to, and `methods` presents both as a node's RPC.

mod finality;
mod grandpa;
mod methods;
mod peers;
mod pool;
mod spare;
mod spec;
mod start;
#[cfg(test)]
mod tests;
mod warp;

pub(crate) use methods::Methods;

use crate::error::DISCARDED;
use codec::Decode;
use finality::Progress;
use parking_lot::Mutex;
use peers::{Peers, Place, Recent, item};
use serde_json::Value;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{collections::BTreeMap, sync::Arc};
use subxt::utils::H256;
use tokio::{sync::watch, time::timeout};
use tokio_util::task::AbortOnDropHandle;

/// No proof shows that a block is the latest, so one that is older than this by the clock is refused.
const MAX_AGE: Duration = Duration::from_secs(300);
/// The wait for the proof of a block that smoldot calls final.
const PROOF_TIMEOUT: Duration = Duration::from_secs(30);
/// The most hashes of old blocks that are kept.
const MAX_ANCESTORS: usize = 16_384;

/// It stops when it is dropped.
pub(crate) struct Light {
    peers: Arc<Peers>,
    pub pool: pool::Pool,
    progress: watch::Receiver<Progress>,
    _following: AbortOnDropHandle<()>,
    genesis: H256,
    /// The time of the last finalized block that was asked for it, if the clock is believed.
    dated: Option<AtomicU64>,
    ancestors: Mutex<BTreeMap<u64, H256>>,
    /// Whether a best block builds on a finalized one.
    descents: Recent<(H256, H256), bool, 4>,
    versions: Recent<Vec<u8>, Value, 64>,
    listings: Recent<(H256, String), Arc<[String]>, 4>,
    bodies: tokio::sync::Mutex<Recent<H256, Value, 4>>,
}

impl Light {
    /// `what` went wrong, with the reason why finality is stuck if there is one.
    fn explain(&self, what: String) -> String {
        match &self.progress.borrow().trouble {
            Some(trouble) => format!("{what} ({trouble})"),
            None => what,
        }
    }

    async fn finalized(&self) -> Result<Place, String> {
        let finalized = self.progress.borrow().finalized;
        let Some(dated) = &self.dated else { return Ok(finalized) };
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let age = || now.saturating_sub(Duration::from_millis(dated.load(Relaxed)));
        if age() > MAX_AGE {
            let time = self.peers.value(&item("Timestamp", "Now", &[]), finalized.hash).await?;
            let time = time.and_then(|time| u64::decode(&mut &time[..]).ok());
            dated.fetch_max(time.unwrap_or_default(), Relaxed);
        }
        if age() > MAX_AGE {
            return Err(self.explain(format!(
                "block {}, the latest that is proved final, is {} seconds old: the chain has \
                stopped, its peers withhold blocks, or this machine's clock is fast",
                finalized.number,
                age().as_secs()
            )));
        }
        Ok(finalized)
    }

    /// smoldot checks a new block's seal against the authorities of its own finalized block, so its
    /// best block is believed only once that one is confirmed, and only if it builds on it.
    async fn best(&self) -> Result<Place, String> {
        let (best, base) = self.peers.claimed_best().await?;
        let mut progress = self.progress.clone();
        let confirmed = progress.wait_for(|now| now.finalized.number >= base);
        if !timeout(PROOF_TIMEOUT, confirmed).await.is_ok_and(|confirmed| confirmed.is_ok()) {
            return Err(self.explain(format!("no boot node proves that block {base} is final")));
        }
        let finalized = self.finalized().await?;
        let pair = (best.hash, finalized.hash);
        let descends = match self.descents.get(&pair) {
            Some(descends) => descends,
            None => {
                // Only headers will do: the state of a block that is not final is its author's word.
                let mut at = best;
                while at.number > finalized.number {
                    at = self.peers.parent(at).await?;
                }
                self.descents.put(pair, at == finalized)
            }
        };
        Ok(if descends { best } else { finalized })
    }

    /// Nothing for a block that is yet to come, or too old for the peers to prove.
    async fn hash_of(&self, number: u64) -> Result<Option<H256>, String> {
        if number == 0 {
            return Ok(Some(self.genesis));
        }
        let finalized = self.progress.borrow().finalized;
        if number > finalized.number {
            let mut at = self.best().await?;
            while at.number > number {
                at = self.peers.parent(at).await?;
            }
            return Ok((at.number == number).then_some(at.hash));
        }
        let known = self.ancestors.lock().range(number..).next().map(|(n, hash)| (*n, *hash));
        let mut at = known.map_or(finalized, |(number, hash)| Place { number, hash });
        while at.number > number {
            at = match self.peers.towards(at, number).await {
                Err(failure) if failure == DISCARDED => return Ok(None),
                at => at?,
            };
            let mut ancestors = self.ancestors.lock();
            if ancestors.len() >= MAX_ANCESTORS {
                ancestors.clear();
            }
            ancestors.insert(at.number, at.hash);
        }
        Ok(Some(at.hash))
    }
}
