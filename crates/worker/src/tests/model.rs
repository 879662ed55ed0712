//! No proof can be made against this worker. A seeded chain changes its policy, and shows the worker
//! late blocks, while the worker crashes, fills its disk and is restored. Then the pallet's own judge
//! sees every leaf. On PostgreSQL each start is a failover. There is a run for every 64 `PROPTEST_CASES`.

use super::{Agent, OPERATOR, Rig, START, WORKER, open_store};
use crate::decision::call::{Price, Tab};
use crate::decision::errand::Errand;
use crate::decision::policy::{Change, Update};
use crate::prices::Quote;
use agentkeys_client::{Account, api};
use agentkeys_gate::Clock;
use agentkeys_limits::{Accused, Dossier, Handover, Home, Leaf, Log, Money, MoneyBudget, Period};
use agentkeys_limits::{Purse, SessionTerms, Subject, Trail, Uses, WITHDRAWN, mark_use_only};
use rand::{Rng, SeedableRng, rngs::StdRng};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

const GRACE_MS: u64 = 120_000;
const STEPS: usize = 400;

/// A log as the chain has it, with each leaf and the time of the checkpoint that covered it.
type Mirrored = (Log, Vec<(Leaf<Account>, u64)>);

struct Model {
    /// Its chain is the latest block that the worker has been shown.
    rig: Rig,
    random: StdRng,
    agents: Vec<Agent>,
    /// The chain's newest state, and the blocks before that which are not final yet.
    state: Update,
    blocks: VecDeque<Update>,
    dossiers: Vec<Dossier>,
    logs: BTreeMap<u32, Mirrored>,
    calls: Vec<(usize, Arc<Tab>)>,
    backup: Option<tempfile::TempDir>,
    answers: HashMap<String, usize>,
}

impl Model {
    async fn new(seed: u64) -> Self {
        let (mut rig, mut agents) = (Rig::new(), Vec::new());
        for mark in [|_: &mut _| (), |_: &mut _| (), mark_use_only, mark_use_only] {
            agents.push(rig.grant_logged(6, mark).await);
        }
        let master = rig.login(&rig.master, None).await.token();
        let bound =
            serde_json::json!({ "secret": "hunter2", "upstream": "https://provider.invalid" });
        assert_eq!(rig.send("PUT", "/v1/credentials/mail", &master, bound).await.status, 204);
        let (state, random) = (rig.chain.clone(), StdRng::seed_from_u64(seed));
        let (blocks, dossiers, logs, calls, backup, answers) = Default::default();
        let mut model =
            Self { rig, random, agents, state, blocks, dossiers, logs, calls, backup, answers };
        model.dossiers =
            (0..4).map(|at| Dossier::new(START, model.terms(at).unwrap(), GRACE_MS)).collect();
        model
    }

    fn now(&self) -> u64 {
        self.rig.clock.now()
    }

    fn terms(&self, at: usize) -> Option<SessionTerms> {
        let id = &self.agents[at].id;
        let Change::Live(it) = &self.state.sessions[id] else { return None };
        let mut terms =
            SessionTerms::new(it.version, it.read_rate_limit, it.expires_at, &it.services);
        terms.daily_cost = self.state.uses.get(id).and_then(|uses| uses.daily_cost);
        terms.budget = self.state.purses.get(id).and_then(|purse| purse.budget);
        terms.is_bound = terms.budget.is_some();
        Some(terms)
    }

    fn change_session(&mut self, at: usize) {
        let (id, now, random) = (self.agents[at].id, self.now(), &mut self.random);
        let Some(Change::Live(session)) = self.state.sessions.get_mut(&id) else { return };
        match random.gen_range(0..if at < 2 { 20 } else { 40 }) {
            0 => {
                let ended = Change::Ended(session.clone());
                self.dossiers[at].ended_at = Some(now);
                return drop(self.state.sessions.insert(id, ended));
            }
            1 => session.expires_at = now + random.gen_range(0..3_600_000),
            2..5 if session.services[1] == "maps" => {
                session.services[1].insert(0, WITHDRAWN.into())
            }
            2..20 => session.read_rate_limit = random.gen_range(1..20),
            20..30 => {
                self.state.uses.insert(id, Uses::capped(Some(random.gen_range(300..9_000))));
            }
            _ => {
                let period = [Period::Hour, Period::Day, Period::Total][random.gen_range(0..3)];
                let budget = MoneyBudget { amount: Money(random.gen_range(100..3_000)), period };
                self.state.purses.insert(id, Purse::new(Some(budget)));
            }
        }
        session.version += 1;
        let terms = self.terms(at);
        self.dossiers[at].versions.last_mut().unwrap().until = now;
        self.dossiers[at].versions.extend(terms);
    }

    fn change_master(&mut self) {
        let (master, now) = (self.rig.master.account(), self.now());
        let standing = self.state.standings.entry(master).or_default();
        let home = &mut self.state.masters.get_mut(&master).unwrap().home;
        let from = home.unwrap().worker;
        match if from == WORKER { self.random.gen_range(0..3) } else { 2 } {
            0 => {
                standing.resets += 1;
                for dossier in &mut self.dossiers {
                    dossier
                        .former_resets
                        .push((std::mem::replace(&mut dossier.resets, standing.resets), now));
                }
            }
            1 => {
                standing.bypass_until = now + 5_000;
                self.dossiers
                    .iter_mut()
                    .for_each(|it| it.bypasses.push((now, standing.bypass_until)));
            }
            _ => {
                let handover =
                    Some(Handover { from, moved_at: now, deadline: now, released: None });
                *home =
                    Some(Home { worker: if from == WORKER { OPERATOR } else { WORKER }, handover });
            }
        }
    }

    /// Makes a block that takes the relay's transactions, and mirrors what its checkpoint covers.
    async fn make_block(&mut self) {
        let (now, epoch) =
            (self.now(), self.state.facts.logs.iter().flat_map(|it| &it.latest).next());
        let before = epoch.map(|log| log.epoch);
        std::mem::swap(&mut self.rig.chain, &mut self.state);
        let calls = self.rig.relay(now).await;
        std::mem::swap(&mut self.rig.chain, &mut self.state);
        if calls.iter().any(|call| matches!(call, agentkeys_client::Call::Checkpoint { .. })) {
            let (leaves, seen) = (
                self.rig.leaves(before.unwrap()),
                &mut self.logs.get_mut(&before.unwrap()).unwrap().1,
            );
            seen.extend(leaves.into_iter().skip(seen.len()).map(|leaf| (leaf, now)));
        }
        let latest = self.state.facts.logs.as_ref().unwrap().latest.clone().unwrap();
        self.logs.entry(latest.epoch).or_insert((latest, Vec::new()));
        self.state.facts.time = now;
        self.blocks.push_back(self.state.clone());
    }

    fn finalize(&mut self) {
        let count = self.random.gen_range(0..=self.blocks.len() * 2).min(self.blocks.len());
        if let Some(block) = self.blocks.drain(..count).next_back() {
            self.rig.chain = block;
            self.rig.pass(0);
        }
    }

    async fn call(&mut self, at: usize) -> String {
        let price = Some(api::Price { per_call: Some(Money(40)), ..api::Price::default() });
        let quote = Quote { price, least: 40, most: 100, ..Quote::default() };
        let errand = Errand { service: "mail".into(), quote, ..Errand::default() };
        let (grant, verdict) = (self.rig.grant_of(&self.agents[at]), Default::default());
        let price = (Price::Model { least: 100, most: 300 }, &verdict);
        match self
            .rig
            .engine()
            .begin_call(&grant, &errand, price, Default::default(), async {})
            .await
        {
            Ok(begun) => self.calls.push((at, begun.tab)),
            Err(denial) => return format!("{:?}", denial.code()),
        }
        "call".into()
    }

    fn settle(&mut self) {
        let (at, tab) = self.calls.swap_remove(self.random.gen_range(0..self.calls.len()));
        *tab.cost.lock() =
            self.random.gen_bool(0.8).then(|| (self.random.gen_range(0..400), false));
        tab.progress.lock().is_billed = true;
        self.rig.engine().settle(&self.rig.grant_of(&self.agents[at]), &tab, None);
    }

    async fn ask(&mut self, at: usize) {
        let name = ["mail", "mail", "mail", "maps", "bank"][self.random.gen_range(0..5)];
        let grant = self.rig.grant_of(&self.agents[at]);
        let answer = match at {
            2.. if name == "mail" => self.call(at).await,
            _ => match self.rig.engine().read(&grant, name, Default::default()).await {
                Ok(_) => "read".into(),
                Err(denial) => format!("{:?}", denial.code()),
            },
        };
        *self.answers.entry(answer).or_default() += 1;
    }

    /// The worker dies with decisions made that never reach the disk.
    async fn lose_a_commit(&mut self, at: usize) {
        self.rig.settle().await;
        self.rig.sql("ALTER TABLE tiles RENAME TO broken");
        self.ask(at).await;
        let outbox = self.rig.engine().outbox.clone();
        self.rig.app = None;
        while Arc::strong_count(&outbox) > 1 {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        drop(outbox);
        self.rig.sql("ALTER TABLE broken RENAME TO tiles");
        self.rig.open(open_store(&self.rig.settings).unwrap());
    }

    async fn step(&mut self) {
        let at = self.random.gen_range(0..self.agents.len());
        match self.random.gen_range(0..400) {
            0..120 => {
                for _ in 0..self.random.gen_range(1..8) {
                    self.ask(at).await;
                }
            }
            120..170 if !self.calls.is_empty() => self.settle(),
            120..220 => self.rig.clock.advance(self.random.gen_range(0..20_000)),
            220..330 => {
                self.make_block().await;
                self.finalize();
            }
            330..355 => self.change_session(at),
            355..365 => self.change_master(),
            365..368 => self.rig.clock.advance([100_000, 3_600_000, 86_400_000][at % 3]),
            368..378 => self.rig.engine().sweep().unwrap(),
            378..392 => self.rig.restart().await,
            392..394 => self.lose_a_commit(at).await,
            _ => match self.backup.take() {
                None => self
                    .rig
                    .storage()
                    .backup(self.backup.insert(tempfile::tempdir().unwrap()).path())
                    .unwrap(),
                Some(backup) => {
                    self.make_block().await;
                    self.rig.chain = self.state.clone();
                    self.blocks.clear();
                    self.rig.restore(backup.path());
                }
            },
        }
    }

    /// Returns how many leaves there are.
    fn judge(&self, seed: u64) -> usize {
        for (log, leaves) in self.logs.values() {
            let (mut trails, mut latest) = (vec![Trail::default(); self.agents.len()], 0);
            for (place, (leaf, seen_at)) in leaves.iter().enumerate() {
                let is_its = |agent: &Agent| leaf.record.subject == Subject::Session(agent.id);
                let at = self.agents.iter().position(is_its).unwrap();
                // Or it would fork its session's history.
                assert_eq!(
                    trails[at].last(),
                    (leaf.counter > 0).then_some(leaf.previous),
                    "seed {seed}"
                );
                let accused = Accused { leaf, place: place as u64, seen_at: *seen_at };
                for other in [leaf.previous as usize, latest] {
                    let verdict = self.dossiers[at].judge(
                        log,
                        accused,
                        Some((other as u64, Some(&leaves[other].0))),
                    );
                    assert!(
                        !verdict.is_err_and(|it| it.is_lie()),
                        "seed {seed}: {verdict:?} in {leaf:?}"
                    );
                }
                trails[at] = Trail::after(place as u64, leaf);
                if leaf.record.timestamp > leaves[latest].0.record.timestamp {
                    latest = place;
                }
            }
        }
        self.logs.values().map(|(_, leaves)| leaves.len()).sum()
    }
}

#[tokio::test]
async fn no_leaf_convicts_the_worker_through_crashes_restores_moves_and_changes_of_policy() {
    let runs = std::env::var("PROPTEST_CASES")
        .map_or(4, |cases| cases.parse::<u64>().unwrap().div_ceil(64));
    let (mut answers, mut leaves, mut logs) = (HashMap::<_, usize>::new(), 0, 0);
    for seed in 0..runs.max(4) {
        let mut model = Model::new(seed).await;
        for _ in 0..STEPS {
            model.step().await;
        }
        model.make_block().await;
        (leaves, logs) = (leaves + model.judge(seed), logs + model.logs.len() - 1);
        model
            .answers
            .drain()
            .for_each(|(answer, count)| *answers.entry(answer).or_default() += count);
    }
    println!("{leaves} leaves, {logs} restores, {answers:?}");
    let kinds = ["read", "call", "RateLimitExceeded", "QuotaExceeded", "PolicyStale"];
    assert!(leaves > 400 && logs > 0 && kinds.iter().all(|kind| answers.contains_key(*kind)));
}
