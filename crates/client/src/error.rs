//! What can go wrong.

use crate::refusal::Refusal;

/// An error from the chain, a worker or a key.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The node did not accept a connection.
    #[error("cannot reach the node at {url}: {cause}")]
    NodeUnreachable {
        /// Where it was looked for.
        url: String,
        /// What happened.
        cause: String,
    },
    /// A light client could not prove any recent block final.
    #[error("the light client cannot follow the chain of {spec}: {cause}")]
    NoFinality {
        /// The path of the chain's specification.
        spec: String,
        /// What happened.
        cause: String,
    },
    /// The worker did not answer, or not as a worker does.
    #[error("cannot reach the worker at {url}: {cause}")]
    WorkerUnreachable {
        /// Where it was looked for.
        url: String,
        /// What happened.
        cause: String,
    },
    /// The node lacks a finalized block or its state: it has pruned it, or was warp-synced past it.
    #[error("the node has pruned that part of the history; use an archive node or an auditor")]
    Pruned,
    /// The runtime does not include the pallet at a block. An upgrade may add it.
    #[error("this chain has no SessionPolicy pallet at block {block}")]
    NoPallet {
        /// The block's number.
        block: u64,
    },
    /// The chain is of a kind that this client cannot work with, so trying again is no use.
    #[error("the AgentKeys tools do not work on this chain: {0}")]
    Unsupported(String),
    /// An answer is over the node's limit, and the node has no other way to give it.
    #[error(
        "an answer is larger than the node will send; raise its --rpc-max-response-size, \
        or use an archive node"
    )]
    TooLarge,
    /// The node did not do something in time.
    #[error("timed out waiting for {0}")]
    Timeout(&'static str),
    /// A request to the node failed, or its answer made no sense.
    #[error("the node failed a request: {0}")]
    Node(String),
    /// A transaction was sent, and the node did not say how it ended.
    #[error(
        "the outcome is unknown: {0}. The change may have been made or may still take effect, \
        so look before you repeat it"
    )]
    Unsettled(String),
    /// The chain took the transaction and refused the call.
    #[error("{name}: {explanation}")]
    Rejected {
        /// The error's name in the pallet, such as `RateLimitAboveHardCap`.
        name: String,
        /// Its documentation.
        explanation: String,
    },
    /// The worker refused.
    #[error("{}", .refusal.message)]
    Refused {
        /// Its answer.
        refusal: Box<Refusal>,
        /// The same, byte for byte.
        json: String,
    },
    /// An address, id, key or URL is malformed. The text never quotes a secret.
    #[error("{0}")]
    Invalid(String),
}

/// How a node says that it has pruned a block's state.
pub(crate) const DISCARDED: &str = "State already discarded";

/// A node's refusal of a long answer. Its code has changed over time, and its message has not.
pub(crate) const TOO_BIG: &str = "Response is too big";

/// An error with all of its causes, on one line.
pub(crate) fn describe(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// The node's RPC tells a pruned block or a long answer from other failures only in its message.
pub(crate) fn node(error: impl std::error::Error) -> Error {
    match describe(&error) {
        text if text.contains(DISCARDED) => Error::Pruned,
        text if text.contains(TOO_BIG) => Error::TooLarge,
        text => Error::Node(text),
    }
}
