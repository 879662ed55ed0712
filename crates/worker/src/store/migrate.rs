//! Moving a worker's data from one kind of database to the other.

use super::backend::{Backend, Change};
use super::keys::Keys;
use super::postgres::{Lock, Postgres};
use super::storage::{MOVED, Move, Storage};
use super::{PLACE, note_place};
use crate::Error;
use agentkeys_limits::FIRST_LEAF;
use codec::Encode;

const CREDENTIALS_AT_ONCE: u32 = 256;
const ROWS_AT_ONCE: u32 = 5_000;

/// Copies everything into empty tables. The caller sees to it that `from` holds still.
pub fn copy(from: &dyn Backend, to: &dyn Backend) -> Result<(), Error> {
    to.set_meta(from.meta()?.iter().map(|(name, value)| (&**name, value.clone())).collect())?;
    for some in from.meters()?.chunks(ROWS_AT_ONCE as usize) {
        let meters = some.iter().map(|(subject, state)| (&subject[..], Some(&state[..]))).collect();
        to.apply(&Change { meters, ..Change::default() })?;
    }
    let mut stored = from.credentials(None, CREDENTIALS_AT_ONCE)?;
    while let Some(last) = stored.last() {
        to.apply(&Change { stored: &stored, ..Change::default() })?;
        stored = from.credentials(Some(last), CREDENTIALS_AT_ONCE)?;
    }
    let mut after = None;
    while let Some(master) = from.next_caller(after)? {
        let mut lines = from.lines((master, 0), None, ROWS_AT_ONCE)?;
        while let Some(last) = lines.last() {
            to.apply(&Change { lines: &lines, ..Change::default() })?;
            lines = from.lines((master, last.number + 1), None, ROWS_AT_ONCE)?;
        }
        after = Some(master);
    }
    for (epoch, level) in super::log::levels(from)? {
        let after = |first| from.pieces((epoch, level, first), FIRST_LEAF, ROWS_AT_ONCE);
        let mut pieces = after(0)?;
        while let Some(last) = pieces.last() {
            to.apply(&Change { pieces: &pieces, ..Change::default() })?;
            pieces = after(last.at.2 + 1)?;
        }
    }
    let mut page = from.rows((0, 0), ROWS_AT_ONCE)?;
    while let Some((last, _)) = page.last() {
        let rows = page.iter().map(|(row, at)| (row, *at)).collect();
        to.apply(&Change { rows, ..Change::default() })?;
        page = from.rows((last.epoch, last.seq + 1), ROWS_AT_ONCE)?;
    }
    Ok(())
}

pub fn occupied(db: &Postgres) -> Error {
    Error::file(db.name(), "it holds a worker's data already; use an empty database")
}

/// Keeps workers out of a database for as long as it is being filled.
pub fn reserve(db: Postgres) -> Result<Postgres, Error> {
    if !db.lock_soon(Lock::Serving)? {
        let name = db.name().display();
        return Err(Error::Duplicate(format!("a worker is using {name}; stop it first")));
    }
    Ok(db)
}

impl Storage {
    /// Moves all that the folder holds, but for the key, into the empty PostgreSQL database. The
    /// worker must be stopped. The folder never serves again, and an interrupted move is finished
    /// by the next call.
    pub fn migrate(&self) -> Result<(), Error> {
        self.migrate_in_steps(&mut || Ok(()))
    }

    /// `stepped` is called after each step. An error stops the move there.
    pub(crate) fn migrate_in_steps(
        &self,
        stepped: &mut dyn FnMut() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let database = self.database.as_ref().ok_or_else(|| {
            Error::Settings(
                "set `database` in [worker], or AGENTKEYS_DATABASE, to move into".into(),
            )
        })?;
        self.visit_folder()?;
        let ((folder, _lock), to) = (self.take_folder()?, database.to_string());
        let from: &dyn Backend = &folder;
        let begun = from.read_meta()?.get::<Option<Move>>(MOVED)?.flatten();
        if let Some(Move { to, .. }) = begun.as_ref().filter(|it| it.is_done || it.to != to) {
            return Err(Error::file(&self.data_dir, format!("it has moved to {to} already")));
        }
        let shared = reserve(Postgres::visit(database)?)?;
        let target: &dyn Backend = &shared;
        let this = begun.unwrap_or_else(|| Move { id: rand::random(), to, is_done: false });
        if shared.is_empty()? {
            Keys::load(from, &self.key_file())?;
            note_place(from)?;
            shared.transaction(|| {
                // The tables first, so that a lack of rights leaves the folder able to serve.
                shared.upgrade()?;
                from.set_meta(vec![(MOVED, Some(&this).encode())])?;
                stepped()?;
                copy(from, target)?;
                target.set_meta(vec![(PLACE, target.place()?.encode())])?;
                stepped()
            })?;
            stepped()?;
        } else if target.read_meta()?.get(MOVED)? != Some(Some(this.clone())) {
            return Err(occupied(&shared));
        }
        from.set_meta(vec![(MOVED, Some(Move { is_done: true, ..this }).encode())])
    }
}
