//! How much of a block a batch takes, so that a worker can cut its batches to the room there is.

use crate::{Action, Record, Subject};
use alloc::collections::BTreeSet;
use codec::{Decode, Encode};
use scale_info::TypeInfo;

/// The weight that a batch declares, in billionths of what a block has for ordinary transactions.
///
/// Each array has the share of a batch of one record, and then what is added by each further
/// record, by each further subject and by each record that closes a session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType))]
pub struct BatchShares {
    /// Of the block's time.
    pub time: [u32; 4],
    /// Of its storage proof.
    pub proof: [u32; 4],
}

impl BatchShares {
    /// All of the block.
    pub const WHOLE: u32 = 1_000_000_000;

    /// The share of a batch: that of time or that of proof, whichever is larger.
    pub fn of(&self, records: u32, subjects: u32, closes: u32) -> u32 {
        let counts = [1, records.saturating_sub(1), subjects.saturating_sub(1), closes];
        let sum = |parts: [u32; 4]| {
            let each =
                parts.into_iter().zip(counts).map(|(part, count)| part.saturating_mul(count));
            each.fold(0, u32::saturating_add)
        };
        sum(self.time).max(sum(self.proof))
    }

    /// Whether a batch of this `share` counts as full for the paymaster by its weight alone.
    pub fn is_full(&self, share: u32) -> bool {
        share.saturating_sub(self.of(1, 1, 0)) >= Self::WHOLE / 16
    }
}

/// Counts the subjects of a batch. One whose records are about money counts twice, for the storage
/// that its budgets take. Each approval counts as one more, for its length and its signature.
#[doc(hidden)]
pub struct Subjects<'a, A> {
    all: BTreeSet<&'a Subject<A>>,
    twice: BTreeSet<&'a Subject<A>>,
    approvals: usize,
}

impl<A> Default for Subjects<'_, A> {
    fn default() -> Self {
        Self { all: BTreeSet::new(), twice: BTreeSet::new(), approvals: 0 }
    }
}

impl<'a, A: Ord> Subjects<'a, A> {
    /// What one record can count for. A batch may have so many, whatever `MaxBatchSubjects` is.
    pub const OF_ONE_RECORD: u32 = 2;

    /// Returns the count so far.
    pub fn add(&mut self, record: &'a Record<A>) -> u32 {
        self.all.insert(&record.subject);
        if record.action.is_about_money() {
            self.twice.insert(&record.subject);
        } else if matches!(record.action, Action::Approved { .. }) {
            self.approvals = self.approvals.saturating_add(1);
        }
        self.count()
    }

    pub fn count(&self) -> u32 {
        let more = self.twice.len().saturating_add(self.approvals);
        self.all.len().saturating_add(more).try_into().unwrap_or(u32::MAX)
    }

    /// Whether they leave no room, under `most`, for another like them.
    pub fn fill(&self, most: u32) -> bool {
        self.count().saturating_add((!self.twice.is_empty()).into()) >= most
    }
}
