//! The log of calls, which only their master may see. Each line is sealed, and numbered by its time.

use super::Store;
use super::backend::{Change, Line};
use crate::Error;
use agentkeys_client::{Account, api::CallLine};
use agentkeys_limits::SessionId;
use codec::Encode;
use hashbrown::HashMap;

/// The most lines that are pruned at once.
const PAGE: u32 = 4_000;

/// Lines on their way to the disk, by master and number. A later one replaces an earlier.
pub type Lines = HashMap<(Account, u64), (SessionId, CallLine)>;

impl Store {
    pub(super) fn seal_lines(&self, lines: &Lines) -> Vec<Line> {
        let seal = |(&(master, number), (session, line)): (&_, &(SessionId, CallLine))| {
            let json = serde_json::to_vec(line).expect("a line has only string keys");
            let sealed = self.log_cipher.seal(&json, &(master, number, session).encode());
            Line { master, number, session: *session, sealed }
        };
        lines.iter().map(seal).collect()
    }

    /// At most `most` of a master's lines from a number on, each with its own.
    pub fn calls(
        &self,
        from: (Account, u64),
        session: Option<SessionId>,
        most: u32,
    ) -> Result<Vec<(u64, CallLine)>, Error> {
        let open = |Line { master, number, session, sealed }| {
            let json = self.log_cipher.open(&sealed, &(master, number, session).encode());
            let line = json.and_then(|json| serde_json::from_slice(&json).ok());
            Ok((number, line.ok_or_else(|| self.damaged("a call's line does not decrypt"))?))
        };
        self.db.lines(from, session, most)?.into_iter().map(open).collect()
    }

    /// Drops the lines from `before` that time, and all but the newest `most` of each master that
    /// has had one `since`.
    pub fn prune_calls(&self, before: u64, since: u64, most: u32) -> Result<(), Error> {
        let mut after = None;
        while let Some(master) = self.db.next_caller(after)? {
            let has_grown = !self.db.lines((master, since * 1_000), None, 1)?.is_empty();
            let oldest =
                has_grown.then(|| self.db.line_number(master, most - 1, true)).transpose()?;
            let kept = oldest.flatten().unwrap_or(0).max(before * 1_000);
            while self.db.line_number(master, 0, false)?.is_some_and(|first| first < kept) {
                let until =
                    self.db.line_number(master, PAGE, false)?.map_or(kept, |it| it.min(kept));
                self.db
                    .apply(&Change { forget_lines: Some((master, until)), ..Change::default() })?;
            }
            after = Some(master);
        }
        Ok(())
    }
}
