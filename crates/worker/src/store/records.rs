//! The outbox table: its rows, and how they line up with the chain's log.

use super::{Store, decode, get_meta, set_meta};
use crate::Error;
use agentkeys_client::{Account, blake2_256};
use agentkeys_limits::{Head, Record, Subject, WorkerLog};
use codec::{Decode, Encode};
use rusqlite::{Connection, OptionalExtension};

/// An epoch, and a count of its records.
pub type Cursor = (u32, u64);

/// Where the worker stands. It is saved with every commit.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct Progress {
    pub epoch: u32,
    pub head: Head,
    /// What the chain has made final.
    pub finalized: Cursor,
    /// The latest time on a record's clock.
    pub time: u64,
    /// How far that clock is ahead of the meters'.
    pub skew: u64,
}

pub(super) struct Row {
    seq: u64,
    record: Vec<u8>,
    hash: [u8; 32],
}

impl Progress {
    /// How many of this epoch's records are final.
    pub(super) fn landed(&self) -> u64 {
        if self.finalized.0 == self.epoch { self.finalized.1 } else { 0 }
    }

    /// Gives a record the next number.
    pub(super) fn number(&mut self, record: &Record<Account>) -> Row {
        let seq = self.head.len;
        self.head.record(record, blake2_256);
        Row { seq, record: record.encode(), hash: self.head.hash }
    }

    pub(super) fn save(&self, db: &Connection, rows: &[Row]) -> rusqlite::Result<()> {
        // A commit that was reported as failed may have happened, and is then repeated.
        let mut insert =
            db.prepare_cached("INSERT OR REPLACE INTO outbox VALUES (?, ?, ?, ?, ?)")?;
        for row in rows {
            insert.execute((
                self.epoch,
                row.seq as i64,
                &row.record,
                row.hash,
                self.time as i64,
            ))?;
        }
        set_meta(db, "progress", self)
    }
}

/// The first byte of the subject under which a session's calls are saved.
const USES_TAG: u8 = 2;

impl Store {
    pub fn progress(&self) -> Result<Progress, Error> {
        Ok(get_meta(&self.reader.lock(), "progress")?.unwrap_or_default())
    }

    /// At most `most` records of one epoch, from a number on.
    pub fn records(&self, (epoch, from): Cursor, most: u32) -> Result<Vec<Record<Account>>, Error> {
        let db = self.reader.lock();
        let mut select = db.prepare_cached(
            "SELECT record FROM outbox WHERE epoch = ? AND seq >= ? ORDER BY seq LIMIT ?",
        )?;
        let rows = select
            .query_map((epoch, from as i64, most), |row| decode(&row.get::<_, Vec<u8>>(0)?))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// The number and the subject of each of this epoch's records that is not known to be final.
    pub fn waiting_subjects(&self) -> Result<Vec<(u64, Subject<Account>)>, Error> {
        let (ours, db) = (self.progress()?, self.reader.lock());
        let mut select =
            db.prepare("SELECT seq, record FROM outbox WHERE epoch = ? AND seq >= ? ORDER BY seq")?;
        let rows = select.query_map((ours.epoch, ours.landed() as i64), |row| {
            let record: Record<Account> = decode(&row.get::<_, Vec<u8>>(1)?)?;
            Ok((row.get(0).map(i64::unsigned_abs)?, record.subject))
        })?;
        rows.collect::<Result<_, _>>().map_err(|error| self.damaged(error))
    }

    fn hash_after(&self, epoch: u32, seq: u64) -> Result<Option<[u8; 32]>, Error> {
        let select = "SELECT hash FROM outbox WHERE epoch = ? AND seq = ?";
        Ok(self
            .reader
            .lock()
            .query_row(select, (epoch, seq as i64), |row| row.get(0))
            .optional()?)
    }

    /// Whether the chain's log is a beginning of ours, and we still hold all that follows it.
    pub fn continues(&self, log: &WorkerLog) -> Result<bool, Error> {
        let ours = self.progress()?;
        Ok(match log.head.len.checked_sub(1) {
            Some(last) => self.hash_after(log.epoch, last)? == Some(log.head.hash),
            None => {
                (log.epoch, 0) == (ours.epoch, ours.head.len)
                    || self.hash_after(log.epoch, 0)?.is_some()
            }
        })
    }

    /// The first of our epochs after `epoch`, if there is one.
    pub fn epoch_after(&self, epoch: u32) -> Result<Option<u32>, Error> {
        let current = self.progress()?.epoch;
        let select = "SELECT min(epoch) FROM outbox WHERE epoch > ?";
        let with_records: Option<u32> =
            self.reader.lock().query_row(select, [epoch], |row| row.get(0))?;
        Ok(with_records.or((current > epoch).then_some(current)))
    }

    /// Before serving: if the chain's log is not ours to continue, or this folder is a restored
    /// copy, moves to a fresh epoch and returns it. Records that never landed move along.
    pub fn reconcile(&self, log: &WorkerLog) -> Result<Option<u32>, Error> {
        let ours = self.progress()?;
        let restored = get_meta(&self.reader.lock(), "restored")?.unwrap_or(false);
        let agrees = log.epoch < ours.epoch || self.continues(log)?;
        if agrees && !restored {
            return Ok(None);
        }
        let is_old_copy = !agrees && (log.epoch, log.head.len) > (ours.epoch, ours.head.len);
        let first_unlanded = match log.previous {
            // The relay still sends these in their own epoch, under the ids that agents were told.
            _ if agrees => None,
            Some((epoch, landed)) if epoch == ours.epoch => Some(landed),
            // The chain is further along: this is an old copy, and the original sent them all.
            _ if is_old_copy => None,
            _ if ours.finalized.0 == ours.epoch => Some(ours.finalized.1.min(log.head.len)),
            _ => Some(0),
        };
        let unlanded =
            first_unlanded.map(|seq| self.records((ours.epoch, seq), u32::MAX)).transpose()?;
        let mut next =
            Progress { epoch: log.epoch.max(ours.epoch) + 1, head: Head::default(), ..ours };
        let rows: Vec<Row> = unlanded.iter().flatten().map(|record| next.number(record)).collect();

        let mut db = self.writer.lock();
        let change = db.transaction()?;
        if !agrees {
            change.execute("DELETE FROM outbox", [])?;
        }
        if is_old_copy {
            // The calls that it shows as open have ended since, and the chain has what they cost.
            change.execute("DELETE FROM meters WHERE substr(subject, 1, 1) = ?", [[USES_TAG]])?;
        }
        next.save(&change, &rows)?;
        set_meta(&change, "restored", &false)?;
        change.commit()?;
        Ok(Some(next.epoch))
    }

    /// Drops final records written before `time`. The last stays, to compare hashes with.
    pub fn prune(&self, (epoch, count): Cursor, time: u64) -> Result<(), Error> {
        // Rows are in order of time, so looking at the oldest few thousand is enough for one step.
        let delete = "DELETE FROM outbox WHERE (epoch, seq) IN (
            SELECT epoch, seq FROM (SELECT epoch, seq, at FROM outbox ORDER BY epoch, seq LIMIT 4000)
            WHERE (epoch, seq) < (?, ?) AND at < ?)";
        while self.writer.lock().execute(delete, (epoch, count as i64 - 1, time as i64))? > 0 {}
        Ok(())
    }
}
