//! Finds the blocks in which a worker's log passed some numbers.
//!
//! A log only moves forward, so one bisection of the chain serves all of a worker's receipts. It
//! goes by their numbers alone: a receipt's block and date are the worker's word.

use super::past::{Past, Place};
use crate::Error;
use agentkeys_client::Account;
use futures::{StreamExt, TryStreamExt, stream};
use std::collections::BTreeMap;
use std::ops::Range;

/// How many blocks are asked at once.
pub(super) const CONCURRENCY: usize = 16;

pub(super) struct Search<'a, P> {
    past: &'a P,
    worker: Account,
    head: u64,
    /// Where the log stood after each block that was asked; nothing for a pruned one.
    places: BTreeMap<u64, Option<Place>>,
}

impl<'a, P: Past> Search<'a, P> {
    /// `end` is where the log stands after `head`.
    pub fn new(past: &'a P, worker: Account, head: u64, end: Place) -> Self {
        Self { past, worker, head, places: [(head, Some(end)), (0, Some((0, 0)))].into() }
    }

    /// Where the log stood after a block that [`Self::passing`] gave, or after its parent.
    pub fn place(&self, block: u64) -> Option<Place> {
        self.places.get(&block).copied().flatten()
    }

    /// Pairs of neighbours among the blocks asked, with the part of `wanted` that they enclose.
    fn spans(&self, wanted: &[Place]) -> Vec<(u64, u64, Range<usize>)> {
        let (mut spans, mut before, mut done) = (Vec::new(), 0, 0);
        for (&block, place) in &self.places {
            let passed = place.map_or(0, |place| wanted.partition_point(|it| *it < place));
            if passed > done {
                spans.push((before, block, done..passed));
                done = passed;
            }
            before = block;
        }
        spans
    }

    /// The first kept block after which the log is past each place in `wanted`, which is sorted.
    /// Places that it has yet to pass are in no range.
    pub async fn passing(&mut self, wanted: &[Place]) -> Result<Vec<(u64, Range<usize>)>, Error> {
        loop {
            let (spans, mut next) = (self.spans(wanted), Vec::new());
            for &(low, high, _) in spans.iter().filter(|(low, high, _)| high - low > 1) {
                // Back from the head in growing steps: a light client pays for each block it walks.
                let near = high.saturating_sub(self.head - high + 1);
                next.push(low.midpoint(high).max(if low == 0 { near } else { 0 }));
            }
            if next.is_empty() {
                return Ok(spans.into_iter().map(|(_, block, range)| (block, range)).collect());
            }
            let (past, worker) = (self.past, self.worker);
            let ask =
                |block: u64| async move { past.place(block, worker).await.map(|it| (block, it)) };
            let found: Vec<_> =
                stream::iter(next).map(ask).buffer_unordered(CONCURRENCY).try_collect().await?;
            self.places.extend(found);
        }
    }
}
