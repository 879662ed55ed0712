//! What happens between requests: idle state goes away, gauges are read, and the worker signs off.

use super::Engine;
use crate::{Error, decision::state::Live};
use agentkeys_limits::{Class, DAY_MS, MINUTE_MS, Rate};

/// Final records are kept this long, since a lone node that is killed may forget its last blocks.
const KEEP_FINAL_MS: u64 = 10 * MINUTE_MS;

impl Engine {
    /// Writes the folded records that are due, or all of them, and saves the counts of the rest.
    pub fn release_folds(&self, flush: bool) {
        self.world.read().release_folds(&self.outbox, || self.now(), flush);
    }

    /// For how many days a master's calls are kept in its log, and how many of them.
    pub fn kept_calls(&self) -> (u32, u32) {
        let settings = &self.world.read().terms.settings;
        (settings.call_log_days.get(), settings.max_logged_calls.get())
    }

    /// Frees idle buckets and old records. It may block.
    pub fn tidy(&self) -> Result<(), Error> {
        let now = self.host.now();
        let world = self.world.read();
        let rates = world.terms.peer_rates;
        world.terms.peers.retain(|_, class, touched| {
            let rate = rates.get(class);
            now.saturating_sub(touched)
                < MINUTE_MS + u64::from(rate.burst / rate.per_second.max(1)) * 1000
        });
        let landed = self.outbox.landed();
        for master in world.masters.values() {
            master.lock().0.waiting.after(landed);
        }
        drop(world);
        self.tidy_logs()?;
        let ((days, most), time) = (self.kept_calls(), self.time());
        let (before, since) = (u64::from(days) * DAY_MS, 2 * MINUTE_MS);
        self.store.prune_calls(time.saturating_sub(before), time.saturating_sub(since), most)?;
        self.store.prune(self.outbox.finalized(), self.time().saturating_sub(KEEP_FINAL_MS))
    }

    /// On an untrusted host: serves no more, and ends the epoch if the chain's buckets are right.
    /// They are not while a record is waiting, or a bucket that started empty is still behind.
    pub fn sign_off(&self) -> bool {
        let mut world = self.world.write();
        let now = self.host.now();
        let is_behind = |live: &Live| {
            let rate = Rate::per_minute(live.meters.limit);
            let bucket = live.meters.bucket.filter(|_| live.meters.is_forfeited);
            bucket.is_some_and(|mut bucket| {
                bucket.refill(rate, now);
                bucket.tokens() < rate.capacity()
            })
        };
        self.host.stop()
            && !world
                .masters
                .values_mut()
                .any(|master| master.get_mut().1.values().any(|live| is_behind(live)))
            && self.outbox.end_epoch()
    }

    /// The metrics as text. It may block.
    pub fn scrape(&self) -> String {
        let metrics = &self.metrics;
        let serving = self.health().is_ok();
        let oldest = self.outbox.records(self.outbox.finalized(), 1).unwrap_or_default();
        if let Ok((used, reserved)) = self.vault.fill() {
            metrics.vault_fill.set(used);
            metrics.vault_reserved.set(reserved);
        }
        let terms = &self.world.read().terms;
        let now = self.now();
        let age = |since: u64| now.time.saturating_sub(since) as f64 / 1000.0;
        metrics.serving.set(f64::from(u8::from(serving)));
        metrics.block_time.set(terms.pace.block_time().as_secs_f64());
        metrics.outbox_depth.set(self.outbox.depth() as f64);
        metrics.audit_lag.set(oldest.first().map_or(0.0, |record| age(record.timestamp)));
        if let Some(log) = self.outbox.log() {
            metrics.log_size.set(log.own().size as f64);
            metrics.log_backlog.set(log.backlog() as f64);
            metrics.audit_lag.set(metrics.audit_lag.get().max(log.lag(now.time) as f64 / 1000.0));
        }
        if let Some(chain) = &terms.chain {
            metrics.policy_age.set(age(chain.time));
            metrics.paymaster_balance.set(chain.paymaster.balance as f64);
            metrics.paymaster_low_mark.set(chain.paymaster.sponsorship.low_mark as f64);
            metrics.worker_balance.set(chain.balance as f64);
        }

        let (mut peers, mut edges) = ([0u32; Class::ALL.len()], [0u32; Class::ALL.len()]);
        terms.peers.retain(|_, class, touched| {
            peers[class as usize] += u32::from(now.meter.saturating_sub(touched) < MINUTE_MS);
            true
        });
        for (_, score) in terms.graph.iter().flat_map(|graph| graph.0.values().flatten()) {
            edges[Class::of(*score) as usize] += 1;
        }
        metrics.edges.set(edges.iter().sum::<u32>().into());
        for class in Class::ALL {
            let label = [("class", class.as_str())];
            metrics.active_peers.get_or_create(&label).set(peers[class as usize].into());
            metrics.edge_scores.get_or_create(&label).set(edges[class as usize].into());
        }
        metrics.render()
    }
}
