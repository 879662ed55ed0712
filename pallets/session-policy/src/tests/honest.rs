//! Workers that serve all that their own view allows are never accused, whatever happens to them.

use super::mock::{ADMIN, Account, GRACE, MASTER, Policies, SECOND_WORKER, Test, WORKER, account};
use super::mock::{begun, budget, capped, names, skipped, text, used};
use super::mock::{breaches, by, now, overrule, pass, read, record, run, session_of, submit_as};
use crate::{MasterPurses, SessionPurses, SessionRules, Sessions};
use crate::{Masters, Policy, SessionLogs, SessionUses, Standings};
use agentkeys_limits::{Action, Bucket, DAY_MS, Handover, Override, Rate, Record, SessionId};
use agentkeys_limits::{CallTerms, Money, MoneyBudget, Period, PolicyVersion, Spent};
use agentkeys_limits::{Spend, Standing, Subject, is_use_only};
use frame_support::assert_ok;
use proptest::{collection::vec, prelude::*};

const WORKERS: [Account; 3] = [WORKER, SECOND_WORKER, account(6)];
const DAILY_COST: u32 = 3_000;
/// What a call reserves, if so much is left.
const RESERVATION: u32 = 200;

#[derive(Clone, Debug)]
enum Step {
    Wait(u64),
    SetLimit(u32),
    /// A use-only session's daily cost and budget.
    SetTerms(Option<u32>, Option<MoneyBudget>),
    SetBudget(Option<MoneyBudget>),
    /// Whether the first service stays in scope.
    SetScope(bool),
    Admin(Override),
    /// To the next worker, or to the one after that.
    Move(usize),
    /// What one worker does, or all.
    Work(Option<usize>, Task),
}

#[derive(Clone, Copy, Debug)]
enum Task {
    /// It reads or, under a use-only session, begins calls.
    Read(u8),
    /// So many of its calls end. Each costs this percentage of what it reserved.
    End(usize, u32),
    /// It catches up with the chain, and reads.
    Sync(u8),
    /// It serves another master, which moves its log's clock on.
    ServeOther,
    /// This much of its outbox reaches the chain.
    Relay(usize),
    /// Its records jump ahead in time, which earns its meter nothing.
    ClockJump(u64),
    /// It loses its memory, and goes on from the chain's bucket.
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    let task = prop_oneof![
        5 => (1u8..25).prop_map(Task::Read),
        5 => (0u8..25).prop_map(Task::Sync),
        4 => (1usize..20, 0u32..=130).prop_map(|(calls, percent)| Task::End(calls, percent)),
        1 => Just(Task::ServeOther),
        2 => prop_oneof![1usize..30, Just(usize::MAX)].prop_map(Task::Relay),
        1 => (0u64..200_000).prop_map(Task::ClockJump),
        1 => Just(Task::Restart),
    ];
    let bypass = (1u64..400).prop_map(|secs| Override::Bypass { secs });
    let wait = prop_oneof![
        4 => 0u64..3_000,
        4 => 0u64..70_000,
        2 => Just(GRACE),
        2 => 0u64..1_200_000,
        1 => 0..DAY_MS / 4,
    ];
    let period = proptest::sample::select(vec![Period::Hour, Period::Day, Period::Total]);
    let money = (1u64..20_000, period).prop_map(|(amount, period)| budget(amount, period));
    let money = proptest::option::of(money).prop_map(Option::flatten);
    let terms = (proptest::option::of(1..DAILY_COST), money.clone());
    prop_oneof![
        2 => terms.prop_map(|(cost, money)| Step::SetTerms(cost, money)),
        1 => money.prop_map(Step::SetBudget),
        1 => proptest::bool::weighted(0.7).prop_map(Step::SetScope),
        5 => wait.prop_map(Step::Wait),
        3 => (1u32..20).prop_map(Step::SetLimit),
        3 => prop_oneof![Just(Override::Reset), bypass].prop_map(Step::Admin),
        2 => (1usize..3).prop_map(Step::Move),
        14 => (proptest::option::of(0usize..3), task).prop_map(|(who, task)| Step::Work(who, task)),
    ]
}

/// The chain as a worker last saw it.
struct View {
    policy: Policy<Account>,
    standing: Standing,
    handover: Option<Handover<Account>>,
    daily_cost: Option<u32>,
    /// The session's and the master's.
    budgets: [Option<MoneyBudget>; 2],
    /// Whether its calls are recorded with money.
    is_priced: bool,
    is_in_scope: bool,
    at: u64,
}

impl View {
    fn of(id: SessionId) -> Self {
        let budgets =
            [SessionPurses::<Test>::get(id).budget, MasterPurses::<Test>::get(MASTER).budget];
        Self {
            daily_cost: SessionUses::<Test>::get(MASTER, id).and_then(|uses| uses.daily_cost),
            budgets,
            is_priced: SessionRules::<Test>::contains_key(MASTER, id) || budgets[1].is_some(),
            is_in_scope: Sessions::<Test>::get(id).unwrap().services[0][0] != 0,
            policy: Policies::effective_policy(id).unwrap(),
            standing: Standings::<Test>::get(MASTER),
            handover: Masters::<Test>::get(MASTER).unwrap().home.unwrap().handover,
            at: now(),
        }
    }

    fn rate(&self) -> Rate {
        Rate::per_minute(self.policy.read_rate_limit)
    }
}

struct Honest {
    me: Account,
    id: SessionId,
    /// A session of another master, which never moves.
    other: SessionId,
    view: View,
    bucket: Bucket,
    resets: u32,
    skew: u64,
    /// The latest move that it has dealt with.
    moved_at: u64,
    outbox: Vec<Record<Account>>,
    spent: Spend,
    /// The session's and the master's.
    money: [Spent; 2],
    open: Vec<Open>,
}

struct Open {
    reserved: u32,
    held: Option<u64>,
    timestamp: u64,
    policy: PolicyVersion,
}

impl Honest {
    fn new(me: Account, id: SessionId, owner: Account) -> Self {
        assert_ok!(Policies::declare_enforcer(by(me), 1));
        assert_ok!(Policies::set_home_worker(by(owner), me));
        let (view, other) = (View::of(id), session_of(owner, Some(10_000), None));
        let bucket = Bucket::full(view.rate(), now());
        let (resets, skew, moved_at, outbox, spent, money, open) = Default::default();
        Self { me, id, other, view, bucket, resets, skew, moved_at, outbox, spent, money, open }
    }

    fn adopt_the_chains_bucket(&mut self) {
        let (replay, full) = (SessionLogs::<Test>::get(self.id).replay, self.view.rate());
        let bucket = replay.bucket.unwrap_or(Bucket::full(full, now()));
        (self.bucket, self.resets) = (bucket.on_earlier_clock(self.skew), replay.resets);
        let uses = SessionUses::<Test>::get(MASTER, self.id).unwrap_or_default();
        self.spent = self.spent.latest(uses.spent);
        let purses = [SessionPurses::<Test>::get(self.id), MasterPurses::<Test>::get(MASTER)];
        self.money = [0, 1].map(|at| self.money[at].latest(purses[at].spent));
    }

    fn end(&mut self, calls: usize, percent: u32) {
        for Open { reserved, held, timestamp, policy } in
            self.open.drain(..calls.min(self.open.len()))
        {
            let cost = reserved * percent / 100;
            self.spent.add(cost, now());
            let mut record = Record { timestamp, policy, ..used(self.id, cost, reserved) };
            if let Some(held) = held {
                let (held, spend) = (Money(held), Money(held * u64::from(percent) / 100));
                self.money.iter_mut().for_each(|spent| spent.add(spend, now()));
                let (estimated, rule, digest) = Default::default();
                record.action =
                    Action::CallEnded { cost, reserved, estimated, rule, held, spend, digest };
            }
            self.outbox.push(record);
        }
    }

    fn sync(&mut self) {
        let (old, meter) = (self.view.rate(), now() - self.skew);
        self.view = View::of(self.id);
        self.bucket.change_rate(old, self.view.rate(), meter);
        if self.view.policy.worker != Some(self.me) {
            self.end(usize::MAX, 100);
        }
        if let Some(handover) = self.view.handover.filter(|h| h.moved_at != self.moved_at) {
            if self.view.policy.worker == Some(self.me) {
                self.moved_at = handover.moved_at;
                self.adopt_the_chains_bucket();
                self.bucket.refill(self.view.rate(), meter);
            } else if handover.from == self.me && handover.released.is_none() {
                self.moved_at = handover.moved_at;
                self.outbox.push(record(Subject::User(MASTER), Action::Released { used: [0; 4] }));
            }
        }
        if self.view.standing.resets > self.resets {
            self.bucket = Bucket::full(self.view.rate(), meter);
            self.resets = self.view.standing.resets;
        }
    }

    fn is_fresh(&self) -> bool {
        now() <= self.view.at + GRACE
    }

    fn read(&mut self) {
        let bypassed = now() < self.view.standing.bypass_until;
        let left = self.view.daily_cost.unwrap_or(u32::MAX).saturating_sub(self.spent.today(now()));
        let free = self.open.iter().fold(left, |free, open| free.saturating_sub(open.reserved));
        let taken: u64 = self.open.iter().flat_map(|open| open.held).sum();
        let rooms = self.view.budgets.iter().zip(self.money).filter_map(|(budget, spent)| {
            budget.map(|it| it.amount.0.saturating_sub(spent.during(it.period, now()).0 + taken))
        });
        let held = rooms.fold(RESERVATION.into(), u64::min);
        if self.is_fresh()
            && self.view.is_in_scope
            && free > 0
            && (held > 0 || !is_use_only(&self.id))
            && self.view.policy.worker == Some(self.me)
            && (bypassed || self.bucket.take(self.view.rate(), now() - self.skew).is_ok())
        {
            let (policy, mut action) = (self.view.policy.version, Action::Read { bypassed });
            if is_use_only(&self.id) {
                let (reserved, held) = (free.min(RESERVATION), self.view.is_priced.then_some(held));
                action = held.map_or(Action::UseBegun { reserved, bypassed }, |held| {
                    Action::CallBegun { reserved, bypassed, rule: None, held: Money(held) }
                });
                self.open.push(Open { reserved, held, timestamp: now(), policy });
            }
            self.outbox.push(Record { policy, action, ..begun(self.id, 0) });
        }
    }

    fn relay(&mut self, most: usize) {
        let records: Vec<_> = self.outbox.drain(..most.min(self.outbox.len())).collect();
        for batch in records.chunks(500) {
            let seen = submit_as(self.me, batch.to_vec());
            assert_eq!((breaches(&seen), skipped(&seen)), (vec![], vec![]), "{batch:?}");
        }
    }

    fn work(&mut self, task: Task) {
        match task {
            Task::Read(count) => (0..count).for_each(|_| self.read()),
            Task::End(calls, percent) => self.end(calls, percent),
            Task::Sync(count) => {
                self.sync();
                self.work(Task::Read(count));
            }
            Task::ServeOther => self.outbox.extend(self.is_fresh().then(|| read(self.other))),
            Task::Relay(most) => self.relay(most),
            Task::ClockJump(millis) => {
                pass(millis);
                self.skew += millis;
            }
            Task::Restart => {
                self.end(usize::MAX, 100);
                self.relay(usize::MAX);
                self.view = View::of(self.id);
                self.adopt_the_chains_bucket();
                self.sync();
            }
        }
    }
}

fn update(id: SessionId, scope: Option<Vec<Vec<u8>>>, terms: Option<CallTerms>) {
    let version = Sessions::<Test>::get(id).unwrap().version;
    assert_ok!(Policies::update_session(by(MASTER), id, version, scope, None, None, terms));
}

proptest! {
    #![proptest_config(agentkeys_fuzz::seeded(300))]

    #[test]
    fn an_honest_worker_is_never_accused(limit in 1u32..20, calls: bool, steps in vec(step(), 1..90)) {
        run(|| {
            Policies::register_worker(by(ADMIN), WORKERS[2], ADMIN, text("http://a"), false).unwrap();
            let id = if calls { capped(limit, DAILY_COST) } else { session_of(MASTER, Some(limit), None) };
            let mut workers = [0, 1, 2].map(|at| Honest::new(WORKERS[at], id, account(10 + at as u8)));
            for step in steps {
                match step {
                    Step::Wait(millis) => pass(millis),
                    Step::SetLimit(limit) => Policies::set_read_rate_limit(by(MASTER), id, Some(limit)).unwrap(),
                    Step::SetTerms(daily_cost, budget) => {
                        let terms = calls.then(|| CallTerms { daily_cost, budget, rules: vec![] });
                        update(id, None, terms);
                    }
                    Step::SetBudget(budget) => Policies::set_budget(by(MASTER), budget).unwrap(),
                    Step::SetScope(stays) => {
                        let first = if calls { "ai" } else { "mail" };
                        update(id, Some(names(&["maps", first][..1 + usize::from(stays)])), None);
                    }
                    Step::Admin(change) => overrule(MASTER, change).unwrap(),
                    Step::Move(by_so_many) => {
                        pass(1);
                        if let Some(home) = Policies::effective_policy(id).unwrap().worker {
                            let at = WORKERS.iter().position(|it| *it == home).unwrap();
                            Policies::set_home_worker(by(MASTER), WORKERS[(at + by_so_many) % 3]).unwrap();
                        }
                    }
                    Step::Work(Some(who), task) => workers[who].work(task),
                    Step::Work(None, task) => workers.iter_mut().for_each(|worker| worker.work(task)),
                }
            }
            workers.iter_mut().for_each(|worker| worker.relay(usize::MAX));
        });
    }
}
