//! Money, the calendar, the replay of a budget, and the text of a rule.

use agentkeys_limits::{Breach, CallRule, DAY_MS, Money, MoneyBudget, Period, Purse, Spent};
use proptest::prelude::*;

const HOUR: u64 = 3_600_000;
/// Monday, 1 January 2024.
const MONDAY: u64 = 19_723 * DAY_MS;
const GRACE: u64 = 120_000;
const STAY: [u8; 8] = [1; 8];

fn budget(amount: u64, period: Period) -> Option<MoneyBudget> {
    Some(MoneyBudget { amount: Money(amount), period })
}

/// Makes a call that costs what it holds.
fn pay(purse: &mut Purse, amount: u64, now: u64) -> Result<Vec<u8>, Breach> {
    let begun = purse.begin(Money(amount), STAY, now, GRACE);
    begun.and(purse.end(Money(amount), Money(amount), now, GRACE))?;
    Ok(purse.news(None).collect())
}

#[test]
fn a_budget_is_read_as_people_write_it() {
    for text in ["5/day", "$5/day", " $ 5.00 / Day ", "5$/DAY", "05.0000000000/day"] {
        assert_eq!(text.parse().ok(), budget(5_000_000_000, Period::Day), "{text}");
    }
    assert_eq!(".5/total".parse::<MoneyBudget>().unwrap().to_string(), "0.50/total");
    for (text, cause) in [
        ("5", "/hour, /day"),
        ("5/year", "/hour, /day"),
        ("/day", "single quotes"),
        ("1,000/day", "no commas"),
        ("-5/day", "such as 5"),
        ("1e3/day", "such as 5"),
        ("./day", "such as 5"),
        ("0/day", "above zero"),
        ("0.0000000001/day", "9 decimals"),
        ("19000000000/day", "at most 18"),
    ] {
        assert!(text.parse::<MoneyBudget>().unwrap_err().contains(cause), "{text}");
    }
}

#[test]
fn months_end_as_in_the_calendar_for_five_centuries() {
    let mut first = 0;
    for (year, month) in (1970..2470).flat_map(|year| (0..12).map(move |month| (year, month))) {
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let days = [31, 28 + u64::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month];
        let next = first + days * DAY_MS;
        for now in [first, first + 27 * DAY_MS, next - 1] {
            assert_eq!(Period::Month.end(now), Some(next), "{year}-{month}");
        }
        first = next;
    }
}

#[test]
fn each_period_resets_at_its_own_end() {
    let mut spent = Spent::default();
    spent.add(Money(7), MONDAY + 5);
    let hours = [(Period::Hour, 1), (Period::Day, 24), (Period::Week, 168), (Period::Month, 744)];
    for (period, hours) in hours {
        let end = MONDAY + hours * HOUR;
        assert_eq!(period.end(MONDAY), Some(end));
        assert_eq!([end - 1, end].map(|now| spent.during(period, now).0), [7, 0]);
    }
    assert_eq!(spent.during(Period::Total, u64::MAX), Money(7));
}

#[test]
fn no_change_of_budget_refills_it_and_a_lower_one_binds_after_the_grace() {
    let mut purse = Purse::new(budget(100, Period::Day));
    pay(&mut purse, 60, MONDAY).unwrap();
    purse.set(budget(10, Period::Hour), MONDAY + HOUR);
    assert!(pay(&mut { purse }, 40, MONDAY + HOUR + GRACE).is_ok());
    assert!(pay(&mut { purse }, 41, MONDAY + HOUR + GRACE).is_err());
    assert!(pay(&mut { purse }, 11, MONDAY + HOUR + GRACE + 1).is_err());
    purse.set(budget(100, Period::Month), MONDAY + 2 * HOUR);
    assert!(pay(&mut { purse }, 41, MONDAY + 2 * DAY_MS).is_err());
    assert!(pay(&mut purse, 40, MONDAY + 2 * DAY_MS).is_ok());
}

#[test]
fn open_calls_count_until_they_end_or_their_stay_does() {
    let mut purse = Purse::new(budget(100, Period::Total));
    purse.begin(Money(70), STAY, MONDAY, GRACE).unwrap();
    let begins = |stay, now| { purse }.begin(Money(31), stay, now, GRACE).is_ok();
    let tries = [begins(STAY, MONDAY), begins([2; 8], MONDAY), begins(STAY, MONDAY + DAY_MS + 1)];
    assert_eq!(tries, [false, true, true]);
    assert!({ purse }.end(Money(1), Money(0), MONDAY, GRACE).is_err());
    assert!(purse.end(Money(201), Money(1), MONDAY, GRACE).is_ok());
    assert!(purse.end(Money(2), Money(1), MONDAY, GRACE).is_err());
}

#[test]
fn each_mark_is_announced_once_in_a_period() {
    let mut purse = Purse::new(budget(100, Period::Day));
    let refuse =
        |purse: &mut Purse, amount, at| Vec::from_iter(purse.news(Some((Money(amount), at))));
    assert_eq!(refuse(&mut purse, 100, MONDAY), [100]);
    assert_eq!(refuse(&mut purse, 100, MONDAY), []);
    let told = [79, 1, 1].map(|amount| pay(&mut purse, amount, MONDAY).unwrap());
    assert_eq!(told, [vec![], vec![80], vec![]]);
    assert_eq!(refuse(&mut purse, 50, MONDAY), []);
    assert_eq!(refuse(&mut purse, 100, MONDAY - 1), []);
    assert_eq!(refuse(&mut purse, 100, MONDAY), [100]);
    assert_eq!(pay(&mut purse, 19, MONDAY), Ok(vec![]));
    assert_eq!(pay(&mut purse, 100, MONDAY + DAY_MS), Ok(vec![80, 100]));
}

#[test]
fn a_rule_is_read_from_the_right_and_a_bad_one_says_why() {
    let route = CallRule::Route { allows: false, service: "my mail", method: "*", path: "/a/*/**" };
    assert_eq!(CallRule::parse("deny my mail * /a/*/**"), Ok(route));
    let model = CallRule::Model { allows: true, pattern: "gpt-*" };
    assert_eq!(CallRule::parse("allow model gpt-*"), Ok(model));
    assert_eq!(CallRule::parse("allow model GET /").unwrap().service(), Some("model"));
    for (text, cause) in [
        ("log a GET /", "allow or deny"),
        ("allow a /b", "SERVICE METHOD"),
        ("allow a get /b", "SERVICE METHOD"),
        ("allow a  GET /b", "SERVICE METHOD"),
        ("allow a GET b", "slash"),
        ("allow a GET /b?c=d", "path alone"),
        ("allow a GET /b//c", "empty segment"),
        ("allow a GET /b/../c", "empty segment"),
        ("allow a GET /b**", "whole segment"),
        ("allow a GET /é", "ASCII"),
        (&format!("allow a GET {}", "/b".repeat(33)), "32 segments"),
        (&format!("allow model {}", "b".repeat(245)), "256 bytes"),
    ] {
        assert!(CallRule::parse(text).unwrap_err().contains(cause), "{text}");
    }
}

proptest! {
    #![proptest_config(agentkeys_fuzz::seeded(256))]

    #[test]
    fn money_is_written_without_loss(amount: u64, zeros in 0u32..12) {
        let amount = Money(amount - amount % 10u64.pow(zeros));
        prop_assert_eq!(amount.to_string().parse(), Ok(amount));
    }
}
