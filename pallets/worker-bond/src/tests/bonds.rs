//! Adding and withdrawing, and the chain's minimum.

use super::mock::*;
use crate::{Call, ExpectedBonds};
use agentkeys_limits::Rival;
use frame_support::traits::{GetCallName, Hooks};
use frame_support::{assert_noop, assert_ok, pallet_prelude::DispatchError};
use pallet_session_policy::{
    self as policy, Charges, Masters, OpenWorkers, RequiredBond, WorkerBonds,
};
use sp_runtime::traits::Dispatchable;

fn add(who: Account, amount: u64) -> Result<(), DispatchError> {
    dispatch(who, Call::add_bond { worker: worker(0), amount }).map(drop)
}

fn release() -> Result<(), DispatchError> {
    dispatch(worker(0), Call::release_bond { worker: worker(0) }).map(drop)
}

#[test]
fn every_call_refuses_every_wrong_origin() {
    run(|| {
        let (worker, promise) = (|| worker(0), promise((0, 0), vec![]).into());
        let signed = [
            Call::add_bond { worker: worker(), amount: 1 },
            Call::withdraw_bond { worker: worker(), amount: 1 },
            Call::release_bond { worker: worker() },
            Call::claim_slash { worker: worker() },
            Call::prove_omission { worker: worker(), promise, rival: Rival::Closed.into() },
            Call::expect_bond { amount: 1 },
        ];
        let of_admins = [
            Call::cancel_slash { worker: worker(), id: 0, reason: why() },
            Call::set_terms { minimum: 1, slash_delay_secs: 1, reason: why() },
        ];
        let mut untried = Call::<Test>::get_call_names().to_vec();
        for (calls, strangers) in [(&signed[..], vec![]), (&of_admins, vec![MASTER, worker()])] {
            for call in calls {
                let unsigned = [RuntimeOrigin::none(), RuntimeOrigin::root()];
                for origin in unsigned.into_iter().chain(strangers.iter().cloned().map(by)) {
                    assert_noop!(
                        RuntimeCall::from(call.clone()).dispatch(origin),
                        DispatchError::BadOrigin
                    );
                }
                untried.retain(|name| *name != call.get_call_name());
            }
        }
        assert_eq!(untried, [""; 0]);
    });
}

#[test]
fn only_the_key_and_the_operator_bond_and_each_withdraws_its_own() {
    run(|| {
        assert_noop!(add(MASTER, 1), E::NotBacker);
        assert_noop!(add(ADMIN, 0), E::ZeroAmount);
        assert_noop!(add(ADMIN, FUNDS + 1), E::CannotAffordBond);
        assert_ok!(add(ADMIN, 7));
        assert_eq!(
            (Balances::reserved_balance(ADMIN), WorkerBonds::<Test>::get(worker(0))),
            (7, BOND + 7)
        );
        for (who, amount) in [(ADMIN, 8), (MASTER, 1)] {
            assert_noop!(Bonding::withdraw_bond(by(who), worker(0), amount), E::NotBonded);
        }
        for key in [MASTER, AUDITOR] {
            assert_ok!(Policies::rotate_worker_key(by(ADMIN), worker(0), key.clone()));
            assert_ok!(add(key, 1));
        }
        assert_ok!(Policies::register_worker(by(ADMIN), worker(0), worker(1), why(), true));
        assert_noop!(add(worker(1), 1), E::TooManyBackers);
    });
}

#[test]
fn a_withdrawal_stops_counting_at_once_and_is_free_after_the_wait() {
    run(|| {
        assert_noop!(release(), E::NotDue);
        assert_ok!(Bonding::withdraw_bond(by(worker(0)), worker(0), BOND));
        assert_eq!(
            (WorkerBonds::<Test>::get(worker(0)), Balances::reserved_balance(worker(0))),
            (0, BOND)
        );
        pass(WAIT - 1);
        assert_noop!(release(), E::NotDue);
        pass(1);
        assert_ok!(release());
        assert_eq!(
            (Balances::free_balance(worker(0)), crate::Bonds::<Test>::iter().count()),
            (FUNDS, 0)
        );
    });
}

#[test]
fn withdrawing_rotating_and_leaving_escape_nothing() {
    run(|| {
        let id = session(MASTER, 9);
        let (hidden, taken) =
            (promise((0, 0), codec::Encode::encode(&read(id))), submit(vec![read([0; 32])]));
        assert_ok!(Bonding::withdraw_bond(by(worker(0)), worker(0), BOND));
        assert_ok!(Policies::rotate_worker_key(by(ADMIN), worker(0), AUDITOR));
        assert_ok!(Policies::remove_worker(by(ADMIN), worker(0)));
        pass(KEEP);
        assert_ok!(prove(AUDITOR, &hidden, &taken));
        pass(WAIT);
        assert_noop!(release(), E::StillCharged);
        assert_ok!(claim(AUDITOR));
        assert_noop!(release(), E::StillCharged);
        let before = wealth(&worker(0));
        pass(DELAY);
        assert_ok!(release());
        assert_eq!(Balances::free_balance(worker(0)), before - BOND / 10);
    });
}

#[test]
fn a_worker_under_the_minimum_gets_no_new_masters_and_keeps_its_own() {
    run(|| {
        let choose = |owner| dispatch(owner, policy::Call::set_home_worker { worker: worker(0) });
        session(MASTER, 9);
        assert_ok!(Bonding::set_terms(by(ADMIN), BOND + 1, 1, why()));
        assert_ok!(Policies::register_worker(by(ADMIN), worker(1), ADMIN, why(), true));
        assert_noop!(choose(AUDITOR), PolicyError::WorkerUnderBonded);
        session(ADMIN, 9);
        assert_eq!(Masters::<Test>::get(ADMIN).unwrap().home, None);
        assert_ok!(choose(MASTER));

        assert_ok!(add(worker(0), 1));
        assert_eq!(OpenWorkers::<Test>::get()[..], [worker(0)]);
        assert_ok!(choose(AUDITOR));
        // A lost epoch asks the minimum once more.
        Policies::lose_epoch(&worker(0), 0);
        assert_ok!(add(worker(0), BOND));
        assert_noop!(choose(ADMIN), PolicyError::WorkerUnderBonded);
        assert_ok!(add(worker(0), 1));
        assert_ok!(choose(ADMIN));
    });
}

#[test]
fn a_master_says_what_it_expects() {
    run(|| {
        assert_noop!(Bonding::expect_bond(by(MASTER), 5), PolicyError::NotMaster);
        session(MASTER, 9);
        for (amount, kept) in [(5, Some(5)), (0, None)] {
            assert_ok!(Bonding::expect_bond(by(MASTER), amount));
            assert_eq!(ExpectedBonds::<Test>::get(MASTER), kept);
        }
    });
}

#[test]
fn the_session_pallet_keeps_evidence_only_from_the_upgrade_that_adds_bonds() {
    run(|| {
        let kept = || (Charges::<Test>::iter().count(), policy::BatchEnds::<Test>::iter().count());
        RequiredBond::<Test>::kill();
        lie(MASTER);
        assert_eq!(kept(), (0, 0));
        Bonding::on_runtime_upgrade();
        lie(MASTER);
        assert_eq!(kept(), (1, 1));
        assert_ok!(Bonding::set_terms(by(ADMIN), 7, 1, why()));
        Bonding::on_runtime_upgrade();
        assert_eq!(RequiredBond::<Test>::get(), Some(7));
    });
}
