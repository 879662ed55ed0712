//! Opening `worker.db`, and bringing it to today's format.

use crate::Error;
use crate::store::backend::{damaged, too_new};
use rusqlite::{Connection, ErrorCode, OpenFlags};
use std::path::Path;

/// The version of the schema and of the SCALE values in it, kept as SQLite's `user_version`.
pub const FORMAT: u32 = 3;

/// A new database starts from format 1 too, so that all take the same steps.
const TO_FORMAT_1: &str = "BEGIN;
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
    ) WITHOUT ROWID;
    PRAGMA user_version = 1; COMMIT;";

/// Format 2 adds bindings, as JSON. Rows without one are sealed as in format 1. The table gains
/// row ids, because without them a secret of just over 1 KiB takes a page of 4 KiB to itself.
const TO_FORMAT_2: &str = "BEGIN;
    ALTER TABLE credentials RENAME TO unbound;
    CREATE TABLE credentials (
        owner BLOB NOT NULL, service TEXT NOT NULL, sealed BLOB NOT NULL, binding TEXT,
        PRIMARY KEY (owner, service)
    );
    INSERT INTO credentials SELECT owner, service, sealed, NULL FROM unbound;
    DROP TABLE unbound;
    PRAGMA user_version = 2; COMMIT;";

/// Format 3 adds the log of calls and the Merkle logs. Its meters and its records may be about money.
const TO_FORMAT_3: &str = "BEGIN;
    CREATE TABLE calls (
        owner BLOB, number INTEGER, session BLOB NOT NULL, sealed BLOB NOT NULL,
        PRIMARY KEY (owner, number)
    ) WITHOUT ROWID;
    CREATE TABLE tiles (
        epoch INTEGER, level INTEGER, first INTEGER, bytes BLOB NOT NULL,
        PRIMARY KEY (epoch, level, first)
    ) WITHOUT ROWID;
    PRAGMA user_version = 3; COMMIT;";

pub fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let db = Connection::open_with_flags(path, flags)?;
    db.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 4194304",
    )?;
    Ok(db)
}

/// Opens a database that must be sound, and returns it with its format: zero if it is empty.
/// Errors call it `name`.
pub fn connect_checked(path: &Path, name: &Path) -> Result<(Connection, u32), Error> {
    let check = || {
        let db = connect(path)?;
        let verdict: String = db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        let format: u32 = db.query_row("PRAGMA user_version", [], |row| row.get(0))?;
        Ok((db, verdict, format))
    };
    let (db, verdict, format) =
        check().map_err(|error: rusqlite::Error| match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => damaged(name, error),
            _ => Error::file(name, error),
        })?;
    if format > FORMAT {
        return Err(too_new(name, format, FORMAT));
    }
    if verdict == "ok" { Ok((db, format)) } else { Err(damaged(name, verdict)) }
}

pub fn upgrade(db: &Connection, format: u32) -> rusqlite::Result<()> {
    for step in [TO_FORMAT_1, TO_FORMAT_2, TO_FORMAT_3].iter().skip(format as usize) {
        db.execute_batch(step)?;
    }
    // Only a rewrite lets a file give pages back. It needs room for a copy, and can wait for that.
    if db.query_row("PRAGMA auto_vacuum", [], |row| row.get::<_, u8>(0))? == 0
        && let Err(error) = db.execute_batch(
            "PRAGMA auto_vacuum = INCREMENTAL; VACUUM; PRAGMA wal_checkpoint(TRUNCATE)",
        )
    {
        tracing::warn!(%error, "cannot rewrite the database, so it will not shrink after a burst");
    }
    Ok(())
}
