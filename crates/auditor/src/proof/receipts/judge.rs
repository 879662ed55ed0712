//! Holds one record against what the chain did with its number.

use super::outcome::{CheckedReceipt, ReceiptOutcome as Outcome};
use super::past::{Grant, Kept, Past, Place};
use super::taken::{Fate, Taken};
use crate::{Error, Row, utc};
use agentkeys_client::{Account, hex32};
use agentkeys_limits::{Action, Entry, Link, Record, SessionId, SkipReason, Subject};
use jiff::SignedDuration;
use std::collections::HashMap;

/// The latest finalized block, which every receipt is held against.
#[derive(Clone, Copy)]
pub(super) struct Now {
    pub block: u64,
    /// The block's time. These four are milliseconds.
    pub time: u64,
    /// This machine's time.
    pub wall: u64,
    pub grace: u64,
    /// The age at which a pending record is overdue.
    pub patience: u64,
}

fn span(millis: u64) -> String {
    format!("{:#}", SignedDuration::from_secs((millis / 1000) as i64))
}

/// A record whose number the log has yet to reach. It ages by the chain's time, since no worker
/// can land anything on a chain that stands still.
pub(super) fn waiting(record: &Record<Account>, is_registered: bool, now: &Now) -> CheckedReceipt {
    let age = now.time.saturating_sub(record.timestamp);
    let lead = record.timestamp.saturating_sub(now.time.max(now.wall));
    let (outcome, message) = if !is_registered {
        let why = "the worker has been removed from the registry, and can send nothing";
        (Outcome::Overdue, format!("overdue after {}: {why}", span(age)))
    } else if lead > now.grace {
        (Outcome::Overdue, format!("overdue: not on chain, and dated {} ahead", span(lead)))
    } else if age > now.patience {
        let why = "the worker is down, cut off from the chain, or holding it back";
        (Outcome::Overdue, format!("overdue after {}: {why}", span(age)))
    } else {
        (Outcome::Pending, format!("pending for {}", span(age)))
    };
    CheckedReceipt { age_secs: Some(age / 1000), ..CheckedReceipt::new(outcome, None, message) }
}

fn subject(entry: &Entry<Account>) -> Subject<Account> {
    entry.session.map_or(Subject::User(entry.owner), |(id, _)| Subject::Session(id))
}

fn deed(entry: &Entry<Account>) -> String {
    let Row { action, service, .. } = Row::of_link(&Link::Entry(entry.clone()));
    if service.is_empty() { format!("`{action}`") } else { format!("`{action}` of {service:?}") }
}

fn describe(entry: &Entry<Account>) -> String {
    let who = entry.session.map_or("a master".into(), |(id, _)| format!("session {}", hex32(&id)));
    format!("{} for {who} at {}", deed(entry), utc(entry.timestamp))
}

fn omitted(block: u64, instead: &str) -> CheckedReceipt {
    let message =
        format!("omitted or altered by the worker: under its number, block {block} has {instead}");
    CheckedReceipt::new(Outcome::Omitted, Some(block), message)
}

/// A read or a call's beginning, in the form that the pallet never finds malformed.
fn served_session(record: &Record<Account>) -> Option<SessionId> {
    let is_served = matches!(record.action, Action::Read { .. } | Action::ReadMissed { .. })
        || record.action.begins_call();
    match record.subject {
        Subject::Session(id) if is_served && record.count == 1 => Some(id),
        _ => None,
    }
}

/// A session on each side of one block.
type BeforeAndAfter = [Option<Grant>; 2];

pub(super) struct Judge<'a, P> {
    past: &'a P,
    worker: Account,
    grace: u64,
    /// Each session's scope as it was last seen.
    scopes: HashMap<SessionId, Vec<String>>,
    /// The sessions asked for in the latest block that skipped a record.
    around: (u64, HashMap<SessionId, Option<BeforeAndAfter>>),
}

impl<'a, P: Past> Judge<'a, P> {
    pub fn new(past: &'a P, worker: Account, grace: u64) -> Self {
        Self { past, worker, grace, scopes: HashMap::new(), around: Default::default() }
    }

    /// Whether an entry names a record's service.
    async fn names_service(
        &mut self,
        record: &Record<Account>,
        entry: &Entry<Account>,
    ) -> Kept<bool> {
        let (Subject::Session(id), Some(index)) = (record.subject, record.service) else {
            return Ok(Some(entry.service.is_empty()));
        };
        let fits = |names: &Vec<String>| {
            names.get(usize::from(index)).map_or(&[][..], String::as_bytes) == entry.service
        };
        if self.scopes.get(&id).is_some_and(fits) {
            return Ok(Some(true));
        }
        // The block that takes a record may also change its session's scope, or clean the session up.
        let mut verdict = None;
        for block in [entry.block, entry.block - 1] {
            if verdict != Some(true)
                && let Some(grant) = self.past.grant(block, id).await?.flatten()
            {
                verdict = Some(fits(&grant.services));
                self.scopes.insert(id, grant.services);
            }
        }
        Ok(verdict)
    }

    /// The parts in which an entry is not `record`. Nothing if that hangs on a scope that is not kept.
    pub async fn differences(
        &mut self,
        record: &Record<Account>,
        entry: &Entry<Account>,
    ) -> Kept<Vec<&'static str>> {
        let parts = [
            ("session", record.subject != subject(entry)),
            ("action", record.action != entry.action),
            ("time", record.timestamp != entry.timestamp),
            ("count", record.count != entry.count),
            ("policy version", record.policy != entry.policy),
        ];
        let mut parts: Vec<_> = parts.iter().filter(|part| part.1).map(|part| part.0).collect();
        if record.subject == subject(entry) {
            match self.names_service(record, entry).await? {
                Some(false) => parts.push("service"),
                None if parts.is_empty() => return Ok(None),
                _ => {}
            }
        }
        Ok(Some(parts))
    }

    /// Whether `block` cannot have skipped `record` for this reason. A skipped record's event does
    /// not show it, so a liar could otherwise put any malformed record in a read's place.
    async fn would_take(
        &mut self,
        record: &Record<Account>,
        block: u64,
        reason: SkipReason,
    ) -> Kept<bool> {
        let Some(id) = served_session(record) else { return Ok(Some(false)) };
        if reason == SkipReason::Malformed {
            return Ok(Some(true));
        }
        if self.around.0 != block {
            self.around = (block, HashMap::new());
        }
        if !self.around.1.contains_key(&id) {
            let before = self.past.grant(block - 1, id).await?;
            let after = self.past.grant(block, id).await?;
            self.around.1.insert(id, before.zip(after).map(Into::into));
        }
        Ok(self.around.1[&id].as_ref().map(|around| {
            let [Some(before), Some(after)] = around else { return false };
            let Some(home) = before.home.filter(|home| after.home == Some(*home)) else {
                return false;
            };
            let moved_at = home.handover.map_or(0, |handover| handover.moved_at);
            let was_home = home.worker == self.worker
                && home.is_settled(before.time)
                && record.timestamp.saturating_add(self.grace) >= moved_at;
            reason == SkipReason::UnknownSubject
                || (reason == SkipReason::NotHomeWorker && was_home)
        }))
    }

    async fn skipped(
        &mut self,
        record: &Record<Account>,
        block: u64,
        reason: SkipReason,
    ) -> Result<CheckedReceipt, Error> {
        let why = match reason {
            SkipReason::UnknownSubject => "its session or master did not exist",
            SkipReason::NotHomeWorker => "the worker was not its master's home",
            SkipReason::Malformed => "it was malformed",
            _ => "of a rule that this version does not know",
        };
        Ok(match self.would_take(record, block, reason).await? {
            None => CheckedReceipt::pruned(&format!("the state before block {block}")),
            Some(true) => omitted(
                block,
                &format!("a record that it skipped because {why}, which is not so of this one"),
            ),
            Some(false) => {
                let message =
                    format!("skipped: block {block} counted it for nothing because {why}");
                CheckedReceipt::new(Outcome::Skipped, Some(block), message)
            }
        })
    }

    /// A record whose number the log had passed by `block`, which took `taken`.
    pub async fn passed(
        &mut self,
        record: &Record<Account>,
        place: Place,
        block: u64,
        taken: &Taken,
    ) -> Result<CheckedReceipt, Error> {
        Ok(match taken.fate(place) {
            Fate::Entered(entry) => match self.differences(record, entry).await? {
                None => CheckedReceipt::pruned(&format!("the state before block {block}")),
                Some(parts) if parts.is_empty() => {
                    let is_flagged = taken.breaches.contains(&place);
                    let flag = if is_flagged { ", flagged as a breach" } else { "" };
                    let message = format!("on chain in block {block} as {}{flag}", deed(entry));
                    CheckedReceipt::new(Outcome::OnChain, Some(block), message)
                }
                Some(parts) => omitted(
                    block,
                    &format!("{}, which differs in {}", describe(entry), parts.join(", ")),
                ),
            },
            Fate::Skipped(reason) => self.skipped(record, block, reason).await?,
            Fate::Silent if matches!(record.action, Action::Closed | Action::Released { .. }) => {
                CheckedReceipt::undecided("no event shows a record of this kind")
            }
            Fate::Silent => omitted(block, "the close of a session or the release of a master"),
            Fate::Closed(length) => {
                let epoch = place.0;
                let what = match length {
                    Some(length) => format!("closed epoch {epoch} before number {length}"),
                    None => format!("passed over epoch {epoch}"),
                };
                let message = format!("lost with its epoch: in block {block} the worker {what}");
                CheckedReceipt::new(Outcome::Lost, Some(block), message)
            }
            Fate::Unknown => CheckedReceipt::pruned(&format!("the history before block {block}")),
        })
    }
}
