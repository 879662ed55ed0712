//! What the follower, the alerts and the HTTP server share.

use crate::index::{Index, Reader};
use crate::leaves::{Changes, LogId};
use crate::settings::{Settings, Thresholds};
use crate::{Error, mirror::Stuck, snapshot::Snapshot};
use agentkeys_client::{Chain, Pace};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock, atomic::AtomicU64};
use std::time::{Duration, Instant, SystemTime};
use tokio::sync::Semaphore;

/// How many of the API's queries run at once.
const MAX_QUERIES: usize = 4;
/// How many reports and exports are made or sent at once.
const MAX_FILES: usize = 2;
/// On a slow chain, a stall takes the time of this many blocks.
const STALL_BLOCKS: u32 = 10;

/// How the follower is doing.
#[derive(Clone)]
pub(crate) struct Status {
    pub connected: bool,
    /// The node's last finalized block.
    pub finalized: u64,
    /// When the index last grew, or else when the auditor started.
    pub advanced_at: Instant,
    /// Nothing until a node has answered.
    pub pace: Option<Pace>,
    /// Nothing until the index has caught up for the first time.
    pub snapshot: Option<Arc<Snapshot>>,
    /// The follower's connection, which the mirror shares.
    pub chain: Option<Chain>,
    pub stuck: HashMap<LogId, Stuck>,
}

impl Default for Status {
    fn default() -> Self {
        Self {
            connected: false,
            finalized: 0,
            advanced_at: Instant::now(),
            pace: None,
            snapshot: None,
            chain: None,
            stuck: HashMap::new(),
        }
    }
}

impl Status {
    /// How long the index may stand still, or a read take to land, before that is a stall.
    pub fn stall_after(&self, limits: &Thresholds) -> Duration {
        let least = Duration::from_secs(limits.stall_secs.into());
        self.pace.map_or(least, |pace| pace.wait(STALL_BLOCKS, least))
    }

    /// Whether the index has stopped advancing.
    pub fn is_stalled(&self, limits: &Thresholds) -> bool {
        self.advanced_at.elapsed() >= self.stall_after(limits)
    }
}

pub(crate) struct Auditor {
    pub settings: Settings,
    pub index: Index,
    pub status: Mutex<Status>,
    /// What the mirror has yet to learn from the follower.
    pub changes: Mutex<Changes>,
    pub queries: Semaphore,
    /// Health and metrics each have a turn of their own, so that no load on the API hides them.
    pub probes: Semaphore,
    pub scrapes: Semaphore,
    pub files: Arc<Semaphore>,
    /// Where it reaches its own API, once that is served.
    pub url: OnceLock<String>,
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
        Ok(Arc::new(Self {
            index: Index::open(&settings.data_dir)?,
            settings,
            status: Mutex::default(),
            changes: Mutex::default(),
            queries: Semaphore::new(MAX_QUERIES),
            probes: Semaphore::new(1),
            scrapes: Semaphore::new(1),
            files: Arc::new(Semaphore::new(MAX_FILES)),
            url: OnceLock::new(),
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
