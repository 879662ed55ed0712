//! Demands, their answers and their deadlines.

use super::mock::*;
use crate::{Call, Demands, Event};
use agentkeys_limits::{DAY_MS, Fault, MINUTE_MS, Witness, tree};
use frame_support::{assert_noop, assert_ok, pallet_prelude::*};
use pallet_session_policy::{self as policy, Charges, WorkerFaults};
use sp_io::hashing::sha2_256;
use sp_runtime::traits::Dispatchable;

fn free(call: Call<Test>) -> DispatchResult {
    let done = RuntimeCall::from(call).dispatch(by(MASTER)).map_err(|failure| failure.error)?;
    assert_eq!(done.pays_fee, Pays::No);
    Ok(())
}

fn demand(first: u64, count: u32) -> DispatchResult {
    Checkpoints::demand_leaves(by(AUDITOR), worker(0), 0, first, count)
}

fn answer(id: u64, (entries, proof): (Vec<Vec<u8>>, Vec<[u8; 32]>)) -> DispatchResult {
    free(Call::answer_demand { worker: worker(0), id, entries, proof })
}

fn expire(id: u64) -> DispatchResult {
    free(Call::expire_demand { worker: worker(0), id })
}

fn grow(book: &mut Book, leaves: u8) {
    (0..leaves).for_each(|byte| _ = book.push(vec![byte]));
    book.anchor();
}

#[test]
fn a_flood_of_demands_costs_its_maker_and_not_the_worker() {
    run(|mut book| {
        grow(&mut book, 100);
        let pot = Balances::free_balance(Policies::paymaster_account());
        (0..30).for_each(|first| demand(first, 64).unwrap());
        pass(ANSWER);
        for id in 0..30 {
            assert_noop!(expire(id), E::NotDue);
            grow(&mut book, 1);
            assert_ok!(answer(id, book.answer(id)));
            pass(MINUTE_MS);
        }
        let funds = [AUDITOR, worker(0), Policies::paymaster_account()].map(Balances::free_balance);
        assert_eq!(funds, [FUNDS - 30 * DEPOSIT, FUNDS, pot + 30 * DEPOSIT - 30 * PRICE]);
    });
}

#[test]
fn answering_ahead_of_the_worker_leaves_it_no_fee() {
    run(|mut book| {
        grow(&mut book, 9);
        (0..2).for_each(|first| demand(first, 3).unwrap());
        let answers = [0, 1].map(|id| book.answer(id));
        let own = |id: u64| {
            let (entries, proof) = answers[id as usize].clone();
            let done = Checkpoints::answer_demand(by(worker(0)), worker(0), id, entries, proof);
            done.map(|done| done.pays_fee).map_err(|failure| failure.error)
        };
        assert_ok!(answer(0, answers[0].clone()));
        assert_noop!(answer(0, answers[0].clone()), E::UnknownDemand);
        for id in [0, 1] {
            assert_eq!(own(id), Ok(Pays::No));
            assert_noop!(own(id), E::UnknownDemand);
        }
    });
}

#[test]
fn only_the_very_leaves_answer_a_demand() {
    run(|mut book| {
        grow(&mut book, 9);
        for (first, count) in [(0, 0), (0, 10), (9, 1), (u64::MAX, 2)] {
            assert_noop!(demand(first, count), E::InvalidRange);
        }
        assert_noop!(
            Checkpoints::demand_leaves(by(Account::new([9; 32])), worker(0), 0, 0, 1),
            E::CannotAffordDeposit
        );
        assert_ok!(demand(2, 3));
        let (entries, proof) = book.answer(0);
        for wrong in
            [entries[..2].to_vec(), book.entries[3..6].to_vec(), book.entries[2..6].to_vec()]
        {
            assert_noop!(answer(0, (wrong, proof.clone())), E::NotIncluded);
        }
        assert_ok!(answer(0, (entries.clone(), proof.clone())));
        assert_noop!(answer(0, (entries, proof)), E::UnknownDemand);
        grow(&mut book, 70);
        assert_noop!(demand(0, 65), E::InvalidRange);
    });
}

#[test]
fn an_outage_is_one_breach_and_no_lie_and_freezes_the_log_until_the_answer() {
    run(|mut book| {
        Policies::require_bond(0);
        grow(&mut book, 9);
        (0..3).for_each(|first| demand(first, 1).unwrap());
        pass(DAY_MS);
        events();
        [0, 1].into_iter().for_each(|id| expire(id).unwrap());
        assert!(matches!(
            events().0[..],
            [policy::Event::FaultProved { fault: Fault::Withheld, .. }]
        ));
        assert_noop!(expire(0), E::UnknownDemand);
        book.push(vec![]);
        assert_noop!(book.checkpoint(), E::LogFrozen);
        assert_noop!(demand(0, 1), E::LogFrozen);

        [2, 0].into_iter().for_each(|id| answer(id, book.answer(id)).unwrap());
        book.anchor();
        assert_eq!((Balances::free_balance(AUDITOR), Demands::<Test>::iter().count()), (FUNDS, 0));
        assert_eq!(
            (WorkerFaults::<Test>::get(worker(0)).others, Charges::<Test>::iter().count()),
            (1, 0)
        );
    });
}

#[test]
fn an_answer_alone_convicts_a_worker_that_serves_no_tiles() {
    run(|mut book| {
        let id = session(1, None);
        let places = [(); 2].map(|()| book.serve(read(id)));
        grow(&mut book, 5);
        assert_ok!(demand(0, 3));
        let unpinned = book.logged(1);
        (0..32).for_each(|_| grow(&mut book, 1));
        assert_eq!(prove(&book, unpinned, None), Err(E::UnknownCheckpoint.into()));
        assert_ok!(answer(0, book.answer(0)));
        let Some(Event::DemandAnswered { size, root, entries, proof, .. }) = events().1.pop()
        else {
            panic!()
        };
        let hashes = Vec::from_iter(entries.iter().map(|it| tree::leaf_hash(it, sha2_256)));
        let [other, accused] = places.map(|place| {
            let path =
                tree::path_within((size, &root), (0, &hashes), &proof, place, sha2_256).unwrap();
            Witness::Logged { place, entry: entries[place as usize].clone(), size, path }
        });
        assert_eq!(prove(&book, accused, Some(other)), Ok(Fault::OverLimit));
    });
}

#[test]
fn a_leaf_can_be_demanded_for_the_stated_time_and_never_again_once_it_is_free() {
    run(|mut book| {
        let (mut times, mut was_free) = (Vec::new(), 0);
        for step in 0..400u64 {
            grow(&mut book, 1);
            times.push(now());
            pass(if step % 150 == 149 { 5 * DAY_MS } else { step % 7 * 1_000_000 });
            let (free, old) = (book.log().kept_from(now(), KEEP), |age| {
                times.iter().filter(|at| **at + age <= now()).count() as u64
            });
            assert!(was_free <= free && free <= old(KEEP) && free >= old(2 * KEEP), "{step}");
            was_free = free;
        }
        assert_noop!(demand(was_free - 1, 1), E::InvalidRange);
        assert_ok!(demand(was_free, 1));
    });
}
