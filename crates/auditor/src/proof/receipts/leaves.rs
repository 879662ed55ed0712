//! Receipts for leaves. Each is held against the entry at its place, under the root on chain.

use super::judge::{Now, waiting};
use super::line::Claim;
use super::outcome::{CheckedReceipt, ReceiptOutcome as Outcome};
use super::past::Past;
use crate::leaves::{Leaf, Run, session_of};
use crate::rows::{OF_LEAVES, class};
use crate::{Error, utc};
use agentkeys_client::{Account, Error as ChainError, hex32};
use agentkeys_limits::{FIRST_LEAF, Log};
use std::collections::HashMap;

fn deed(leaf: &Leaf) -> String {
    if leaf.record.is_for_log() {
        format!("`{}`", OF_LEAVES[class(leaf)].0)
    } else {
        "a record of the other tier, which is a breach".into()
    }
}

/// What became of a leaf, by the entry that the log has at its place.
fn compare(promised: Option<&Leaf>, entry: &[u8], block: u64) -> CheckedReceipt {
    let under = format!("under the checkpoint of block {block}");
    let instead = match Leaf::of_entry(entry) {
        Some(leaf) if Some(&leaf) == promised => {
            let message = format!("on chain as {}: a leaf {under}", deed(&leaf));
            return CheckedReceipt::new(Outcome::OnChain, Some(block), message);
        }
        Some(leaf) if Some(leaf.record) == promised.map(|it| it.record) => {
            "its record with another counter or tally".into()
        }
        Some(leaf) => {
            let session = hex32(&session_of(&leaf).unwrap_or_default());
            format!("{} for session {session} at {}", deed(&leaf), utc(leaf.record.timestamp))
        }
        None => "an entry that is no leaf".into(),
    };
    let message = format!("omitted or altered by the worker: {under}, its place has {instead}");
    CheckedReceipt::new(Outcome::Omitted, Some(block), message)
}

struct Case<'a, P> {
    past: &'a P,
    worker: Account,
    now: Now,
    /// The worker's key after each block that was asked; nothing for a pruned one.
    keys: HashMap<u64, Option<Option<Account>>>,
    /// An epoch, its log, and whether the worker has a later one.
    log: Option<(u32, Log, bool)>,
    /// The epoch and the index of the tile that was last asked for, and what came.
    tile: Option<((u32, u64), Result<Run, String>)>,
}

impl<P: Past> Case<'_, P> {
    async fn key(&mut self, block: u64) -> Result<Option<Option<Account>>, Error> {
        if let Some(known) = self.keys.get(&block) {
            return Ok(*known);
        }
        let key = self.past.key(block, self.worker).await?;
        Ok(*self.keys.entry(block).or_insert(key))
    }

    async fn judge(&mut self, Claim { said, .. }: &Claim) -> Result<CheckedReceipt, Error> {
        let (epoch, place, head) =
            (said.audit_id.epoch, said.audit_id.seq - FIRST_LEAF, self.now.block);
        let key = self.key(head).await?.ok_or(ChainError::Pruned)?;
        let (log, is_closed) = match self.log.take().filter(|known| known.0 == epoch) {
            Some((_, log, is_closed)) => (log, is_closed),
            None => self.past.log((self.worker, epoch)).await?,
        };
        self.log = Some((epoch, log.clone(), is_closed));
        // A liar chooses the receipt's block, so that of the last checkpoint counts too.
        if key != Some(said.key) && self.key(log.block).await? != Some(Some(said.key)) {
            let block = said.block;
            if block > head {
                return Ok(CheckedReceipt::undecided(&format!(
                    "its key is not the worker's now, and the node has yet to finalize block {block}"
                )));
            }
            match self.key(block).await? {
                Some(then) if then == Some(said.key) => {}
                Some(_) => {
                    let why =
                        format!("its key was not the worker's registered key in block {block}");
                    return Ok(CheckedReceipt::invalid(&why));
                }
                None => {
                    return Ok(CheckedReceipt::pruned(&format!("the registry of block {block}")));
                }
            }
        }
        let Some(under) = log.latest().filter(|it| place < it.size) else {
            if !is_closed {
                return Ok(waiting(&said.record, key.is_some(), &self.now));
            }
            let size = log.size();
            let message =
                format!("lost with its epoch: the worker closed log {epoch} at {size} leaves");
            return Ok(CheckedReceipt::new(Outcome::Lost, None, message));
        };
        let name = (epoch, place / agentkeys_client::tiles::WIDTH);
        let run = match self.tile.take().filter(|known| known.0 == name) {
            Some((_, run)) => run,
            None => self.past.tile((self.worker, epoch), (under.size, under.root), place).await?,
        };
        Ok(match &self.tile.insert((name, run)).1 {
            Ok(run) => compare(said.leaf.as_ref(), run.entry(place).unwrap_or_default(), log.block),
            Err(cause) => match self.past.answered((self.worker, epoch), place).await? {
                Some(entry) => compare(said.leaf.as_ref(), &entry, log.block),
                None => CheckedReceipt::undecided(&format!(
                    "its leaf cannot be read ({cause}); name an auditor, or use `agentkeys audit demand`"
                )),
            },
        })
    }
}

/// What became of each of one worker's distinct receipts for leaves, by line.
pub(super) async fn settle<P: Past>(
    past: &P,
    now: Now,
    worker: Account,
    mut claims: Vec<&Claim>,
) -> Result<Vec<(u64, CheckedReceipt)>, Error> {
    claims.sort_by_key(|claim| claim.said.audit_id);
    let mut case = Case { past, worker, now, keys: HashMap::new(), log: None, tile: None };
    let (mut all, mut firsts) = (Vec::new(), HashMap::new());
    for claim in claims {
        let mut found = case.judge(claim).await?;
        // A place holds one leaf, so a second receipt that still counts on it cannot be kept.
        if !matches!(found.outcome, Outcome::Omitted | Outcome::Invalid | Outcome::Undecided)
            && let line = *firsts.entry(claim.said.audit_id).or_insert(claim.line)
            && line != claim.line
        {
            let message = format!(
                "reused by the worker: line {line} has another receipt that it signed for this number"
            );
            found = CheckedReceipt::new(Outcome::Reused, None, message);
        }
        all.push((claim.line, found));
    }
    Ok(all)
}
