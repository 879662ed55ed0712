//! A store in one SQLite file.

mod schema;

use super::backend::{Backend, Change, Cursor, Holding, Line, Meter, REVISION, Row, Sealed};
use super::backend::{Piece, Spot};
use crate::Error;
use agentkeys_client::Account;
use agentkeys_limits::SessionId;
use codec::Encode;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Params, TransactionBehavior};
use schema::{FORMAT, connect, connect_checked, upgrade};
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};

/// A worker reads the revision again once its last look is this old.
const LAG: Duration = Duration::from_millis(50);
/// How long an operator's command waits for its turn among a busy worker's commits.
const COMMAND_PATIENCE: Duration = Duration::from_secs(60);
/// The pages given back in one commit.
const VACUUM_STEP: u32 = 256;

pub struct Sqlite {
    path: PathBuf,
    /// Zero if it is empty. Commands also meet older formats, which only a worker upgrades.
    format: u32,
    writer: Mutex<Connection>,
    /// For the relay, so that reading a batch never holds up a commit.
    outbox: Mutex<Connection>,
    vault: Mutex<Connection>,
    calls: Mutex<Connection>,
    tiles: Mutex<Connection>,
    revision: Mutex<Option<(u64, Instant)>>,
}

fn select<T>(
    db: &Connection,
    sql: &str,
    params: impl Params,
    read: impl FnMut(&rusqlite::Row) -> rusqlite::Result<T>,
) -> Result<Vec<T>, Error> {
    Ok(db.prepare_cached(sql)?.query_map(params, read)?.collect::<Result<_, _>>()?)
}

fn meta_value(db: &Connection, name: &str) -> rusqlite::Result<Option<Vec<u8>>> {
    let mut select = db.prepare_cached("SELECT value FROM meta WHERE name = ?")?;
    select.query_row([name], |row| row.get(0)).optional()
}

fn unsigned(row: &rusqlite::Row, at: usize) -> rusqlite::Result<u64> {
    row.get(at).map(i64::unsigned_abs)
}

fn sealed(row: &rusqlite::Row) -> rusqlite::Result<Sealed> {
    let (master, service, secret, binding) = row.try_into()?;
    Ok(Sealed { master: Account(master), service, secret, binding })
}

fn holding(row: &rusqlite::Row) -> rusqlite::Result<Holding> {
    let (credentials, bytes) = (unsigned(row, 1)?, unsigned(row, 2)?);
    Ok(Holding { master: Account(row.get(0)?), credentials, bytes })
}

fn write(db: &Connection, change: &Change) -> rusqlite::Result<()> {
    fn run(db: &Connection, sql: &str, params: impl Params) -> rusqlite::Result<()> {
        db.prepare_cached(sql)?.execute(params).map(drop)
    }
    for (name, value) in &change.meta {
        run(db, "INSERT OR REPLACE INTO meta VALUES (?, ?)", (name, value))?;
    }
    for (subject, state) in &change.meters {
        match state {
            Some(state) => run(db, "INSERT OR REPLACE INTO meters VALUES (?, ?)", (subject, state)),
            None => run(db, "DELETE FROM meters WHERE subject = ?", [subject]),
        }?;
    }
    if let Some((epoch, seq)) = change.forget_before {
        run(db, "DELETE FROM outbox WHERE (epoch, seq) < (?, ?)", (epoch, seq as i64))?;
    }
    if !change.rows.is_empty() {
        // A commit that was reported as failed may have happened, and is then repeated.
        let mut insert =
            db.prepare_cached("INSERT OR REPLACE INTO outbox VALUES (?, ?, ?, ?, ?)")?;
        for (row, at) in &change.rows {
            insert.execute((row.epoch, row.seq as i64, &row.record, row.hash, *at as i64))?;
        }
    }
    if !change.lines.is_empty() {
        let mut insert = db.prepare_cached("INSERT OR REPLACE INTO calls VALUES (?, ?, ?, ?)")?;
        for line in change.lines {
            insert.execute((line.master.0, line.number as i64, line.session, &line.sealed))?;
        }
    }
    if let Some((master, number)) = change.forget_lines {
        run(db, "DELETE FROM calls WHERE owner = ? AND number < ?", (master.0, number as i64))?;
    }
    for Piece { at: (epoch, level, first), bytes } in change.pieces {
        run(
            db,
            "INSERT OR REPLACE INTO tiles VALUES (?, ?, ?, ?)",
            (epoch, level, *first as i64, bytes),
        )?;
    }
    if let Some((epoch, level, end)) = change.forget_pieces {
        let delete = "DELETE FROM tiles WHERE epoch = ? AND level = ? AND first < ?";
        run(db, delete, (epoch, level, end as i64))?;
    }
    for Sealed { master, service, secret, binding } in change.stored {
        let upsert = "INSERT INTO credentials VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT DO UPDATE SET sealed = ?3, binding = ?4";
        run(db, upsert, (master.0, service, secret, binding))?;
    }
    if let Some((master, service)) = change.deleted {
        let delete = "DELETE FROM credentials WHERE owner = ? AND service = coalesce(?, service)";
        run(db, delete, (master.0, service))?;
    }
    for (old, new) in change.resealed {
        let update = "UPDATE credentials SET sealed = ? WHERE (owner, service, sealed) = (?, ?, ?)";
        run(db, update, (new, old.master.0, &old.service, &old.secret))?;
    }
    Ok(())
}

impl Sqlite {
    /// Opens a file that must exist and be sound. Errors about that call it `name`.
    pub fn open(path: &Path, name: &Path) -> Result<Self, Error> {
        let (writer, format) = connect_checked(path, name)?;
        Ok(Self {
            path: path.into(),
            format,
            writer: Mutex::new(writer),
            outbox: Mutex::new(connect(path)?),
            vault: Mutex::new(connect(path)?),
            calls: Mutex::new(connect(path)?),
            tiles: Mutex::new(connect(path)?),
            revision: Mutex::default(),
        })
    }

    /// Opens it beside a worker that may be running.
    pub fn visit(path: &Path) -> Result<Self, Error> {
        let db = Self::open(path, path)?;
        db.writer.lock().busy_timeout(COMMAND_PATIENCE)?;
        Ok(db)
    }

    pub fn is_empty(&self) -> bool {
        self.format == 0
    }

    /// Whether its credentials are kept as they are today.
    pub fn has_bindings(&self) -> bool {
        self.format >= 2
    }

    /// Creates the tables, or brings them to today's format.
    pub fn upgrade(&mut self) -> Result<(), Error> {
        upgrade(self.writer.get_mut(), self.format)?;
        self.format = FORMAT;
        Ok(())
    }

    /// Writes it to an empty file. That is one statement, so one snapshot, however busy the worker.
    pub fn snapshot(&self, to: &Path) -> Result<(), Error> {
        self.outbox.lock().execute("VACUUM INTO ?", [to.to_string_lossy()])?;
        Ok(())
    }

    fn binding(&self) -> &'static str {
        if self.has_bindings() { "binding" } else { "NULL" }
    }

    fn select_sealed(&self, rest: &str, params: impl Params) -> Result<Vec<Sealed>, Error> {
        let sql =
            format!("SELECT owner, service, sealed, {} FROM credentials {rest}", self.binding());
        select(&self.vault.lock(), &sql, params, sealed)
    }

    fn holdings_sql(&self, filter: &str) -> String {
        format!(
            "SELECT owner, count(*), sum(length(owner) + octet_length(service) + length(sealed)
                + coalesce(octet_length({}), 0))
            FROM credentials {filter} GROUP BY owner ORDER BY 3 DESC, 1",
            self.binding()
        )
    }
}

impl Backend for Sqlite {
    fn name(&self) -> &Path {
        &self.path
    }

    /// The file's inode and its birth, where that is kept. A device's number may change at a boot.
    fn place(&self) -> Result<Vec<u8>, Error> {
        let file = self.path.metadata().map_err(|error| Error::file(&self.path, error))?;
        let born = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Ok((file.ino(), born.map(|born| born.as_nanos())).encode())
    }

    fn meta(&self) -> Result<BTreeMap<String, Vec<u8>>, Error> {
        let all =
            select(&self.outbox.lock(), "SELECT name, value FROM meta", [], |row| row.try_into());
        Ok(BTreeMap::from_iter(all?))
    }

    fn revision(&self) -> Result<u64, Error> {
        let (mut known, now) = (self.revision.lock(), Instant::now());
        if let Some((revision, _)) = known.filter(|(_, at)| now < *at + LAG) {
            return Ok(revision);
        }
        let value = meta_value(&self.vault.lock(), REVISION)?;
        let revision = value.and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_le_bytes);
        *known = Some((revision, now));
        Ok(revision)
    }

    fn lag(&self) -> Result<Duration, Error> {
        Ok(LAG)
    }

    fn meters(&self) -> Result<Vec<Meter>, Error> {
        select(&self.outbox.lock(), "SELECT subject, state FROM meters", [], |row| row.try_into())
    }

    fn rows(&self, (epoch, seq): Cursor, most: u32) -> Result<Vec<(Row, u64)>, Error> {
        let sql = "SELECT epoch, seq, record, hash, at FROM outbox
            WHERE (epoch, seq) >= (?, ?) ORDER BY epoch, seq LIMIT ?";
        select(&self.outbox.lock(), sql, (epoch, seq as i64, most), |row| {
            let (epoch, seq) = (row.get(0)?, unsigned(row, 1)?);
            Ok((Row { epoch, seq, record: row.get(2)?, hash: row.get(3)? }, unsigned(row, 4)?))
        })
    }

    fn lines(
        &self,
        (master, from): (Account, u64),
        session: Option<SessionId>,
        most: u32,
    ) -> Result<Vec<Line>, Error> {
        let sql = "SELECT number, session, sealed FROM calls
            WHERE owner = ? AND number >= ? AND session = coalesce(?, session) ORDER BY number LIMIT ?";
        select(&self.calls.lock(), sql, (master.0, from as i64, session, most), |row| {
            Ok(Line {
                master,
                number: unsigned(row, 0)?,
                session: row.get(1)?,
                sealed: row.get(2)?,
            })
        })
    }

    fn line_number(
        &self,
        master: Account,
        skipped: u32,
        from_end: bool,
    ) -> Result<Option<u64>, Error> {
        let order = if from_end { "DESC" } else { "ASC" };
        let sql =
            format!("SELECT number FROM calls WHERE owner = ? ORDER BY 1 {order} LIMIT 1 OFFSET ?");
        Ok(select(&self.calls.lock(), &sql, (master.0, skipped), |row| unsigned(row, 0))?.pop())
    }

    fn next_caller(&self, after: Option<Account>) -> Result<Option<Account>, Error> {
        if self.format < 3 {
            return Ok(None);
        }
        let sql = "SELECT owner FROM calls WHERE owner > ? ORDER BY owner LIMIT 1";
        let after = after.as_ref().map_or(&[][..], |master| &master.0);
        Ok(select(&self.calls.lock(), sql, [after], |row| row.get(0).map(Account))?.pop())
    }

    fn pieces(
        &self,
        (epoch, level, first): Spot,
        end: u64,
        most: u32,
    ) -> Result<Vec<Piece>, Error> {
        let sql = "SELECT first, bytes FROM tiles
            WHERE epoch = ? AND level = ? AND first >= ? AND first < ? ORDER BY first LIMIT ?";
        select(&self.tiles.lock(), sql, (epoch, level, first as i64, end as i64, most), |row| {
            Ok(Piece { at: (epoch, level, unsigned(row, 0)?), bytes: row.get(1)? })
        })
    }

    fn credential(&self, master: Account, service: &str) -> Result<Option<Sealed>, Error> {
        Ok(self.select_sealed("WHERE owner = ? AND service = ?", (master.0, service))?.pop())
    }

    fn credentials(&self, after: Option<&Sealed>, most: u32) -> Result<Vec<Sealed>, Error> {
        let (master, service) = after.map_or((&[][..], ""), |row| (&row.master.0, &row.service));
        let rest = "WHERE (owner, service) > (?, ?) ORDER BY owner, service LIMIT ?";
        self.select_sealed(rest, (master, service, most))
    }

    fn services(&self, master: Account) -> Result<Vec<(String, Option<String>)>, Error> {
        let binding = self.binding();
        let sql = format!("SELECT service, {binding} FROM credentials WHERE owner = ? ORDER BY 1");
        select(&self.vault.lock(), &sql, [master.0], |row| row.try_into())
    }

    fn holding(&self, master: Account) -> Result<Holding, Error> {
        let sql = self.holdings_sql("WHERE owner = ?");
        let found = select(&self.vault.lock(), &sql, [master.0], holding)?.pop();
        Ok(found.unwrap_or(Holding { master, credentials: 0, bytes: 0 }))
    }

    fn holdings(&self) -> Result<Vec<Holding>, Error> {
        // On a connection of its own, so that no read or commit waits for it.
        select(&connect(&self.path)?, &self.holdings_sql(""), [], holding)
    }

    fn apply(&self, change: &Change) -> Result<bool, Error> {
        let mut db = self.writer.lock();
        let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if let Some((name, value)) = &change.expect
            && meta_value(&transaction, name)?.as_ref() != Some(value)
        {
            return Ok(false);
        }
        write(&transaction, change)?;
        transaction.commit()?;
        Ok(true)
    }

    fn compact(&self) -> Result<(), Error> {
        let count = |pragma| self.outbox.lock().query_row(pragma, [], |row| row.get::<_, u32>(0));
        // Some free pages stay, since the next records would only take them again.
        let free = count("PRAGMA freelist_count")?;
        let spare = free.saturating_sub(count("PRAGMA page_count")?.saturating_sub(free) / 8);
        for _ in 0..spare.div_ceil(VACUUM_STEP) {
            let db = self.writer.lock();
            select(&db, &format!("PRAGMA incremental_vacuum({VACUUM_STEP})"), [], |_| Ok(()))?;
            parking_lot::MutexGuard::unlock_fair(db);
        }
        // The file shrinks at a checkpoint, which an idle worker would not reach.
        if spare > 0 {
            select(&self.writer.lock(), "PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))?;
        }
        Ok(())
    }
}
