//! The three limiters, through their public interface.

use agentkeys_gate::{Clock, Gate, LoginLimiter, PeerGate, SystemClock};
use agentkeys_limits::{Class, PeerRate, Rate, Rules};
use std::net::{IpAddr, Ipv4Addr};

fn drain(gate: &PeerGate<u8>, now: u64) -> usize {
    (0..).take_while(|_| gate.check(&1, now).unwrap().1.is_ok()).count()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn threads_together_get_exactly_one_bucket_per_key() {
    let (gate, rate) = (Gate::default(), Rate::per_minute(100));
    let served: usize = std::thread::scope(|scope| {
        let work = || (0..10_000u32).filter(|i| gate.check(&(i % 50), rate, 0).is_ok()).count();
        let threads: Vec<_> = (0..8).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    assert_eq!(served, 50 * 100);
}

#[test]
fn idle_keys_are_freed_and_busy_ones_keep_their_debt() {
    let (gate, rate) = (Gate::default(), Rate::per_minute(1));
    for key in 0..2_000u64 {
        gate.check(&key, rate, key % 2 * 30_000).unwrap();
    }
    gate.free_idle(60_000, 60_000);
    assert_eq!(gate.tracked(), 1_000);
    assert!((0..2_000).all(|key| gate.check(&key, rate, 60_000).is_ok() == (key % 2 == 0)));
}

#[test]
fn raising_the_rate_of_an_unseen_key_mints_nothing() {
    let (gate, new) = (Gate::default(), Rate::per_minute(500));
    gate.change_rate(&1, Rate::per_minute(100), new, 0);
    assert_eq!((0..500).filter(|_| gate.check(&1, new, 0).is_ok()).count(), 100);
}

#[test]
fn each_class_has_its_burst_and_its_sustained_rate() {
    let expected = [(2, 10), (10, 50), (20, 100), (50, 200), (20, 100)];
    for (class, (burst, per_second)) in Class::ALL.into_iter().zip(expected) {
        let gate = PeerGate::default();
        gate.classify(&1, class, &Rules::default().peers, 0);
        assert_eq!(drain(&gate, 0), burst);
        assert_eq!(gate.check(&1, 99).unwrap().1.unwrap_err().millis(), 1);
        assert_eq!((1..=1000).map(|now| drain(&gate, now)).sum::<usize>(), per_second);
    }
}

#[test]
fn only_a_new_class_refills_a_peer() {
    let (gate, mut rates) = (PeerGate::default(), Rules::default().peers);
    let classify = |class, rates: &_| {
        gate.classify(&1, class, rates, 0);
        drain(&gate, 0)
    };
    assert_eq!(classify(Class::Known, &rates), 10);
    assert_eq!(classify(Class::Known, &rates), 0);
    assert_eq!(classify(Class::Federated, &rates), 50);
    assert_eq!(classify(Class::Isolated, &rates), 2);
    rates.isolated = PeerRate { per_second: 70, burst: 9 };
    gate.set_rates(&rates, 0);
    assert_eq!((drain(&gate, 0), drain(&gate, 100)), (0, 7));
}

#[test]
fn failures_back_off_and_the_lockout_ends_on_time() {
    let (limiter, address, mut now) = (LoginLimiter::new(300_000), ip("192.0.2.1"), 0);
    for secs in [1, 2, 4, 8, 300, 1] {
        let penalty = limiter.record_failure(address, &"alice", now);
        assert_eq!((penalty.wait.secs(), penalty.locked), (secs, secs == 300));
        now += secs * 1000;
        assert!(limiter.check_rate_limit(address, now - 1).is_err());
        assert!(limiter.check_rate_limit(address, now).is_ok());
    }
}

#[test]
fn a_success_forgives_only_guesses_at_the_same_account() {
    let (limiter, address) = (LoginLimiter::new(300_000), ip("192.0.2.1"));
    limiter.record_failure(address, &"victim", 0);
    limiter.record_success(address, &"own");
    assert_eq!(limiter.record_failure(address, &"victim", 1_000).wait.secs(), 2);
    limiter.record_success(address, &"victim");
    assert_eq!(limiter.record_failure(address, &"victim", 3_000).wait.secs(), 1);
}

#[test]
fn mapped_addresses_and_whole_ipv6_networks_count_as_one_client() {
    let limiter = LoginLimiter::new(300_000);
    limiter.record_failure(ip("::ffff:192.0.2.1"), &0, 0);
    limiter.record_failure(ip("2001:db8:0:1::1"), &0, 0);
    let waits = |text| limiter.check_rate_limit(ip(text), 0).is_err();
    assert!(waits("192.0.2.1") && waits("2001:db8:0:1:ffff::2"));
    assert!(!waits("::ffff:192.0.2.2") && !waits("2001:db8:0:2::1"));
}

#[test]
fn a_million_addresses_neither_fill_the_table_nor_free_a_locked_one() {
    let (limiter, locked) = (LoginLimiter::new(300_000), ip("2001:db8::1"));
    for _ in 0..5 {
        limiter.record_failure(locked, &0, 0);
    }
    for n in 0..1_000_000 {
        limiter.record_failure(Ipv4Addr::from_bits(n).into(), &0, u64::from(n / 10));
    }
    assert!(limiter.tracked() <= LoginLimiter::CAPACITY);
    assert!(limiter.check_rate_limit(locked, 100_000).is_err());
    limiter.free_idle(2_000_000);
    assert_eq!(limiter.tracked(), 0);
}

#[test]
fn failures_are_forgotten_fifteen_minutes_after_their_wait() {
    for (now, secs) in [(900_999, 2), (901_000, 1)] {
        let (limiter, address) = (LoginLimiter::new(300_000), ip("192.0.2.1"));
        limiter.record_failure(address, &0, 0);
        assert_eq!(limiter.record_failure(address, &0, now).wait.secs(), secs);
    }
}

#[test]
fn the_system_clock_counts_milliseconds_from_its_origin() {
    let (began, clock) = (std::time::Instant::now(), SystemClock::starting_at(7_000));
    std::thread::sleep(std::time::Duration::from_millis(30));
    assert!((7_030..=7_001 + began.elapsed().as_millis() as u64).contains(&clock.now()));
}
