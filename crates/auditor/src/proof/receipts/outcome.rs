//! What can be said of a receipt.

use serde::Serialize;

/// What became of the record that a receipt names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReceiptOutcome {
    /// A finalized block has it.
    OnChain,
    /// The worker's log has not reached its number yet.
    Pending,
    /// The same, for longer than an honest worker takes while it runs.
    Overdue,
    /// The chain took another record under its number. The worker is at fault.
    Omitted,
    /// The worker signed another receipt in the file with the same number. It is at fault.
    Reused,
    /// The worker closed its epoch before its number, as one does that has lost its disk.
    Lost,
    /// The chain counted its number for nothing, and may have done so with this very record.
    Skipped,
    /// The line does not bind a worker of this chain, and accuses nobody.
    Invalid,
    /// This node, or this version, cannot tell.
    Undecided,
}

/// One line's receipt, held against the chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CheckedReceipt {
    /// The line, from 1.
    pub line: u64,
    /// What became of its record.
    pub outcome: ReceiptOutcome,
    /// The record's name, if the signature holds.
    pub audit_id: Option<String>,
    /// The record's session, if the signature holds.
    pub session_id: Option<String>,
    /// The finalized block that shows the outcome, if one does.
    pub block: Option<u64>,
    /// How long a pending or overdue record has waited, by the chain's time.
    pub age_secs: Option<u64>,
    /// The id under which it landed, if the worker moved it to a later epoch.
    pub moved_to: Option<String>,
    /// An earlier line with the very same receipt.
    pub repeats: Option<u64>,
    /// All of that for a person. It is not yet safe to print.
    pub message: String,
}

impl CheckedReceipt {
    pub(super) fn new(outcome: ReceiptOutcome, block: Option<u64>, message: String) -> Self {
        let (line, audit_id, session_id, age_secs, moved_to, repeats) = Default::default();
        Self { line, outcome, audit_id, session_id, block, age_secs, moved_to, repeats, message }
    }

    pub(super) fn invalid(why: &str) -> Self {
        Self::new(ReceiptOutcome::Invalid, None, format!("not valid: {why}"))
    }

    pub(super) fn undecided(why: &str) -> Self {
        Self::new(ReceiptOutcome::Undecided, None, format!("undecided: {why}"))
    }

    /// `what` is in a block whose state the node lacks.
    pub(super) fn pruned(what: &str) -> Self {
        Self::undecided(&format!("the node lacks {what}; ask an archive node"))
    }
}
