//! The running auditor: the follower, the alerts and the HTTP server around one index.

use crate::index::Reader;
use crate::{Error, Index, Settings, alerts, follow, http, snapshot::Snapshot};
use parking_lot::Mutex;
use std::sync::{Arc, atomic::AtomicU64};
use std::time::{Instant, SystemTime};
use tokio::{net::TcpListener, sync::Semaphore};
use tokio_util::sync::CancellationToken;

/// How many of the API's queries run at once.
const MAX_QUERIES: usize = 4;

/// How the follower is doing.
#[derive(Clone)]
pub(crate) struct Status {
    pub connected: bool,
    /// The node's last finalized block.
    pub finalized: u64,
    /// When the index last grew, or else when the auditor started.
    pub advanced_at: Instant,
    /// Nothing until the index has caught up for the first time.
    pub snapshot: Option<Arc<Snapshot>>,
}

pub(crate) struct Auditor {
    pub settings: Settings,
    pub index: Index,
    pub status: Mutex<Status>,
    pub queries: Semaphore,
    pub rollbacks: AtomicU64,
    pub webhook_failures: AtomicU64,
}

/// Unix milliseconds.
pub(crate) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

impl Auditor {
    pub fn open(settings: Settings) -> Result<Arc<Self>, Error> {
        settings.check()?;
        let status =
            Status { connected: false, finalized: 0, advanced_at: Instant::now(), snapshot: None };
        Ok(Arc::new(Self {
            index: Index::open(&settings.data_dir)?,
            settings,
            status: Mutex::new(status),
            queries: Semaphore::new(MAX_QUERIES),
            rollbacks: AtomicU64::new(0),
            webhook_failures: AtomicU64::new(0),
        }))
    }

    /// Runs `work` on a thread that may block.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let auditor = self.clone();
        tokio::task::spawn_blocking(move || work(&auditor)).await.map_err(std::io::Error::from)?
    }

    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        query: impl FnOnce(&Reader) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.blocking(|auditor| query(&auditor.index.reader()?)).await
    }
}

/// Runs an auditor until `shutdown`. It outlasts any failure of its nodes, and returns an error
/// only for bad settings, an index that it cannot use or a chain that it cannot work with.
pub async fn run(
    settings: Settings,
    listener: TcpListener,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let opening = tokio::task::spawn_blocking(|| Auditor::open(settings));
    let auditor = opening.await.map_err(std::io::Error::from)??;
    tracing::info!("the dashboard is at http://{}", listener.local_addr()?);
    tokio::select! {
        () = shutdown.cancelled() => Ok(()),
        result = follow::run(&auditor) => result,
        result = alerts::watch(&auditor) => result,
        result = alerts::post(&auditor) => result,
        result = http::serve(auditor.clone(), listener) => result,
    }
}
