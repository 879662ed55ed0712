//! The mirror: every master and session, and how a finalized block changes them.

use super::host::Host;
use crate::decision::policy::{self, Change, Update};
use crate::decision::state::{
    ChainFacts, Live, Master, MasterMeters, SessionMeters, Sessions, Terms, UseMeters,
};
use crate::decision::{Books, Now};
use crate::store::{Journal, MeterKey, Outbox, Queued, Trails};
use agentkeys_client::{Account, Session, receipt::Leaf, rules::Ruleset};
use agentkeys_limits::{Budget, FIRST_LEAF, SessionId, Spent, Subject, Trail, is_checkpointed};
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use std::collections::VecDeque;

/// How many sessions that are gone the directory still knows.
const REMEMBER_GONE: usize = 65_536;
/// The worker keeps this many times `BatchFee` and a full batch's `RecordFee`s, to put up as fees
/// that are then waived.
const RESERVE_BATCHES: u128 = 100;

/// Whose a session is, for logins.
#[derive(Clone, Copy)]
pub struct Parties {
    pub master: Account,
    pub agent: Account,
    pub expires_at: u64,
}

/// What was on disk at the start, until the first update claims it.
#[derive(Default)]
pub struct Saved {
    pub sessions: HashMap<SessionId, SessionMeters>,
    pub uses: HashMap<SessionId, UseMeters>,
    pub trails: Trails,
    pub masters: HashMap<Account, MasterMeters>,
    pub spent: HashMap<Account, Spent>,
    /// What is only to be removed.
    pub stale: Vec<MeterKey>,
    /// The number and the subject of each record that is not final.
    pub records: Vec<(u64, Subject<Account>)>,
}

/// The masters and sessions that have folded records waiting.
type Folding = Mutex<HashSet<(Account, Option<SessionId>)>>;

pub struct World {
    pub terms: Terms,
    /// One lock covers a master and all its sessions.
    pub masters: HashMap<Account, Mutex<(Master, Sessions)>>,
    /// Every session, and the latest to have gone, so that their agents are told what happened.
    pub directory: HashMap<SessionId, Box<Parties>>,
    gone: VecDeque<SessionId>,
    /// The masters that are moving here and cannot be served yet.
    arriving: HashSet<Account>,
    folding: Folding,
    saved: Saved,
}

impl World {
    pub fn new(terms: Terms, saved: Saved) -> Self {
        let (masters, directory, gone, arriving, folding) = Default::default();
        Self { terms, masters, directory, gone, arriving, folding, saved }
    }

    /// Queues all that a decision wrote, if it wrote anything. The master must still be locked, so
    /// that the chain replays its records in the order in which they happened.
    pub fn close(&self, books: Books, sessions: &mut Sessions, outbox: &Outbox) -> Option<Queued> {
        self.close_with_leaf(books, sessions, outbox).map(|(queued, _)| queued)
    }

    /// The same, with the last record that went to the Merkle log.
    pub fn close_with_leaf(
        &self,
        books: Books,
        sessions: &mut Sessions,
        outbox: &Outbox,
    ) -> Option<(Queued, Option<Leaf>)> {
        let Books { master, journal, folding, now, .. } = books;
        if !folding.is_empty() {
            self.folding.lock().extend(folding.into_iter().map(|id| (master.account, id)));
        }
        if journal.meters.is_empty() && journal.lines.is_empty() && journal.leaves.is_empty() {
            return None;
        }
        let (records, last) = (journal.records.len(), journal.leaves.last().map(|it| it.0));
        let (queued, entry) =
            outbox.append_with(journal, (now.time, now.skew()), |place, record, allowance| {
                let Subject::Session(id) = &record.subject else { return None };
                Some(sessions.get_mut(id)?.trail.append(place, record, allowance).entry())
            });
        master.waiting.add(queued.first.1, records);
        let (epoch, block) = (queued.first.0, self.terms.chain.as_ref().map_or(0, |it| it.block));
        let leaf = last.zip(entry).map(|(record, (place, entry))| Leaf {
            block,
            epoch,
            seq: FIRST_LEAF + place,
            record,
            entry: Some(entry),
        });
        Some((queued, leaf))
    }

    /// Whether the last run left trails of sessions that no block has shown yet.
    pub fn has_unclaimed_trails(&self) -> bool {
        !self.saved.trails.is_empty()
    }

    /// The trails of a master's sessions that have leaves.
    pub fn trails_of(&self, master: &Account) -> Vec<(SessionId, Trail)> {
        let Some(locked) = self.masters.get(master).map(Mutex::lock) else { return Vec::new() };
        let logged = locked.1.values().filter(|live| live.trail.last().is_some());
        logged.map(|live| (live.id, live.trail.clone())).collect()
    }

    /// Writes the folded records that are due, or all of them, and saves the counts of the rest.
    pub fn release_folds(&self, outbox: &Outbox, now: impl Fn() -> Now, flush: bool) {
        let subjects = std::mem::take(&mut *self.folding.lock());
        for (account, id) in subjects {
            let Some(mut locked) = self.masters.get(&account).map(Mutex::lock) else { continue };
            let (master, sessions) = &mut *locked;
            let live = id.and_then(|id| sessions.get_mut(&id)).map(Box::as_mut);
            if live.is_some() == id.is_some() {
                let mut books = Books::open(&self.terms, master, now());
                books.tend_folds(live, flush);
                self.close(books, sessions, outbox);
            }
        }
    }

    pub fn retune_peers(&mut self, now: Now) {
        let terms = &mut self.terms;
        let rates = terms.settings.tighten(&terms.rules().peers);
        if std::mem::replace(&mut terms.peer_rates, rates) != rates {
            terms.peers.set_rates(&rates, now.meter);
        }
    }

    /// The masters that are moving here, with their sessions. Their logs are needed to serve them.
    pub fn arrivals(&self) -> Vec<(Account, Vec<SessionId>)> {
        let sessions = |master| Some(self.masters.get(master)?.lock().1.keys().copied().collect());
        self.arriving.iter().filter_map(|master| Some((*master, sessions(master)?))).collect()
    }

    fn master(&mut self, account: Account) -> &mut (Master, Sessions) {
        let new = || {
            let meters = self.saved.masters.remove(&account).unwrap_or_default();
            let spent = self.saved.spent.remove(&account).unwrap_or_default();
            Mutex::new((Master::new(account, meters, spent), Sessions::new()))
        };
        self.masters.entry(account).or_insert_with(new).get_mut()
    }

    /// Applies the facts and the graph, and returns whether every master must be looked at again.
    fn apply_terms(&mut self, update: &Update, key: Account, now: Now) -> bool {
        let terms = &mut self.terms;
        let facts = &update.facts;
        let entry = facts.workers.get(&terms.worker);
        terms.registered = entry.is_some_and(|entry| entry.key == key);
        // At worst the pot pays for nothing, and each record goes in a batch of its own. The
        // reserve also covers the few records that weigh more than a read.
        let prices = &facts.constants;
        let most = u128::from(prices.max_batch_records);
        let reserve = RESERVE_BATCHES.saturating_mul(
            prices.record_fee.saturating_mul(most).saturating_add(prices.batch_fee),
        );
        let affordable = facts.balance.saturating_sub(reserve).checked_div(facts.lone_price());
        terms.affordable =
            affordable.and_then(|records| records.try_into().ok()).unwrap_or(u64::MAX);

        let before = terms.chain.replace(facts.clone());
        if before.is_none() {
            terms.started_at = now.time;
        }
        let outlook = |facts: &ChainFacts| {
            (facts.constants, facts.workers.get(&terms.worker).map(|w| w.operator))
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
            let viewer = entry.map_or(terms.worker, |entry| entry.operator);
            terms.scores =
                terms.graph.as_ref().map(|graph| graph.scores(viewer)).unwrap_or_default();
            // A peer whose sessions have all ended gets no record, and must not keep its old rate.
            terms.peers.retain(|agent, class, _| class == terms.class(agent));
        }
        self.retune_peers(now);
        changed
    }

    /// Brings one session's entry in line with the chain, and returns its master.
    fn track(
        &mut self,
        id: SessionId,
        (change, rules): (Change, Ruleset),
        forget: &mut Journal,
    ) -> Option<Account> {
        let ended = matches!(change, Change::Ended(_));
        let (Change::Live(grant) | Change::Ended(grant)) = change else {
            let live = self.master(self.directory.get(&id)?.master).1.remove(&id)?;
            forget
                .meters
                .extend(live.uses.family.keys().map(|it| (MeterKey::Child(id, *it), None)));
            forget.meters.extend([MeterKey::Session(id), MeterKey::Uses(id)].map(|it| (it, None)));
            self.gone.push_back(id);
            if self.gone.len() > REMEMBER_GONE {
                self.directory.remove(&self.gone.pop_front()?);
            }
            return None;
        };
        let Session { owner: master, agent, expires_at, .. } = grant;
        self.directory.insert(id, Parties { master, agent, expires_at }.into());
        let meters = self.saved.sessions.remove(&id).unwrap_or_default();
        if !meters.folds.is_empty() {
            self.folding.get_mut().insert((master, Some(id)));
        }
        let uses = self.saved.uses.remove(&id).into();
        let trail = self.saved.trails.remove(&id).unwrap_or_default();
        let sessions = &mut self.master(master).1;
        let mut live = match sessions.remove(&id) {
            Some(known) => Live { grant, rules, ended, last_refusal: None, ..*known },
            None => {
                let (aside, spent, attempts, last_refusal) = Default::default();
                Live {
                    id,
                    grant,
                    rules,
                    aside,
                    ended,
                    meters,
                    uses,
                    trail,
                    spent,
                    attempts,
                    last_refusal,
                }
            }
        };
        // The update has its purse, if that is not empty.
        if live.uses.purse.budget.is_some() {
            live.uses.purse.budget = None;
        }
        sessions.insert(id, live.into());
        Some(master)
    }

    /// Forgets the meters of sessions that went while the worker was down, and counts the records
    /// that the last run left against their masters.
    fn inherit(&mut self, forget: &mut Journal) {
        for (id, uses) in &self.saved.uses {
            self.saved.stale.extend(uses.family.keys().map(|child| MeterKey::Child(*id, *child)));
        }
        forget.meters.extend(self.saved.stale.drain(..).map(|key| (key, None)));
        let sessions = std::mem::take(&mut self.saved.sessions).into_keys().map(MeterKey::Session);
        let calls = std::mem::take(&mut self.saved.uses).into_keys().map(MeterKey::Uses);
        forget.meters.extend(sessions.chain(calls).map(|key| (key, None)));
        for (number, subject) in std::mem::take(&mut self.saved.records) {
            let account = match subject {
                Subject::User(master) => Some(master),
                Subject::Session(id) => self.directory.get(&id).map(|parties| parties.master),
            };
            if let Some(master) = account.and_then(|account| self.masters.get_mut(&account)) {
                master.get_mut().0.waiting.add(number, 1);
            }
        }
    }

    /// Applies a block, for the worker that signs with `key`.
    pub fn apply(
        &mut self,
        mut update: Update,
        key: Account,
        now: Now,
        host: &dyn Host,
        outbox: &Outbox,
    ) {
        // Whoever is banned may be any master's agent, with calls under way.
        let everybody = self.apply_terms(&update, key, now)
            || update.standings.values().any(|standing| standing.banned);
        let mut touched: HashSet<Account> =
            update.standings.keys().chain(&update.with_logs).copied().collect();
        if update.whole {
            self.terms.standings.clear();
            for (account, known) in &mut self.masters {
                update.masters.entry(*account).or_default();
                for id in known.get_mut().1.keys() {
                    update.sessions.entry(*id).or_insert(Change::Gone);
                }
            }
        }
        self.terms.standings.extend(update.standings.drain());
        for (account, chains) in update.masters.drain() {
            let (master, _) = self.master(account);
            (master.home, master.purse.budget) = (chains.home, None);
            master.revoked_at = master.revoked_at.max(update.revocations.get(&account).copied());
            master.since = update.since.get(&account).copied().flatten().unwrap_or(0);
            // While records are on their way, the chain has yet to take the prepaid ones for them.
            let prepaid = chains.budget.prepaid;
            let bought =
                prepaid.saturating_sub(std::mem::replace(&mut master.prepaid_on_chain, prepaid));
            let counted = master.budget.prepaid.saturating_add(bought).min(prepaid);
            master.budget = Budget {
                spent: chains.budget.spent.latest(master.budget.spent),
                prepaid: if master.waiting.after(outbox.landed()) > 0 { counted } else { prepaid },
            };
            touched.insert(account);
        }
        let mut forget = Journal::default();
        for (id, change) in std::mem::take(&mut update.sessions) {
            let rules = Ruleset::new(update.rules.remove(&id).unwrap_or_default());
            touched.extend(self.track(id, (change, rules), &mut forget));
        }
        // A block from before the start may lack a session that has leaves, and forgetting those is a fork.
        let is_behind = update.facts.time < self.terms.started_at;
        let logged =
            Vec::from_iter(self.saved.uses.extract_if(|id, _| is_behind && is_checkpointed(id)));
        self.inherit(&mut forget);
        self.saved.uses.extend(logged);
        if !is_behind {
            self.saved.trails.clear();
        }
        outbox.append(forget, now.time, now.skew());
        self.terms.shrink_overdraft(outbox.depth());

        if everybody {
            touched.extend(self.masters.keys());
        }
        for account in touched {
            let Some(mut locked) = self.masters.get(&account).map(Mutex::lock) else { continue };
            let (master, sessions) = &mut *locked;
            let mut books = Books::open(&self.terms, master, now);
            let is_arriving = policy::apply(&mut books, sessions, &update, |at| host.forfeited(at));
            self.close(books, sessions, outbox);
            if is_arriving {
                self.arriving.insert(account);
            } else {
                self.arriving.remove(&account);
            }
        }
    }
}
