//! The Merkle log as the engine sees it: whether it takes leaves, what it signs, and its upkeep.

use super::Engine;
use crate::Error;
use crate::decision::state::{ChainFacts, LogFacts, Terms};
use agentkeys_client::tiles;
use agentkeys_limits::DAY_MS;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use std::time::Duration;

/// Checkpointed sessions are refused once a leaf has waited this long for its checkpoint, or this
/// many blocks if that is longer.
const MAX_LAG: Duration = Duration::from_secs(600);
const MAX_LAG_BLOCKS: u32 = 100;
/// They are also refused once this many times `max_outbox` leaves wait.
const LEAVES_PER_RECORD: u64 = 100;
/// The trails are saved after this many leaves for each session, and at least after so many. A start
/// reads no more of the log than that.
const SWEEP_AFTER: (u64, u64) = (4, 65_536);

/// For each log's epoch, the first leaf that the chain may still ask for or build on.
pub type Kept = Vec<(u32, u64)>;

impl Engine {
    /// Takes in a finalized block. Returns why no checkpointed session can be served under it.
    pub(super) fn follow_log(&self, terms: &Terms, facts: &ChainFacts) -> Option<&'static str> {
        let Some(book) = self.outbox.log() else {
            return Some(
                "keeps no Merkle log on an untrusted host. Ask for a session with `--audit events`",
            );
        };
        let (own, time) = (book.own(), self.time());
        let latest = facts.logs.as_ref().and_then(|logs| logs.latest.as_ref());
        let Some(log) = latest.filter(|log| (log.epoch, log.key) == (own.epoch, own.key)) else {
            return Some("has yet to open its Merkle log on chain. Try again shortly");
        };
        book.set_anchored(log.size(), time);
        let is_late = Duration::from_millis(book.lag(time))
            > terms.pace.wait(MAX_LAG_BLOCKS, MAX_LAG)
            || book.backlog() > terms.max_outbox * LEAVES_PER_RECORD;
        is_late.then_some("has leaves that the chain takes no checkpoint of. Tell its operator")
    }

    /// Asks what the finalized block says of the log, if this worker can act on it.
    pub fn with_logs<T>(&self, ask: impl FnOnce(&LogFacts) -> T) -> Option<T> {
        let terms = &self.world.read().terms;
        terms.chain.as_ref()?.logs.as_ref().filter(|_| terms.registered).map(ask)
    }

    /// How many sessions the mirror knows of.
    pub fn sessions(&self) -> u64 {
        self.world.read().directory.len() as u64
    }

    /// The signed checkpoint of all that a log has on disk. It may block.
    pub fn signed_note(&self, epoch: u32) -> Result<Option<String>, Error> {
        let extent = self.store.extent(epoch)?.filter(|_| self.host.is_trusted());
        let Some(extent) = extent else { return Ok(None) };
        let Some(root) = self.store.root(epoch, extent.size)? else { return Ok(None) };
        let origin = tiles::origin(&self.identity.genesis, self.identity.worker, epoch);
        let text = format!("{origin}\n{}\n{}\n", extent.size, BASE64_STANDARD.encode(root));
        let key = self.store.log_key(&extent)?;
        let (id, signature) =
            (tiles::key_id(&origin, &key.account().0), key.sign_bytes(text.as_bytes()));
        let signed = BASE64_STANDARD.encode([&id[..], &signature].concat());
        Ok(Some(format!("{text}\n\u{2014} {origin} {signed}\n")))
    }

    /// Says what may be pruned.
    pub fn set_kept(&self, kept: Kept) {
        *self.kept.lock() = kept;
    }

    /// Saves every session's trail. It may block.
    pub(crate) fn sweep(&self) -> Result<(), Error> {
        let Some(book) = self.outbox.log() else { return Ok(()) };
        let (mut sweep, world) =
            (self.store.sweep(book.own().epoch, book.end())?, self.world.read());
        if world.has_unclaimed_trails() {
            return Ok(());
        }
        let masters = Vec::from_iter(world.masters.keys().copied());
        drop(world);
        for master in masters {
            let trails = self.world.read().trails_of(&master);
            trails.iter().try_for_each(|(id, trail)| sweep.add(id, trail))?;
        }
        if self.outbox.flush_leaves() { sweep.finish() } else { Ok(()) }
    }

    /// Saves the trails when that is due, and prunes the logs. It may block.
    pub(super) fn tidy_logs(&self) -> Result<(), Error> {
        let (Some(book), Some(_alone)) = (self.outbox.log(), self.tidying.try_lock()) else {
            return Ok(());
        };
        let (own, kept) = (book.own(), self.kept.lock().clone());
        let swept = self.store.swept(own.epoch)?;
        let is_in_the_way = |&(epoch, kept): &(u32, u64)| epoch == own.epoch && kept > swept;
        let most = (self.sessions() * SWEEP_AFTER.0).max(SWEEP_AFTER.1);
        if own.size >= swept + most || kept.iter().any(is_in_the_way) {
            self.sweep()?;
        }
        let days = self.world.read().terms.settings.merkle_log_days;
        let before = days.map(|days| self.time().saturating_sub(u64::from(days.get()) * DAY_MS));
        kept.iter().try_for_each(|&(epoch, kept)| self.store.prune_log(epoch, kept, before))
    }
}
