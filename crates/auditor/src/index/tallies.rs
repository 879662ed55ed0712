//! Sums by minute, hour, day, week and month, so that no figure has to read the rows that it counts.
//!
//! The periods are those of budgets. So what a limit has used is one tally, and a month of
//! everybody's activity is a dozen for each session, however many rows there were.

use super::query::{Reader, all};
use super::{int, mirrored::scale, pieces, uint};
use crate::{Error, Kind, Sums, rows::Cost};
use agentkeys_limits::{DAY_MS, MINUTE_MS, Period};
use codec::{Decode, Encode};
use rusqlite::{Connection, OptionalExtension};
use std::collections::HashMap;

pub(crate) const HOUR_MS: u64 = 60 * MINUTE_MS;
/// How many rows are summed in memory at once, when the tallies are made anew.
const LINES_AT_ONCE: usize = 250_000;

/// A minute, and then each period.
const SPANS: [Option<Period>; 6] = [
    None,
    Some(Period::Hour),
    Some(Period::Day),
    Some(Period::Week),
    Some(Period::Month),
    Some(Period::Total),
];
/// Of how many of the span before it an hour, a day and a week consist, and the minutes in each.
const PARTS: [(i64, i64); 3] = [(60, 1), (24, 60), (7, 1_440)];

/// What a tally's name is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum By {
    /// Zero.
    All,
    /// A session, or a master for its records that have none, or zero for a crowd's leaves.
    Subject,
    Master,
    Agent,
    Service,
}

impl By {
    /// How many of the spans it has. A chart needs two, a table four and a budget all.
    fn spans(self) -> usize {
        match self {
            Self::All | Self::Agent => 2,
            Self::Service => 4,
            Self::Subject | Self::Master => SPANS.len(),
        }
    }

    fn shelf(self, span: usize) -> i64 {
        self as i64 * 8 + span as i64
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Tally {
    pub sums: Sums,
    /// The rest is a subject's only. These two are names.
    #[codec(compact)]
    pub master: u64,
    #[codec(compact)]
    pub agent: u64,
    /// The most that one minute took from its bucket, and the latest such minute.
    #[codec(compact)]
    pub peak: u64,
    #[codec(compact)]
    pub peak_minute: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.sums.add(&other.sums);
        (self.master, self.agent) = (other.master, other.agent);
        (self.peak, self.peak_minute) =
            (self.peak, self.peak_minute).max((other.peak, other.peak_minute));
    }
}

/// Some rows of one minute. Its names are a session, a master, an agent and a service, or zero.
pub(super) struct Line {
    pub minute: u64,
    pub names: [i64; 4],
    pub sums: Sums,
}

/// A shelf, the end of a period and a name.
type Key = [i64; 3];

fn ends(span: usize, time: u64) -> i64 {
    int(SPANS[span].map_or(time / MINUTE_MS + 1, |it| it.end(time).unwrap_or(0) / MINUTE_MS))
}

/// When the period that holds `now` began, and when it ends.
pub(crate) fn bounds(period: Period, now: u64) -> Option<(u64, u64)> {
    let end = period.end(now)?;
    let start = match period {
        Period::Hour => end - HOUR_MS,
        Period::Day => end - DAY_MS,
        Period::Week => end.saturating_sub(7 * DAY_MS),
        _ => period.end(end.saturating_sub(32 * DAY_MS))?,
    };
    Some((start, end))
}

fn get(db: &Connection, key: Key) -> rusqlite::Result<Tally> {
    let sql = "SELECT tally FROM tallies WHERE shelf = ? AND ends = ? AND name = ?";
    let found = db.prepare_cached(sql)?.query_row(key, |row| scale(row, 0));
    Ok(found.optional()?.unwrap_or_default())
}

fn put(db: &Connection, [shelf, ends, name]: Key, tally: &Tally) -> rusqlite::Result<()> {
    if tally.sums.is_empty() {
        let sql = "DELETE FROM tallies WHERE shelf = ? AND ends = ? AND name = ?";
        return db.prepare_cached(sql)?.execute([shelf, ends, name]).map(drop);
    }
    let sql = "INSERT OR REPLACE INTO tallies VALUES (?, ?, ?, ?)";
    db.prepare_cached(sql)?.execute((shelf, ends, name, tally.encode())).map(drop)
}

fn sorted<K: Ord + Copy>(changes: HashMap<K, Tally>) -> Vec<(K, Tally)> {
    let mut changes = Vec::from_iter(changes);
    changes.sort_unstable_by_key(|(key, _)| *key);
    changes
}

/// Adds lines, or takes them back.
pub(super) fn apply(db: &Connection, lines: &[Line], adds: bool) -> rusqlite::Result<()> {
    let changed = |key: Key, change: &Tally| {
        let mut tally = get(db, key)?;
        if adds {
            tally.add(change)
        } else {
            tally.sums.take(&change.sums)
        }
        Ok::<_, rusqlite::Error>(tally)
    };
    let mut minutes = HashMap::<_, Tally>::new();
    for &Line { minute, names: [session, master, agent, service], sums } in lines {
        let plain = Tally { sums, ..Tally::default() };
        let subject = if session > 0 { session } else { master };
        let owned = Tally { master: master.cast_unsigned(), agent: agent.cast_unsigned(), ..plain };
        minutes.entry((By::Subject, minute, subject)).or_default().add(&owned);
        for (by, name) in
            [(By::All, 0), (By::Master, master), (By::Agent, agent), (By::Service, service)]
        {
            if by == By::All || name > 0 {
                minutes.entry((by, minute, name)).or_default().add(&plain);
            }
        }
    }
    let mut periods = HashMap::<_, Tally>::new();
    for ((by, minute, name), mut change) in sorted(minutes) {
        let time = minute * MINUTE_MS;
        let key = [by.shelf(0), ends(0, time), name];
        let mut tally = changed(key, &change)?;
        if by == By::Subject {
            let peak = tally.sums.metered;
            (tally.peak, tally.peak_minute) = (peak, if peak > 0 { minute } else { 0 });
        }
        put(db, key, &tally)?;
        for span in 1..by.spans() {
            let has_peak = span <= PARTS.len();
            (change.peak, change.peak_minute) =
                if has_peak { (tally.peak, tally.peak_minute) } else { (0, 0) };
            periods.entry((by, span, ends(span, time), name)).or_default().add(&change);
        }
    }
    for ((by, span, ends, name), change) in sorted(periods) {
        let key = [by.shelf(span), ends, name];
        let mut tally = changed(key, &change)?;
        // A maximum cannot be taken back, so it is found again in the shorter span, which is done.
        if let Some((parts, length)) = PARTS.get(span - 1).filter(|_| !adds && tally.peak > 0) {
            let mut whole = Tally::default();
            for part in 0..*parts {
                whole.add(&get(db, [by.shelf(span - 1), ends - part * length, name])?);
            }
            (tally.peak, tally.peak_minute) = (whole.peak, whole.peak_minute);
        }
        put(db, key, &tally)?;
    }
    Ok(())
}

/// Makes the tallies of a file that has none. A kill leaves it with none still.
pub(super) fn build(file: &Connection) -> Result<(), Error> {
    if file.table_exists(None, "tallies")? {
        return Ok(());
    }
    let db = file.unchecked_transaction()?;
    db.execute_batch(include_str!("tallies.sql"))?;
    let words = "SELECT id, text FROM names WHERE field IN ('action', 'kind')";
    let words = all(&db, words, [], |row| Ok((row.get::<_, i64>(0)?, row.get::<_, String>(1)?)))?;
    let kinds = words.iter().filter_map(|(id, word)| Some((*id, word.parse().ok()?)));
    let (kinds, words) = (HashMap::<_, Kind>::from_iter(kinds), HashMap::<_, _>::from_iter(words));
    if !words.is_empty() {
        tracing::info!("summing up the index for the dashboard; that is done once");
    }
    let mut rows = db.prepare(
        "SELECT session, master, agent, service, action, kind, time, count, details FROM rows WHERE is_record",
    )?;
    let (mut found, mut lines) = (rows.query([])?, Vec::new());
    while let Some(row) = found.next()? {
        let names = [row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?];
        let (Some(action), Some(kind)) = (words.get(&row.get(4)?), kinds.get(&row.get(5)?)) else {
            return Err(Error::Index("a row has no action or no kind".into()));
        };
        let details = row.get_ref(8)?.as_bytes().map_err(rusqlite::Error::from)?;
        let cost = || serde_json::from_slice::<Cost>(details).unwrap_or_default();
        let sums = Sums::new(action, *kind, uint(row, 7)?, cost);
        lines.push(Line { minute: uint(row, 6)? / MINUTE_MS, names, sums });
        if lines.len() >= LINES_AT_ONCE {
            apply(&db, &std::mem::take(&mut lines), true)?;
        }
    }
    apply(&db, &lines, true)?;
    drop(found);
    drop(rows);
    pieces::tally_all(&db)?;
    db.commit()?;
    // The write-ahead log has grown by all of them.
    Ok(file.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
}

pub(crate) type Tallies = HashMap<u64, Tally>;

impl Reader {
    fn gather(
        &self,
        into: &mut Tallies,
        [shelf, first, last]: [i64; 3],
        only: Option<u64>,
    ) -> Result<(), Error> {
        if let Some(name) = only {
            // One look-up in each period that has any tally.
            let next = "SELECT ends FROM tallies WHERE shelf = ? AND ends BETWEEN ? AND ? ORDER BY ends LIMIT 1";
            let (mut next, mut from) = (self.0.prepare_cached(next)?, first);
            while let Some(ends) =
                next.query_row([shelf, from, last], |row| row.get(0)).optional()?
            {
                let tally = get(&self.0, [shelf, ends, int(name)])?;
                if !tally.sums.is_empty() {
                    into.entry(name).or_default().add(&tally);
                }
                from = ends + 1;
            }
            return Ok(());
        }
        let sql = "SELECT name, tally FROM tallies WHERE shelf = ? AND ends BETWEEN ? AND ?";
        let mut find = self.0.prepare_cached(sql)?;
        let mut found = find.query([shelf, first, last])?;
        while let Some(row) = found.next()? {
            into.entry(uint(row, 0)?).or_default().add(&scale(row, 1)?);
        }
        Ok(())
    }

    /// Each name's tally of all that is dated from the minute of `since` on, or `only` one name's.
    pub fn since(&self, by: By, since: u64, only: Option<u64>) -> Result<Tallies, Error> {
        let (mut tallies, mut from) = (Tallies::new(), since / MINUTE_MS * MINUTE_MS);
        for (span, next) in [Period::Hour, Period::Day, Period::Week].into_iter().enumerate() {
            let to = next.end(from.saturating_sub(1)).unwrap_or(from);
            let range = [by.shelf(span), int(from / MINUTE_MS + 1), int(to / MINUTE_MS)];
            self.gather(&mut tallies, range, only)?;
            from = to;
        }
        self.gather(&mut tallies, [by.shelf(3), int(from / MINUTE_MS + 1), i64::MAX], only)?;
        Ok(tallies)
    }

    /// The leaves from the minute of `since` on that were summed under no session.
    pub fn crowd(&self, since: u64) -> Result<Sums, Error> {
        Ok(self.since(By::Subject, since, Some(0))?.remove(&0).unwrap_or_default().sums)
    }

    /// Each name's tally in the period, or else the minute, that holds `time`.
    pub fn during(&self, by: By, period: Option<Period>, time: u64) -> Result<Tallies, Error> {
        let (mut tallies, span) = (Tallies::new(), SPANS.iter().position(|it| *it == period));
        if let Some(span) = span {
            self.gather(&mut tallies, [by.shelf(span), ends(span, time), ends(span, time)], None)?;
        }
        Ok(tallies)
    }

    /// One name's sums in steps of `step`, of which `since` must be a multiple.
    pub fn series(
        &self,
        (by, name): (By, u64),
        since: u64,
        until: u64,
        step: u64,
    ) -> Result<Vec<(u64, Sums)>, Error> {
        let (span, length) =
            if step.is_multiple_of(HOUR_MS) { (1, HOUR_MS) } else { (0, MINUTE_MS) };
        let point = |start: u64| {
            let mut sums = Sums::default();
            for time in (start..start + step).step_by(length as usize) {
                sums.add(&get(&self.0, [by.shelf(span), ends(span, time), int(name)])?.sums);
            }
            Ok((start, sums))
        };
        (since..=until).step_by(step as usize).map(point).collect()
    }
}
