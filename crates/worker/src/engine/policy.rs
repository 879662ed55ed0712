//! Applying a finalized block: the terms for everybody, and which masters and sessions exist.

use super::Engine;
use super::state::{ChainFacts, Listing, Live, Tenant, Terms, User, World};
use crate::store::{Cursor, Journal, MeterKey};
use agentkeys_client::{Account, Graph, Master, Session};
use agentkeys_limits::{Budget, SessionId, SessionLog, Spend, Standing, Uses, Window};
use codec::Encode;
use parking_lot::Mutex;
use std::collections::{HashMap, HashSet};

/// How many sessions that are gone the directory still knows.
const REMEMBER_GONE: usize = 65_536;
/// The worker keeps this many times `BatchFee` and a full batch's `RecordFee`s, to put up as fees
/// that are then waived.
const RESERVE_BATCHES: u128 = 100;

/// What has become of a session.
#[derive(Clone, Debug)]
pub enum Change {
    Live(Session),
    Ended(Session),
    Gone,
}

/// The state at one finalized block: all of it, or what changed since the last update.
#[derive(Clone, Debug)]
pub struct Update {
    pub facts: ChainFacts,
    /// Whatever a whole update leaves out no longer exists.
    pub whole: bool,
    pub masters: HashMap<Account, Master>,
    /// When each of `masters` became one. One that the chain has no time for is of old.
    pub since: HashMap<Account, Option<u64>>,
    pub standings: HashMap<Account, Standing>,
    pub sessions: HashMap<SessionId, Change>,
    /// The masters whose sessions' logs are in `logs`. In a whole update, all are.
    pub with_logs: HashSet<Account>,
    pub logs: HashMap<SessionId, SessionLog>,
    /// The caps of the use-only sessions among `sessions` and `logs`.
    pub uses: HashMap<SessionId, Uses>,
    /// The edges of the accounts that changed any; nothing on a runtime without a graph.
    pub edges: Option<Graph>,
}

fn tenant(world: &mut World, account: Account) -> &mut Tenant {
    let new = || {
        let meters = world.saved_users.remove(&account).unwrap_or_default();
        let (standing, budget, waiting) = Default::default();
        let user = User {
            account,
            since: 0,
            home: None,
            serving: false,
            standing,
            budget,
            meters,
            history: None,
            waiting,
        };
        Mutex::new(Tenant { user, sessions: Default::default() })
    };
    world.tenants.entry(account).or_insert_with(new).get_mut()
}

impl Engine {
    pub(super) fn retune_peers(&self, terms: &mut Terms) {
        let rates = terms.settings.tighten(&terms.rules().peers);
        if std::mem::replace(&mut terms.peer_rates, rates) != rates {
            self.peers.set_rates(&rates, self.clock.now());
        }
    }

    /// The masters that are moving here, with their sessions. Their logs are needed to serve them.
    pub fn arrivals(&self) -> Vec<(Account, Vec<SessionId>)> {
        let world = self.world.read();
        let sessions =
            |owner| Some(world.tenants.get(owner)?.lock().sessions.keys().copied().collect());
        world.arriving.iter().filter_map(|owner| Some((*owner, sessions(owner)?))).collect()
    }

    /// Applies the facts and the graph, and returns whether every tenant must be looked at again.
    fn apply_terms(&self, terms: &mut Terms, update: &Update) -> bool {
        let facts = &update.facts;
        self.catch_up(terms, facts.time);
        let entry = facts.workers.get(&self.identity.worker);
        terms.registered = entry.is_some_and(|entry| entry.key == self.identity.key);
        // At worst the pot pays for nothing, and each record goes in a batch of its own. The
        // reserve also covers the few records that weigh more than a read.
        let (prices, most) = (&facts.constants, u128::from(facts.constants.max_batch_records));
        let reserve = RESERVE_BATCHES.saturating_mul(
            prices.record_fee.saturating_mul(most).saturating_add(prices.batch_fee),
        );
        let affordable = facts
            .balance
            .saturating_sub(reserve)
            .checked_div(prices.batch_fee.saturating_add(prices.record_fee));
        terms.affordable =
            affordable.and_then(|records| records.try_into().ok()).unwrap_or(u64::MAX);

        let before = terms.chain.replace(facts.clone());
        let outlook = |facts: &ChainFacts| {
            (facts.constants, facts.workers.get(&self.identity.worker).map(|w| w.operator))
        };
        let mode_changed = before.is_none() || terms.graph.is_some() != update.edges.is_some();
        let changed = update.whole
            || mode_changed
            || before.as_ref().map(outlook) != Some(outlook(facts))
            || update.edges.as_ref().is_some_and(|edges| !edges.0.is_empty());
        if mode_changed {
            let mode = if update.edges.is_some() {
                "by trust class"
            } else {
                "flat: the runtime has no trust graph"
            };
            tracing::info!("peer limits are {mode}");
        }
        if changed {
            let mut known = terms.graph.take().filter(|_| !update.whole).unwrap_or_default();
            terms.graph = update.edges.clone().map(|edges| {
                known.0.extend(edges.0);
                known.0.retain(|_, edges| !edges.is_empty());
                known
            });
            let viewer = entry.map_or(self.identity.worker, |entry| entry.operator);
            terms.scores =
                terms.graph.as_ref().map(|graph| graph.scores(viewer)).unwrap_or_default();
            // A peer whose sessions have all ended gets no record, and must not keep its old rate.
            self.peers.retain(|agent, class, _| class == terms.class(agent));
        }
        self.retune_peers(terms);
        changed
    }

    /// Brings one session's entry in line with the chain, and returns its master.
    fn track_session(
        &self,
        world: &mut World,
        id: SessionId,
        change: Change,
        forget: &mut Journal,
    ) -> Option<Account> {
        let ended = matches!(change, Change::Ended(_));
        let (Change::Live(grant) | Change::Ended(grant)) = change else {
            let owner = world.directory.get(&id)?.owner;
            tenant(world, owner).sessions.remove(&id)?;
            let keys = [MeterKey::Session(id), MeterKey::Uses(id)];
            forget.meters.extend(keys.map(|key| (key.encode(), None)));
            world.gone.push_back(id);
            if world.gone.len() > REMEMBER_GONE {
                world.directory.remove(&world.gone.pop_front()?);
            }
            return None;
        };
        let Session { owner, agent, expires_at, .. } = grant;
        world.directory.insert(id, Listing { owner, agent, expires_at });
        let saved = world.saved_sessions.remove(&id).unwrap_or_default();
        if let Some(bucket) = saved.bucket {
            self.reads.set(&id, bucket);
        }
        if !saved.folds.is_empty() {
            self.folding.lock().insert((owner, Some(id)));
        }
        let saved_uses = world.saved_uses.remove(&id).unwrap_or_default();
        let sessions = &mut tenant(world, owner).sessions;
        let known = sessions.remove(&id).map(|it| (it.meters, it.uses, it.spent, it.attempts));
        let (meters, uses, spent, attempts) =
            known.unwrap_or((saved, saved_uses, Spend::default(), Window::default()));
        let live = Live { id, grant, ended, meters, uses, spent, attempts, last_refusal: None };
        sessions.insert(id, live);
        Some(owner)
    }

    #[cfg(test)]
    pub fn apply(&self, update: Update) {
        self.apply_block(update, self.outbox.finalized());
    }

    /// Applies a block in which the worker's log ends at `finalized`. Whoever waited for that finds
    /// the block's policy in force.
    pub fn apply_block(&self, mut update: Update, finalized: Cursor) {
        let world = &mut *self.world.write();
        self.outbox.set_finalized(finalized);
        if let Some(vigil) = &self.vigil {
            vigil.see(update.facts.time, finalized, self.outbox.end());
        }
        // Whoever is banned may be any master's agent, with calls under way.
        let everybody = self.apply_terms(&mut world.terms, &update)
            || update.standings.values().any(|standing| standing.banned);
        let mut touched: HashSet<Account> =
            update.standings.keys().chain(&update.with_logs).copied().collect();
        if update.whole {
            world.terms.standings.clear();
            for (owner, tenant) in &mut world.tenants {
                update.masters.entry(*owner).or_default();
                for id in tenant.get_mut().sessions.keys() {
                    update.sessions.entry(*id).or_insert(Change::Gone);
                }
            }
        }
        world.terms.standings.extend(update.standings.drain());
        for (owner, master) in update.masters.drain() {
            let user = &mut tenant(world, owner).user;
            user.home = master.home;
            user.since = update.since.get(&owner).copied().flatten().unwrap_or(0);
            user.budget =
                Budget { spent: master.budget.spent.latest(user.budget.spent), ..master.budget };
            touched.insert(owner);
        }
        let mut forget = Journal::default();
        for (id, change) in std::mem::take(&mut update.sessions) {
            touched.extend(self.track_session(world, id, change, &mut forget));
        }
        // Whatever is still unclaimed belongs to sessions that went while the worker was down.
        let orphans = std::mem::take(&mut world.saved_sessions).into_keys();
        let calls = std::mem::take(&mut world.saved_uses).into_keys().map(MeterKey::Uses);
        let orphans = orphans.map(MeterKey::Session).chain(calls);
        forget.meters.extend(orphans.map(|key| (key.encode(), None)));
        let now = self.now();
        self.outbox.append(forget, now.time, now.skew());
        self.inherit_outbox(world);

        if everybody {
            touched.extend(world.tenants.keys());
        }
        for owner in touched {
            let Some(tenant) = world.tenants.get_mut(&owner) else { continue };
            if self.apply_tenant(&world.terms, tenant.get_mut(), &update) {
                world.arriving.insert(owner);
            } else {
                world.arriving.remove(&owner);
            }
        }
    }
}
