use super::mock::text;
use super::mock::{ADMIN, Account, Balances, E, FUNDS, GRACE, MASTER, OTHER, Policies};
use super::mock::{SECOND_WORKER, START, Test, WORKER, account, bill, breaches, by, now, pass};
use super::mock::{read, record, run, session, session_of, skipped, submit, submit_as, submit_at};
use crate::{Event, SessionLogs, Standings};
use agentkeys_limits::Subject;
use agentkeys_limits::{Action, AuditId, Breach, Cause, DAY_MS, Ladder, Record, SkipReason};
use frame_support::{assert_noop, assert_ok};
use sp_runtime::DispatchError::BadOrigin;

#[test]
fn the_registry_refuses_bad_entries() {
    run(|| {
        let register = |worker, url, open| {
            Policies::register_worker(by(ADMIN), account(worker), ADMIN, text(url), open)
        };
        for url in ["", "ftp://a", "http://", "https://a b", "http://a\x1b"] {
            assert_noop!(register(10, url, false), E::InvalidUrl);
        }
        (10..13).for_each(|worker| register(worker, "https://a", true).unwrap());
        assert_noop!(register(13, "https://a", true), E::TooManyOpenWorkers);
        assert_ok!(register(12, "https://b", true));
        assert_noop!(Policies::remove_worker(by(ADMIN), account(13)), E::UnknownWorker);
        assert_noop!(Policies::set_home_worker(by(MASTER), account(13)), E::UnknownWorker);
    });
}

#[test]
fn masters_are_spread_over_the_open_workers_only() {
    run(|| {
        assert_ok!(Policies::register_worker(
            by(ADMIN),
            account(6),
            ADMIN,
            text("http://three"),
            true
        ));
        let home = |owner| {
            Policies::effective_policy(session_of(owner, None, None)).unwrap().worker.unwrap()
        };
        assert_eq!(
            Vec::from_iter(
                (7..20).map(account).map(home).collect::<std::collections::BTreeSet<_>>()
            ),
            [WORKER, account(6)]
        );
    });
}

#[test]
fn without_any_worker_a_revoked_session_goes_at_once() {
    run(|| {
        assert_ok!(Policies::remove_worker(by(ADMIN), WORKER));
        assert_ok!(Policies::revoke_session(by(MASTER), session()));
        assert_eq!(Balances::free_balance(MASTER), FUNDS);
    });
}

#[test]
fn a_rotated_key_continues_the_same_log_and_the_old_one_is_out() {
    run(|| {
        let id = session();
        submit(vec![read(id)]);
        assert_noop!(Policies::rotate_worker_key(by(ADMIN), WORKER, SECOND_WORKER), E::KeyInUse);
        assert_ok!(Policies::rotate_worker_key(by(ADMIN), WORKER, account(10)));
        assert_noop!(
            Policies::register_worker(by(ADMIN), account(10), ADMIN, text("http://a"), false),
            E::KeyInUse
        );
        assert_noop!(submit_at(WORKER, 1, vec![read(id)]), BadOrigin);
        let seen = submit_as(account(10), vec![read(id)]);
        assert!(matches!(
            seen[0],
            Event::CredentialRead { audit_id: AuditId { worker: WORKER, seq: 1, .. }, .. }
        ));
    });
}

#[test]
fn a_new_home_serves_only_once_the_old_one_has_closed_its_records() {
    run(|| {
        let (id, refused) = (session(), [SkipReason::NotHomeWorker]);
        let before = read(id);
        assert_ok!(Policies::set_home_worker(by(MASTER), SECOND_WORKER));
        assert_noop!(Policies::set_home_worker(by(MASTER), WORKER), E::HandoverInProgress);
        assert_eq!(skipped(&submit_as(SECOND_WORKER, vec![read(id)])), refused);
        pass(GRACE + 1);
        let release = record(Subject::User(MASTER), Action::Released { used: [1, 2, 3, 4] });
        assert_eq!(skipped(&submit(vec![before, read(id), release])), refused);
        assert_eq!(skipped(&submit(vec![before])), refused);
        assert_eq!(breaches(&submit_as(SECOND_WORKER, vec![read(id); 101])), [Breach::OverLimit]);
        assert_eq!(SessionLogs::<Test>::get(id).head.len, 102);
    });
}

#[test]
fn a_silent_old_home_is_waited_for_until_the_timeout_and_its_reads_still_land() {
    run(|| {
        let id = session();
        let before = read(id);
        assert_ok!(Policies::set_home_worker(by(MASTER), SECOND_WORKER));
        pass(599_999);
        assert_eq!(Policies::effective_policy(id).unwrap().worker, None);
        pass(1);
        submit_as(SECOND_WORKER, vec![read(id); 100]);
        let seen = submit(vec![before]);
        assert_eq!(
            (skipped(&seen), breaches(&seen), SessionLogs::<Test>::get(id).head.len),
            (vec![], vec![], 101)
        );
    });
}

/// A master's session, read once by the worker that it then leaves.
fn moved() -> Record<Account> {
    let before = read(session_of(MASTER, Some(3), None));
    assert_ok!(Policies::set_home_worker(by(MASTER), SECOND_WORKER));
    before
}

#[test]
fn a_worker_that_was_left_cannot_escalate_the_master_after_the_grace() {
    run(|| {
        moved();
        let ladder = Ladder { level: 5, violated_at: START, until: START, suspicious: false };
        let action = Action::Escalated { ladder, cause: Cause::Quota, pardons: 0 };
        let step = record(Subject::User(MASTER), action);
        for wait in [GRACE + 1, 600_000] {
            pass(wait);
            assert!(matches!(submit(vec![step])[..], [Event::ActionAudited { .. }, _]));
            assert_eq!(Standings::<Test>::get(MASTER).ladder, Ladder::default());
        }
    });
}

#[test]
fn a_worker_that_was_left_pays_for_its_late_records_and_is_held_to_the_limit() {
    run(|| {
        let before = moved();
        assert_ok!(Policies::prepay_records(by(MASTER), 10));
        pass(600_000);
        let budget = Policies::budget_left(MASTER, None);
        let seen = submit(vec![before; 10]);
        assert_eq!((bill(&seen).0, bill(&seen).1), (0, 0));
        assert_eq!(Policies::budget_left(MASTER, None), budget);
        assert_eq!(breaches(&seen), [Breach::OverLimit; 7]);
        assert_eq!(breaches(&submit(vec![before])), [Breach::OverLimit]);
        pass(7 * DAY_MS);
        assert_eq!(skipped(&submit(vec![before])), [SkipReason::NotHomeWorker]);
    });
}

#[test]
fn a_worker_whose_log_has_moved_on_can_date_no_read_before_the_move() {
    run(|| {
        let (before, other) = (moved(), session_of(OTHER, None, None));
        pass(2 * GRACE + 1);
        assert_eq!(skipped(&submit(vec![read(other), before])), [SkipReason::NotHomeWorker]);
    });
}

#[test]
fn a_read_from_a_workers_earlier_stay_is_not_held_against_later_ones() {
    run(|| {
        let before = moved();
        pass(600_000);
        submit_as(SECOND_WORKER, vec![Record { timestamp: now(), ..before }; 3]);
        assert_ok!(Policies::set_home_worker(by(MASTER), WORKER));
        pass(600_000);
        assert_ok!(Policies::set_home_worker(by(MASTER), SECOND_WORKER));
        assert!(matches!(submit(vec![before])[..], [Event::CredentialRead { .. }, _]));
    });
}
