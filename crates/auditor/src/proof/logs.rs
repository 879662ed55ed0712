//! What agents keep: a daemon's log, receipts, or both in one file.

use super::lines::{Lines, loose};
use super::receipts::{self, CheckedReceipt, ReceiptOutcome as Outcome, Receipts};
use super::{MAX_PROBLEMS, Problem, Verdict, Verified, daemon};
use crate::{Error, History};
use agentkeys_client::{Notation, hex32};
use std::collections::BTreeSet;
use std::io::BufRead;

/// Sorts a file's lines. The log is there if the file has any line of a daemon's.
pub(super) fn read(
    first: (u64, Vec<u8>),
    mut lines: Lines<impl BufRead>,
    genesis: [u8; 32],
    notation: &Notation,
) -> Result<(Option<daemon::Log>, Receipts), Error> {
    let (mut log, mut receipts) = (None::<daemon::Log>, Receipts::new(genesis));
    let (mut next, mut has_receipt) = (Some(first), false);
    while let Some((number, text)) = next {
        let fields = loose(&text);
        let holds_one = receipts::recognises(&fields);
        let is_daemons = daemon::recognises(&fields) || (log.is_some() && !holds_one);
        // Whoever keeps a worker's answers keeps its refusals too.
        let is_refusal = fields["code"].is_string() && fields["message"].is_string();
        if is_daemons {
            log.get_or_insert_default().take(number, &text, daemon::MAX_READS, notation)?;
        }
        if holds_one || !(is_daemons || is_refusal) {
            receipts.take(number, &text, &fields)?;
        }
        has_receipt |= holds_one;
        next = lines.next()?;
    }
    if log.is_none() && !has_receipt {
        let why = "the file has neither an export's header at its start, nor a receipt or a line \
            of a daemon's log; each is one JSON object on one line, as `jq -c` writes them";
        return Err(Error::Invalid(why.into()));
    }
    Ok((log, receipts))
}

fn problem(found: &CheckedReceipt) -> Option<Problem> {
    (![Outcome::OnChain, Outcome::Pending].contains(&found.outcome)).then(|| Problem {
        session_id: found.session_id.clone(),
        master: None,
        line: Some(found.line),
        message: found.message.clone(),
    })
}

pub(super) async fn verify(
    history: &History,
    first: (u64, Vec<u8>),
    lines: Lines<impl BufRead>,
) -> Result<Verdict, Error> {
    let chain = history.chain();
    let (mut log, receipts) = read(first, lines, chain.genesis(), chain.notation().await?)?;
    let head = match &mut log {
        Some(log) => log.strike_off_landed(history).await?,
        None => chain.finalized().await?,
    };
    let receipts =
        if receipts.is_empty() { Vec::new() } else { receipts.check(history, &head).await? };
    let (file, scope, records, sessions, mut problems) = match log {
        Some(log) => {
            let (records, sessions) = (log.records, log.sessions.len());
            ("daemon_log", "reads", records, sessions, log.problems(&receipts))
        }
        None => {
            let sessions: BTreeSet<_> = receipts.iter().flat_map(|it| &it.session_id).collect();
            let records = receipts.iter().filter(|it| it.repeats.is_none()).count();
            ("receipts", "receipts", records as u64, sessions.len(), Vec::new())
        }
    };
    problems.extend(receipts.iter().filter_map(problem).take(MAX_PROBLEMS));
    problems.sort_by_key(|problem| problem.line);
    problems.truncate(MAX_PROBLEMS);
    let (block, block_hash) = (head.number(), hex32(&head.hash()));
    let (scope, (breaches, leaves, leaves_unchecked)) = (scope.into(), Default::default());
    let of = Verified {
        file,
        block,
        block_hash,
        scope,
        records,
        sessions,
        breaches,
        leaves,
        leaves_unchecked,
    };
    Ok(Verdict { of, problems, receipts })
}
