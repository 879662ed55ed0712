//! Exports that prove themselves against the hash chains in the chain's state, and agents' logs
//! and receipts that are held against its events.

mod breaches;
mod chains;
mod daemon;
mod format;
mod leaves;
mod lines;
mod logs;
mod receipts;
#[cfg(test)]
mod tests;

pub use receipts::{CheckedReceipt, ReceiptOutcome};

use crate::{Error, Filter, History, Row, Tier, rows::Addresses};
use agentkeys_client::{Account, Block, Error as ChainError, hex32};
use agentkeys_limits::SessionId;
use chains::{Chains, Heads};
use format::Header;
use futures::TryStreamExt;
use lines::Lines;
use serde::Serialize;
use std::io::{BufRead, Write};

/// The most problems that a verdict lists.
const MAX_PROBLEMS: usize = 1_000;

/// What an export covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// Every master and session.
    All,
    /// One master's own chain and all of its sessions.
    Master(Account),
    /// One session, with its master's own chain.
    Session(SessionId),
}

/// One thing that is wrong with a file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The session that it is in, if any.
    pub session_id: Option<String>,
    /// The master that it concerns, if known.
    pub master: Option<String>,
    /// The line that shows it, if one does.
    pub line: Option<u64>,
    /// What is wrong.
    pub message: String,
}

/// What a file was, and what it was held against.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Verified {
    /// `export`, `daemon_log` or `receipts`.
    pub file: &'static str,
    /// The block whose state it was held against.
    pub block: u64,
    /// That block's hash.
    pub block_hash: String,
    /// `all`, `master ADDRESS` or `session ID`; for a daemon's log, `reads`; or `receipts`.
    pub scope: String,
    /// The records of an export, the reads of a daemon's log, or the distinct receipts.
    pub records: u64,
    /// The sessions that they belong to.
    pub sessions: usize,
    /// The breaches that the chain raised in an export's scope.
    pub breaches: usize,
    /// How many of an export's records are leaves under a checkpoint.
    pub leaves: u64,
    /// Whether a Merkle log could not be read in full, so that leaves may be missing unnoticed.
    pub leaves_unchecked: bool,
}

/// The outcome of a check. The file is sound if there are no problems.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// What was checked.
    #[serde(flatten)]
    pub of: Verified,
    /// The first 1,000 problems.
    pub problems: Vec<Problem>,
    /// Every receipt in the file. Each that is neither on chain nor pending is also a problem.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub receipts: Vec<CheckedReceipt>,
}

async fn master_of(history: &History, block: &Block, id: SessionId) -> Result<Account, Error> {
    let ended = block.tombstone(id).await?.map(|tombstone| tombstone.session);
    if let Some(session) = block.session(id).await?.or(ended) {
        return Ok(session.owner);
    }
    let (session, action) = (Some(hex32(&id)), Some("session_closed".into()));
    let filter = Filter {
        session,
        action,
        to_block: Some(block.number()),
        newest: true,
        ..Filter::default()
    };
    let master = history.rows(filter).await?.try_next().await?.and_then(|row| row.master);
    let unknown = || {
        Error::Invalid(format!("there was no session {} by block {}", hex32(&id), block.number()))
    };
    Ok(master.ok_or_else(unknown)?.parse()?)
}

async fn has_breaches(block: &Block) -> Result<bool, Error> {
    Ok(!block.worker_breaches().await?.is_empty()
        || block.worker_faults().await?.values().any(|faults| faults.others > 0))
}

/// The finalized block with this number, or else the latest.
async fn final_block(history: &History, number: Option<u64>) -> Result<Block, Error> {
    let head = history.chain().finalized().await?;
    let Some(number) = number else { return Ok(head) };
    if number > head.number() {
        return Err(Error::Invalid(format!(
            "block {number} is not final: the node is at {}",
            head.number()
        )));
    }
    history.chain().block(number).await.map_err(|error| match error {
        ChainError::Pruned => Error::Invalid(format!(
            "the node has pruned the state of block {number}; use an archive node"
        )),
        ChainError::NoPallet { .. } => Error::Invalid(format!(
            "block {number} is from before the pallet was added, and has no audit log"
        )),
        other => other.into(),
    })
}

/// The verdict with the chain's own addresses. An export itself has prefix 42 on every chain.
async fn shown(history: &History, mut verdict: Verdict) -> Result<Verdict, Error> {
    let mut addresses = Addresses::of(history.chain().notation().await?);
    let masters = verdict.problems.iter_mut().filter_map(|problem| problem.master.as_mut());
    masters.for_each(|master| addresses.text(master));
    if let Some(mut master) = verdict.of.scope.strip_prefix("master ").map(String::from) {
        addresses.text(&mut master);
        verdict.of.scope = format!("master {master}");
    }
    Ok(verdict)
}

/// Writes the audit log of `scope` as JSON Lines, up to a finalized block (the latest by default),
/// and checks what it wrote as [`verify`] would.
pub async fn export(
    history: &History,
    scope: Scope,
    block: Option<u64>,
    out: &mut impl Write,
) -> Result<Verdict, Error> {
    let block = final_block(history, block).await?;
    let (master, session) = match scope {
        Scope::All => (None, None),
        Scope::Master(master) => (Some(master), None),
        Scope::Session(id) => (Some(master_of(history, &block, id).await?), Some(id)),
    };
    let (genesis, block_hash) = (history.chain().genesis(), block.hash());
    let (lists_breaches, has_leaves) = (has_breaches(&block).await?, false);
    let mut header = Header {
        genesis,
        block: block.number(),
        block_hash,
        master,
        session,
        lists_breaches,
        has_leaves,
    };
    let lacks = history.lacks();
    // No stream is left half-read while another is, so this one is begun twice.
    if leaves::rows(history, &header).await?.try_next().await?.is_some() {
        (header.lists_breaches, header.has_leaves) = (true, true);
    }
    let breaches =
        if lists_breaches { breaches::fetch(history, &header).await? } else { Vec::new() };
    let (heads, mut chains) = (Heads::fetch(&block, &header).await?, Chains::new(header));
    let (tier, to_block) = (Some(Tier::Event), Some(header.block));
    let mut rows =
        history.rows(Filter { master, tier, all: true, to_block, ..Filter::default() }).await?;
    // Nothing is written before the first row is in, so pruned history leaves no half a file.
    let (mut next, mut pending) = (rows.try_next().await?, Vec::new());
    writeln!(out, "{}", header.render())?;
    while let Some(row) = next {
        pending.extend(
            Some(&row)
                .filter(|row| row.kind.is_record() || row.action == "session_closed")
                .and_then(Row::link),
        );
        next = rows.try_next().await?;
        if next.as_ref().is_none_or(|next| next.block != row.block) {
            chains.write_block(std::mem::take(&mut pending), out)?;
        }
    }
    let mut tally = leaves::Tally::default();
    if header.has_leaves {
        tally = leaves::write(history, &block, leaves::rows(history, &header).await?, out).await?;
    }
    tally.is_partial = history.lacks() > lacks;
    breaches.iter().try_for_each(|line| writeln!(out, "{line}"))?;
    out.flush()?;
    chains.count_sessions(&tally.sessions);
    let mut verdict = chains.finish(&heads);
    tally.add_to(&mut verdict);
    verdict.of.breaches = breaches.len();
    shown(history, verdict).await
}

/// Names the ended sessions that an export lacks entirely. Only events can: state has folded them
/// into their master's hash.
async fn name_vanished(
    history: &History,
    header: &Header,
    chains: &mut Chains,
) -> Result<(), Error> {
    let (master, to_block) = (header.master, Some(header.block));
    let filter = Filter {
        master,
        to_block,
        action: Some("session_closed".into()),
        newest: true,
        ..Filter::default()
    };
    let mut closed = history.rows(filter).await?;
    while let Some(row) = closed.try_next().await? {
        row.link().inspect(|link| chains.expect_closed(link));
    }
    Ok(())
}

/// Checks an export against the state of the block that it names, or a daemon's log and receipts
/// against the records on chain. An error means that no verdict could be reached.
pub async fn verify(history: &History, file: impl BufRead) -> Result<Verdict, Error> {
    let mut lines = Lines::new(file);
    let Some((number, first)) = lines.next()? else {
        return Err(Error::Invalid("the file is empty".into()));
    };
    if !Header::recognises(&first) {
        return logs::verify(history, (number, first), lines).await;
    }
    let header = Header::parse(&first)?;
    let chain = history.chain();
    if header.genesis != chain.genesis() {
        let (theirs, ours) = (hex32(&header.genesis), hex32(&chain.genesis()));
        return Err(Error::Invalid(format!(
            "the export is of another chain, {theirs}; the node's is {ours}"
        )));
    }
    let block = final_block(history, Some(header.block)).await?;
    if block.hash() != header.block_hash {
        return Err(Error::Invalid(format!(
            "the header's hash is not that of block {}",
            header.block
        )));
    }
    let (heads, mut chains) = (Heads::fetch(&block, &header).await?, Chains::new(header));
    let (mut listed, mut logged) = (Vec::new(), Vec::new());
    while let Some((number, line)) = lines.next()? {
        if let Some(leaf) = header.has_leaves.then(|| leaves::Line::parse(number, &line)).flatten()
        {
            logged.push(leaf);
            continue;
        }
        match header.lists_breaches.then(|| breaches::parse(&line)).flatten() {
            Some(breach) => listed.push((number, breach)),
            None => chains.read_line(number, &line),
        }
    }
    // An export of version 1 lists none, but its verdict still counts those that can be found.
    let mut raised = Vec::new();
    if header.lists_breaches {
        raised = breaches::fetch(history, &header).await?;
        breaches::compare(listed, &raised).into_iter().for_each(|problem| chains.report(problem));
    } else if has_breaches(&block).await? {
        raised = breaches::fetch(history, &header).await.unwrap_or_default();
    }
    if !chains.masters_match(&heads)
        && let Err(error) = name_vanished(history, &header, &mut chains).await
    {
        let message = format!("ended sessions may be missing too, and cannot be named: {error}");
        chains.report(Problem { message, ..Problem::default() });
    }
    let tally = leaves::verify(history, (&header, &block), &logged).await?;
    chains.count_sessions(&tally.sessions);
    let mut verdict = chains.finish(&heads);
    tally.add_to(&mut verdict);
    verdict.of.breaches = raised.len();
    shown(history, verdict).await
}
