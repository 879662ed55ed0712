//! What a database must do for a store. Everything above this seam is the same for all of them.

use crate::Error;
use agentkeys_client::Account;
use agentkeys_limits::SessionId;
use codec::{Decode, DecodeAll, Encode};
use std::{collections::BTreeMap, fmt::Display, path::Path, time::Duration};

/// A number in `meta` that each operator's command raises, so that a worker forgets what it cached.
pub const REVISION: &str = "revision";

/// An epoch, and a count of its records.
pub type Cursor = (u32, u64);

/// A record in the outbox.
#[derive(Debug, PartialEq)]
pub struct Row {
    pub(super) epoch: u32,
    pub(super) seq: u64,
    pub(super) record: Vec<u8>,
    /// The end of the worker's chain after the record.
    pub(super) hash: [u8; 32],
}

/// A line in a master's log of calls.
#[derive(Debug, PartialEq)]
pub struct Line {
    pub(super) master: Account,
    /// A thousand times its time, or a little more.
    pub(super) number: u64,
    pub(super) session: SessionId,
    pub(super) sealed: Vec<u8>,
}

/// A Merkle log's epoch, a level of its tiles, and a place in that level.
pub type Spot = (u32, u8, u64);

/// Some of a tile: entries at level 0, and hashes above it.
#[derive(Debug, PartialEq)]
pub struct Piece {
    /// Where it begins.
    pub(super) at: Spot,
    pub(super) bytes: Vec<u8>,
}

/// A credential as it is stored.
#[derive(Clone, Debug, PartialEq)]
pub struct Sealed {
    pub master: Account,
    pub service: String,
    pub secret: Vec<u8>,
    /// As JSON.
    pub binding: Option<String>,
}

impl Sealed {
    /// What it counts towards the vault's size.
    pub fn bytes(&self) -> u64 {
        let binding = self.binding.as_ref().map_or(0, String::len);
        (self.master.0.len() + self.service.len() + self.secret.len() + binding) as u64
    }
}

/// What one master keeps in a vault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Holding {
    /// The master.
    pub master: Account,
    /// How many credentials it has.
    pub credentials: u64,
    /// What they count towards `max_vault_mib`.
    pub bytes: u64,
}

/// One transaction.
#[derive(Default)]
pub struct Change<'a> {
    /// A value that `meta` must have, or nothing is changed.
    pub expect: Option<(&'a str, Vec<u8>)>,
    pub meta: Vec<(&'a str, Vec<u8>)>,
    /// A subject and its new state, or nothing to forget it.
    pub meters: Vec<(&'a [u8], Option<&'a [u8]>)>,
    /// Each with the time at which it was written.
    pub rows: Vec<(&'a Row, u64)>,
    /// Drops the outbox's rows before this one. None of `rows` may be among them.
    pub forget_before: Option<Cursor>,
    /// Each replaces any of its number.
    pub lines: &'a [Line],
    /// Drops a master's lines before this number.
    pub forget_lines: Option<(Account, u64)>,
    /// Each replaces any at its spot.
    pub pieces: &'a [Piece],
    /// Drops the pieces of a level before this spot.
    pub forget_pieces: Option<Spot>,
    pub stored: &'a [Sealed],
    /// One credential of a master, or all of them.
    pub deleted: Option<(Account, Option<&'a str>)>,
    /// New ciphertexts, each for a row that is left alone if it has changed since it was read.
    pub resealed: &'a [(Sealed, Vec<u8>)],
}

/// A meter's subject and its state.
pub type Meter = (Vec<u8>, Vec<u8>);

pub trait Backend: Send + Sync {
    /// What errors call it.
    fn name(&self) -> &Path;

    /// Something that a copy of the database does not share with it.
    fn place(&self) -> Result<Vec<u8>, Error>;

    fn meta(&self) -> Result<BTreeMap<String, Vec<u8>>, Error>;

    /// The [`REVISION`] as it was at most [`Self::lag`] ago. It is cheap enough for every read.
    fn revision(&self) -> Result<u64, Error>;

    /// How long after a change a worker may still go by the revision before it.
    fn lag(&self) -> Result<Duration, Error>;

    fn meters(&self) -> Result<Vec<Meter>, Error>;

    /// The outbox's rows from a cursor on, in order and across epochs, each with its time.
    fn rows(&self, from: Cursor, most: u32) -> Result<Vec<(Row, u64)>, Error>;

    /// A master's lines from a number on, in order: those of one session, or all.
    fn lines(
        &self,
        from: (Account, u64),
        session: Option<SessionId>,
        most: u32,
    ) -> Result<Vec<Line>, Error>;

    /// The number of a master's line that has `skipped` others before it, or `from_end` after it.
    fn line_number(
        &self,
        master: Account,
        skipped: u32,
        from_end: bool,
    ) -> Result<Option<u64>, Error>;

    /// The first master that has a line, or the first `after` one. An older format has none.
    fn next_caller(&self, after: Option<Account>) -> Result<Option<Account>, Error>;

    /// The pieces of one level from a spot on and before the place `end`, in order.
    fn pieces(&self, from: Spot, end: u64, most: u32) -> Result<Vec<Piece>, Error>;

    fn credential(&self, master: Account, service: &str) -> Result<Option<Sealed>, Error>;

    /// The credentials that follow one, or the first, in order.
    fn credentials(&self, after: Option<&Sealed>, most: u32) -> Result<Vec<Sealed>, Error>;

    /// A master's services in order, each with any binding.
    fn services(&self, master: Account) -> Result<Vec<(String, Option<String>)>, Error>;

    fn holding(&self, master: Account) -> Result<Holding, Error>;

    /// Every master's, the largest first.
    fn holdings(&self) -> Result<Vec<Holding>, Error>;

    /// Makes a change durable. False means that its expectation was not met.
    fn apply(&self, change: &Change) -> Result<bool, Error>;

    /// Frees the room of what was deleted or replaced.
    fn compact(&self) -> Result<(), Error>;
}

pub fn damaged(name: &Path, cause: impl Display) -> Error {
    Error::file(name, format!("it is damaged ({cause}). Nothing was reset; restore a backup"))
}

pub fn too_new(name: &Path, format: u32, ours: u32) -> Error {
    let why = format!("it has format {format}, and this version reads {ours}; upgrade agentkeys");
    Error::file(name, why)
}

/// All of `meta` at one moment.
pub struct Meta<'a> {
    name: &'a Path,
    values: BTreeMap<String, Vec<u8>>,
}

impl Meta<'_> {
    pub fn get<T: Decode>(&self, name: &str) -> Result<Option<T>, Error> {
        let value = self.values.get(name).map(|bytes| T::decode_all(&mut bytes.as_slice()));
        value.transpose().map_err(|error| damaged(self.name, format_args!("{name}: {error}")))
    }
}

impl dyn Backend + '_ {
    pub fn read_meta(&self) -> Result<Meta<'_>, Error> {
        Ok(Meta { name: self.name(), values: self.meta()? })
    }

    pub fn set_meta(&self, meta: Vec<(&str, Vec<u8>)>) -> Result<(), Error> {
        self.apply(&Change { meta, ..Change::default() }).map(drop)
    }

    /// Makes an operator's change, and raises the revision with it.
    pub fn revise(&self, mut change: Change) -> Result<(), Error> {
        loop {
            let old: Option<u64> = self.read_meta()?.get(REVISION)?;
            change.expect = old.map(|old| (REVISION, old.encode()));
            change.meta.push((REVISION, (old.unwrap_or(0) + 1).encode()));
            if self.apply(&change)? {
                return Ok(());
            }
            change.meta.pop();
        }
    }
}
