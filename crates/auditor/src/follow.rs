//! Keeps the index level with the finalized chain, through any failure of a node.

use crate::history::scan;
use crate::rows::UNKNOWN_EVENT;
use crate::snapshot::{Policy, Snapshot};
use crate::{Error, index::Gap, rows::BlockRows, state::Auditor};
use agentkeys_client::{Chain, Currency, Error as ChainError, hex32};
use futures::StreamExt;
use std::collections::HashSet;
use std::sync::{Arc, atomic::Ordering};
use std::time::{Duration, Instant};

/// A node that gives the index nothing new for this long is left for the next.
const PATIENCE: Duration = Duration::from_secs(30);
/// On a slow chain it gets the time of this many blocks instead.
const PATIENCE_BLOCKS: u32 = 5;
const RETRY: Duration = Duration::from_secs(1);
/// A young chain has no pace yet, and an upgrade may change it.
const PACE_EVERY: Duration = Duration::from_secs(60);
/// How often the policy is fetched on a chain that has too many sessions to list.
const SAMPLE_EVERY: Duration = Duration::from_secs(60);
const LOG_EVERY: Duration = Duration::from_secs(5);
/// The most blocks in one transaction.
const MAX_COMMIT: usize = 64;
/// A pruning node drops a block with each that it adds, so the oldest few are not worth asking for.
const PRUNING_MARGIN: u64 = 8;

struct Follower<'a> {
    auditor: &'a Arc<Auditor>,
    /// The nodes that were found to lack the next block.
    lacking: HashSet<&'a str>,
    logged_at: Instant,
    met_unknown: bool,
}

/// Returns only when the index or the chain cannot be used.
pub(crate) async fn run(auditor: &Arc<Auditor>) -> Result<(), Error> {
    let mut follower = Follower {
        auditor,
        lacking: HashSet::new(),
        logged_at: Instant::now(),
        met_unknown: false,
    };
    let (mut strangers, mut complaints) = (HashSet::new(), HashSet::new());
    let nodes: HashSet<_> = auditor.settings.nodes.iter().collect();
    for (place, url) in auditor.settings.nodes.iter().enumerate().cycle() {
        let Err(error) = follower.follow(url).await;
        if std::mem::take(&mut auditor.status.lock().connected) {
            complaints.clear();
        }
        match &error {
            // One node of another chain is a slip in the settings. With all of them, waiting is no use.
            Error::Unusable { .. } | Error::Chain(ChainError::Unsupported(_)) => {
                follower.lacking.insert(url);
                if strangers.insert(url) && strangers.len() == nodes.len() {
                    return Err(error);
                }
            }
            Error::Chain(_) => drop(strangers.remove(url)),
            _ => return Err(error),
        }
        if complaints.insert(place) {
            tracing::warn!(
                "leaving node {} of {}: {error}",
                place + 1,
                auditor.settings.nodes.len()
            );
        }
        tokio::time::sleep(RETRY).await;
    }
    Ok(())
}

/// Whether the block has an event after which sessions, standings or classes may differ.
fn changes_policy(block: &BlockRows) -> bool {
    let is_routine =
        |action: &str| matches!(action, "audit_batch_paid" | "epoch_opened" | "checkpointed");
    block.rows.iter().any(|row| !row.kind.is_record() && !is_routine(&row.action))
}

impl<'a> Follower<'a> {
    async fn follow(&mut self, url: &'a str) -> Result<std::convert::Infallible, Error> {
        let chain = Chain::connect(url).await?;
        let (token, mut news) = (self.adopt(&chain).await?, chain.follow().await?);
        let (mut patience, mut paced_at) = (self.patience(&chain).await?, Instant::now());
        let (mut policy, mut useful_at) = (None::<Arc<Policy>>, Instant::now());
        let mut fetched_at = Instant::now();
        self.auditor.status.lock().chain = Some(chain.clone());
        loop {
            let waited =
                tokio::time::timeout(patience.saturating_sub(useful_at.elapsed()), news.next())
                    .await;
            waited.map_err(|_| ChainError::Timeout("a new finalized block"))??;
            if paced_at.elapsed() > PACE_EVERY {
                (patience, paced_at) = (self.patience(&chain).await?, Instant::now());
            }
            let head = chain.finalized().await?;
            {
                let mut status = self.auditor.status.lock();
                (status.connected, status.finalized) = (true, head.number());
            }
            let (tip, rolled_back) = self.reconcile(&chain, head.number()).await?;
            if tip > head.number() || (tip == head.number() && policy.is_some() && !rolled_back) {
                continue;
            }
            let changed = match self.catch_up(&chain, tip, head.number()).await {
                Err(Error::Chain(ChainError::Pruned)) => {
                    self.give_up_on_pruned(&chain, url).await?;
                    (policy, useful_at) = (None, Instant::now());
                    continue;
                }
                other => other?,
            };
            // After a long catch-up, a pruning node no longer has the state at `head`.
            let head =
                if head.number() - tip > PRUNING_MARGIN { chain.finalized().await? } else { head };
            let is_current = |policy: &Arc<Policy>| match policy.is_sample {
                true => fetched_at.elapsed() < SAMPLE_EVERY,
                false => !changed,
            };
            let current = match policy.take().filter(|it| is_current(it) && !rolled_back) {
                Some(unchanged) => unchanged,
                None => {
                    let fetched = Policy::fetch(&head, self.auditor).await?;
                    fetched_at = Instant::now();
                    Arc::new(fetched)
                }
            };
            let snapshot = Snapshot::fetch(&head, token.clone(), current.clone()).await?;
            self.auditor.status.lock().snapshot = Some(Arc::new(snapshot));
            (policy, useful_at) = (Some(current), Instant::now());
        }
    }

    /// Notes the chain's pace, and returns how long this node may give nothing new.
    async fn patience(&self, chain: &Chain) -> Result<Duration, Error> {
        let pace = chain.pace().await?;
        self.auditor.status.lock().pace = Some(pace);
        Ok(pace.wait(PATIENCE_BLOCKS, PATIENCE))
    }

    /// Warns of the first unknown event. There may be thousands in a block.
    fn note_unknown(&mut self, blocks: &[BlockRows]) {
        let mut rows = blocks.iter().flat_map(|block| &block.rows);
        if let Some(row) = rows.find(|row| row.action == UNKNOWN_EVENT)
            && !std::mem::replace(&mut self.met_unknown, true)
        {
            tracing::warn!(
                "block {} has an event, {:?}, that this release cannot decode; such events are \
                kept as unknown_event, but upgrade agentkeys",
                row.block,
                row.text("name").unwrap_or_default()
            );
        }
    }

    /// Refuses a node of another chain than the index's, and otherwise returns its currency.
    async fn adopt(&self, chain: &Chain) -> Result<Currency, Error> {
        // A new index is not tied to a chain that it may never be able to follow.
        if self.auditor.read(|index| index.genesis()).await?.is_none() {
            chain.finalized().await?;
        }
        let genesis = chain.genesis();
        self.auditor.blocking(move |auditor| auditor.index.bind(&genesis)).await?;
        let notation = chain.notation().await?.clone();
        let token = notation.token.clone();
        self.auditor.blocking(move |auditor| auditor.index.set_notation(&notation)).await?;
        Ok(token)
    }

    /// Takes back blocks that the node has finalized differently. Returns the last block left,
    /// and whether any went. Only another hash shows that: a block that the node has not reached,
    /// or has no hash for, stays, and so do all before it.
    async fn reconcile(&self, chain: &Chain, finalized: u64) -> Result<(u64, bool), Error> {
        let (mut agreed, mut forked) = (finalized, false);
        loop {
            let stored = self.auditor.read(move |index| index.block_up_to(agreed)).await?;
            let Some(stored) = stored else {
                agreed = 0;
                break;
            };
            agreed = stored.number;
            if scan::hash_of(chain, agreed).await?.is_none_or(|hash| hex32(&hash) == stored.hash) {
                break;
            }
            (agreed, forked) = (agreed - 1, true);
        }
        if forked {
            tracing::warn!(
                "the node finalized other blocks after {agreed}; indexing again from there"
            );
            self.auditor.blocking(move |auditor| auditor.index.roll_back(agreed)).await?;
            self.auditor.changes.lock().everything = true;
            self.auditor.rollbacks.fetch_add(1, Ordering::Relaxed);
        }
        Ok((self.auditor.read(|index| index.tip()).await?, forked))
    }

    /// Moves the index past the blocks after `tip` that are older than the pallet, and returns
    /// its last block.
    async fn pass_older_blocks(&self, chain: &Chain, tip: u64, head: u64) -> Result<u64, Error> {
        let last = scan::past_older_blocks(chain, tip + 1, head).await? - 1;
        if last > tip {
            let hash = scan::hash_of(chain, last).await?.ok_or(ChainError::Pruned)?;
            tracing::info!("the pallet came after block {last}; indexing from there");
            self.auditor.blocking(move |auditor| auditor.index.begin_after(last, hash)).await?;
        }
        Ok(last)
    }

    /// Indexes the blocks after `tip`, and says whether any of them changed the policy.
    async fn catch_up(&mut self, chain: &Chain, tip: u64, head: u64) -> Result<bool, Error> {
        let tip = self.pass_older_blocks(chain, tip, head).await?;
        let mut chunks =
            scan::blocks(chain.clone(), tip + 1..=head).ready_chunks(MAX_COMMIT).boxed();
        let mut changed = false;
        while let Some(chunk) = chunks.next().await {
            // The blocks before a failure are kept, or a gap would begin with ones that the node has.
            let mut blocks = Vec::new();
            let fetched = chunk.into_iter().try_for_each(|block| block.map(|it| blocks.push(it)));
            let reached = blocks.last().map_or(tip, |block| block.number);
            if !blocks.is_empty() {
                changed |= blocks.iter().any(changes_policy);
                self.note_unknown(&blocks);
                let events = blocks.iter().flat_map(|block| &block.rows);
                events.for_each(|row| self.auditor.changes.lock().note(row));
                self.auditor.blocking(move |auditor| auditor.index.append(&blocks)).await?;
                self.auditor.status.lock().advanced_at = Instant::now();
                self.lacking.clear();
            }
            fetched?;
            if reached < head && self.logged_at.elapsed() > LOG_EVERY {
                tracing::info!(
                    "catching up: block {reached} of {head} ({}%)",
                    reached * 100 / head
                );
                self.logged_at = Instant::now();
            }
        }
        Ok(changed)
    }

    /// Records a gap once every node has been found to lack the next block. Until then it is an
    /// error, which moves on to the next node: one that is down may be the archive.
    async fn give_up_on_pruned(&mut self, chain: &Chain, url: &'a str) -> Result<(), Error> {
        self.lacking.insert(url);
        if !self.auditor.settings.nodes.iter().all(|node| self.lacking.contains(node.as_str())) {
            return Err(ChainError::Pruned.into());
        }
        let first = self.auditor.read(|index| index.tip()).await? + 1;
        // A gap is for good, and one server behind a balancer may only have been a moment late.
        tokio::time::sleep(RETRY).await;
        if !matches!(scan::fetch(chain.clone(), first).await, Err(Error::Chain(ChainError::Pruned)))
        {
            return Ok(());
        }
        let head = chain.finalized().await?.number();
        let kept = scan::first_since(chain, first, head, 0).await?;
        let resume = (kept + PRUNING_MARGIN).min(head).max(first + 1);
        let until = scan::time_of(chain, resume).await?.ok_or(ChainError::Pruned)?;
        let gap = Gap { first, last: resume - 1, until };
        tracing::warn!(
            "every node has pruned blocks {first} to {}; the index lacks them",
            gap.last
        );
        self.auditor.changes.lock().everything = true;
        self.auditor.blocking(move |auditor| auditor.index.skip(gap)).await
    }
}
