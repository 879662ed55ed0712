//! The outbox on a host that may alter files: what the worker signs comes from its own memory.

use crate::{Error, store::Store};
use agentkeys_client::{Account, blake2_256};
use agentkeys_limits::{Head, Record, WorkerLog};
use blake2::digest::{KeyInit, Mac};
use codec::Encode;
use std::collections::VecDeque;
use zeroize::Zeroizing;

/// The subject under which the outbox's MAC is saved among the meters.
pub(super) const MAC_SUBJECT: u8 = 3;
const PURPOSE: &str = "outbox";

/// The records of this process's epoch that are not final yet.
pub(super) struct Custody {
    key: Zeroizing<[u8; 32]>,
    /// The number of the first.
    first: u64,
    pub records: VecDeque<Record<Account>>,
}

/// The end of a hash chain stands for all of it, so one MAC covers every record.
fn mac(key: &[u8; 32], epoch: u32, head: &Head) -> blake2::Blake2sMac256 {
    <blake2::Blake2sMac256 as KeyInit>::new(key.into()).chain_update((epoch, head).encode())
}

impl Custody {
    pub fn new(store: &Store) -> Self {
        Self { key: store.key_for(PURPOSE), first: 0, records: VecDeque::new() }
    }

    pub fn mac(&self, epoch: u32, head: &Head) -> Vec<u8> {
        mac(&self.key, epoch, head).finalize().into_bytes().to_vec()
    }

    pub fn starting_at(&self, seq: u64, most: u32) -> Vec<Record<Account>> {
        let Some(skip) = seq.checked_sub(self.first) else { return Vec::new() };
        self.records.iter().skip(skip as usize).take(most as usize).copied().collect()
    }

    pub fn forget_before(&mut self, seq: u64) {
        let landed = self.records.len().min(seq.saturating_sub(self.first) as usize);
        self.records.drain(..landed);
        self.first = seq;
    }
}

/// What an earlier process wrote after the chain's `log`. It is an error if there are records that
/// its MAC does not cover.
pub(super) fn leftovers(
    store: &Store,
    log: &WorkerLog,
    saved_mac: Option<&[u8]>,
) -> Result<Vec<Record<Account>>, Error> {
    let (ours, landed) = (store.progress()?, (log.epoch, log.head.len));
    if (ours.epoch, ours.head.len) <= landed {
        return Ok(Vec::new());
    }
    let (records, mut head) = (store.records(landed, u32::MAX)?, log.head);
    records.iter().for_each(|record| head.record(record, blake2_256));
    // A call that ends during a sign-off is written in an epoch that may never be opened.
    let (epoch, head) =
        if records.is_empty() { (ours.epoch, ours.head) } else { (log.epoch, head) };
    let expected = mac(&store.key_for(PURPOSE), epoch, &head);
    if saved_mac.is_some_and(|saved| expected.verify_slice(saved).is_ok()) {
        return Ok(records);
    }
    Err(Error::Settings(
        "the outbox has unsent records that were altered, or written without untrusted_host. If you \
         trust them, run the worker without that setting until they have landed"
            .into(),
    ))
}
