//! The Merkle logs on disk, one for each epoch: their tiles, and the proofs that those give.
//!
//! A tile is kept as the pieces that commits added to it. The hashes of leaves are not kept, since
//! the entries give them.

use super::backend::{Backend, Change, Piece};
use super::{MeterKey, RESTORED, Store};
use crate::{Error, decision::state::UseMeters};
use agentkeys_client::tiles::{self, Tile, WIDTH};
use agentkeys_client::{Account, Key, Scheme, blake2_256, sha2_256};
use agentkeys_limits::tree::{self, Frontier, Hash};
use agentkeys_limits::{FIRST_LEAF, Leaf, Log, is_checkpointed};
use codec::{Decode, Encode};
use hashbrown::{HashMap, hash_map::Entry};
use std::ops::Range;
use zeroize::Zeroizing;

/// In `meta`, before an epoch: its [`Extent`].
const LOG: &str = "log/";
/// SQLite gives a longer row a page to itself.
pub(super) const PIECE_BYTES: usize = 900;
/// No tree has more levels of tiles.
const LEVELS: u8 = 8;
/// How many leaves are pruned in one commit.
const PRUNE_STEP: u64 = 64 * WIDTH;

/// How far a log has got.
#[derive(Clone, Copy, Encode, Decode)]
pub struct Extent {
    /// With the vault's key it gives the log's, which therefore no copy of the database makes again.
    salt: [u8; 32],
    pub size: u64,
}

/// What one commit adds to a log.
#[derive(Default)]
pub struct Growth {
    pub(super) pieces: Vec<Piece>,
    pub(super) extent: Option<(String, Vec<u8>)>,
}

/// The end of the log that is being written.
pub struct Pen {
    epoch: u32,
    salt: [u8; 32],
    edge: Frontier,
}

impl Pen {
    pub fn size(&self) -> u64 {
        self.edge.size()
    }

    /// Appends the entries of a bundle. No piece reaches from one tile into the next.
    pub fn write(&mut self, bundle: &[u8]) -> Growth {
        let (epoch, mut pieces, mut hashes) = (self.epoch, Vec::<Piece>::new(), Vec::new());
        for entry in tiles::entries(bundle).unwrap_or_default() {
            let place = self.edge.size();
            let is_full = |piece: &Piece| piece.bytes.len() + entry.len() + 2 > PIECE_BYTES;
            if place.is_multiple_of(WIDTH) || pieces.last().is_none_or(is_full) {
                pieces.push(Piece { at: (epoch, 0, place), bytes: Vec::new() });
            }
            pieces.last_mut().into_iter().for_each(|it| tiles::push_entry(&mut it.bytes, entry));
            self.edge.push(tree::leaf_hash(entry, sha2_256), sha2_256, |height, index, hash| {
                if height > 0 && height % 8 == 0 {
                    hashes.push(Piece { at: (epoch, height as u8 / 8, index), bytes: hash.into() });
                }
            });
        }
        pieces.extend(hashes);
        let extent = Extent { salt: self.salt, size: self.size() };
        let extent = (!pieces.is_empty()).then(|| (format!("{LOG}{epoch}"), extent.encode()));
        Growth { pieces, extent }
    }
}

/// A subtree's hash by its height and index. An error of nothing means that its tile is missing.
type Nodes<'a> = &'a mut dyn FnMut(u32, u64) -> Result<Hash, Option<Error>>;

/// Whether a meter's subject is the calls of a checkpointed session, which the chain does not count.
pub(super) fn is_logged_calls(mut subject: &[u8]) -> bool {
    matches!(MeterKey::decode(&mut subject), Ok(MeterKey::Uses(id)) if is_checkpointed(&id))
}

fn extents(db: &dyn Backend) -> Result<Vec<(u32, Vec<u8>)>, Error> {
    let named = |(name, it): (String, _)| Some((name.strip_prefix(LOG)?.parse().ok()?, it));
    Ok(db.meta()?.into_iter().filter_map(named).collect())
}

/// Each epoch and level that may have pieces. A format without their table has no log.
pub(super) fn levels(db: &dyn Backend) -> Result<Vec<(u32, u8)>, Error> {
    let epochs = extents(db)?;
    let tiles = epochs.iter().flat_map(|(epoch, _)| (0..LEVELS).map(|level| (*epoch, level)));
    Ok(tiles.chain(epochs.first().map(|_| super::trails::SHELF)).collect())
}

impl Store {
    /// Every log that this database has, after its epoch.
    pub fn logs(&self) -> Result<Vec<(u32, Extent)>, Error> {
        let logs = extents(&*self.db)?;
        logs.iter().map(|(epoch, extent)| Ok((*epoch, self.decode(extent)?))).collect()
    }

    pub fn extent(&self, epoch: u32) -> Result<Option<Extent>, Error> {
        self.db.read_meta()?.get(&format!("{LOG}{epoch}"))
    }

    /// The key that signs a log's checkpoints.
    pub fn log_key(&self, extent: &Extent) -> Result<Key, Error> {
        let secret = Zeroizing::new([*self.key_for("log"), extent.salt]);
        let seed = Zeroizing::new(hex::encode(blake2_256(secret.as_flattened())));
        Ok(Key::from_uri(&Zeroizing::new(format!("0x{}", *seed)), Scheme::Ed25519)?)
    }

    /// Takes up an epoch's log, or begins it.
    pub(super) fn open_log(&self, epoch: u32) -> Result<(Pen, Extent), Error> {
        let found = self.extent(epoch)?;
        let extent = found.unwrap_or_else(|| Extent { salt: rand::random(), size: 0 });
        if found.is_none() {
            self.db.set_meta(vec![(&format!("{LOG}{epoch}"), extent.encode())])?;
        }
        let edge = self.climb(epoch, |node| Frontier::at(extent.size, node))?;
        let edge = edge.ok_or_else(|| self.damaged("the end of its Merkle log is missing"))?;
        Ok((Pen { epoch, salt: extent.salt, edge }, extent))
    }

    /// All that a tile has so far. Level 0 has the entries.
    fn whole_tile(&self, epoch: u32, level: u8, index: u64) -> Result<Vec<u8>, Error> {
        if level >= LEVELS || index >= FIRST_LEAF {
            return Ok(Vec::new());
        }
        let pieces =
            self.db.pieces((epoch, level, index * WIDTH), (index + 1) * WIDTH, WIDTH as u32)?;
        Ok(Vec::from_iter(pieces.into_iter().map(|piece| piece.bytes)).concat())
    }

    fn split<'a>(&self, bundle: &'a [u8]) -> Result<Vec<&'a [u8]>, Error> {
        tiles::entries(bundle).ok_or_else(|| self.damaged("a tile of its Merkle log is cut short"))
    }

    fn hashes(&self, epoch: u32, level: u8, index: u64) -> Result<Vec<Hash>, Error> {
        let bytes = self.whole_tile(epoch, level, index)?;
        Ok(match level {
            0 => self.split(&bytes)?.iter().map(|it| tree::leaf_hash(it, sha2_256)).collect(),
            _ => bytes.as_chunks().0.to_vec(),
        })
    }

    /// A tile as it is served, unless it is not on disk yet or has been pruned.
    pub fn tile(&self, epoch: u32, tile: Tile) -> Result<Option<Vec<u8>>, Error> {
        let width = tile.width as usize;
        if let Some(level) = tile.level {
            return Ok(self.hashes(epoch, level, tile.index)?.get(..width).map(<[_]>::concat));
        }
        let bundle = self.whole_tile(epoch, 0, tile.index)?;
        let length = |entries: &[&[u8]]| entries.iter().map(|it| it.len() + 2).sum::<usize>();
        Ok(self.split(&bundle)?.get(..width).map(|entries| bundle[..length(entries)].to_vec()))
    }

    /// The entries at some places, if all are there.
    pub fn entries(&self, epoch: u32, places: Range<u64>) -> Result<Option<Vec<Vec<u8>>>, Error> {
        let mut all = Vec::new();
        for index in places.start / WIDTH..places.end.div_ceil(WIDTH) {
            let bundle = self.whole_tile(epoch, 0, index)?;
            let placed = (index * WIDTH..).zip(self.split(&bundle)?);
            all.extend(placed.filter(|(at, _)| places.contains(at)).map(|(_, it)| it.to_vec()));
        }
        Ok((all.len() as u64 == places.end - places.start).then_some(all))
    }

    /// The leaves at some places, which must be there.
    pub fn leaves(&self, epoch: u32, places: Range<u64>) -> Result<Vec<Leaf<Account>>, Error> {
        let entries = self.entries(epoch, places)?;
        let leaves = entries.and_then(|all| all.iter().map(|it| Leaf::of_entry(it)).collect());
        leaves.ok_or_else(|| self.damaged("leaves of its Merkle log are missing or unreadable"))
    }

    /// What `work` makes of a log's tree, unless it needs a tile that is missing.
    pub fn climb<T>(
        &self,
        epoch: u32,
        work: impl FnOnce(Nodes) -> Result<T, Option<Error>>,
    ) -> Result<Option<T>, Error> {
        let mut known = HashMap::new();
        let mut node = |height, index| {
            let tile = |level, index| match known.entry((level, index)) {
                Entry::Occupied(tile) => Ok(Vec::clone(tile.get())),
                Entry::Vacant(gap) => {
                    self.hashes(epoch, level, index).map(|it| gap.insert(it).clone())
                }
            };
            tiles::node((height, index), tile)?.ok_or(None)
        };
        work(&mut node).map(Some).or_else(|error| error.map_or(Ok(None), Err))
    }

    /// The root over a log's first leaves.
    pub fn root(&self, epoch: u32, size: u64) -> Result<Option<Hash>, Error> {
        Ok(self.climb(epoch, |node| Frontier::at(size, node))?.map(|edge| edge.root(sha2_256)))
    }

    /// Whether a log on chain is the beginning of one of ours.
    pub fn continues_log(&self, log: &Log) -> Result<bool, Error> {
        let Some(extent) = self.extent(log.epoch)? else { return Ok(false) };
        let Some(latest) = log.latest() else {
            return Ok(self.log_key(&extent)?.account().0 == log.key);
        };
        Ok(self.root(log.epoch, latest.size)? == Some(latest.root))
    }

    /// Before [`Self::reconcile`]: if the chain's `latest` log has what this database lacks, this is an
    /// old copy. It must not go on in its epoch, and the calls that it shows as open have ended since.
    pub fn reconcile_log(&self, latest: &Log) -> Result<(), Error> {
        if latest.epoch < self.progress()?.epoch || self.continues_log(latest)? {
            return Ok(());
        }
        let mut calls = self.db.meters()?;
        calls.retain(|(subject, _)| is_logged_calls(subject));
        for (_, state) in &mut calls {
            *state = UseMeters { open: Vec::new(), ..self.decode(state)? }.encode();
        }
        let meters =
            calls.iter().map(|(subject, state)| (&subject[..], Some(&state[..]))).collect();
        let meta = vec![(RESTORED, true.encode())];
        self.db.apply(&Change { meta, meters, ..Change::default() }).map(drop)
    }

    /// Drops the whole tiles of entries that are before the place `kept` and, if there is one, before
    /// the `time`. The tile of the last leaf stays, and any that the trails are rebuilt from.
    pub fn prune_log(&self, epoch: u32, kept: u64, time: Option<u64>) -> Result<(), Error> {
        let Some(extent) = self.extent(epoch)? else { return Ok(()) };
        let is_current = epoch == self.progress()?.epoch;
        let needed = if is_current { self.swept(epoch)? } else { u64::MAX };
        let kept = kept.min(needed).min(extent.size.saturating_sub(1)) / WIDTH * WIDTH;
        while let Some(first) = self.db.pieces((epoch, 0, 0), kept, 1)?.pop() {
            let until = kept.min(first.at.2 + PRUNE_STEP);
            if let Some(time) = time
                && self
                    .leaves(epoch, until - WIDTH..until)?
                    .iter()
                    .any(|it| it.record.timestamp >= time)
            {
                break;
            }
            let forget_pieces = Some((epoch, 0, until));
            self.db.apply(&Change { forget_pieces, ..Change::default() })?;
        }
        Ok(())
    }
}
