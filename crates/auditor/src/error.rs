//! What can go wrong.

use std::path::PathBuf;

/// An error from the auditor's library or service.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The node failed.
    #[error(transparent)]
    Chain(#[from] agentkeys_client::Error),
    /// Part of the history that was asked for is in neither the node nor the index.
    #[error("history has been pruned, and is safely whole only from block {kept_from} on")]
    Pruned {
        /// A block after the missing ones that will be kept a little longer.
        kept_from: u64,
    },
    /// A setting, a filter or a file is malformed.
    #[error("{0}")]
    Invalid(String),
    /// The index's file cannot be used as it is. It is left untouched.
    #[error("cannot use the index {}: {why}", path.display())]
    Unusable {
        /// The file or its folder.
        path: PathBuf,
        /// What is wrong, and what to do.
        why: String,
    },
    /// SQLite failed.
    #[error("the index failed: {0}")]
    Index(String),
    /// An auditor stopped answering in the middle of a query.
    #[error("the auditor at {url} failed: {cause}")]
    Auditor {
        /// Where it is.
        url: String,
        /// What happened.
        cause: String,
    },
    /// Reading or writing failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Index(error.to_string())
    }
}
