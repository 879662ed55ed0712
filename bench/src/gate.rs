//! One keyed decision, beside `governor`. Keys are 32 bytes, as session ids are.

use crate::report::{compare, resident};
use agentkeys_client::blake2_256;
use agentkeys_gate::{Clock, Gate, PeerGate, SystemClock};
use agentkeys_limits::{Class, Rate, Rules};
use governor::{Quota, RateLimiter};
use std::{hint::black_box, num::NonZeroU32, time::Instant};

type Key = [u8; 32];

const DECISIONS: usize = 2_000_000;
const ROUNDS: usize = 7;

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
    println!(
        "memory: {bytes:.1} resident bytes a bucket with {served} keys; {} left after an idle minute",
        gate.tracked()
    );
}

pub fn run() {
    let all: Vec<Key> = (0..1_000_000u32).map(|n| blake2_256(&n.to_le_bytes())).collect();
    memory(&all);
    for keys in [&all[..1], &all] {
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
        for threads in [1, 2] {
            let rounds: Vec<_> = (0..ROUNDS)
                .map(|_| (rate(threads, &shuffled, plain), rate(threads, &shuffled, theirs)))
                .collect();
            compare(
                &format!("decisions, {} keys, {threads} threads", keys.len()),
                "million a second",
                ("gate", "governor"),
                &rounds,
            );
        }
        let rounds: Vec<_> = (0..ROUNDS)
            .map(|_| (1e3 / rate(1, &shuffled, gated), 1e3 / rate(1, &shuffled, plain)))
            .collect();
        compare(
            &format!("time per decision, {} keys", keys.len()),
            "ns",
            ("trust-gated", "plain"),
            &rounds,
        );
    }
}
