//! A store in a PostgreSQL database, which an active worker and its standbys share.

mod change;
mod session;
mod tables;
mod turn;

pub use turn::Turn;

use super::backend::{damaged, too_new};
use crate::{Database, Error};
use session::Session;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio_util::sync::CancellationToken;
use turn::{END_WHEN_SILENT, LEASE};

/// The version of the schema and of the SCALE values in it.
const FORMAT: u32 = 2;
/// The tables are SQLite's. A service's name is bytes, since it may hold a NUL and must sort alike.
const SCHEMA: &str = "
    CREATE SCHEMA IF NOT EXISTS agentkeys;
    CREATE TABLE format AS SELECT 1 AS version;
    CREATE TABLE meta (name text PRIMARY KEY, value bytea NOT NULL);
    INSERT INTO meta VALUES ('turn', int8send(0)), ('revision', int8send(0));
    CREATE TABLE credentials (
        owner bytea, service bytea, sealed bytea NOT NULL, binding text, PRIMARY KEY (owner, service)
    );
    CREATE TABLE meters (subject bytea PRIMARY KEY, state bytea NOT NULL) WITH (fillfactor = 70);
    CREATE TABLE outbox (
        epoch int8, seq int8, at int8 NOT NULL, hash bytea NOT NULL, record bytea NOT NULL,
        PRIMARY KEY (epoch, seq)
    );";

/// Format 2 adds the log of calls and the Merkle logs. Its meters and its records may be about money.
const TO_FORMAT_2: &str = "
    CREATE TABLE calls (
        owner bytea, number int8, session bytea NOT NULL, sealed bytea NOT NULL,
        PRIMARY KEY (owner, number)
    );
    CREATE TABLE tiles (
        epoch int8, level int8, first int8, bytes bytea NOT NULL, PRIMARY KEY (epoch, level, first)
    );
    UPDATE format SET version = 2;";

/// The number of the present turn, in `meta`.
const TURN: &str = "turn";

/// Sessions' names. A worker's own ends with the id of the newest key in its file.
const ACTIVE: &str = "agentkeys active ";
const STANDBY: &str = "agentkeys standby ";
const SERVING: &str = "agentkeys serving";
const COMMAND: &str = "agentkeys command";

/// How long a commit may take, and how long work that reads a whole table.
const COMMIT: Duration = Duration::from_secs(10);
const CHORE: Duration = Duration::from_secs(600);

/// The advisory locks.
#[derive(Clone, Copy)]
pub enum Lock {
    Serving = 1,
    Rotating = 2,
}

pub struct Postgres {
    name: PathBuf,
    writer: Arc<Session>,
    /// For what requests and the relay wait on, so that they wait for no commit and no chore.
    reader: Arc<Session>,
    chores: Arc<Session>,
    turn: Option<Arc<Turn>>,
    ended: CancellationToken,
}

impl Postgres {
    fn on_one_session(database: &Database, role: &str, patience: Duration) -> Result<Self, Error> {
        let writer = Arc::new(Session::connect(database, role, patience)?);
        let (name, ended) = (database.to_string().into(), writer.ended.clone());
        let (reader, chores) = (writer.clone(), writer.clone());
        Ok(Self { name, writer, reader, chores, turn: None, ended })
    }

    /// For an operator's command, beside any worker.
    pub fn visit(database: &Database) -> Result<Self, Error> {
        Self::on_one_session(database, COMMAND, CHORE)
    }

    /// For a worker that wants a turn. It must call [`Self::announce`] several times a second.
    pub fn stand_by(database: &Database) -> Result<Self, Error> {
        let standby = Self::on_one_session(database, STANDBY, LEASE)?;
        standby.writer.batch(END_WHEN_SILENT)?;
        if standby.reader.any("SELECT WHERE current_setting('fsync') = 'off'", &[])? {
            tracing::warn!("the database runs with fsync off, so a power cut can lose records");
        }
        Ok(standby)
    }

    /// Whether it has no tables yet. Tables of a later version are an error.
    pub fn is_empty(&self) -> Result<bool, Error> {
        Ok(self.format()? == 0)
    }

    fn format(&self) -> Result<u32, Error> {
        let has_tables = "SELECT FROM pg_tables WHERE schemaname = 'agentkeys'";
        if !self.reader.any(has_tables, &[])? {
            return Ok(0);
        }
        match self.reader.query("SELECT version FROM format", &[], |row| Ok(row.try_get(0)?))?[..] {
            [format @ 1..=i32::MAX] if format as u32 > FORMAT => {
                Err(too_new(&self.name, format as u32, FORMAT))
            }
            [format @ 1..=i32::MAX] => Ok(format as u32),
            _ => Err(damaged(&self.name, "it states no format")),
        }
    }

    /// Creates the tables, or brings them to today's format, in one transaction.
    pub fn upgrade(&self) -> Result<(), Error> {
        let steps = [SCHEMA, TO_FORMAT_2][self.format()? as usize..].concat();
        self.writer.batch(&steps).map_err(|error| match error {
            Error::Database(cause) if !self.ended.is_cancelled() => Error::file(&self.name, cause),
            other => other,
        })
    }

    /// Takes a lock for as long as this connection lasts, unless another has it.
    pub fn try_lock(&self, lock: Lock) -> Result<bool, Error> {
        // The first number is "akey" in ASCII.
        self.writer.any("SELECT WHERE pg_try_advisory_lock(1634428281, $1)", &[&(lock as i32)])
    }

    /// The same, but it gives the server a second to notice that the last holder has gone.
    pub fn lock_soon(&self, lock: Lock) -> Result<bool, Error> {
        for _ in 0..20 {
            if self.try_lock(lock)? {
                return Ok(true);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(false)
    }

    /// Runs a command's `work` on one snapshot, and commits all that it wrote or nothing.
    pub fn transaction(&self, work: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        self.writer.batch("BEGIN ISOLATION LEVEL REPEATABLE READ")?;
        work().inspect_err(|_| self.ended.cancel())?;
        self.writer.batch("COMMIT")
    }

    /// Says which key is the newest that this worker has.
    pub fn announce(&self, key_id: &str) -> Result<(), Error> {
        if let Some(turn) = &self.turn {
            turn.relabel(format!("{ACTIVE}{key_id}"));
            return Ok(());
        }
        let sql = "SELECT set_config('application_name', $1, false)";
        self.writer.any(sql, &[&format!("{STANDBY}{key_id}")]).map(drop)
    }

    /// The name and the address of each worker's own session.
    fn workers(&self) -> Result<Vec<(String, String)>, Error> {
        let sql = "SELECT application_name, coalesce(host(client_addr), 'the database''s machine')
            FROM pg_stat_activity WHERE datname = current_database()
            AND (starts_with(application_name, $1) OR starts_with(application_name, $2))";
        self.reader.query(sql, &[&ACTIVE, &STANDBY], |row| Ok((row.try_get(0)?, row.try_get(1)?)))
    }

    /// The addresses of the workers whose newest key is another.
    pub fn lacking(&self, key_id: &str) -> Result<Vec<String>, Error> {
        let lacks = |(label, address): (String, _)| (!label.ends_with(key_id)).then_some(address);
        Ok(self.workers()?.into_iter().filter_map(lacks).collect())
    }

    /// Whether a standby with this key is waiting.
    pub fn has_standby(&self, key_id: &str) -> Result<bool, Error> {
        Ok(self.workers()?.iter().any(|(label, _)| label.strip_prefix(STANDBY) == Some(key_id)))
    }

    /// Begins a turn, once this standby holds [`Lock::Serving`].
    pub fn take_turn(&self, key_id: &str) -> Result<Self, Error> {
        let (locked_at, ended) = (Instant::now(), self.ended.clone());
        // A worker that was paused in the middle of a commit would hold the turn's row for good.
        let evict = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
            WHERE datname = current_database() AND usename = current_user AND application_name = $1";
        self.writer.any(evict, &[&SERVING])?;
        let next =
            "UPDATE meta SET value = int8send(('x' || encode(value, 'hex'))::bit(64)::int8 + 1)
            WHERE name = 'turn' RETURNING value";
        let number: Option<Vec<u8>> =
            self.writer.query(next, &[], |row| Ok(row.try_get(0)?))?.pop();
        let number = number.ok_or_else(|| damaged(&self.name, "it has no turn"))?;
        let begins = if number == 1u64.to_be_bytes() { locked_at } else { locked_at + LEASE };
        let label = format!("{ACTIVE}{key_id}");
        let turn = Turn::keep(self.writer.clone(), number, begins, (label, ended.clone()))?;
        let open = |patience| {
            self.writer.beside(SERVING, patience).map(Arc::new).inspect_err(|_| turn.end())
        };
        let (writer, reader, chores) = (open(COMMIT)?, open(LEASE)?, open(CHORE)?);
        Ok(Self { name: self.name.clone(), writer, reader, chores, turn: Some(turn), ended })
    }

    pub fn turn(&self) -> Option<&Arc<Turn>> {
        self.turn.as_ref()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if let Some(turn) = &self.turn {
            turn.end();
        }
    }
}
