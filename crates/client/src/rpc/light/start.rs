//! From a specification to a client that has caught up.

use super::finality::{Progress, Prover, follow};
use super::grandpa::Proven;
use super::peers::{Peers, Place, Recent};
use super::spec::{BootNode, Spec, unusable};
use super::{Light, pool::Pool, warp};
use crate::Error;
use futures::{StreamExt, stream::FuturesUnordered};
use std::{path::Path, sync::Arc, time::Duration};
use subxt::{lightclient::LightClient, rpcs::RpcClient};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

/// A chain of 30-second blocks that has just started needs most of this.
const CATCH_UP: Duration = Duration::from_secs(150);
/// A chain that resumes after a halt first finalizes a few blocks from before it.
const RESUME: Duration = Duration::from_secs(15);
/// How often the boot nodes are asked for the first proof, which one that is starting may fail, and
/// how often smoldot is started.
const TRIES: u32 = 3;
/// All but the last smoldot get this long to reach a block that a boot node has proved.
const STALL: Duration = Duration::from_secs(30);
const STOPPED: &str = "smoldot stopped";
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
        // smoldot can panic or stall while it starts, and only a new one cures that.
        for _ in 1..TRIES {
            match Self::try_start(path, has_clock, Some(STALL)).await {
                Err(Error::NoFinality { cause, .. }) if cause == STOPPED => {}
                outcome => return outcome,
            }
        }
        Self::try_start(path, has_clock, None).await
    }

    async fn try_start(
        path: &Path,
        has_clock: bool,
        stall: Option<Duration>,
    ) -> Result<Self, Error> {
        let stuck = |cause| Error::NoFinality { spec: path.display().to_string(), cause };
        let owned = path.to_owned();
        let spec = tokio::task::spawn_blocking(move || Spec::read(&owned)).await;
        let Spec { for_smoldot, boot_nodes, fork_id, voters } =
            spec.map_err(|error| unusable(path, &error.to_string()))??;
        knock(&boot_nodes).await.map_err(stuck)?;

        // This compiles the genesis runtime.
        let started = tokio::task::spawn_blocking(move || {
            LightClient::relay_chain(for_smoldot.as_str()).map_err(|error| error.to_string())
        });
        let started = started.await.unwrap_or_else(|error| Err(error.to_string()));
        let smoldot = RpcClient::new(started.map_err(|why| unusable(path, &why))?.1);
        let peers = Arc::new(Peers::new(smoldot.clone()));
        let genesis = peers.local("chainSpec_v1_genesisHash", &[]).await.map_err(stuck)?;

        let proven = Proven { number: 0, hash: genesis, voters };
        let mut prover = Prover::new(boot_nodes, fork_id.as_deref(), proven);
        first_proof(&mut prover).await.map_err(stuck)?;
        let (latest, finalized) = (prover.proven.number, Place { number: 0, hash: genesis });
        let (news, progress) = watch::channel(Progress { finalized, header: None, trouble: None });
        let light = Self {
            _following: AbortOnDropHandle::new(tokio::spawn(follow(peers.clone(), prover, news))),
            peers,
            pool: Pool::new(smoldot),
            progress,
            genesis,
            dated: has_clock.then(Default::default),
            ancestors: Default::default(),
            descents: Recent::default(),
            versions: Recent::default(),
            listings: Recent::default(),
            bodies: Default::default(),
        };
        // It has stalled only if there is a final block to reach.
        let limit = stall.filter(|_| latest > 0).unwrap_or(Duration::MAX);
        let caught_up = timeout(limit, light.catch_up(latest.max(1))).await;
        caught_up.unwrap_or_else(|_| Err(STOPPED.into())).map_err(stuck)?;
        Ok(light)
    }

    /// Waits for a finalized block that is recent, and no earlier than `number`.
    async fn catch_up(&self, number: u64) -> Result<(), String> {
        let mut progress = self.progress.clone();
        let reached = progress.wait_for(|now| now.finalized.number >= number);
        match timeout(CATCH_UP, reached).await.map(|reached| reached.is_ok()) {
            Ok(true) => {}
            Ok(false) => return Err(STOPPED.into()),
            Err(_) => {
                let secs = CATCH_UP.as_secs();
                return Err(self.explain(format!("no block became final in {secs} seconds")));
            }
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
