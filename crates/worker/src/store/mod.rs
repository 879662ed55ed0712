//! The worker's folder: one SQLite database, and the key that encrypts its credentials.

mod backup;
mod files;
mod holdings;
mod outbox;
mod records;
mod room;
mod secret;
mod vault;

pub use backup::{backup, restore};
pub use holdings::{Holding, holdings, purge};
pub use outbox::{Journal, Outbox, Receipt};
pub use records::Cursor;
pub use room::{ALLOTMENT, Full};
pub use vault::{Bound, Vault};

use crate::Error;
use agentkeys_client::Account;
use codec::{Decode, DecodeAll, Encode};
use files::{lock, private_dir, private_file};
use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, OptionalExtension};
use secret::{derive, load_secret};
use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use zeroize::Zeroizing;

/// The version of the schema and of the SCALE values in it, kept as SQLite's `user_version`.
const FORMAT: u32 = 2;
const DATABASE: &str = "worker.db";
const KEY: &str = "vault.key";

/// Format 1. A new database starts from it too, so that all take the same steps.
const SCHEMA: &str = "
    CREATE TABLE meta (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
    CREATE TABLE credentials (
        owner BLOB, service TEXT, sealed BLOB NOT NULL, PRIMARY KEY (owner, service)
    ) WITHOUT ROWID;
    -- Each session's and each user's meters, by the SCALE of their subject.
    CREATE TABLE meters (subject BLOB PRIMARY KEY, state BLOB NOT NULL) WITHOUT ROWID;
    -- `hash` is the end of the worker's chain after the record, and `at` when it was written.
    CREATE TABLE outbox (
        epoch INTEGER, seq INTEGER, record BLOB NOT NULL, hash BLOB NOT NULL, at INTEGER NOT NULL,
        PRIMARY KEY (epoch, seq)
    ) WITHOUT ROWID;";

/// Format 2 adds bindings, as JSON. Rows without one are sealed as in format 1.
const TO_FORMAT_2: &str =
    "BEGIN; ALTER TABLE credentials ADD COLUMN binding TEXT; PRAGMA user_version = 2; COMMIT;";

pub struct Store {
    path: PathBuf,
    writer: Mutex<Connection>,
    /// For the relay, so that reading a batch never holds up a commit.
    reader: Mutex<Connection>,
    secret: Zeroizing<[u8; 32]>,
    _lock: File,
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let db = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216;")?;
    Ok(db)
}

fn damaged(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::file(
        path,
        format!("it is damaged ({cause}). Nothing was reset; restore the folder from a backup"),
    )
}

/// Opens a database that must be sound, and returns it with its format: zero if it is empty.
fn connect_checked(path: &Path) -> Result<(Connection, u32), Error> {
    let check = || {
        let db = connect(path)?;
        let verdict: String = db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        let format: u32 = db.query_row("PRAGMA user_version", [], |row| row.get(0))?;
        Ok((db, verdict, format))
    };
    let (db, verdict, format) =
        check().map_err(|error: rusqlite::Error| match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::DatabaseCorrupt | rusqlite::ErrorCode::NotADatabase) => {
                damaged(path, error)
            }
            _ => Error::file(path, error),
        })?;
    if format > FORMAT {
        return Err(Error::file(
            path,
            format!("it has format {format}, and this version reads {FORMAT}; upgrade agentkeys"),
        ));
    }
    if verdict == "ok" { Ok((db, format)) } else { Err(damaged(path, verdict)) }
}

fn decode<T: Decode>(bytes: &[u8]) -> rusqlite::Result<T> {
    let wrong = |error: codec::Error| {
        rusqlite::Error::FromSqlConversionFailure(0, rusqlite::types::Type::Blob, error.into())
    };
    T::decode_all(&mut &*bytes).map_err(wrong)
}

fn get_meta<T: Decode>(db: &Connection, name: &str) -> rusqlite::Result<Option<T>> {
    let value = |row: &rusqlite::Row| decode(&row.get::<_, Vec<u8>>(0)?);
    db.query_row("SELECT value FROM meta WHERE name = ?", [name], value).optional()
}

fn set_meta(db: &Connection, name: &str, value: &impl Encode) -> rusqlite::Result<()> {
    db.prepare_cached("INSERT OR REPLACE INTO meta VALUES (?, ?)")?
        .execute((name, value.encode()))
        .map(drop)
}

impl Store {
    /// Opens the folder, or sets up an empty one. It never repairs or resets anything.
    pub fn open(dir: &Path) -> Result<Self, Error> {
        private_dir(dir)?;
        let (_lock, path, key) = (lock(dir)?, dir.join(DATABASE), dir.join(KEY));
        // The key is made after the schema, so a key without one means that the database was lost.
        let lost = || damaged(&path, "it is missing or empty, though its key is here");
        if key.exists() && fs::metadata(&path).map_or(true, |file| file.len() == 0) {
            return Err(lost());
        }
        private_file(&path).map_err(|error| Error::file(&path, error))?;
        let (db, format) = connect_checked(&path)?;
        match format {
            0 if key.exists() => return Err(lost()),
            0 => db.execute_batch(&format!("BEGIN; {SCHEMA} PRAGMA user_version = 1; COMMIT;"))?,
            _ => {}
        }
        let secret = load_secret(&db, &key)?;
        if format < 2 {
            db.execute_batch(TO_FORMAT_2)?;
        }
        Ok(Self {
            reader: Mutex::new(connect(&path)?),
            writer: Mutex::new(db),
            path,
            secret,
            _lock,
        })
    }

    /// Ties a new folder to a chain and a worker, and refuses one that belongs to others.
    pub fn claim(&self, genesis: [u8; 32], worker: Account) -> Result<(), Error> {
        let db = self.writer.lock();
        match get_meta::<([u8; 32], Account)>(&db, "identity")? {
            None => Ok(set_meta(&db, "identity", &(genesis, worker))?),
            Some((chain, _)) if chain != genesis => {
                Err(Error::file(&self.path, "it belongs to another chain"))
            }
            Some((_, owner)) if owner != worker => {
                Err(Error::file(&self.path, format!("it belongs to the worker {owner}")))
            }
            Some(_) => Ok(()),
        }
    }

    /// A key for one purpose, which lasts as long as the folder.
    pub fn key_for(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        derive(&self.secret, purpose)
    }

    /// Every saved meter whose subject decodes as `K`.
    pub fn meters<K: Decode + Eq + std::hash::Hash>(&self) -> Result<HashMap<K, Vec<u8>>, Error> {
        let db = self.reader.lock();
        let mut select = db.prepare("SELECT subject, state FROM meters")?;
        let rows =
            select.query_map([], |row| Ok((decode(&row.get::<_, Vec<u8>>(0)?)?, row.get(1)?)))?;
        rows.collect::<Result<_, _>>().map_err(|error| self.damaged(error))
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        damaged(&self.path, cause)
    }
}
