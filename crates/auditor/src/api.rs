//! The answers that the HTTP server gives and a command reads.

use crate::index::Gap;
use crate::rows::{Cursor, Row};
use agentkeys_client::Notation;
use serde::{Deserialize, Serialize};

/// The most rows in one answer.
pub(crate) const MAX_PAGE: usize = 1_000;

#[derive(Serialize, Deserialize)]
pub(crate) struct Health {
    pub format: u32,
    /// Nothing until a node has answered for the first time.
    pub genesis: Option<String>,
    /// The last indexed block.
    pub block: u64,
    pub finalized: u64,
    pub connected: bool,
    pub gaps: Vec<Gap>,
    /// An auditor from before the checkpoint tier does not say.
    pub logs: Option<Vec<Mirrored>>,
    /// For the dashboard. A command asks its own node.
    #[serde(skip_deserializing)]
    pub notation: Notation,
    #[serde(flatten, skip_deserializing)]
    pub progress: Progress,
}

/// How far the index has one Merkle log.
#[derive(Serialize, Deserialize)]
pub(crate) struct Mirrored {
    pub worker: String,
    pub epoch: u32,
    /// The leaves that the chain has a root for.
    pub size: u64,
    /// Those that were checked against it and replayed.
    pub verified: u64,
    /// Those that were passed over, and the time of the latest checkpoint that had any.
    pub missing: u64,
    pub missing_until: u64,
    /// Those of the verified that are no rows.
    pub unattributed: u64,
    pub faults: u64,
    /// The block of the oldest checkpoint that is not done, and what holds it up.
    pub behind_from: Option<u64>,
    pub cause: Option<String>,
}

/// Whether the index keeps up with the chain. An older auditor does not say.
#[derive(Default, Serialize)]
pub(crate) struct Progress {
    /// Whether `idle_secs` has reached `stall_secs`.
    pub stalled: bool,
    pub idle_secs: u64,
    pub stall_secs: u64,
    /// Events that were kept without being understood.
    pub unknown_events: u64,
    /// Before this block, an auditor that kept no such events wrote the index.
    pub unknown_events_from: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Page {
    pub rows: Vec<Row>,
    /// What to pass as `after` for the next page, if there is one.
    pub next: Option<Cursor>,
}
