//! What one block took of one worker's log.

use super::past::Place;
use agentkeys_client::{Account, Event};
use agentkeys_limits::{AuditId, Entry, SkipReason};
use std::collections::{BTreeMap, BTreeSet, HashMap};

#[derive(Default)]
pub(super) struct Taken {
    pub entries: BTreeMap<Place, Entry<Account>>,
    skipped: HashMap<Place, SkipReason>,
    pub breaches: BTreeSet<Place>,
    /// The length of each epoch that was open in the block. Nothing unless the events lead from the
    /// parent's state to the block's, which shows that none is missing.
    lengths: Option<HashMap<u32, u64>>,
}

/// What a block did with a number that the log passed in it.
pub(super) enum Fate<'a> {
    Entered(&'a Entry<Account>),
    Skipped(SkipReason),
    /// It took one of the records that have no event: the close of a session, or a master's release.
    Silent,
    /// The epoch ended after so many records, or was never open.
    Closed(Option<u64>),
    Unknown,
}

impl Taken {
    /// `span` is where the log stood before and after the block.
    pub fn of(worker: Account, block: u64, events: Vec<Event>, span: [Option<Place>; 2]) -> Self {
        let ours = |id: &AuditId<Account>| (id.worker == worker).then_some((id.epoch, id.seq));
        let (mut taken, mut lengths) = (Self::default(), HashMap::new());
        let mut place = span[0].unwrap_or_default();
        for event in events {
            match event {
                Event::RecordSkipped { audit_id, reason } => {
                    taken.skipped.extend(ours(&audit_id).map(|place| (place, reason)));
                }
                Event::LimitBreached { audit_id, .. } => taken.breaches.extend(ours(&audit_id)),
                Event::AuditBatchPaid { worker: who, records, .. } if who == worker => {
                    place.1 = place.1.saturating_add(records.into());
                }
                Event::EpochOpened { worker: who, epoch } if who == worker => {
                    lengths.extend([std::mem::replace(&mut place, (epoch, 0))]);
                }
                other => taken
                    .entries
                    .extend(other.entry(block).and_then(|it| Some((ours(&it.audit_id)?, it)))),
            }
        }
        lengths.extend([place]);
        Self { lengths: (span[0].is_some() && span[1] == Some(place)).then_some(lengths), ..taken }
    }

    pub fn fate(&self, place: Place) -> Fate<'_> {
        let length = self.lengths.as_ref().map(|lengths| lengths.get(&place.0).copied());
        match (self.entries.get(&place), self.skipped.get(&place), length) {
            (Some(entry), ..) => Fate::Entered(entry),
            (_, Some(reason), _) => Fate::Skipped(*reason),
            (.., Some(Some(length))) if place.1 < length => Fate::Silent,
            (.., Some(length)) => Fate::Closed(length),
            (.., None) => Fate::Unknown,
        }
    }
}
