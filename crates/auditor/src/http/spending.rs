//! Who spent what: the tallies of a period, for everybody or for one session, master or agent.

use crate::index::{By, Reader, Tallies};
use crate::{Error, Sums};
use agentkeys_client::{Account, Session, hex32};
use agentkeys_limits::{Money, SessionId};
use serde_json::{Value, json};
use std::{cmp::Reverse, collections::HashMap};

const MAX_OFFENDERS: usize = 10;

/// Whom a summary is about.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    All,
    Session(SessionId),
    Master(Account),
    Agent(Account),
}

impl Scope {
    pub fn has(self, id: &SessionId, session: &Session) -> bool {
        match self {
            Self::All => true,
            Self::Session(only) => *id == only,
            Self::Master(master) => session.owner == master,
            Self::Agent(agent) => session.agent == agent,
        }
    }

    /// Its tallies' name. One that the index has never met gets a name that nothing has.
    pub fn name(self, index: &Reader) -> Result<(By, u64), Error> {
        let (by, field, text) = match self {
            Self::All => return Ok((By::All, 0)),
            Self::Session(id) => (By::Subject, "session", hex32(&id)),
            Self::Master(master) => (By::Master, "master", master.to_string()),
            Self::Agent(agent) => (By::Agent, "agent", agent.to_string()),
        };
        Ok((by, index.name(field, &text)?.unwrap_or(u64::MAX)))
    }
}

/// Which part of each list is wanted.
#[derive(Clone, Copy)]
pub(super) struct Page {
    pub skip: usize,
    pub top: usize,
}

impl Page {
    /// A list's length, and this part of it in the order of its keys.
    pub fn of<K: Ord, V>(
        self,
        mut all: Vec<(K, V)>,
        mut show: impl FnMut(K, V) -> Result<Value, Error>,
    ) -> Result<Value, Error> {
        let (total, end) = (all.len(), self.skip.saturating_add(self.top));
        if end < total {
            all.select_nth_unstable_by(end, |a, b| a.0.cmp(&b.0));
            all.truncate(end);
        }
        all.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let top = all.into_iter().skip(self.skip).map(|(key, value)| show(key, value));
        Ok(json!({ "total": total, "top": top.collect::<Result<Vec<_>, _>>()? }))
    }
}

/// A period's tallies, by session.
pub(super) struct Spending {
    pub subjects: Tallies,
    /// The leaves of crowded minutes, which have no session here. Nothing of them is a finished call.
    pub crowd: Sums,
    pub totals: Sums,
}

/// Those that spent most come first.
fn rank(name: u64, sums: &Sums) -> (Reverse<(Money, u64, u64, u64)>, u64) {
    (Reverse((sums.spend(), sums.tokens, sums.calls + sums.reads, sums.refusals)), name)
}

impl Spending {
    pub fn read(index: &Reader, (by, name): (By, u64), since: u64) -> Result<Self, Error> {
        let only = (by == By::Subject).then_some(name);
        let mut subjects = index.since(By::Subject, since, only)?;
        subjects.remove(&0);
        let crowd = index.crowd(since)?;
        subjects.retain(|_, tally| match by {
            By::Master => tally.master == name,
            By::Agent => tally.agent == name,
            _ => true,
        });
        let mut totals = if by == By::All { crowd } else { Sums::default() };
        subjects.values().for_each(|tally| totals.add(&tally.sums));
        Ok(Self { subjects, crowd, totals })
    }

    /// The same by master, or by agent.
    pub fn by(&self, by: By) -> HashMap<u64, Sums> {
        let mut groups = HashMap::<_, Sums>::new();
        for tally in self.subjects.values() {
            let name = if by == By::Master { tally.master } else { tally.agent };
            groups.entry(name).or_default().add(&tally.sums);
        }
        groups.remove(&0);
        groups
    }

    /// The lists by session, agent and master, and by service if that is given.
    pub fn lists(&self, index: &Reader, services: Tallies, page: Page) -> Result<Value, Error> {
        let list = |field: &str, groups: HashMap<u64, Sums>| {
            let all = groups.into_iter().map(|(name, sums)| (rank(name, &sums), sums));
            page.of(all.collect(), |(_, name), sums| {
                Ok(json!({ field: index.text(name)?, "sums": sums }))
            })
        };
        let sessions = self.subjects.iter().filter(|(name, tally)| **name != tally.master);
        let sessions = sessions.map(|(name, tally)| (rank(*name, &tally.sums), tally));
        let sessions = page.of(sessions.collect(), |(_, name), tally| {
            let (master, agent) = (index.text(tally.master)?, index.text(tally.agent)?);
            Ok(json!({ "session_id": index.text(name)?, "master": master, "agent": agent, "sums": tally.sums }))
        })?;
        let services = services.into_iter().map(|(name, tally)| (name, tally.sums));
        Ok(json!({
            "session": sessions,
            "agent": list("agent", self.by(By::Agent))?,
            "master": list("master", self.by(By::Master))?,
            "service": list("service", services.collect())?,
        }))
    }

    /// The sessions, or masters without one, that were refused most.
    pub fn offenders(&self, index: &Reader) -> Result<Value, Error> {
        let refused = self.subjects.iter().filter(|(_, tally)| tally.sums.refusals > 0);
        let refused = refused.map(|(name, tally)| ((Reverse(tally.sums.refusals), *name), tally));
        let page = Page { skip: 0, top: MAX_OFFENDERS };
        let mut list = page.of(refused.collect(), |(_, name), tally| {
            let session = if name == tally.master { None } else { index.text(name)? };
            Ok(json!({
                "session_id": session, "master": index.text(tally.master)?, "sums": tally.sums,
                "refusals": tally.sums.refusals, "reads": tally.sums.reads,
            }))
        })?;
        Ok(list["top"].take())
    }
}
