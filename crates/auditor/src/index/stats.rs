//! Sums over the index, for the dashboard, the metrics and the alerts. Times are Unix milliseconds.

use super::query::{Reader, all};
use super::{int, row_id, uint};
use crate::rows::{Offender, Point};
use crate::{Error, Kind};
use agentkeys_limits::MINUTE_MS;
use serde::Serialize;
use std::collections::HashMap;

/// The actions that take a token from a session's bucket.
const TAKES_TOKEN: &str = "('read', 'use_begun', 'out_of_scope', 'not_found', 'unreadable')";

/// One session's reads.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Use {
    pub last_minute: u64,
    pub busiest_minute: u64,
    pub reads: u64,
    pub refusals: u64,
}

/// How long the latest reads took to land, and when they did.
#[derive(Clone, Copy, Serialize)]
pub(crate) struct Lag {
    pub millis: u64,
    pub at: u64,
    pub block: u64,
}

fn minutes(since: u64, until: u64) -> [i64; 2] {
    [int(since / MINUTE_MS), int(until / MINUTE_MS)]
}

impl Reader {
    /// Reads and refusals in steps of `step`, of which `since` must be a multiple.
    pub fn series(&self, since: u64, until: u64, step: u64) -> Result<Vec<Point>, Error> {
        let sql = "SELECT minute / ?3, sum(count * (action = 'read')), sum(count * (kind = 'refused')) \
            FROM activity WHERE minute BETWEEN ?1 AND ?2 GROUP BY 1";
        let [first, last] = minutes(since, until);
        let found = all(&self.0, sql, [first, last, int(step / MINUTE_MS)], |row| {
            Ok((uint(row, 0)?, (uint(row, 1)?, uint(row, 2)?)))
        })?;
        let found: HashMap<_, _> = found.into_iter().collect();
        let point = |at: u64| {
            let (reads, refusals) = found.get(&at).copied().unwrap_or_default();
            Point { time: at * step, reads, refusals }
        };
        Ok((since / step..=until / step).map(point).collect())
    }

    /// The ten sessions or users that were refused most.
    pub fn offenders(&self, since: u64, until: u64) -> Result<Vec<Offender>, Error> {
        let sql = "SELECT session, master, sum(count * (kind = 'refused')) AS refusals, \
            sum(count * (action = 'read')) FROM activity WHERE minute BETWEEN ? AND ? \
            GROUP BY 1, 2 HAVING refusals > 0 AND master IS NOT NULL ORDER BY refusals DESC, 1, 2 LIMIT 10";
        all(&self.0, sql, minutes(since, until), |row| {
            let (refusals, reads) = (uint(row, 2)?, uint(row, 3)?);
            Ok(Offender { session_id: row.get(0)?, master: row.get(1)?, refusals, reads })
        })
    }

    /// Each session's reads in a period, and in its last 60 seconds.
    pub fn uses(&self, since: u64, until: u64) -> Result<HashMap<String, Use>, Error> {
        let sql = format!(
            "SELECT session, max(reads), sum(reads), sum(refusals) FROM (\
                SELECT session, sum(count * (action IN {TAKES_TOKEN})) AS reads, \
                    sum(count * (action = 'rate_limit_exceeded')) AS refusals \
                FROM activity WHERE minute BETWEEN ? AND ? AND session IS NOT NULL GROUP BY session, minute\
             ) GROUP BY session"
        );
        let uses = all(&self.0, &sql, minutes(since, until), |row| {
            let (busiest_minute, reads, refusals) = (uint(row, 1)?, uint(row, 2)?, uint(row, 3)?);
            Ok((row.get(0)?, Use { last_minute: 0, busiest_minute, reads, refusals }))
        })?;
        let mut uses: HashMap<String, Use> = uses.into_iter().collect();
        let start = until.saturating_sub(MINUTE_MS);
        let Some((first, _)) = self.blocks_between(start, until)? else { return Ok(uses) };
        // Leaves count by the piece, which is about a block's worth.
        let sql = format!(
            "SELECT (SELECT text FROM names WHERE id = session), sum(n) FROM (\
                SELECT session, action, 1 AS n FROM rows NOT INDEXED WHERE id >= ?1 AND time BETWEEN ?2 AND ?3 \
                UNION ALL SELECT value ->> 1, value ->> 3, value ->> 5 FROM pieces, json_each(sums) \
                WHERE row >= ?1 AND high >= ?2 AND low <= ?3 AND value ->> 0 >= ?2 / 60000\
             ) WHERE session > 0 AND action IN \
                (SELECT id FROM names WHERE field = 'action' AND text IN {TAKES_TOKEN}) GROUP BY session"
        );
        let range = [row_id(first, 0), int(start), int(until)];
        for (session, reads) in all(&self.0, &sql, range, |row| Ok((row.get(0)?, uint(row, 1)?)))? {
            uses.entry(session).or_default().last_minute = reads;
        }
        Ok(uses)
    }

    /// Each master that was flagged, and how often.
    pub fn flags(&self, since: u64, until: u64) -> Result<Vec<(String, u64)>, Error> {
        let sql = "SELECT master, sum(count) FROM activity WHERE minute BETWEEN ? AND ? \
            AND action = 'flagged' GROUP BY 1";
        all(&self.0, sql, minutes(since, until), |row| Ok((row.get(0)?, uint(row, 1)?)))
    }

    /// The same for each session.
    pub fn flagged_sessions(&self, since: u64, until: u64) -> Result<Vec<(String, u64)>, Error> {
        let sql = "SELECT session, sum(count) FROM activity WHERE minute BETWEEN ? AND ? \
            AND action = 'flagged' AND session IS NOT NULL GROUP BY 1";
        all(&self.0, sql, minutes(since, until), |row| Ok((row.get(0)?, uint(row, 1)?)))
    }

    /// What the paymaster spent in a period, and when its first batch in that period was.
    pub fn spending(&self, since: u64, until: u64) -> Result<(f64, u64), Error> {
        let sql = "SELECT total(paymaster_fee), min(minute) FROM minutes \
            WHERE minute BETWEEN ? AND ? AND paymaster_fee > 0";
        let read = |row: &rusqlite::Row| Ok((row.get(0)?, uint(row, 1)? * MINUTE_MS));
        Ok(self.0.query_row(sql, minutes(since, until), read)?)
    }

    pub fn lag(&self) -> Result<Option<Lag>, Error> {
        let sql = "SELECT lag, time, number FROM blocks WHERE lag IS NOT NULL ORDER BY number DESC LIMIT 1";
        let read = |row: &rusqlite::Row| {
            Ok(Lag { millis: uint(row, 0)?, at: uint(row, 1)?, block: uint(row, 2)? })
        };
        Ok(all(&self.0, sql, [], read)?.pop())
    }

    /// How many rows there are of one kind.
    pub fn rows_of(&self, kind: Kind) -> Result<u64, Error> {
        let sql = "SELECT sum(uses) FROM names WHERE field = 'kind' AND text = ?";
        Ok(self.0.query_row(sql, [kind.as_str()], |row| uint(row, 0))?)
    }

    /// Each session's busiest minute since `recent`, and its mean over the minutes from `since`
    /// to then in which it made requests, if there are at least `least` of those.
    pub fn peaks(
        &self,
        since: u64,
        recent: u64,
        until: u64,
        least: u32,
    ) -> Result<Vec<(String, u64, f64)>, Error> {
        let sql = "SELECT session, max(n * (minute >= ?3)), avg(n) FILTER (WHERE minute < ?3) FROM (\
                SELECT session, minute, sum(count) AS n FROM activity WHERE minute BETWEEN ?1 AND ?2 \
                AND session IS NOT NULL AND kind IN ('served', 'refused') GROUP BY 1, 2\
            ) GROUP BY 1 HAVING sum(minute < ?3) >= ?4";
        let [first, last] = minutes(since, until);
        let params = [first, last, int(recent / MINUTE_MS), least.into()];
        all(&self.0, sql, params, |row| Ok((row.get(0)?, uint(row, 1)?, row.get(2)?)))
    }

    /// Each session, or else master, with rows of `kind` in at least `least` minutes of a period,
    /// and how many in all.
    pub fn subjects(
        &self,
        kind: Kind,
        since: u64,
        until: u64,
        least: u32,
    ) -> Result<Vec<(String, u64)>, Error> {
        let sql = "SELECT coalesce(session, master, ''), sum(count) FROM activity WHERE minute BETWEEN ? AND ? \
            AND kind = ? AND (master IS NOT NULL OR kind = 'breach') GROUP BY 1 HAVING count(DISTINCT minute) >= ?";
        let [first, last] = minutes(since, until);
        all(&self.0, sql, (first, last, kind.as_str(), least), |row| {
            Ok((row.get(0)?, uint(row, 1)?))
        })
    }
}
