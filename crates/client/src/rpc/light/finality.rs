//! Following finality: smoldot says which block is final, and a boot node has to prove it.

use super::grandpa::{Header, Proven};
use super::peers::{Peers, Place};
use super::spec::BootNode;
use super::{spare, warp};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use smoldot::libp2p::connection::NoiseKey;
use std::{sync::Arc, time::Duration};
use subxt::rpcs::RpcClient;
use tokio::sync::{Mutex, watch};
use tokio::time::sleep;

const RETRY: Duration = Duration::from_millis(250);
/// After this long without a new finalized block, the boot nodes are asked whether there is one.
const QUIET: Duration = Duration::from_secs(4);
/// If there is, smoldot has this much longer before a second one is started.
const GRACE: Duration = Duration::from_secs(4);

fn new_key() -> NoiseKey {
    NoiseKey::new(&rand::random(), &rand::random())
}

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
        Self { boot_nodes, preferred: None, key: new_key(), protocol, proven: genesis }
    }

    /// One that starts where this one is, as another peer.
    fn twin(&self) -> Self {
        Self {
            boot_nodes: self.boot_nodes.clone(),
            preferred: self.preferred,
            key: new_key(),
            protocol: self.protocol.clone(),
            proven: self.proven.clone(),
        }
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
        // A node takes only two connections from one peer id, and may not know that ours are dead.
        let raced = self.race(&among, number).await;
        let (at, proven) = raced.inspect_err(|_| self.key = new_key())?;
        (self.preferred, self.proven) = (Some(at), proven);
        Ok(())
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

/// Keeps [`Progress`] up to date.
pub(super) struct Follower {
    pub peers: Arc<Peers>,
    pub prover: Mutex<Prover>,
    pub news: watch::Sender<Progress>,
    /// What a new smoldot starts from.
    pub spec: Arc<str>,
}

impl Follower {
    /// The latest proven block, which is `number` or later.
    async fn proven(&self, number: u64) -> Result<Place, String> {
        let mut prover = self.prover.lock().await;
        if prover.proven.number < number {
            prover.reach(number).await?;
        }
        Ok(Place { number: prover.proven.number, hash: prover.proven.hash })
    }

    /// Publishes smoldot's finalized block, if it is a proven block or an ancestor of one.
    async fn confirm(&self) -> Result<(), String> {
        let claimed = self.peers.claimed_final().await?;
        let proven = self.proven(claimed.number).await?;
        if self.peers.ancestor(proven, claimed.number).await? != claimed {
            return Err(format!("a peer passed off a false block {} as final", claimed.number));
        }
        let header = Some(self.peers.header(claimed.hash).await?);
        // A new smoldot can be a block behind the one that it replaced.
        if claimed.number >= self.latest() {
            self.news.send_replace(Progress { finalized: claimed, header, trouble: None });
        }
        Ok(())
    }

    fn latest(&self) -> u64 {
        self.news.borrow().finalized.number
    }

    /// Confirms each block that the smoldot in use calls final, for as long as it runs.
    async fn track(&self, in_use: &RpcClient) {
        let Some(mut heads) = spare::final_heads(in_use).await else { return };
        while heads.next().await.is_some() {
            loop {
                // Only the latest matters.
                while let Some(head) = heads.next().now_or_never() {
                    if head.is_none() {
                        return;
                    }
                }
                let Err(trouble) = self.confirm().await else { break };
                self.news.send_modify(|progress| progress.trouble = Some(trouble));
                sleep(RETRY).await;
            }
        }
    }

    async fn passes(&self, number: u64) {
        let _ = self.news.subscribe().wait_for(|now| now.finalized.number > number).await;
    }

    /// A new smoldot that has overtaken the one in use. None is started while the chain itself
    /// stands still or the boot nodes are out of reach, since it would do no better.
    async fn relief(&self) -> RpcClient {
        loop {
            let seen = self.latest();
            let overtake = async {
                sleep(QUIET).await;
                // Apart, so that its wait for a silent node holds up no confirmation.
                let mut probe = self.prover.lock().await.twin();
                while probe.proven.number <= seen && probe.reach(seen + 1).await.is_err() {
                    sleep(QUIET).await;
                }
                sleep(if seen == 0 { spare::WARM_UP } else { GRACE }).await;
                spare::caught_up(&self.spec, seen + 1).await
            };
            tokio::select! {
                smoldot = overtake => return smoldot,
                () = self.passes(seen) => {}
            }
        }
    }

    /// Runs until it is dropped.
    pub async fn run(self) {
        loop {
            let in_use = self.peers.smoldot.borrow().clone();
            let relieved = tokio::select! {
                smoldot = self.relief() => Some(smoldot),
                () = self.track(&in_use) => None,
                // A crash in the middle of a confirmation leaves that waiting for the replacement.
                () = spare::tend(&in_use, spare::PULSE) => None,
            };
            let smoldot = match relieved {
                Some(smoldot) => smoldot,
                None => spare::caught_up(&self.spec, self.latest()).await,
            };
            self.peers.smoldot.send_replace(smoldot);
        }
    }
}
