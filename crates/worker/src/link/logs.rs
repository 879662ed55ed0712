//! What the chain is sent of the Merkle log: its opening, its checkpoints, and answers to demands.

use super::{PATIENCE, within};
use crate::decision::state::LogFacts;
use crate::store::{Logbook, Outbox};
use crate::{Error, engine::Engine};
use agentkeys_client::{Account, Block, Call, Chain, Demand, sha2_256};
use agentkeys_limits::{Checkpoint, Log, tree};
use std::time::Duration;

/// How often the chain is asked what may be pruned.
const REVIEW: Duration = Duration::from_secs(30);

/// What a block says of a worker's log. Nothing on a runtime that has none.
pub async fn facts(
    block: &Block,
    who: Account,
) -> Result<Option<LogFacts>, agentkeys_client::Error> {
    if !block.has_checkpoints() {
        return Ok(None);
    }
    let (latest, is_logger, demands) =
        tokio::try_join!(block.log(who), block.is_logger(who), block.demands(who))?;
    Ok(Some(LogFacts { latest, is_logger, demands }))
}

/// One transaction about a log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Chore {
    Open { epoch: u32, key: [u8; 32] },
    Checkpoint { epoch: u32, after: Checkpoint, size: u64 },
    Answer { worker: Account, id: u64, demand: Demand },
}

impl Chore {
    /// All that a block lacks, the most urgent first. An earlier log gets its last checkpoint before
    /// the next is opened, which ends it.
    pub fn due(book: &Logbook, worker: Account, logs: &LogFacts) -> Vec<Self> {
        let LogFacts { latest, is_logger, demands } = logs;
        let (own, latest) = (book.own(), latest.as_ref());
        let mut due =
            Vec::from_iter(demands.iter().map(|&(id, demand)| Self::Answer { worker, id, demand }));
        let withheld = latest.and_then(|log| log.withheld);
        due.sort_by_key(|chore| !matches!(chore, Self::Answer { id, .. } if withheld == Some(*id)));
        let open = Self::Open { epoch: own.epoch, key: own.key };
        let is_open = latest.is_some_and(|log| (log.epoch, log.key) == (own.epoch, own.key));
        due.extend((is_open && !is_logger).then_some(open));
        due.extend(latest.filter(|_| withheld.is_none()).and_then(|log| {
            let size = book.find(log.epoch, &log.key)?.size;
            let after = log.latest().copied().unwrap_or_default();
            (size > after.size).then_some(Self::Checkpoint { epoch: log.epoch, after, size })
        }));
        due.extend(latest.is_none_or(|log| log.epoch < own.epoch).then_some(open));
        due
    }

    /// Whether the one must land before the other is sent.
    pub fn holds_up(self, other: Self) -> bool {
        matches!(self, Self::Answer { .. }) == matches!(other, Self::Answer { .. })
    }

    /// Whether the two do the same work, perhaps for more leaves.
    pub fn repeats(self, other: Self) -> bool {
        match (self, other) {
            (Self::Checkpoint { after, .. }, Self::Checkpoint { after: other, .. }) => {
                after == other
            }
            _ => self == other,
        }
    }

    /// Nothing if the store lacks the leaves, or has others than the chain.
    pub fn call(self, outbox: &Outbox) -> Result<Option<Call>, Error> {
        let store = outbox.store();
        Ok(match self {
            Self::Open { epoch, key } => Some(Call::OpenLog { epoch, key }),
            Self::Checkpoint { epoch, after, size } => {
                let proof = store.climb(epoch, |node| {
                    tree::prove_consistency(after.size, size, node, sha2_256)
                })?;
                store.root(epoch, size)?.zip(proof).and_then(|(root, proof)| {
                    tree::extends((size, &root), (after.size, &after.root), &proof, sha2_256)
                        .then_some(Call::Checkpoint { epoch, size, root, proof })
                })
            }
            Self::Answer { worker, id, demand: Demand { epoch, first, count, under, .. } } => {
                let places = first..first + u64::from(count);
                let entries = store.entries(epoch, places.clone())?;
                let proof = store
                    .climb(epoch, |node| tree::prove_range(under.size, places, node, sha2_256))?;
                entries.zip(proof).and_then(|(entries, proof)| {
                    let hashes =
                        Vec::from_iter(entries.iter().map(|it| tree::leaf_hash(it, sha2_256)));
                    tree::includes((under.size, &under.root), (first, &hashes), &proof, sha2_256)
                        .then_some(Call::AnswerDemand { worker, id, entries, proof })
                })
            }
        })
    }
}

/// The first leaf of a log that may be demanded at `time`, has been, or is needed for a proof.
pub fn kept_from(log: &Log, demands: &[(u64, Demand)], time: u64, keep_ms: u64) -> u64 {
    let demanded = demands.iter().filter(|(_, it)| it.epoch == log.epoch).map(|(_, it)| it.first);
    demanded.fold(log.kept_from(time, keep_ms).min(log.size().saturating_sub(1)), u64::min)
}

async fn review(engine: &Engine, chain: &Chain) -> Result<(), Error> {
    let (block, worker) = (chain.finalized().await?, engine.identity.worker);
    let (time, demands) = tokio::try_join!(block.time(), block.demands(worker))?;
    let mut kept = Vec::new();
    for (epoch, extent) in engine.store.logs()? {
        if extent.size > 0
            && let Some(log) = block.log_of(worker, epoch).await?
        {
            kept.push((epoch, kept_from(&log, &demands, time, block.keep_ms()?)));
        }
    }
    engine.set_kept(kept);
    Ok(())
}

/// Keeps the engine told of what it may prune.
pub async fn keep_reviewing(engine: &Engine, chain: &Chain) -> Result<(), Error> {
    loop {
        tokio::time::sleep(REVIEW).await;
        within(PATIENCE * 4, "the Merkle logs", review(engine, chain)).await?;
    }
}
