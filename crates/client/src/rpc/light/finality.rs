//! Following finality: smoldot says which block is final, and a boot node has to prove it.

use super::grandpa::{Header, Proven};
use super::peers::{Peers, Place};
use super::spec::BootNode;
use super::warp;
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use smoldot::libp2p::connection::NoiseKey;
use std::{sync::Arc, time::Duration};
use subxt::rpcs::client::RpcParams;
use tokio::{sync::watch, time::sleep};

const RETRY: Duration = Duration::from_millis(250);

/// Gets proofs from the boot nodes, and checks them.
pub(super) struct Prover {
    boot_nodes: Vec<BootNode>,
    /// The boot node that last gave a proof. The others are asked only when it fails.
    preferred: Option<usize>,
    key: NoiseKey,
    protocol: String,
    pub proven: Proven,
}

impl Prover {
    pub fn new(boot_nodes: Vec<BootNode>, fork_id: Option<&str>, genesis: Proven) -> Self {
        let fork = fork_id.map(|id| format!("/{id}")).unwrap_or_default();
        let protocol = format!("/{}{fork}/sync/warp", hex::encode(genesis.hash));
        let key = NoiseKey::new(&rand::random(), &rand::random());
        Self { boot_nodes, preferred: None, key, protocol, proven: genesis }
    }

    /// The latest block that one node can prove final.
    async fn latest_of(&self, node: &BootNode) -> Result<Proven, String> {
        let mut proven = self.proven.clone();
        loop {
            let (from, hash) = (proven.number, proven.hash.0);
            let proof = warp::in_time(warp::ask(node, &self.key, &self.protocol, &hash)).await?;
            let checked = tokio::task::spawn_blocking(move || proven.advance(&proof)).await;
            let (next, is_finished) = checked.map_err(|error| error.to_string())??;
            if is_finished || next.number == from {
                return Ok(next);
            }
            proven = next;
        }
    }

    /// The first of these boot nodes to prove a block from `number` on.
    async fn race(&self, among: &[usize], number: u64) -> Result<(usize, Proven), String> {
        let (mut answers, mut causes) = (FuturesUnordered::new(), Vec::new());
        for &at in among {
            answers.push(async move { (at, self.latest_of(&self.boot_nodes[at]).await) });
        }
        while let Some((at, answer)) = answers.next().await {
            let cause = match answer {
                Ok(proven) if proven.number >= number => return Ok((at, proven)),
                Ok(_) => format!("it cannot prove that block {number} is final"),
                Err(cause) => cause,
            };
            causes.push(format!("{}: {cause}", self.boot_nodes[at].address));
        }
        Err(causes.join("; "))
    }

    /// Moves on to the latest block that a boot node can prove, which must be `number` or later.
    pub async fn reach(&mut self, number: u64) -> Result<(), String> {
        let among = match self.preferred.take() {
            Some(at) => vec![at],
            None => (0..self.boot_nodes.len()).collect(),
        };
        let (at, proven) = self.race(&among, number).await?;
        (self.preferred, self.proven) = (Some(at), proven);
        Ok(())
    }

    /// smoldot's finalized block, once it is known to be a proven block or an ancestor of one.
    async fn confirm(&mut self, peers: &Peers) -> Result<Progress, String> {
        let claimed = peers.claimed_final().await?;
        if self.proven.number < claimed.number {
            self.reach(claimed.number).await?;
        }
        let proven = Place { number: self.proven.number, hash: self.proven.hash };
        if peers.ancestor(proven, claimed.number).await? != claimed {
            return Err(format!("a peer passed off a false block {} as final", claimed.number));
        }
        let header = Some(peers.header(claimed.hash).await?);
        Ok(Progress { finalized: claimed, header, trouble: None })
    }
}

/// How far finality has been followed.
#[derive(Clone)]
pub(super) struct Progress {
    pub finalized: Place,
    /// The finalized block's. Nothing until one is confirmed.
    pub header: Option<Header>,
    /// Why it is no further, if the last try failed.
    pub trouble: Option<String>,
}

/// Publishes each confirmed block, for as long as smoldot runs.
pub(super) async fn follow(peers: Arc<Peers>, mut prover: Prover, news: watch::Sender<Progress>) {
    let (open, close) = ("chain_subscribeFinalizedHeads", "chain_unsubscribeFinalizedHeads");
    let heads = peers.smoldot.subscribe::<serde::de::IgnoredAny>(open, RpcParams::new(), close);
    let Ok(mut heads) = heads.await else { return };
    while heads.next().await.is_some() {
        loop {
            // Only the latest matters.
            while let Some(head) = heads.next().now_or_never() {
                if head.is_none() {
                    return;
                }
            }
            match prover.confirm(&peers).await {
                Ok(progress) => {
                    news.send_replace(progress);
                    break;
                }
                Err(trouble) => news.send_modify(|progress| progress.trouble = Some(trouble)),
            }
            sleep(RETRY).await;
        }
    }
}
