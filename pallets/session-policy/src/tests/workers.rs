use super::mock::*;

#[test]
fn the_registry_refuses_bad_entries() {
    run(|| {
        let register = |worker, url, open| {
            Policies::register_worker(by(ADMIN), worker, ADMIN, text(url), open)
        };
        for url in ["", "ftp://a", "http://", "https://a b", "http://a\x1b"] {
            assert_noop!(register(10, url, false), E::InvalidUrl);
        }
        (10..13).for_each(|worker| register(worker, "https://a", true).unwrap());
        assert_noop!(register(13, "https://a", true), E::TooManyOpenWorkers);
        assert_ok!(register(12, "https://b", true));
        assert_noop!(Policies::remove_worker(by(ADMIN), 13), E::UnknownWorker);
        assert_noop!(Policies::set_home_worker(by(MASTER), 13), E::UnknownWorker);
    });
}

#[test]
fn masters_are_spread_over_the_open_workers_only() {
    run(|| {
        assert_ok!(Policies::register_worker(by(ADMIN), 6, ADMIN, text("http://three"), true));
        let home = |owner| {
            Policies::effective_policy(session_of(owner, None, None)).unwrap().worker.unwrap()
        };
        assert_eq!(
            Vec::from_iter((7..20).map(home).collect::<std::collections::BTreeSet<_>>()),
            [WORKER, 6]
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
        assert_ok!(Policies::rotate_worker_key(by(ADMIN), WORKER, 10));
        assert_noop!(
            Policies::register_worker(by(ADMIN), 10, ADMIN, text("http://a"), false),
            E::KeyInUse
        );
        assert_noop!(submit_at(WORKER, 1, vec![read(id)]), BadOrigin);
        let seen = submit_as(10, vec![read(id)]);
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
