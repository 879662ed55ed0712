//! Each session's trail, as a snapshot that is written now and then, and the leaves that follow it.
//! So a read writes its leaf and nothing else.

use super::Store;
use super::backend::{Change, Piece, Spot};
use super::log::PIECE_BYTES;
use crate::Error;
use agentkeys_client::tiles::WIDTH;
use agentkeys_limits::{SessionId, Subject, Trail};
use codec::{Decode, Encode};
use std::collections::BTreeMap;

/// In `meta`: the [`Snapshot`].
const TRAILS: &str = "trails";
/// The most pieces in one commit, or in one read.
const PAGE: usize = 1_000;

/// A map that frees its room as it is emptied.
pub type Trails = BTreeMap<SessionId, Trail>;

#[derive(Clone, Copy, Default, Encode, Decode)]
struct Snapshot {
    epoch: u32,
    /// It has the trail of every leaf before this place.
    swept: u64,
    /// The number of its first piece, and of the first after it.
    pieces: (u64, u64),
}

/// Snapshots are kept among the tiles, at a level that no tree reaches.
pub(super) const SHELF: (u32, u8) = (0, u8::MAX);

fn spot(number: u64) -> Spot {
    (SHELF.0, SHELF.1, number)
}

/// A snapshot in the making. The last one stands until this is finished.
pub struct Sweep<'a> {
    store: &'a Store,
    snapshot: Snapshot,
    unwritten: Vec<Piece>,
}

impl Sweep<'_> {
    pub fn add(&mut self, id: &SessionId, trail: &Trail) -> Result<(), Error> {
        let bytes = (id, trail).encode();
        match self.unwritten.last_mut() {
            Some(last) if last.bytes.len() + bytes.len() <= PIECE_BYTES => last.bytes.extend(bytes),
            _ => {
                if self.unwritten.len() == PAGE {
                    let pieces = &std::mem::take(&mut self.unwritten);
                    self.store.db.apply(&Change { pieces, ..Change::default() })?;
                }
                self.unwritten.push(Piece { at: spot(self.snapshot.pieces.1), bytes });
                self.snapshot.pieces.1 += 1;
            }
        }
        Ok(())
    }

    /// Every leaf that its trails end in must be on disk.
    pub fn finish(self) -> Result<(), Error> {
        let (db, first) = (&self.store.db, self.snapshot.pieces.0);
        let meta = vec![(TRAILS, self.snapshot.encode())];
        db.apply(&Change { meta, pieces: &self.unwritten, ..Change::default() })?;
        while let Some(old) = db.pieces(spot(0), first, 1)?.pop() {
            let forget_pieces = Some(spot(first.min(old.at.2 + PAGE as u64)));
            db.apply(&Change { forget_pieces, ..Change::default() })?;
        }
        Ok(())
    }
}

impl Store {
    /// The snapshot of an epoch's log. Another's counts as empty.
    fn snapshot(&self, epoch: u32) -> Result<Snapshot, Error> {
        let last: Snapshot = self.db.read_meta()?.get(TRAILS)?.unwrap_or_default();
        let empty = Snapshot { epoch, swept: 0, pieces: (last.pieces.1, last.pieces.1) };
        Ok(if last.epoch == epoch { last } else { empty })
    }

    /// The place from which a log's leaves are needed to rebuild its trails.
    pub fn swept(&self, epoch: u32) -> Result<u64, Error> {
        Ok(self.snapshot(epoch)?.swept)
    }

    /// Begins a snapshot of trails that are read once the log has reached the place `swept`.
    pub fn sweep(&self, epoch: u32, swept: u64) -> Result<Sweep<'_>, Error> {
        let first = self.snapshot(epoch)?.pieces.1;
        let snapshot = Snapshot { epoch, swept, pieces: (first, first) };
        Ok(Sweep { store: self, snapshot, unwritten: Vec::new() })
    }

    /// The trail of each session that has a leaf in the present epoch's log.
    pub fn trails(&self) -> Result<Trails, Error> {
        let (epoch, mut trails) = (self.progress()?.epoch, Trails::new());
        let Snapshot { mut swept, pieces: (first, end), .. } = self.snapshot(epoch)?;
        for from in (first..end).step_by(PAGE) {
            let until = end.min(from + PAGE as u64);
            let page = self.db.pieces(spot(from), until, PAGE as u32)?;
            if page.len() as u64 != until - from {
                return Err(self.damaged("the trails of its Merkle log are missing"));
            }
            for mut bytes in page.iter().map(|piece| &piece.bytes[..]) {
                while !bytes.is_empty() {
                    let (id, trail) = Decode::decode(&mut bytes).map_err(|it| self.damaged(it))?;
                    trails.insert(id, trail);
                }
            }
        }
        let size = self.extent(epoch)?.map_or(0, |extent| extent.size);
        while swept < size {
            let until = size.min((swept / WIDTH + 1) * WIDTH);
            for (place, leaf) in (swept..).zip(self.leaves(epoch, swept..until)?) {
                if let Subject::Session(id) = leaf.record.subject {
                    trails.insert(id, Trail::after(place, &leaf));
                }
            }
            swept = until;
        }
        // Built again, it lies in memory in the order in which it is emptied.
        Ok(trails.into_iter().collect())
    }
}
