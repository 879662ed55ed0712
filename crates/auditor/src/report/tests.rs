use super::{Report, Subjects, Token, offenders};
use crate::fixtures::*;
use agentkeys_client::{Account, Event, Override};
use agentkeys_limits::{Action, DAY_MS, Flag, Meter, Reason};

fn report() -> Report {
    let (admin, reason) = (Account([5; 32]), "<img src=x onerror=alert(1)>\u{202e}".into());
    let shadowed =
        Action::Refused { meter: Meter::Message, reason: Reason::QuotaExceeded, shadow: true };
    let events = [
        record(1, READ, 10, 1),
        record(1, REFUSAL, 20, 5),
        record(2, REFUSAL, DAY_MS, 30),
        record(2, Action::Flagged { flag: Flag::Spam, refused: true }, 30, 2),
        record(3, shadowed, 40, 9),
        breach(1),
        fee(u64::MAX.into()),
        fee(5),
        Event::UserOverridden { admin, user: admin, change: Override::Ban, reason },
    ];
    let token = Token { symbol: "AKEY".into(), decimals: 12 };
    let (mut report, mut subjects) = (Report::empty(token, 0, 7 * DAY_MS), Subjects::new());
    block(1, 50, events).rows.into_iter().for_each(|row| report.add(row, &mut subjects));
    Report { offenders: offenders(subjects), ..report }
}

#[test]
fn a_report_counts_requests_and_leaves_out_shadow_refusals() {
    let report = report();
    assert_eq!((report.reads, report.refusals, report.breaches["over_limit"]), (1, 37, 1));
    assert_eq!(report.series.iter().map(|point| point.refusals).sum::<u64>(), 37);
    assert_eq!(
        report.offenders.iter().map(|offender| offender.refusals).collect::<Vec<_>>(),
        [32, 5]
    );
    assert_eq!(report.abuse["spam"].values().sum::<u64>(), 2);
    assert_eq!(report.token.show(report.cost.paymaster), "18446744.07370955162 AKEY");
    assert_eq!(
        [0, 2_000_000_000_000].map(|amount| report.token.show(amount)),
        ["0 AKEY", "2 AKEY"]
    );
}

#[test]
fn a_reason_stays_text_in_the_page() {
    let html = report().to_html();
    assert!(
        html.contains("&#60;img src=x") && !html.contains("<img") && !html.contains('\u{202e}')
    );
}
