//! Each meter against a plain model or its stated numbers.

use agentkeys_limits::masters_at_dawn;
use agentkeys_limits::{Bucket, Budget, Cause, Class, DAY_MS, FULL_TRUST, Funding, Ladder, Quota};
use agentkeys_limits::{Rate, Restriction, Rules, Spend, Wait, Window, is_under_cap};
use proptest::{collection::vec, prelude::*};

/// A bucket that is fed a millisecond at a time, with whole tokens and the remainder apart.
struct Drip {
    limit: u32,
    tokens: u32,
    part: u32,
}

impl Drip {
    fn pass(&mut self, millis: u64) {
        for _ in 0..millis {
            self.part += self.limit;
            self.tokens += self.part / 60_000;
            self.part %= 60_000;
            self.spill();
        }
    }

    fn spill(&mut self) {
        if self.tokens >= self.limit {
            (self.tokens, self.part) = (self.limit, 0);
        }
    }
}

proptest! {
    #![proptest_config(agentkeys_fuzz::seeded(256))]

    #[test]
    fn the_bucket_matches_a_drip_fed_model(
        limit in prop_oneof![1u32..20, 1u32..=10_000],
        steps in vec((0u64..900, 0u32..40, proptest::option::weighted(0.1, 1u32..200)), 1..30),
    ) {
        let mut model = Drip { limit, tokens: limit, part: 0 };
        let mut rate = Rate::per_minute(limit);
        let (mut bucket, mut now) = (Bucket::full(rate, 0), 0);
        for (pause, reads, change) in steps {
            now += pause;
            model.pass(pause);
            if let Some(limit) = change {
                bucket.change_rate(rate, Rate::per_minute(limit), now);
                rate = Rate::per_minute(limit);
                model.limit = limit;
                model.spill();
            }
            for _ in 0..reads {
                prop_assert_eq!(bucket.take(rate, now).ok(), model.tokens.checked_sub(1));
                model.tokens = model.tokens.saturating_sub(1);
            }
        }
    }

    #[test]
    fn the_stated_wait_is_exact(limit in 1u32..2_000, pause in 0u64..700, back in 0u64..5_000) {
        let rate = Rate::per_minute(limit);
        let mut bucket = Bucket::full(rate, 10_000);
        while bucket.take(rate, 10_000).is_ok() {}
        while bucket.take(rate, 10_000 + pause).is_ok() {}
        let now = 10_000 + pause - back;
        let wait = bucket.take(rate, now).unwrap_err();
        prop_assert!(wait.secs() >= 1 && wait.secs() * 1000 >= wait.millis());
        prop_assert!(bucket.take(rate, now + wait.millis() - 1).is_err());
        prop_assert!(bucket.take(rate, now + wait.millis()).is_ok());
    }

    #[test]
    fn a_clock_that_jumps_about_earns_only_its_furthest_point(times in vec(0u64..30_000, 1..50)) {
        let rate = Rate::per_minute(100);
        let mut bucket = Bucket::full(rate, 0);
        let mut served = 0;
        for now in [0].iter().chain(&times) {
            while bucket.take(rate, *now).is_ok() {
                served += 1;
            }
        }
        prop_assert_eq!(served, 100 + times.iter().max().unwrap() / 600);
    }

    #[test]
    fn no_window_holds_more_than_the_limit(limit in 1u32..12, gaps in vec(0u64..9_000, 1..120)) {
        let quota = Quota { limit, window_secs: 60 };
        let (mut window, mut now, mut admitted) = (Window::default(), 0, Vec::new());
        for gap in gaps {
            now += gap;
            let within = |span| admitted.iter().filter(|&&at| at + span > now).count() as u32;
            match window.take(quota, 1, now) {
                Ok(_) => {
                    prop_assert!(within(60_000) < limit);
                    admitted.push(now);
                }
                Err(wait) => {
                    prop_assert!(within(60_100) >= limit);
                    prop_assert!(window.clone().take(quota, 1, now + wait.millis()).is_ok());
                }
            }
        }
    }
}

#[test]
fn the_extremes_do_not_overflow() {
    let rate = Rate::per_minute(u32::MAX);
    assert_eq!(Bucket::full(rate, 0).take(rate, u64::MAX), Ok(u32::MAX - 1));
    let quota = Quota { limit: 5, window_secs: 60 };
    assert_eq!(Window::default().take(quota, u32::MAX, 0).unwrap_err().secs(), 60);
}

#[test]
fn the_ladder_warns_times_out_thrice_and_then_reviews() {
    let (rules, mut ladder, mut now) = (Rules::default().ladder, Ladder::default(), 1_000);
    for timeout in [0, 60_000, 300_000, 3_600_000] {
        assert!(ladder.violate(&rules, Cause::Quota, now));
        let expected = (timeout > 0).then(|| Restriction::TimedOut(Wait::from_millis(timeout)));
        assert_eq!(ladder.restriction(now), expected);
        now += timeout.max(30_000);
        assert!(!ladder.violate(&rules, Cause::Quota, now - 1));
        assert_eq!(ladder.restriction(now), None);
    }
    assert!(ladder.violate(&rules, Cause::Quota, now));
    let later = now + 100 * DAY_MS;
    assert_eq!(ladder.current(&rules, later).restriction(later), Some(Restriction::UnderReview));
}

#[test]
fn violations_lapse_after_a_clean_day() {
    let (rules, mut ladder) = (Rules::default().ladder, Ladder::default());
    ladder.violate(&rules, Cause::Abuse, 5);
    assert!(ladder.current(&rules, DAY_MS + 4).suspicious);
    ladder.violate(&rules, Cause::Quota, DAY_MS + 5);
    assert_eq!((ladder.level, ladder.suspicious), (1, false));
}

#[test]
fn each_class_begins_exactly_at_its_boundary() {
    use Class::{Federated, Isolated, Known, Partner};
    let scores = [0, 99_999, 100_000, 399_999, 400_000, 699_999, 700_000, FULL_TRUST];
    let classes = [Isolated, Isolated, Known, Known, Partner, Partner, Federated, Federated];
    assert_eq!(scores.map(Class::of), classes);
}

#[test]
fn masters_that_came_today_count_from_midnight() {
    let times = [DAY_MS - 1, DAY_MS, 2 * DAY_MS - 1, 2 * DAY_MS];
    assert_eq!(times.map(|now| masters_at_dawn(7, 5, 1, now)), [5, 5, 5, 7]);
}

#[test]
fn a_session_may_use_half_the_allowance_and_then_what_is_prepaid() {
    let (mut budget, mut session) = (Budget { prepaid: 1, ..Default::default() }, Spend::default());
    let mut used = Vec::new();
    while let Some(funding) = budget.funding(4, Some(&session), 0) {
        budget.charge(funding, Some(&mut session), 0);
        used.push(funding);
    }
    assert_eq!(used, [Funding::Allowance, Funding::Allowance, Funding::Prepaid]);
    assert_eq!(budget.allowance_left(4, Some(&Spend::default()), 0), 2);
    assert_eq!(budget.allowance_left(4, Some(&session), DAY_MS - 1), 0);
    assert_eq!(budget.allowance_left(4, Some(&session), DAY_MS), 2);
}

#[test]
fn the_cap_and_the_isolated_slice_may_be_reached_but_not_passed() {
    assert!(is_under_cap(1_003, 25, 1_003, None) && !is_under_cap(1_003, 25, 1_004, None));
    assert!(is_under_cap(1_003, 25, 900, Some(250)) && !is_under_cap(1_003, 25, 900, Some(251)));
    assert!(!is_under_cap(1_003, 25, 1_004, Some(1)) && !is_under_cap(1_003, 0, 1, Some(1)));
    assert!(is_under_cap(u128::MAX, 1, 1 << 100, Some(1 << 100)));
}
