//! All the receipts that name one worker.

use super::judge::{Judge, Now, waiting};
use super::line::Claim;
use super::outcome::{CheckedReceipt, ReceiptOutcome as Outcome};
use super::past::{Past, Place};
use super::search::{CONCURRENCY, Search};
use super::taken::Taken;
use crate::Error;
use agentkeys_client::{Account, Error as ChainError};
use futures::{StreamExt, TryStreamExt, stream};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

/// The events of a full block are large, so fewer of them are held at once.
const BLOCKS_HELD: usize = 4;

/// A worker's key after each block that was asked; nothing for a pruned one.
type Keys = HashMap<u64, Option<Option<Account>>>;

fn place(claim: &Claim) -> Place {
    (claim.said.audit_id.epoch, claim.said.audit_id.seq)
}

struct Item<'a> {
    claim: &'a Claim,
    /// The block in which the log passed its number.
    passed_in: Option<u64>,
    found: Option<CheckedReceipt>,
}

impl Item<'_> {
    fn is(&self, outcomes: &[Outcome]) -> bool {
        self.found.as_ref().is_some_and(|found| outcomes.contains(&found.outcome))
    }

    /// The blocks in any of which its key must have been the worker's. A liar chooses the first,
    /// so those around its number count too.
    fn witnesses(&self, head: u64) -> impl Iterator<Item = u64> + use<> {
        let around = self.passed_in.into_iter().flat_map(|block| [block, block - 1]);
        Some(self.claim.said.block).filter(|block| *block <= head).into_iter().chain(around)
    }

    /// What to say if its key does not bind the worker.
    fn unbound(&self, keys: &Keys, head: u64) -> Option<CheckedReceipt> {
        let (ours, block) = (Some(Some(self.claim.said.key)), self.claim.said.block);
        if [head].into_iter().chain(self.witnesses(head)).any(|block| keys[&block] == ours) {
            return None;
        }
        Some(match keys.get(&block) {
            Some(Some(_)) => CheckedReceipt::invalid(&format!(
                "its key was not the worker's registered key in block {block}"
            )),
            Some(None) => CheckedReceipt::pruned(&format!("the registry of block {block}")),
            None => CheckedReceipt::undecided(&format!(
                "its key is not the worker's now, and the node has yet to finalize block {block}"
            )),
        })
    }
}

struct Case<'a, P> {
    past: &'a P,
    worker: Account,
    now: Now,
    /// Where the worker's log stands now.
    end: Place,
    search: Search<'a, P>,
    judge: Judge<'a, P>,
    /// In the order of their places.
    items: Vec<Item<'a>>,
}

impl<P: Past> Case<'_, P> {
    /// Settles the receipts that are not the worker's word, and those that the log has yet to reach.
    async fn locate(&mut self, key: Option<Account>) -> Result<(), Error> {
        let places: Vec<_> = self.items.iter().map(|item| place(item.claim)).collect();
        for (block, range) in self.search.passing(&places).await? {
            self.items[range].iter_mut().for_each(|item| item.passed_in = Some(block));
        }
        let (past, worker, head) = (self.past, self.worker, self.now.block);
        let of_other_keys = self.items.iter().filter(|item| Some(item.claim.said.key) != key);
        let blocks: BTreeSet<_> = of_other_keys.flat_map(|item| item.witnesses(head)).collect();
        let ask = |block: u64| async move { past.key(block, worker).await.map(|key| (block, key)) };
        let mut keys: Keys =
            stream::iter(blocks).map(ask).buffer_unordered(CONCURRENCY).try_collect().await?;
        keys.insert(head, Some(key));
        for item in &mut self.items {
            let waits = || waiting(&item.claim.said.record, key.is_some(), &self.now);
            item.found = item.unbound(&keys, head).or(item.passed_in.is_none().then(waits));
        }
        Ok(())
    }

    fn span(&self, block: u64) -> [Option<Place>; 2] {
        [block - 1, block].map(|block| self.search.place(block))
    }

    /// Settles the others, reading each block once.
    async fn read_blocks(&mut self) -> Result<(), Error> {
        let mut blocks = BTreeMap::<u64, Vec<usize>>::new();
        for (index, item) in self.items.iter().enumerate() {
            if let (Some(block), None) = (item.passed_in, &item.found) {
                blocks.entry(block).or_default().push(index);
            }
        }
        let (past, blocks) = (self.past, Vec::from_iter(blocks));
        // In rounds, since a stream that is not polled while the judge asks the node would stall.
        for round in blocks.chunks(BLOCKS_HELD) {
            let numbers: Vec<u64> = round.iter().map(|(block, _)| *block).collect();
            let all = futures::future::try_join_all(numbers.into_iter().map(|it| past.events(it)));
            for ((block, indices), events) in round.iter().zip(all.await?) {
                let taken = events.map(|it| Taken::of(self.worker, *block, it, self.span(*block)));
                let taken = taken.unwrap_or_default();
                for &index in indices {
                    let claim = self.items[index].claim;
                    let found = self.judge.passed(&claim.said.record, place(claim), *block, &taken);
                    self.items[index].found = Some(found.await?);
                }
            }
        }
        Ok(())
    }

    /// Looks for missing records at the start of each later epoch, where a worker that finds its
    /// outbox at odds with the chain sends them again. An entry stands for one receipt only.
    async fn find_moved(&mut self, address: &str) -> Result<(), Error> {
        let (mut missing, mut spoken_for) = (BTreeMap::<u64, Vec<usize>>::new(), HashSet::new());
        let mut next = self.end;
        for (index, item) in self.items.iter().enumerate() {
            let at = place(item.claim);
            if item.is(&[Outcome::OnChain]) {
                spoken_for.insert(at);
            } else if item.is(&[Outcome::Lost, Outcome::Omitted]) && at.0 < self.end.0 {
                missing.entry(item.claim.said.record.timestamp).or_default().push(index);
                next = next.min((at.0 + 1, 0));
            }
        }
        while let Some((&newest, _)) = missing.last_key_value()
            && let Some((block, _)) = self.search.passing(&[next]).await?.pop()
        {
            let (span, events) = (self.span(block), self.past.events(block).await?);
            let (Some(events), [Some(_), Some(after)]) = (events, span) else {
                for index in missing.into_values().flatten() {
                    self.items[index].found = Some(CheckedReceipt::pruned("a later epoch's start"));
                }
                break;
            };
            next = after;
            for (at, entry) in Taken::of(self.worker, block, events, span).entries {
                // Moved records come first, so a newer one ends the look at its epoch.
                if entry.timestamp > newest.saturating_add(self.now.grace) {
                    next = next.max(at.0.checked_add(1).map_or(self.end, |epoch| (epoch, 0)));
                }
                let Some(alike) = missing.get_mut(&entry.timestamp) else { continue };
                for position in 0..alike.len() {
                    let item = &mut self.items[alike[position]];
                    if place(item.claim).0 >= at.0 || spoken_for.contains(&at) {
                        continue;
                    }
                    let parts = self.judge.differences(&item.claim.said.record, &entry).await?;
                    if parts.as_ref().is_none_or(Vec::is_empty) {
                        let id = format!("{address}-{}-{}", at.0, at.1);
                        item.found = Some(match parts {
                            Some(_) => moved(block, id, item.is(&[Outcome::Omitted])),
                            None => CheckedReceipt::pruned("its session's scope"),
                        });
                        alike.remove(position);
                        break;
                    }
                }
                if alike.is_empty() {
                    missing.remove(&entry.timestamp);
                }
            }
        }
        Ok(())
    }

    /// A number holds one record, so a second receipt that still counts on it cannot be kept.
    fn find_reused(&mut self) {
        let counts_on_it = |item: &&mut Item| {
            !item.is(&[Outcome::Omitted, Outcome::Invalid, Outcome::Undecided])
                && item.found.as_ref().is_some_and(|found| found.moved_to.is_none())
        };
        let mut first = HashMap::new();
        for item in self.items.iter_mut().filter(counts_on_it) {
            let line = *first.entry(place(item.claim)).or_insert(item.claim.line);
            if line != item.claim.line {
                let message = format!(
                    "reused by the worker: line {line} has another receipt that it signed for this number"
                );
                item.found = Some(CheckedReceipt::new(Outcome::Reused, None, message));
            }
        }
    }
}

fn moved(block: u64, id: String, was_overtaken: bool) -> CheckedReceipt {
    let aside = if was_overtaken { "; its own number went to another record" } else { "" };
    let message = format!("on chain in block {block}, moved to {id}{aside}");
    let found = CheckedReceipt::new(Outcome::OnChain, Some(block), message);
    CheckedReceipt { moved_to: Some(id), ..found }
}

/// What became of each of one worker's distinct receipts, by line. `address` is the worker's.
pub(super) async fn settle<P: Past>(
    past: &P,
    now: Now,
    (worker, address): (Account, &str),
    claims: Vec<&Claim>,
) -> Result<Vec<(u64, CheckedReceipt)>, Error> {
    let (end, key) = tokio::try_join!(past.place(now.block, worker), past.key(now.block, worker))?;
    let (end, key) = end.zip(key).ok_or(ChainError::Pruned)?;
    let mut items = Vec::new();
    for claim in claims {
        items.push(Item { claim, passed_in: None, found: None });
    }
    items.sort_by_key(|item| place(item.claim));
    let (search, judge) =
        (Search::new(past, worker, now.block, end), Judge::new(past, worker, now.grace));
    let mut case = Case { past, worker, now, end, search, judge, items };
    case.locate(key).await?;
    case.read_blocks().await?;
    case.find_moved(address).await?;
    case.find_reused();
    let finish = |item: Item| {
        let is_retired = Some(item.claim.said.key) != key;
        let mut found = item.found?;
        if is_retired && matches!(found.outcome, Outcome::Omitted | Outcome::Reused) {
            found.message += "; the key that signed is no longer the worker's";
        }
        Some((item.claim.line, found))
    };
    Ok(case.items.into_iter().filter_map(finish).collect())
}
