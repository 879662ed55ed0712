//! One keyed decision, beside `governor`. Keys are 32 bytes, as session ids are.

use crate::report::{alternate, compare, record, resident};
use crate::rows::{Row, Target};
use agentkeys_client::blake2_256;
use agentkeys_gate::{Clock, Gate, PeerGate, SystemClock};
use agentkeys_limits::{Class, Rate, Rules};
use governor::{Quota, RateLimiter};
use std::{hint::black_box, num::NonZeroU32, time::Instant};

type Key = [u8; 32];

/// The rows for one number of keys, and the rounds behind each.
struct Case {
    keys: usize,
    rounds: usize,
    by_threads: [Row; 2],
    gated: Row,
}

const fn decisions(work: &'static str, least: f64) -> Row {
    Row::new(work, "million a second", Target::AtLeast(least))
}

/// Its rounds are so short that one interruption spoils one, so there are many.
const ONE: Case = Case {
    keys: 1,
    rounds: 41,
    by_threads: [
        decisions("decisions, 1 key, 1 thread, against `governor`", 1.3),
        decisions("1 key, 2 threads", 1.0),
    ],
    gated: Row::new(
        "a trust-gated decision, 1 key, against a plain one",
        "ns",
        Target::AtMost(1.5),
    ),
};
const MANY: Case = Case {
    keys: 1_000_000,
    rounds: 7,
    by_threads: [
        decisions("1,000,000 keys, 1 thread", 1.0),
        decisions("1,000,000 keys, 2 threads", 1.0),
    ],
    gated: Row::new("the same, 1,000,000 keys", "ns", Target::AtMost(1.5)),
};
const MEMORY: Row =
    Row::new("resident memory a bucket, 1,000,000 keys of 32 bytes", "bytes", Target::AtMost(64.0));
pub const ROWS: &[Row] = &[
    ONE.by_threads[0],
    ONE.by_threads[1],
    MANY.by_threads[0],
    MANY.by_threads[1],
    ONE.gated,
    MANY.gated,
    MEMORY,
];

/// What each thread makes in a round.
const DECISIONS: usize = 1_000_000;

/// Millions of decisions a second. Keys are visited in another order than they were added in.
fn rate(threads: usize, keys: &[Key], decide: impl Fn(&Key) -> bool + Sync) -> f64 {
    let started = Instant::now();
    std::thread::scope(|scope| {
        for thread in 0..threads {
            let (decide, turns) =
                (&decide, keys.iter().cycle().skip(thread * keys.len() / threads));
            scope.spawn(move || {
                black_box(turns.take(DECISIONS).filter(|key| decide(black_box(key))).count())
            });
        }
    });
    (threads * DECISIONS) as f64 / started.elapsed().as_secs_f64() / 1e6
}

fn memory(keys: &[Key]) {
    let (gate, before) = (Gate::default(), resident("self"));
    let served =
        keys.iter().filter(|key| gate.check(*key, Rate::per_minute(100), 0).is_ok()).count();
    let bytes = (resident("self") - before) / served as f64;
    gate.free_idle(60_000, 60_000);
    assert_eq!(gate.tracked(), 0, "buckets were left after an idle minute");
    record(MEMORY, [bytes]);
}

pub fn run() {
    if cfg!(debug_assertions) {
        println!("this program is not optimised, so these figures say nothing of the gate");
    }
    let all: Vec<Key> = (0..1_000_000u32).map(|n| blake2_256(&n.to_le_bytes())).collect();
    memory(&all);
    for Case { keys, rounds, by_threads, gated: gated_row } in [ONE, MANY] {
        let keys = &all[..keys];
        let (clock, limit, rates) =
            (SystemClock::starting_at(0), Rate::per_minute(100), Rules::default().peers);
        let (gate, peers) = (Gate::default(), PeerGate::default());
        let governor =
            RateLimiter::keyed(Quota::per_minute(NonZeroU32::new(100).expect("not zero")));
        let plain = |key: &Key| gate.check(key, black_box(limit), clock.now()).is_ok();
        let gated =
            |key: &Key| peers.check(key, clock.now()).is_some_and(|(_, taken)| taken.is_ok());
        let theirs = |key: &Key| governor.check_key(key).is_ok();
        for key in keys {
            peers.classify(key, Class::Known, &rates, 0);
            assert!(plain(key) && gated(key) && theirs(key));
        }
        let mut shuffled = keys.to_vec();
        shuffled.sort_unstable();
        for (threads, row) in (1..).zip(by_threads) {
            let ours = |_| rate(threads, &shuffled, plain);
            compare(row, &alternate(rounds, ours, |_| rate(threads, &shuffled, theirs)));
        }
        let nanos = |_| 1e3 / rate(1, &shuffled, gated);
        compare(gated_row, &alternate(rounds, nanos, |_| 1e3 / rate(1, &shuffled, plain)));
    }
}
