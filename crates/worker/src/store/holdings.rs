//! What each master keeps in a vault, and the operator's purge. Both work beside a running worker.

use super::{DATABASE, connect_checked};
use crate::Error;
use agentkeys_client::Account;
use rusqlite::{Connection, TransactionBehavior};
use std::{path::Path, time::Duration};

/// How long a purge waits for its turn among a busy worker's commits.
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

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

/// The SQL for what a row counts towards the vault's size. An operator's commands also meet
/// format 1, which only a worker migrates.
pub(super) fn row_size(db: &Connection) -> rusqlite::Result<String> {
    let format: u32 = db.query_row("PRAGMA user_version", [], |row| row.get(0))?;
    let binding = if format < 2 { "0" } else { "coalesce(octet_length(binding), 0)" };
    Ok(format!("length(owner) + octet_length(service) + length(sealed) + {binding}"))
}

fn holding(master: Account, row: &rusqlite::Row) -> rusqlite::Result<Holding> {
    let number = |at: usize| row.get(at).map(i64::unsigned_abs);
    Ok(Holding { master, credentials: number(0)?, bytes: number(1)? })
}

pub(super) fn of(db: &Connection, master: Account) -> rusqlite::Result<Holding> {
    let size = row_size(db)?;
    let select =
        format!("SELECT count(*), coalesce(sum({size}), 0) FROM credentials WHERE owner = ?");
    db.query_row(&select, [master.0], |row| holding(master, row))
}

pub(super) fn all(db: &Connection) -> rusqlite::Result<Vec<Holding>> {
    let size = row_size(db)?;
    let mut select = db.prepare(&format!(
        "SELECT count(*), sum({size}), owner FROM credentials GROUP BY owner ORDER BY 2 DESC, 3"
    ))?;
    select.query_map([], |row| holding(Account(row.get(2)?), row))?.collect()
}

fn open(data_dir: &Path) -> Result<Connection, Error> {
    let path = data_dir.join(DATABASE);
    if path.try_exists().is_ok_and(|exists| !exists) {
        return Err(Error::file(data_dir, "it is not a worker's data folder"));
    }
    Ok(connect_checked(&path)?.0)
}

/// What each master keeps in a worker's folder, the largest first. The worker may be running.
pub fn holdings(data_dir: &Path) -> Result<Vec<Holding>, Error> {
    Ok(all(&open(data_dir)?)?)
}

/// Deletes every credential of these masters for good, and returns what each had. A running worker
/// stops serving them at once, and has their room again.
pub fn purge(data_dir: &Path, masters: &[Account]) -> Result<Vec<Holding>, Error> {
    let mut db = open(data_dir)?;
    db.busy_timeout(BUSY_TIMEOUT)?;
    // A commit for each, so that the worker's own never wait for long.
    let one = |master: &Account| {
        let change = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let had = of(&change, *master)?;
        change.execute("DELETE FROM credentials WHERE owner = ?", [master.0])?;
        change.commit()?;
        Ok(had)
    };
    masters.iter().map(one).collect()
}
