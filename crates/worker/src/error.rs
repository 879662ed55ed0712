//! Why a worker cannot start or go on.

use std::path::PathBuf;

/// An error that stops a worker.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting cannot work.
    #[error("{0}")]
    Settings(String),
    /// A file or folder cannot be used.
    #[error("cannot use {}: {cause}", path.display())]
    File {
        /// Which.
        path: PathBuf,
        /// Why.
        cause: String,
    },
    /// The database failed while in use.
    #[error("the worker's database failed: {0}")]
    Database(Box<dyn std::error::Error + Send + Sync>),
    /// Another process uses this worker's folder or key.
    #[error("{0}")]
    Duplicate(String),
    /// The chain holds other records than the outbox does.
    #[error(
        "the chain's log of this worker no longer matches the outbox: another process may be using its key. \
         Make sure that none is, and start the worker again; it will open a new epoch"
    )]
    Diverged,
    /// The chain refused something that the worker needs.
    #[error(transparent)]
    Chain(#[from] agentkeys_client::Error),
}

#[doc(hidden)]
impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(error.into())
    }
}

impl Error {
    pub(crate) fn file(path: impl Into<PathBuf>, cause: impl ToString) -> Self {
        Self::File { path: path.into(), cause: cause.to_string() }
    }
}
