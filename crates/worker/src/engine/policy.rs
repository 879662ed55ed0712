//! Applying a finalized block's policy to the meters.

use super::Engine;
use super::books::Books;
use super::state::{ChainFacts, Listing, Live, MeterKey, Tenant, Terms, User, World};
use crate::store::Journal;
use agentkeys_client::{Account, Graph, Master, Session};
use agentkeys_limits::*;
use codec::Encode;
use parking_lot::Mutex;
use std::collections::{HashMap, HashSet};

/// How many sessions that are gone the directory still knows.
const REMEMBER_GONE: usize = 65_536;
/// The worker keeps the price of this many full batches, to put up as fees that are then waived.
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
    pub standings: HashMap<Account, Standing>,
    pub sessions: HashMap<SessionId, Change>,
    /// The masters whose sessions' logs are in `logs`. In a whole update, all are.
    pub with_logs: HashSet<Account>,
    pub logs: HashMap<SessionId, SessionLog>,
    /// The edges of the accounts that changed any; nothing on a runtime without a graph.
    pub edges: Option<Graph>,
}

fn tenant(world: &mut World, account: Account) -> &mut Tenant {
    let new = || {
        let meters = world.saved_users.remove(&account).unwrap_or_default();
        let (standing, budget) = Default::default();
        let user =
            User { account, home: None, serving: false, standing, budget, meters, history: None };
        Mutex::new(Tenant { user, sessions: HashMap::new() })
    };
    world.tenants.entry(account).or_insert_with(new).get_mut()
}

/// Records a change from the class last applied, if there was one.
fn reclassify(books: &mut Books, mut session: Option<&mut Live>) {
    let account = session.as_ref().map_or(books.user.account, |live| live.grant.agent);
    let to = books.terms.class(&account);
    let applied =
        session.as_mut().map_or(&mut books.user.meters.class, |live| &mut live.meters.class);
    let Some(from) = applied.replace(to).filter(|from| *from != to) else { return };
    if session.is_some() {
        books.engine.peers.classify(&account, to, &books.terms.peer_rates, books.now.meter);
    }
    books.engine.metrics.class_changes.inc();
    books.record(session, None, Action::ClassChanged { account, from, to });
}

/// Applies an admin's reset or pardon, and any step of the ladder that another worker took.
fn apply_standing(books: &mut Books) {
    let User { standing, meters, history, .. } = &mut *books.user;
    let before = (meters.resets, meters.pardons, meters.ladder);
    if standing.resets > meters.resets {
        (meters.windows, *history) = Default::default();
        meters.resets = standing.resets;
    }
    if standing.pardons > meters.pardons || standing.ladder.violated_at > meters.ladder.violated_at
    {
        (meters.ladder, meters.pardons, meters.flagged) =
            (standing.ladder, standing.pardons, Window::default());
    }
    if before != (meters.resets, meters.pardons, meters.ladder) {
        books.save(None);
    }
}

/// Takes over the chain's bucket if it has seen later reads than ours: after a move or a restore.
fn adopt_log(books: &mut Books, live: &mut Live, log: &SessionLog, limit: u32) {
    live.spent = live.spent.latest(log.spent);
    let ours = books.engine.reads.get(&live.id).map(|bucket| bucket.updated_at());
    let theirs = log.replay.bucket.map(|bucket| bucket.on_earlier_clock(books.terms.skew));
    if let Some(bucket) = theirs.filter(|bucket| Some(bucket.updated_at()) > ours) {
        books.engine.reads.set(&live.id, bucket);
        (live.meters.limit, live.meters.resets) = (limit, log.replay.resets);
    }
}

fn apply_session(books: &mut Books, live: &mut Live, limit: u32) {
    if live.ended {
        if !std::mem::replace(&mut live.meters.closed, true) {
            books.release(Some(live), true);
            books.record(Some(live), None, Action::Closed);
        }
        return;
    }
    let (reads, now, resets) = (&books.engine.reads, books.now.meter, books.user.standing.resets);
    let (old, was_reset) = (live.meters.limit, resets > live.meters.resets);
    (live.meters.limit, live.meters.resets, live.meters.closed) = (limit, resets, false);
    if old != 0 && (was_reset || old != limit) {
        if was_reset {
            reads.set(&live.id, Bucket::full(Rate::per_minute(limit), now));
        } else {
            reads.change_rate(&live.id, Rate::per_minute(old), Rate::per_minute(limit), now);
        }
        books.save(Some(live));
    }
    reclassify(books, Some(live));
}

/// Closes the records of a master that moved away, and passes on what it had used.
fn hand_over(books: &mut Books, sessions: &mut HashMap<SessionId, Live>, moved_at: u64) {
    sessions.values_mut().for_each(|live| books.release(Some(live), true));
    books.release(None, true);
    let quotas = books.terms.quotas(books.user);
    let used =
        std::array::from_fn(|at| books.user.meters.windows[at].used(quotas[at], books.now.meter));
    (books.user.meters.moved_at, books.user.meters.class) = (moved_at, None);
    books.record(None, None, Action::Released { used });
}

/// Counts what a master that moved here had used, as if it had used it all at the move.
fn take_over(books: &mut Books, handover: &Handover<Account>) {
    let quotas = books.terms.quotas(books.user);
    if let Some(used) = handover.released {
        books.user.meters.windows = Default::default();
        for ((window, quota), used) in books.user.meters.windows.iter_mut().zip(quotas).zip(used) {
            window.add(quota, used, handover.moved_at.saturating_sub(books.terms.skew));
        }
    }
    books.user.meters.moved_at = handover.moved_at;
    books.save(None);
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
        terms.skew += facts.time.saturating_sub(self.now(terms).time);
        let entry = facts.workers.get(&self.identity.worker);
        terms.registered = entry.is_some_and(|entry| entry.key == self.identity.key);
        // At worst the pot pays for nothing, and each record goes in a batch of its own.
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
            forget.meters.push((MeterKey::Session(id).encode(), None));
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
        let sessions = &mut tenant(world, owner).sessions;
        let known = sessions.remove(&id).map(|live| (live.meters, live.spent, live.attempts));
        let (meters, spent, attempts) =
            known.unwrap_or((saved, Spend::default(), Window::default()));
        sessions.insert(id, Live { id, grant, ended, meters, spent, attempts });
        Some(owner)
    }

    /// Returns whether the master is moving here and cannot be served yet.
    fn apply_tenant(
        &self,
        terms: &Terms,
        Tenant { user, sessions }: &mut Tenant,
        update: &Update,
    ) -> bool {
        let me = self.identity.worker;
        let (home, handover) =
            (user.home.filter(|home| home.worker == me), user.home.and_then(|home| home.handover));
        let has_logs = update.whole || update.with_logs.contains(&user.account);
        let is_new_move = handover.is_some_and(|handover| handover.moved_at > user.meters.moved_at);
        user.standing = terms.standings.get(&user.account).copied().unwrap_or_default();
        user.serving = home.is_some_and(|home| home.is_settled(update.facts.time))
            && (has_logs || !is_new_move);
        if !user.meters.folds.is_empty() {
            self.folding.lock().insert((user.account, None));
        }

        let mut books = Books::open(self, terms, user);
        if books.user.serving {
            apply_standing(&mut books);
            handover
                .iter()
                .filter(|_| is_new_move)
                .for_each(|handover| take_over(&mut books, handover));
            reclassify(&mut books, None);
            for live in sessions.values_mut() {
                let limit =
                    live.grant.read_rate_limit.min(update.facts.constants.max_read_rate_limit);
                if let Some(log) = update.logs.get(&live.id) {
                    adopt_log(&mut books, live, log, limit);
                }
                apply_session(&mut books, live, limit);
            }
        } else if let Some(handover) =
            handover.filter(|h| is_new_move && h.from == me && h.released.is_none())
        {
            hand_over(&mut books, sessions, handover.moved_at);
        }
        let arriving = home.is_some() && !books.user.serving;
        books.close();
        arriving
    }

    pub fn apply(&self, mut update: Update) {
        let world = &mut *self.world.write();
        let everybody = self.apply_terms(&mut world.terms, &update);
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
        forget.meters.extend(orphans.map(|id| (MeterKey::Session(id).encode(), None)));
        self.outbox.append(forget, self.now(&world.terms).time, world.terms.skew);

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
