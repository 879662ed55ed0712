use super::mock::*;
use frame_support::dispatch::Pays;

/// What a batch of reads costs the pot and the worker, by its event and by their balances alike.
fn cost(id: SessionId, reads: usize) -> (u64, u64) {
    let before =
        (Balances::free_balance(pot()), Balances::free_balance(WORKER), Balances::total_issuance());
    let paid = submit(vec![read(id); reads]).into_iter().find_map(|event| match event {
        Event::AuditBatchPaid { paymaster_fee, worker_fee, .. } => {
            Some((paymaster_fee, worker_fee))
        }
        _ => None,
    });
    let (from_pot, from_worker) =
        (before.0 - Balances::free_balance(pot()), before.1 - Balances::free_balance(WORKER));
    assert_eq!(paid, Some((from_pot, from_worker)));
    assert_eq!(before.2 - Balances::total_issuance(), from_pot + from_worker);
    (from_pot, from_worker)
}

fn sponsor(change: impl FnOnce(&mut Sponsorship<u64>)) {
    let mut terms = ActiveSponsorship::<Test>::get();
    change(&mut terms);
    assert_ok!(Policies::set_sponsorship(by(ADMIN), terms, text("test")));
}

fn price(records: u64) -> u64 {
    BATCH_FEE + records * RECORD_FEE
}

#[test]
fn the_pot_pays_and_the_transaction_fee_is_waived_only_on_success() {
    run(|| {
        let id = session();
        assert_eq!(submit_at(WORKER, 0, vec![read(id)]).unwrap().pays_fee, Pays::No);
        assert_eq!(submit_at(WORKER, 0, vec![read(id)]).unwrap_err().post_info.pays_fee, Pays::Yes);
        assert_eq!(cost(id, 10), (price(10), 0));
        assert_eq!(Policies::paymaster_state().today.spent, price(1) + price(10));
    });
}

#[test]
fn one_part_filled_batch_a_block_is_sponsored_and_every_full_one() {
    run(|| {
        let id = session_of(MASTER, Some(10_000), None);
        for (first, reads) in [(0, 1), (1, 500), (501, 2)] {
            assert_ok!(submit_at(WORKER, first, vec![read(id); reads]));
        }
        assert_eq!(FUNDS - Balances::free_balance(pot()), price(1) + price(500));
        assert_eq!(FUNDS - Balances::free_balance(WORKER), price(2));
    });
}

#[test]
fn a_session_gets_half_the_budget_then_what_is_prepaid_and_then_the_worker_pays() {
    run(|| {
        sponsor(|terms| terms.allowances.known = 10);
        let (first, second, third) = (session(), session(), session());
        assert_eq!(cost(first, 7), (price(5), 2 * RECORD_FEE));
        assert_eq!(Policies::budget_left(MASTER, Some(first)).left_today, 0);
        assert_eq!(Policies::budget_left(MASTER, None).left_today, 5);
        assert_eq!(cost(second, 5), (price(5), 0));
        assert_eq!(cost(third, 1), (0, price(1)));

        assert_ok!(Policies::prepay_records(by(MASTER), 2));
        assert_eq!(Balances::free_balance(MASTER), FUNDS - 3 * DEPOSIT - 2 * RECORD_FEE);
        assert_eq!(cost(first, 3), (price(2), RECORD_FEE));
        pass(DAY_MS);
        assert_eq!(cost(first, 5), (price(5), 0));
    });
}

#[test]
fn the_default_allowance_lets_a_default_session_read_at_full_rate_all_day() {
    let (reads, refusals) = (100 + 100 * 1_440, 20 * 1_440);
    assert!(config_preludes::Allowances::get().isolated / 2 >= reads + refusals);
}

#[test]
fn the_daily_cap_holds_and_isolated_masters_share_one_slice_of_it() {
    run(|| {
        sponsor(|terms| terms.daily_cap = 400);
        Isolated::set(vec![10, 11]);
        assert_eq!(cost(session_of(10, None, None), 10), (price(10), 0));
        assert_eq!(cost(session_of(11, None, None), 12), (10 * RECORD_FEE, price(2)));
        let id = session_of(MASTER, Some(1_000), None);
        assert_eq!(cost(id, 110), (300, price(10)));
        assert_eq!(cost(id, 1), (0, price(1)));
    });
}

#[test]
fn a_reported_change_of_class_applies_at_once_and_any_other_within_the_hour() {
    run(|| {
        let (id, class) = (session(), || Masters::<Test>::get(MASTER).unwrap().class.unwrap().0);
        cost(id, 1);
        Isolated::set(vec![MASTER]);
        cost(id, 1);
        assert_eq!(class(), Class::Known);
        submit(vec![record(
            Subject::User(MASTER),
            Action::ClassChanged { account: MASTER, from: Class::Known, to: Class::Isolated },
        )]);
        assert_eq!(class(), Class::Isolated);
        Isolated::set(vec![]);
        pass(3_600_000);
        cost(id, 1);
        assert_eq!(class(), Class::Known);
    });
}

#[test]
fn a_low_pot_says_so_once_and_an_empty_one_leaves_the_bill_to_the_worker() {
    run(|| {
        let (id, is_low) = (session(), |event: &_| matches!(event, Event::PaymasterLow { .. }));
        assert_ok!(Policies::withdraw_from_paymaster(by(ADMIN), OTHER, FUNDS - 1_010));
        assert!(submit(vec![read(id)]).iter().any(is_low));
        assert!(!submit(vec![read(id)]).iter().any(is_low));
        assert_noop!(Policies::fund_paymaster(by(OTHER), 0), E::ZeroAmount);
        assert_ok!(Policies::fund_paymaster(by(OTHER), 1_000));
        assert_ok!(Policies::withdraw_from_paymaster(
            by(ADMIN),
            OTHER,
            Balances::free_balance(pot()) - 1
        ));
        assert!(events().iter().any(is_low));
        assert_eq!(cost(id, 2), (0, price(2)));

        assert_ok!(Balances::transfer_keep_alive(
            by(WORKER),
            OTHER,
            Balances::free_balance(WORKER) - 1
        ));
        let refused = submit_at(WORKER, 4, vec![read(id)]).unwrap_err().error;
        assert_eq!(
            (refused, WorkerLogs::<Test>::get(WORKER).head.len),
            (E::WorkerCannotPay.into(), 4)
        );
    });
}
