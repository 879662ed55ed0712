//! How far this epoch's Merkle log has got: in memory, on disk and on chain.

use super::Outbox;
use crate::Error;
use crate::store::{Store, log::Pen};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::watch;

/// One of the database's logs.
#[derive(Clone, Copy)]
pub struct Volume {
    pub epoch: u32,
    /// The public key that signs its checkpoints.
    pub key: [u8; 32],
    /// The leaves that are on disk.
    pub size: u64,
}

pub struct Logbook {
    own: Volume,
    earlier: Vec<Volume>,
    /// The leaves that have a place. It changes only under the queue's lock.
    pub(super) end: AtomicU64,
    pub(super) durable: AtomicU64,
    /// The leaves that a finalized checkpoint covers.
    anchored: watch::Sender<u64>,
    /// Later sizes, each with the time at which it was first seen.
    waiting: Mutex<VecDeque<(u64, u64)>>,
}

impl Logbook {
    pub(super) fn open(store: &Store, epoch: u32) -> Result<(Self, Pen), Error> {
        let (pen, extent) = store.open_log(epoch)?;
        let volume = |(epoch, extent)| {
            Ok::<_, Error>(Volume {
                epoch,
                key: store.log_key(&extent)?.account().0,
                size: extent.size,
            })
        };
        let earlier = store.logs()?.into_iter().filter(|(other, _)| *other < epoch);
        let book = Self {
            own: volume((epoch, extent))?,
            earlier: earlier.map(volume).collect::<Result<_, _>>()?,
            end: extent.size.into(),
            durable: extent.size.into(),
            anchored: watch::Sender::new(0),
            waiting: Mutex::default(),
        };
        Ok((book, pen))
    }

    /// The log that is being written.
    pub fn own(&self) -> Volume {
        Volume { size: self.durable.load(Relaxed), ..self.own }
    }

    /// The log that has this epoch and key on chain.
    pub fn find(&self, epoch: u32, key: &[u8; 32]) -> Option<Volume> {
        let mut all = self.earlier.iter().copied().chain([self.own()]);
        all.find(|volume| (volume.epoch, &volume.key) == (epoch, key))
    }

    pub fn end(&self) -> u64 {
        self.end.load(Relaxed)
    }

    pub fn anchored(&self) -> u64 {
        *self.anchored.borrow()
    }

    /// The leaves that are not final yet.
    pub fn backlog(&self) -> u64 {
        self.end().saturating_sub(self.anchored())
    }

    /// Takes in the size that a finalized block has at `time`.
    pub fn set_anchored(&self, size: u64, time: u64) {
        let (waiting, end) = (&mut *self.waiting.lock(), self.end());
        if waiting.back().is_none_or(|(last, _)| *last < end) {
            waiting.push_back((end, time));
        }
        waiting.retain(|(later, _)| *later > size);
        self.anchored.send_replace(size);
    }

    /// For how long the oldest leaf that is not final has been known to wait.
    pub fn lag(&self, time: u64) -> u64 {
        self.waiting.lock().front().map_or(0, |(_, since)| time.saturating_sub(*since))
    }

    /// Waits until `size` leaves are final. False means that none became so for as long as `patience`.
    pub async fn final_up_to(&self, size: u64, patience: Duration) -> bool {
        super::reach(&self.anchored, size, patience).await
    }
}

impl Outbox {
    /// Nothing on an untrusted host.
    pub fn log(&self) -> Option<&Logbook> {
        self.log.as_ref()
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The records and leaves that are not final yet.
    pub fn unsettled(&self) -> u64 {
        self.depth() + self.log().map_or(0, Logbook::backlog)
    }

    /// Blocks until the leaves that have a place are on disk. False means that they may never be.
    pub fn flush_leaves(&self) -> bool {
        let Some(log) = self.log() else { return true };
        let end = log.end();
        while log.own().size < end {
            if self.is_failing() || self.queue.lock().closed {
                return false;
            }
            std::thread::sleep(super::LEISURE);
        }
        true
    }
}
