//! Workers that serve all that their own view allows are never accused, whatever happens to them.

use super::mock::{Account, GRACE, MASTER, Policies, SECOND_WORKER, Test, WORKER, account};
use super::mock::{breaches, by, now, overrule, pass, read, record, run, session_of, submit_as};
use crate::{Masters, Policy, SessionLogs, Standings};
use agentkeys_limits::{Action, Bucket, DAY_MS, Handover, Override, Rate, Record, SessionId};
use agentkeys_limits::{Standing, Subject};
use frame_support::assert_ok;
use proptest::{collection::vec, prelude::*};

const WORKERS: [Account; 2] = [WORKER, SECOND_WORKER];

#[derive(Clone, Debug)]
enum Step {
    Wait(u64),
    SetLimit(u32),
    Admin(Override),
    Move,
    /// What one worker does, or both.
    Work(Option<usize>, Task),
}

#[derive(Clone, Copy, Debug)]
enum Task {
    Read(u8),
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
    prop_oneof![
        5 => wait.prop_map(Step::Wait),
        3 => (1u32..20).prop_map(Step::SetLimit),
        3 => prop_oneof![Just(Override::Reset), bypass].prop_map(Step::Admin),
        1 => Just(Step::Move),
        14 => (proptest::option::of(0usize..2), task).prop_map(|(who, task)| Step::Work(who, task)),
    ]
}

/// The chain as a worker last saw it.
struct View {
    policy: Policy<Account>,
    standing: Standing,
    handover: Option<Handover<Account>>,
    at: u64,
}

impl View {
    fn of(id: SessionId) -> Self {
        Self {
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
}

impl Honest {
    fn new(me: Account, id: SessionId, owner: Account) -> Self {
        assert_ok!(Policies::set_home_worker(by(owner), me));
        let (view, other) = (View::of(id), session_of(owner, Some(10_000), None));
        let bucket = Bucket::full(view.rate(), now());
        Self { me, id, other, view, bucket, resets: 0, skew: 0, moved_at: 0, outbox: vec![] }
    }

    fn adopt_the_chains_bucket(&mut self) {
        let (replay, full) = (SessionLogs::<Test>::get(self.id).replay, self.view.rate());
        let bucket = replay.bucket.unwrap_or(Bucket::full(full, now()));
        (self.bucket, self.resets) = (bucket.on_earlier_clock(self.skew), replay.resets);
    }

    fn sync(&mut self) {
        let (old, meter) = (self.view.rate(), now() - self.skew);
        self.view = View::of(self.id);
        self.bucket.change_rate(old, self.view.rate(), meter);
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
        if self.is_fresh()
            && self.view.policy.worker == Some(self.me)
            && (bypassed || self.bucket.take(self.view.rate(), now() - self.skew).is_ok())
        {
            let (policy, action) = (self.view.policy.version, Action::Read { bypassed });
            self.outbox.push(Record { policy, action, ..read(self.id) });
        }
    }

    fn relay(&mut self, most: usize) {
        let records: Vec<_> = self.outbox.drain(..most.min(self.outbox.len())).collect();
        for batch in records.chunks(500) {
            assert_eq!(breaches(&submit_as(self.me, batch.to_vec())), []);
        }
    }

    fn work(&mut self, task: Task) {
        match task {
            Task::Read(count) => (0..count).for_each(|_| self.read()),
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
                self.relay(usize::MAX);
                self.view = View::of(self.id);
                self.adopt_the_chains_bucket();
                self.sync();
            }
        }
    }
}

proptest! {
    #![proptest_config(agentkeys_fuzz::seeded(200))]

    #[test]
    fn an_honest_worker_is_never_accused(limit in 1u32..20, steps in vec(step(), 1..90)) {
        run(|| {
            let id = session_of(MASTER, Some(limit), None);
            let mut workers = [0, 1].map(|at| Honest::new(WORKERS[at], id, account(10 + at as u8)));
            for step in steps {
                match step {
                    Step::Wait(millis) => pass(millis),
                    Step::SetLimit(limit) => Policies::set_read_rate_limit(by(MASTER), id, Some(limit)).unwrap(),
                    Step::Admin(change) => overrule(MASTER, change).unwrap(),
                    Step::Move => {
                        pass(1);
                        if let Some(home) = Policies::effective_policy(id).unwrap().worker {
                            Policies::set_home_worker(by(MASTER), WORKERS[usize::from(home == WORKER)]).unwrap();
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
