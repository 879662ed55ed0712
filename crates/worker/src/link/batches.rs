//! Cutting the outbox into batches.

use crate::{Error, store::Cursor, store::Outbox};
use agentkeys_client::{Account, Call, Constants};
use agentkeys_limits::Record;
use std::collections::BTreeSet;

/// What one transaction carries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Load {
    /// Opens this epoch.
    Epoch(u32),
    /// A batch. It is full if it has reached either of the chain's limits.
    Records { from: Cursor, count: u32, is_full: bool },
}

/// How many of `records` fit in one batch, and whether they fill it.
pub fn fitting(records: &[Record<Account>], limits: &Constants) -> (u32, bool) {
    let (mut subjects, most) = (BTreeSet::new(), limits.max_batch_subjects as usize);
    let fits = |record: &&Record<Account>| {
        subjects.insert(record.subject);
        subjects.len() <= most
    };
    let count = records.iter().take_while(fits).count() as u32;
    (count, count >= limits.max_batch_records || subjects.len() >= most)
}

impl Load {
    /// The largest batch that starts at `from`, if a record does.
    pub fn batch(outbox: &Outbox, from: Cursor, limits: &Constants) -> Result<Option<Self>, Error> {
        let (count, is_full) = fitting(&outbox.records(from, limits.max_batch_records)?, limits);
        Ok((count > 0).then_some(Self::Records { from, count, is_full }))
    }

    pub fn is_part_filled(self) -> bool {
        matches!(self, Self::Records { is_full: false, .. })
    }

    /// Where the chain's log stands once it has taken this.
    pub fn end(self) -> Cursor {
        match self {
            Self::Epoch(epoch) => (epoch, 0),
            Self::Records { from: (epoch, seq), count, .. } => (epoch, seq + u64::from(count)),
        }
    }

    pub fn call(self, outbox: &Outbox) -> Result<Call, Error> {
        Ok(match self {
            Self::Epoch(epoch) => Call::OpenEpoch { epoch },
            Self::Records { from: from @ (epoch, first_seq), count, .. } => {
                Call::SubmitAudit { epoch, first_seq, records: outbox.records(from, count)? }
            }
        })
    }
}
