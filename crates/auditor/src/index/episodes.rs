//! Alerts on disk, so that a restart neither repeats one nor loses one.

use super::query::{Reader, all};
use super::{Index, int, meta, notation, uint};
use crate::{Error, rows::Addresses};
use agentkeys_limits::DAY_MS;
use serde::Serialize;
use std::collections::HashMap;

/// How long a closed episode is kept.
const KEPT_MS: u64 = 30 * DAY_MS;

/// Something that is wrong now.
#[derive(Debug)]
pub(crate) struct Condition {
    pub kind: &'static str,
    pub subject: String,
    pub message: String,
}

/// One unbroken time in which an alert's condition held.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Episode {
    pub id: u64,
    pub kind: String,
    /// A session, a user, or nothing.
    pub subject: String,
    pub message: String,
    pub opened_at: u64,
    #[serde(skip)]
    pub tries: u32,
}

const SELECT: &str = "SELECT id, kind, subject, message, opened_at, tries FROM alerts";

fn read(row: &rusqlite::Row) -> rusqlite::Result<Episode> {
    let (kind, subject, message, tries) = (row.get(1)?, row.get(2)?, row.get(3)?, row.get(5)?);
    Ok(Episode { id: uint(row, 0)?, kind, subject, message, opened_at: uint(row, 4)?, tries })
}

impl Reader {
    /// The latest 200 open alerts.
    pub fn open_alerts(&self) -> Result<Vec<Episode>, Error> {
        all(
            &self.0,
            &format!("{SELECT} WHERE closed_at IS NULL ORDER BY id DESC LIMIT 200"),
            [],
            read,
        )
    }

    pub fn count_open_alerts(&self, kind: &str) -> Result<u64, Error> {
        let sql = "SELECT count(*) FROM alerts WHERE closed_at IS NULL AND kind = ?";
        Ok(self.0.query_row(sql, [kind], |row| uint(row, 0))?)
    }

    /// The alert that has been due at the webhook for longest.
    pub fn due_alert(&self, now: u64) -> Result<Option<Episode>, Error> {
        let sql = format!("{SELECT} WHERE next_try <= ? ORDER BY next_try, id LIMIT 1");
        Ok(all(&self.0, &sql, [int(now)], read)?.pop())
    }

    /// The chain's time up to which activity has been judged.
    pub fn judged_until(&self) -> Result<u64, Error> {
        Ok(meta::<i64>(&self.0, "judged_until")?.unwrap_or(0).cast_unsigned())
    }
}

impl Index {
    /// Opens an episode for each new condition, gives each open one its latest message, and closes
    /// those of `kinds` that no longer hold. With `post`, a new one is due at the webhook.
    pub(crate) fn update_alerts(
        &self,
        kinds: &[&str],
        holding: &[Condition],
        now: u64,
        post: bool,
    ) -> Result<(), Error> {
        let mut writer = self.writer.lock();
        let db = writer.transaction()?;
        let open = all(&db, &format!("{SELECT} WHERE closed_at IS NULL"), [], read)?;
        let open = open.iter().filter(|episode| kinds.contains(&episode.kind.as_str()));
        let mut ended: HashMap<_, _> =
            open.map(|episode| ((&*episode.kind, &*episode.subject), episode)).collect();
        for Condition { kind, subject, message } in holding {
            if let Some(open) = ended.remove(&(*kind, subject.as_str())) {
                if open.message != *message {
                    db.execute(
                        "UPDATE alerts SET message = ? WHERE id = ?",
                        (message, int(open.id)),
                    )?;
                }
            } else {
                let mut shown = subject.clone();
                Addresses::of(&notation(&db)?).text(&mut shown);
                tracing::warn!(kind, subject = shown, "alert: {message}");
                let sql = "INSERT INTO alerts (kind, subject, message, opened_at, next_try) VALUES (?, ?, ?, ?, ?)";
                db.execute(sql, (kind, subject, message, int(now), post.then_some(int(now))))?;
            }
        }
        for id in ended.into_values().map(|episode| episode.id) {
            db.execute("UPDATE alerts SET closed_at = ? WHERE id = ?", [int(now), int(id)])?;
            db.execute(
                "DELETE FROM alerts WHERE closed_at < ?",
                [int(now.saturating_sub(KEPT_MS))],
            )?;
        }
        Ok(db.commit()?)
    }

    pub(crate) fn set_judged_until(&self, time: u64) -> Result<(), Error> {
        let sql = "INSERT OR REPLACE INTO meta VALUES ('judged_until', ?)";
        Ok(self.writer.lock().execute(sql, [int(time)]).map(drop)?)
    }

    /// Counts a try at the webhook, and sets the time of the next, if there is to be one.
    pub(crate) fn tried_alert(&self, id: u64, next_try: Option<u64>) -> Result<(), Error> {
        let sql = "UPDATE alerts SET tries = tries + 1, next_try = ? WHERE id = ?";
        Ok(self.writer.lock().execute(sql, (next_try.map(int), int(id))).map(drop)?)
    }
}
