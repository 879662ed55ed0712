//! Rebuilds the hash chains from an export's lines, and holds them against the chain's state.
//!
//! Lines come by block, then by chain, then by position. That order follows from the links alone,
//! so the order of the whole file is bound although each hash covers only one chain.

use super::format::{self, Header};
use super::lines::object;
use super::{MAX_PROBLEMS, Problem, Verdict, Verified};
use crate::Error;
use agentkeys_client::{Account, Block, blake2_256, hex32, parse_hex32};
use agentkeys_limits::{Head, Link, SessionId};
use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;

/// A session's chain, or a master's own.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    Session(SessionId),
    Master(Account),
}

/// The end of each chain in scope, as the state has it. A cleaned-up session is not there.
#[derive(Default)]
pub(super) struct Heads(pub BTreeMap<Name, (Account, Head)>);

impl Heads {
    pub async fn fetch(block: &Block, header: &Header) -> Result<Self, Error> {
        let masters = match header.master {
            Some(master) => [(master, block.master(master).await?)].into(),
            None => block.masters().await?,
        };
        let mut heads: BTreeMap<_, _> = masters
            .into_iter()
            .map(|(owner, master)| (Name::Master(owner), (owner, master.head)))
            .collect();
        let logs = if header.master.is_none() { Some(block.session_logs().await?) } else { None };
        for (owner, id, _) in block.grants(header.master).await? {
            let head = match &logs {
                _ if header.session.is_some_and(|wanted| wanted != id) => continue,
                Some(logs) => logs.get(&id).map(|log| log.head).unwrap_or_default(),
                None => block.session_log(id).await?.head,
            };
            heads.insert(Name::Session(id), (owner, head));
        }
        Ok(Self(heads))
    }
}

/// A link's block, chain and master.
fn place(link: &Link<Account>) -> (u64, Name, Account) {
    match link {
        Link::Entry(entry) => {
            let name = entry.session.map_or(Name::Master(entry.owner), |(id, _)| Name::Session(id));
            (entry.block, name, entry.owner)
        }
        Link::Closed { owner, block, .. } => (*block, Name::Master(*owner), *owner),
    }
}

fn problem(name: Name, owner: Option<Account>, line: Option<u64>, message: String) -> Problem {
    let (session_id, master) = match name {
        Name::Session(id) => (Some(hex32(&id)), owner),
        Name::Master(master) => (None, Some(master)),
    };
    Problem { session_id, master: master.map(|master| master.to_string()), line, message }
}

/// How a chain in the file differs from the true one.
fn difference(found: Head, truth: Head, in_sequence: bool) -> Option<String> {
    let counts =
        format!("the export has {} of its records and the chain has {}", found.len, truth.len);
    Some(match found.len {
        _ if found == truth => return None,
        0 => format!("left out: {counts}"),
        len if len < truth.len && in_sequence => format!("the tail was cut off: {counts}"),
        len if len < truth.len => format!("records were dropped: {counts}"),
        len if len > truth.len => format!("records were added: {counts}"),
        _ if in_sequence => {
            "a record was edited, replaced or moved: the hash is not the chain's".into()
        }
        _ => "records were reordered: the hash is not the chain's".into(),
    })
}

pub(super) struct Chains {
    header: Header,
    built: BTreeMap<Name, Head>,
    /// The ends of cleaned-up sessions, which their masters' chains vouch for.
    closed: BTreeMap<SessionId, (Account, Head)>,
    /// The chains in which a position was out of sequence.
    broken: BTreeSet<Name>,
    previous: Option<(u64, Name)>,
    records: u64,
    with_leaves: BTreeSet<SessionId>,
    problems: Vec<Problem>,
}

impl Chains {
    pub fn new(header: Header) -> Self {
        let (built, closed, broken, with_leaves, problems) = Default::default();
        Self { header, built, closed, broken, previous: None, records: 0, with_leaves, problems }
    }

    pub fn report(&mut self, problem: Problem) {
        // Half is kept for what only the end shows, so that bad lines cannot crowd out a session.
        if self.problems.len()
            < if problem.line.is_some() { MAX_PROBLEMS / 2 } else { MAX_PROBLEMS }
        {
            self.problems.push(problem);
        }
    }

    fn covers(&self, name: Name, owner: Account) -> bool {
        let of_session = |wanted| name == Name::Session(wanted) || name == Name::Master(owner);
        self.header.master.is_none_or(|master| master == owner)
            && self.header.session.is_none_or(of_session)
    }

    /// Appends a link to its chain, and returns its position there, from 1.
    fn push(&mut self, link: &Link<Account>) -> u64 {
        match link {
            Link::Entry(_) => self.records += 1,
            Link::Closed { session_id, owner, head, .. } => {
                self.closed.insert(*session_id, (*owner, *head));
            }
        }
        let head = self.built.entry(place(link).1).or_default();
        head.link(link, blake2_256);
        head.len
    }

    /// Writes those of one block's links that are in scope.
    pub fn write_block(
        &mut self,
        mut links: Vec<Link<Account>>,
        out: &mut impl Write,
    ) -> std::io::Result<()> {
        links.sort_by_key(|link| place(link).1);
        for link in links {
            let (_, name, owner) = place(&link);
            if self.covers(name, owner) {
                let position = self.push(&link);
                writeln!(out, "{}", serde_json::Value::from(format::render(&link, position)))?;
            }
        }
        Ok(())
    }

    pub fn read_line(&mut self, number: u64, line: &[u8]) {
        let fields = object(line);
        let Some((link, claimed)) = fields.as_ref().and_then(format::parse) else {
            let text = |name: &str| fields.as_ref()?.get(name)?.as_str();
            return self.report(Problem {
                session_id: text("session_id")
                    .and_then(|id| parse_hex32(id).ok())
                    .map(|id| hex32(&id)),
                master: text("master")
                    .and_then(|it| it.parse::<Account>().ok())
                    .map(|it| it.to_string()),
                line: Some(number),
                message: "edited or cut short: it is not a line that an export holds".into(),
            });
        };
        let (block, name, owner) = place(&link);
        let at_line = |message: &str| problem(name, Some(owner), Some(number), message.into());
        if !self.covers(name, owner) || block > self.header.block {
            return self
                .report(at_line("added: it is outside the export's scope or after its block"));
        }
        if self.previous.replace((block, name)).is_some_and(|previous| previous > (block, name)) {
            self.report(at_line("reordered: it belongs before the line above it"));
        }
        let position = self.push(&link);
        if position != claimed && self.broken.insert(name) {
            self.report(at_line(&format!(
                "record {claimed} stands where record {position} belongs"
            )));
        }
    }

    /// Counts sessions that may have nothing but leaves.
    pub fn count_sessions(&mut self, ids: &BTreeSet<SessionId>) {
        self.with_leaves.clone_from(ids);
    }

    pub fn masters_match(&self, heads: &Heads) -> bool {
        let mut masters = heads.0.iter().filter(|(name, _)| matches!(name, Name::Master(_)));
        masters.all(|(name, (_, head))| self.built.get(name).copied().unwrap_or_default() == *head)
    }

    /// Takes the true end of a session, and names the session if the file shows another or none.
    pub fn expect_closed(&mut self, link: &Link<Account>) {
        let &Link::Closed { session_id, owner, head, block } = link else { return };
        if self.closed.insert(session_id, (owner, head)) != Some((owner, head)) {
            let message =
                format!("it was cleaned up in block {block}, and that line was left out or edited");
            self.report(problem(Name::Session(session_id), Some(owner), None, message));
        }
    }

    pub fn finish(mut self, heads: &Heads) -> Verdict {
        let ended = self.closed.iter().map(|(id, end)| (Name::Session(*id), *end));
        let mut truth: BTreeMap<_, _> =
            ended.filter(|(name, (owner, _))| self.covers(*name, *owner)).collect();
        truth.extend(&heads.0);
        let wanted = self.header.session.map(Name::Session);
        let names: BTreeSet<_> =
            truth.keys().chain(self.built.keys()).copied().chain(wanted).collect();
        for name in names {
            let found = self.built.get(&name).copied().unwrap_or_default();
            let message = match truth.get(&name) {
                Some((_, head)) => difference(found, *head, !self.broken.contains(&name)),
                None => Some("added: the chain has no such session or master in this scope".into()),
            };
            if let Some(message) = message {
                self.report(problem(
                    name,
                    truth.get(&name).map(|(owner, _)| *owner),
                    None,
                    message,
                ));
            }
        }
        let mut sessions = BTreeSet::from_iter(self.with_leaves.into_iter().map(Name::Session));
        sessions.extend(self.built.keys().filter(|name| matches!(name, Name::Session(_))));
        let of = Verified {
            file: "export",
            block: self.header.block,
            block_hash: hex32(&self.header.block_hash),
            scope: self.header.scope(),
            records: self.records,
            breaches: 0,
            leaves: 0,
            leaves_unchecked: false,
            sessions: sessions.len(),
        };
        Verdict { of, problems: self.problems, receipts: Vec::new() }
    }
}
