use super::mock::{Account, GRACE, MASTER, OTHER, Policies, START, breaches, by, now, overrule};
use super::mock::{pass, read, run, session, session_of, submit};
use agentkeys_limits::SessionId;
use agentkeys_limits::{Action, Breach, DAY_MS, MINUTE_MS, Override, PolicyVersion, Record};
use frame_support::assert_ok;

#[test]
fn a_worker_that_serves_too_much_is_named_for_each_extra_read() {
    run(|| {
        let id = session();
        assert_eq!(breaches(&submit(vec![read(id); 102])), [Breach::OverLimit; 2]);
        pass(6_000);
        assert_eq!(breaches(&submit(vec![read(id); 11])), [Breach::OverLimit]);
    });
}

#[test]
fn every_other_way_to_cheat_has_its_breach() {
    run(|| {
        let id = session_of(MASTER, None, Some(3_600));
        let cheat = |record| breaches(&submit(vec![record]));
        let under =
            |session, resets| Record { policy: PolicyVersion { session, resets }, ..read(id) };
        assert_eq!(cheat(Record { service: None, ..read(id) }), [Breach::OutOfScope]);
        assert_eq!(
            cheat(Record { timestamp: now() + GRACE + 1, ..read(id) }),
            [Breach::FutureTimestamp]
        );
        assert_eq!(
            cheat(Record { timestamp: now() - GRACE - 1, ..read(id) }),
            [Breach::OutsideLifetime]
        );
        assert_eq!(
            cheat(Record { action: Action::Read { bypassed: true }, ..read(id) }),
            [Breach::NoBypass]
        );
        assert_eq!(cheat(under(1, 0)), [Breach::WrongPolicy]);
        assert_eq!(cheat(under(0, 1)), [Breach::WrongPolicy]);

        assert_ok!(Policies::set_read_rate_limit(by(MASTER), id, Some(2)));
        pass(GRACE);
        assert_eq!(cheat(under(0, 0)), []);
        pass(1);
        assert_eq!(cheat(under(0, 0)), [Breach::WrongPolicy]);
        assert_eq!(breaches(&submit(vec![under(1, 0); 3])), [Breach::OverLimit]);

        assert_ok!(Policies::revoke_session(by(MASTER), id));
        pass(GRACE);
        assert_eq!(cheat(under(1, 0)), []);
        pass(1);
        assert_eq!(cheat(under(1, 0)), [Breach::OutsideLifetime]);
    });
}

fn bypassed(id: SessionId, timestamp: u64) -> Record<Account> {
    Record { timestamp, action: Action::Read { bypassed: true }, ..read(id) }
}

/// One read for each count of resets, lowest first.
fn naming_resets(id: SessionId, most: u32) -> Vec<Record<Account>> {
    let named = |resets| Record { policy: PolicyVersion { session: 0, resets }, ..read(id) };
    (0..=most).map(named).collect()
}

#[test]
fn a_bypass_covers_its_own_interval_and_no_more() {
    run(|| {
        let id = session_of(MASTER, Some(1), None);
        pass(10_000);
        let first = now();
        assert_ok!(overrule(MASTER, Override::Bypass { secs: 1 }));
        pass(20_000);
        let second = now();
        assert_ok!(overrule(MASTER, Override::Bypass { secs: 1 }));
        for (time, covered) in [
            (first - 1, false),
            (first, true),
            (first + 999, true),
            (first + 1_000, false),
            (second - 1, false),
            (second, true),
        ] {
            assert_eq!(breaches(&submit(vec![bypassed(id, time)])).is_empty(), covered, "{time}");
        }
    });
}

#[test]
fn a_read_cannot_be_dated_back_into_a_bypass() {
    run(|| {
        let id = session_of(MASTER, Some(1), None);
        assert_ok!(overrule(MASTER, Override::Bypass { secs: 1 }));
        pass(130_000);
        submit(vec![read(id)]);
        assert_eq!(breaches(&submit(vec![bypassed(id, START); 400])), [Breach::NoBypass; 400]);
    });
}

#[test]
fn a_bypass_lapses_even_for_a_worker_that_files_nothing_else() {
    run(|| {
        let id = session();
        assert_ok!(overrule(MASTER, Override::Bypass { secs: 1 }));
        pass(7 * DAY_MS);
        assert_eq!(breaches(&submit(vec![bypassed(id, START)])), []);
        pass(1_000);
        assert_eq!(breaches(&submit(vec![bypassed(id, START)])), [Breach::NoBypass]);
    });
}

#[test]
fn a_burst_cannot_be_spread_over_a_quiet_hour() {
    run(|| {
        let (id, other) = (session_of(MASTER, Some(1), None), session_of(OTHER, None, None));
        pass(60 * MINUTE_MS);
        submit(vec![read(other)]);
        let burst = (0..=60).map(|n| Record { timestamp: START + n * MINUTE_MS, ..read(id) });
        assert_eq!(breaches(&submit(burst.collect())), [Breach::OverLimit; 58]);
    });
}

#[test]
fn resets_from_before_a_session_refill_nothing() {
    run(|| {
        (0..5).for_each(|_| overrule(MASTER, Override::Reset).unwrap());
        let id = session_of(MASTER, Some(1), None);
        assert_eq!(breaches(&submit(naming_resets(id, 5))).len(), 5);
    });
}

#[test]
fn resets_cannot_be_saved_up() {
    run(|| {
        let id = session_of(MASTER, Some(1), None);
        (0..20).for_each(|_| overrule(MASTER, Override::Reset).unwrap());
        pass(GRACE + 1);
        assert_ok!(overrule(MASTER, Override::Reset));
        assert_eq!(breaches(&submit(naming_resets(id, 21))), [Breach::WrongPolicy; 20]);
    });
}

#[test]
fn a_reset_does_not_turn_the_buckets_clock_back() {
    run(|| {
        let id = session_of(MASTER, Some(1), None);
        submit(vec![Record { timestamp: now() + GRACE, ..read(id) }]);
        assert_ok!(overrule(MASTER, Override::Reset));
        let dated = |n| Record { timestamp: START + n * MINUTE_MS, ..naming_resets(id, 1)[1] };
        assert_eq!(breaches(&submit((0..3u64).map(dated).collect())), [Breach::OverLimit; 2]);
    });
}

#[test]
fn a_new_change_of_limit_does_not_revive_an_old_limit() {
    run(|| {
        let id = session_of(MASTER, Some(10_000), None);
        assert_ok!(Policies::set_read_rate_limit(by(MASTER), id, Some(1)));
        pass(DAY_MS);
        assert_ok!(Policies::set_read_rate_limit(by(MASTER), id, Some(2)));
        assert_eq!(breaches(&submit(vec![read(id); 100])), [Breach::OverLimit; 98]);
    });
}
