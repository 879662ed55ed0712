//! Every decision, made in memory from the mirrored policy.
//!
//! Start at `path`, which every read, check and call takes. `policy` applies a block.
//!
//! One lock covers a master and all its sessions. A decision reads the clock, moves the meters
//! and numbers its records under that lock, so the chain replays them in the order they happened.

mod access;
mod books;
mod bucket;
mod check;
mod floods;
mod folds;
mod notary;
mod path;
mod policy;
mod quotas;
mod read;
mod release;
mod scope;
mod screening;
mod shares;
mod state;
mod tenant;
mod upkeep;
mod uses;
mod vigil;

pub use notary::Identity;
pub use policy::{Change, Update};
pub use release::{Asks, Recorded};
pub use state::ChainFacts;
pub use uses::{Charge, Estimate};
pub use vigil::{Opening, Vigil, timer};

use crate::store::{Outbox, Store, Vault};
use crate::{Error, Settings, metrics::Metrics};
use agentkeys_client::{Account, Key, Pace};
use agentkeys_gate::{Clock, Gate, PeerGate};
use agentkeys_limits::SessionId;
use agentkeys_screen::Screen;
use notary::Notary;
use parking_lot::{Mutex, RwLock};
use prometheus_client::metrics::counter::Counter;
use state::{Terms, World};
use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

/// One instant on two clocks.
///
/// Meters run on a clock that never jumps, so that no step mints tokens. Records run on the
/// meters' plus a skew, which grows whenever a finalized block or the wall clock is found to be ahead.
#[derive(Clone, Copy, Debug)]
struct Now {
    meter: u64,
    time: u64,
}

impl Now {
    fn skew(self) -> u64 {
        self.time - self.meter
    }
}

pub struct Engine {
    pub identity: Identity,
    pub store: Arc<Store>,
    pub outbox: Arc<Outbox>,
    pub vault: Vault,
    pub metrics: Metrics,
    /// The worker's name in SS58, which every audit id begins with.
    pub address: String,
    pub notation: agentkeys_client::Notation,
    clock: Arc<dyn Clock>,
    /// See [`Now`]. It changes only under the world's write lock, so never during a decision.
    skew: AtomicU64,
    /// Only on an untrusted host.
    vigil: Option<Vigil>,
    notary: Notary,
    world: RwLock<World>,
    reads: Gate<SessionId>,
    floods: floods::Floods,
    peers: PeerGate<Account>,
    /// The users and sessions that have folded records waiting.
    folding: Mutex<HashSet<(Account, Option<SessionId>)>>,
    /// The two counters of `metrics` that a flood moves, kept so that it need not look them up.
    reads_allowed: OnceLock<Counter>,
    reads_limited: OnceLock<Counter>,
    /// How many calls have been numbered.
    calls: AtomicU64,
    screen: RwLock<Arc<Screen>>,
    /// Screening gets one core at most, so that it cannot stall reads.
    screening: Arc<tokio::sync::Semaphore>,
}

pub fn screen(settings: &Settings) -> Result<Arc<Screen>, Error> {
    Screen::new(&settings.screen).map(Arc::new).map_err(|error| Error::Settings(error.to_string()))
}

impl Engine {
    /// An engine that refuses everything until its first [`Update`]. `clock` is the meters'.
    pub fn new(
        identity: Identity,
        key: Key,
        store: Arc<Store>,
        settings: Settings,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, Error> {
        Self::with(identity, key, store, settings, clock, None)
    }

    /// As [`Self::new`], with time from blocks alone, and believing no meter in the folder.
    pub fn on_untrusted_host(
        identity: Identity,
        key: Key,
        store: Arc<Store>,
        settings: Settings,
        vigil: Vigil,
    ) -> Result<Self, Error> {
        Self::with(identity, key, store, settings, vigil.clock.clone(), Some(vigil))
    }

    fn with(
        identity: Identity,
        key: Key,
        store: Arc<Store>,
        settings: Settings,
        clock: Arc<dyn Clock>,
        vigil: Option<Vigil>,
    ) -> Result<Self, Error> {
        Ok(Self {
            identity,
            address: identity.worker.to_string(),
            notation: Default::default(),
            screen: RwLock::new(screen(&settings)?),
            vault: Vault::open(store.clone(), u64::from(settings.max_vault_mib.get()) << 20)?,
            world: RwLock::new(World::load(&store, settings, vigil.is_none())?),
            skew: AtomicU64::new(if vigil.is_some() { 0 } else { store.progress()?.skew }),
            outbox: match &vigil {
                Some(vigil) => Outbox::start_in_custody(store.clone(), vigil.opening.epoch),
                None => Outbox::start(store.clone())?,
            },
            vigil,
            notary: Notary::new(key),
            store,
            metrics: Metrics::new(),
            clock,
            reads: Gate::default(),
            floods: Default::default(),
            peers: PeerGate::default(),
            folding: Mutex::default(),
            reads_allowed: OnceLock::new(),
            reads_limited: OnceLock::new(),
            calls: AtomicU64::default(),
            screening: Arc::new(tokio::sync::Semaphore::new(1)),
        })
    }

    /// Writes addresses as the chain does.
    pub fn set_notation(&mut self, notation: agentkeys_client::Notation) {
        (self.address, self.notation) = (notation.address(self.identity.worker), notation);
    }

    fn now(&self) -> Now {
        let meter = self.clock.now();
        Now { meter, time: meter + self.skew.load(Relaxed) }
    }

    /// The time on the records' clock.
    pub fn time(&self) -> u64 {
        self.now().time
    }

    /// Moves the records' clock on to `time`. It never goes back, and no meter moves with it.
    pub fn advance_to(&self, time: u64) {
        self.catch_up(&mut self.world.write().terms, time);
    }

    /// As [`Self::advance_to`], for whoever holds the write lock.
    fn catch_up(&self, _locked: &mut Terms, time: u64) {
        self.skew.fetch_add(time.saturating_sub(self.time()), Relaxed);
    }

    pub fn trusts_host(&self) -> bool {
        self.vigil.is_none()
    }

    /// Whether the chain has yet to hear that this worker makes calls for agents.
    pub fn is_undeclared(&self) -> bool {
        let terms = &self.world.read().terms;
        terms.registered && terms.chain.as_ref().is_some_and(|chain| chain.is_broker == Some(false))
    }

    pub fn pace(&self) -> Pace {
        self.world.read().terms.pace
    }

    pub fn set_pace(&self, pace: Pace) {
        self.world.write().terms.pace = pace;
    }

    /// The number and the time of the block whose policy applies.
    pub fn applied(&self) -> (u64, u64) {
        self.world.read().terms.chain.as_ref().map_or((0, 0), |chain| (chain.block, chain.time))
    }

    /// Applies the settings that can change while running. No bucket is refilled.
    pub fn reload(&self, new: Settings) -> Result<(), Error> {
        *self.screen.write() = screen(&new)?;
        let terms = &mut self.world.write().terms;
        let Settings { peers, shadow, screen, flags_per_violation, trusted_masters, .. } = new;
        terms.settings = Settings {
            peers,
            shadow,
            screen,
            flags_per_violation,
            trusted_masters,
            ..terms.settings.clone()
        };
        self.retune_peers(terms);
        Ok(())
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.outbox.close();
    }
}
