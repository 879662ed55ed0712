//! From a specification to a client that has caught up.

use super::finality::{Follower, Progress, Prover};
use super::grandpa::Proven;
use super::peers::{Peers, Place, Recent};
use super::spec::{BootNode, Spec, unusable};
use super::{Light, pool::Pool, spare, warp};
use crate::Error;
use futures::{StreamExt, stream::FuturesUnordered};
use std::{path::Path, sync::Arc, time::Duration};
use subxt::rpcs::client::{RpcClient, RpcParams};
use subxt::utils::H256;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

/// A chain of 30-second blocks that has just started needs most of this.
const CATCH_UP: Duration = Duration::from_secs(150);
/// A chain that resumes after a halt first finalizes a few blocks from before it.
const RESUME: Duration = Duration::from_secs(15);
/// How often the first smoldot is launched, and how often the boot nodes are asked for the first
/// proof, which one that is starting may fail.
const TRIES: u32 = 3;
const POLL: Duration = Duration::from_millis(250);

/// Fails unless some boot node takes a connection. Starting smoldot costs far more than this.
async fn knock(boot_nodes: &[BootNode]) -> Result<(), String> {
    let (mut answers, mut causes) = (FuturesUnordered::new(), Vec::new());
    for node in boot_nodes {
        let dial = async move { warp::dial(node).await.map(drop).map_err(|it| it.to_string()) };
        answers.push(async move { (node, warp::in_time(dial).await) });
    }
    while let Some((node, answer)) = answers.next().await {
        match answer {
            Ok(()) => return Ok(()),
            Err(cause) => causes.push(format!("{}: {cause}", node.address)),
        }
    }
    Err(format!("no boot node answers: {}", causes.join("; ")))
}

/// A smoldot, and the hash of the chain's first block. Until that is known, no follower runs that
/// would replace a smoldot.
async fn first_smoldot(spec: &Arc<str>) -> Result<(RpcClient, H256), String> {
    for _ in 0..TRIES {
        let smoldot = spare::launch(spec.clone()).await?;
        let ask = smoldot.request("chainSpec_v1_genesisHash", RpcParams::new());
        if let Ok(Ok(genesis)) = timeout(spare::WARM_UP, ask).await {
            return Ok((smoldot, genesis));
        }
    }
    Err(format!("the light client crashed or hung on it {TRIES} times"))
}

async fn first_proof(prover: &mut Prover) -> Result<(), String> {
    for _ in 1..TRIES {
        if prover.reach(0).await.is_ok() {
            return Ok(());
        }
        sleep(POLL).await;
    }
    prover.reach(0).await.map_err(|causes| format!("no boot node proves a block: {causes}"))
}

impl Light {
    /// Returns once it has a recent finalized block. Without `has_clock`, any age will do.
    pub async fn start(path: &Path, has_clock: bool) -> Result<Self, Error> {
        let stuck = |cause| Error::NoFinality { spec: path.display().to_string(), cause };
        let owned = path.to_owned();
        let spec = tokio::task::spawn_blocking(move || Spec::read(&owned)).await;
        let Spec { for_smoldot, boot_nodes, fork_id, voters } =
            spec.map_err(|error| unusable(path, &error.to_string()))??;
        knock(&boot_nodes).await.map_err(stuck)?;

        let spec: Arc<str> = for_smoldot.into();
        let (smoldot, genesis) = first_smoldot(&spec).await.map_err(|why| unusable(path, &why))?;
        let peers = Arc::new(Peers::new(smoldot));

        let proven = Proven { number: 0, hash: genesis, voters };
        let mut prover = Prover::new(boot_nodes, fork_id.as_deref(), proven);
        first_proof(&mut prover).await.map_err(stuck)?;
        let (latest, finalized) = (prover.proven.number, Place { number: 0, hash: genesis });
        let (news, progress) = watch::channel(Progress { finalized, header: None, trouble: None });
        let follower = Follower { peers: peers.clone(), prover: prover.into(), news, spec };
        let light = Self {
            _following: AbortOnDropHandle::new(tokio::spawn(follower.run())),
            pool: Pool::new(peers.smoldot.subscribe()),
            peers,
            progress,
            genesis,
            dated: has_clock.then(Default::default),
            ancestors: Default::default(),
            descents: Recent::default(),
            versions: Recent::default(),
            listings: Recent::default(),
            bodies: Default::default(),
        };
        light.catch_up(latest.max(1)).await.map_err(stuck)?;
        Ok(light)
    }

    /// Waits for a finalized block that is recent, and no earlier than `number`.
    async fn catch_up(&self, number: u64) -> Result<(), String> {
        let mut progress = self.progress.clone();
        let reached = progress.wait_for(|now| now.finalized.number >= number);
        if !timeout(CATCH_UP, reached).await.is_ok_and(|reached| reached.is_ok()) {
            let secs = CATCH_UP.as_secs();
            return Err(self.explain(format!("no block became final in {secs} seconds")));
        }
        let deadline = Instant::now() + RESUME;
        while let Err(stale) = self.finalized().await {
            if Instant::now() >= deadline {
                return Err(stale);
            }
            sleep(POLL).await;
        }
        Ok(())
    }
}
