//! The worker's folder: one SQLite database, and the key that encrypts its credentials.

mod outbox;
mod records;
mod vault;

pub use outbox::{Journal, Outbox, Receipt};
pub use vault::Vault;

use crate::Error;
use agentkeys_client::Account;
use codec::{Decode, DecodeAll, Encode};
use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, OptionalExtension};
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use zeroize::Zeroizing;

/// The version of the schema and of the SCALE values in it, kept as SQLite's `user_version`.
const FORMAT: u32 = 1;
const DATABASE: &str = "worker.db";
const KEY: &str = "vault.key";
/// The key file is this, then 32 random bytes.
const KEY_HEADER: &[u8] = b"agentkeys-vault-key-v1\n";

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

pub struct Store {
    path: PathBuf,
    writer: Mutex<Connection>,
    /// For the relay, so that reading a batch never holds up a commit.
    reader: Mutex<Connection>,
    secret: Zeroizing<[u8; 32]>,
    _lock: File,
}

fn private_dir(dir: &Path) -> Result<(), Error> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(|e| Error::file(dir, e))
}

fn private_file(path: &Path) -> std::io::Result<File> {
    File::options().create(true).append(true).mode(0o600).open(path)
}

/// Writes a file that is either whole or absent, even after a power cut.
fn write_whole(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    let draft = path.with_extension("draft");
    let write = || {
        let mut file = private_file(&draft)?;
        file.set_len(0)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        path.parent().map_or(Ok(()), |dir| File::open(dir.join("."))?.sync_all())
    };
    write().map_err(|error| Error::file(path, error))
}

fn lock(dir: &Path) -> Result<File, Error> {
    let path = dir.join("lock");
    let file = private_file(&path).map_err(|error| Error::file(&path, error))?;
    file.try_lock().map_err(|_| {
        Error::Duplicate(format!("another worker is using {}; stop it first", dir.display()))
    })?;
    Ok(file)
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

/// Loads the key that the database was made with, or makes one for a new database.
fn load_secret(db: &Connection, path: &Path) -> Result<Zeroizing<[u8; 32]>, Error> {
    let expected: Option<[u8; 32]> = get_meta(db, "key_check")?;
    if expected.is_none() && !path.exists() {
        write_whole(path, &Zeroizing::new([KEY_HEADER, &rand::random::<[u8; 32]>()].concat()))?;
    }
    let file = Zeroizing::new(fs::read(path).map_err(|error| Error::file(path, error))?);
    let secret = file.strip_prefix(KEY_HEADER).and_then(|secret| secret.try_into().ok());
    let secret = Zeroizing::new(secret.ok_or_else(|| damaged(path, "not a version 1 vault key"))?);
    match (expected, derive(&secret, "check")) {
        (None, check) => set_meta(db, "key_check", &*check)?,
        (Some(expected), check) if expected == *check => {}
        _ => return Err(Error::file(path, "it is not the key of this database")),
    }
    Ok(secret)
}

fn derive(secret: &[u8; 32], purpose: &str) -> Zeroizing<[u8; 32]> {
    Zeroizing::new(agentkeys_client::blake2_256(&Zeroizing::new((purpose, secret).encode())))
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
            0 => db.execute_batch(&format!(
                "BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT;"
            ))?,
            _ => {}
        }
        let secret = load_secret(&db, &key)?;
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

fn copy(from: &Path, to: &Path) -> Result<(), Error> {
    let (source, target) = (from.join(DATABASE), to.join(DATABASE));
    let key = Zeroizing::new(
        fs::read(from.join(KEY)).map_err(|error| Error::file(from.join(KEY), error))?,
    );
    let (db, _) = connect_checked(&source)?;
    private_dir(to)?;
    let _lock = lock(to)?;
    if target.exists() || to.join(KEY).exists() {
        return Err(Error::file(to, "it holds a worker's data already; move that away first"));
    }
    let draft = target.with_extension("partial");
    private_file(&draft)
        .and_then(|file| file.set_len(0))
        .map_err(|error| Error::file(&draft, error))?;
    // One statement, so one snapshot, however busy the worker is.
    db.execute("VACUUM INTO ?", [draft.to_string_lossy()])?;
    // The original may go on to use numbers that this copy has never heard of.
    set_meta(&connect(&draft)?, "restored", &true)?;
    write_whole(&to.join(KEY), &key)?;
    fs::rename(&draft, &target).map_err(|error| Error::file(&target, error))
}

/// Copies a worker's folder, running or not, into the new folder `to`. The copy holds the vault's
/// key, so guard it like the secrets themselves.
pub fn backup(data_dir: &Path, to: &Path) -> Result<(), Error> {
    copy(data_dir, to)
}

/// Fills an empty `data_dir` from a backup. The worker opens a new epoch when it next starts.
pub fn restore(from: &Path, data_dir: &Path) -> Result<(), Error> {
    copy(from, data_dir)
}
