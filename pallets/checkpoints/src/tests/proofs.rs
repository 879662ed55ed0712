//! What a proof needs, and what it raises. `models` has every kind of lie.

use super::mock::*;
use agentkeys_limits::{Action, Allowance, AuditId, Breach, CallTerms, FIRST_LEAF, Fault, Money};
use agentkeys_limits::{Record, Witness};
use frame_support::{assert_ok, pallet_prelude::*};
use pallet_session_policy::{self as policy, Charges, WorkerBreaches};

#[test]
fn two_leaves_raise_the_replays_breach_once() {
    run(|mut book| {
        let session_id = session(2, None);
        (0..3).for_each(|_| _ = book.serve(read(session_id)));
        book.anchor();
        let pair = |accused, other| prove(&book, book.logged(accused), Some(book.logged(other)));
        for (accused, other) in [(1, 0), (2, 0), (1, 2), (2, 2)] {
            assert_eq!(pair(accused, other), Err(E::NoFault.into()));
        }
        assert_eq!(pair(2, 1), Ok(Fault::OverLimit));
        let audit_id = AuditId { worker: worker(0), epoch: 0, seq: FIRST_LEAF + 2 };
        let breach = policy::Event::LimitBreached {
            session_id,
            owner: MASTER,
            audit_id,
            breach: Breach::OverLimit,
        };
        assert_eq!((&events().0[0], WorkerBreaches::<Test>::get(worker(0))), (&breach, 1));
        assert_eq!(
            prove(&book, book.promised(2), Some(book.logged(1))),
            Err(PolicyError::AlreadyProved.into())
        );
    });
}

#[test]
fn nothing_counts_that_the_worker_does_not_stand_by() {
    run(|mut book| {
        let id = session(2, None);
        let mut forged = book.clone();
        book.serve(read(id));
        book.anchor();
        forged.serve(Record { service: Some(7), ..read(id) });
        assert_eq!(prove(&book, forged.logged(0), None), Err(E::NotIncluded.into()));
        let mut stranger = forged.clone();
        stranger.number = 1;
        assert_eq!(
            prove(&book, stranger.promised(0), None),
            Err(PolicyError::InvalidReceipt.into())
        );
        let Witness::Promised(sound) = book.promised(0) else { panic!() };
        let altered = agentkeys_limits::Promise { entry: forged.entries[0].clone(), ..sound };
        assert_eq!(
            prove(&book, Witness::Promised(altered), None),
            Err(PolicyError::InvalidReceipt.into())
        );
        forged.epoch = 1;
        assert_eq!(
            prove(&book, forged.promised(0), Some(book.logged(0))),
            Err(E::NotIncluded.into())
        );
        // Nobody can accuse itself without being a worker, and so make proofs for nothing.
        (forged.number, forged.worker) = (8, worker(8));
        assert_eq!(
            prove(&forged, forged.promised(0), None),
            Err(PolicyError::InvalidReceipt.into())
        );
    });
}

#[test]
fn two_receipts_convict_a_worker_that_never_checkpoints_though_its_key_is_gone() {
    run(|mut book| {
        let id = session(1, None);
        (0..3).for_each(|_| _ = book.serve(read(id)));
        assert_ok!(Policies::rotate_worker_key(by(ADMIN), worker(0), AUDITOR));
        assert_ok!(Policies::remove_worker(by(ADMIN), worker(0)));
        pass(KEEP);
        assert_eq!(prove(&book, book.promised(1), Some(book.promised(0))), Ok(Fault::OverLimit));
        pass(1);
        assert_eq!(
            prove(&book, book.promised(2), Some(book.promised(1))),
            Err(PolicyError::InvalidReceipt.into())
        );
    });
}

#[test]
fn reopening_the_log_earns_no_token() {
    run(|_| {
        let id = session(2, None);
        pass(1);
        let mut book = Book::open(0);
        let young = session(2, None);
        pass(29_999);
        let places =
            [young, id].map(|id| book.append(read(id), Allowance { limit: 2, empty_at: None }));
        book.anchor();
        let verdicts = places.map(|place| prove(&book, book.logged(place), None));
        assert_eq!(verdicts, [Err(E::NoFault.into()), Ok(Fault::OverLimit)]);
    });
}

#[test]
fn an_overshoot_is_a_breach_that_is_not_charged_and_hides_no_lie() {
    run(|mut book| {
        Policies::require_bond(0);
        let id = session(9, Some(CallTerms { daily_cost: Some(10), ..CallTerms::default() }));
        let begun =
            Record { action: Action::UseBegun { reserved: 1, bypassed: false }, ..read(id) };
        let used =
            Record { action: Action::Used { cost: 30, reserved: 1, estimated: false }, ..read(id) };
        [begun.clone(), begun, used.clone()].into_iter().for_each(|record| _ = book.serve(record));
        let mut hidden = book.clone();
        book.serve(used);
        book.anchor();
        assert_eq!(prove(&book, book.logged(3), Some(book.logged(2))), Ok(Fault::Overshoot));
        assert!(Charges::<Test>::get(worker(0)).is_empty());
        hidden.serve(read(id));
        assert_eq!(prove(&book, hidden.promised(3), Some(book.logged(3))), Ok(Fault::Omitted));
        assert_eq!(Charges::<Test>::get(worker(0))[0].owner, Some(MASTER));
    });
}

#[test]
fn a_worker_cannot_make_free_proofs_without_end() {
    run(|_| {
        let announce = || {
            System::reset_events();
            let audit_id = AuditId { worker: worker(0), epoch: 0, seq: 0 };
            Policies::announce(audit_id, None, Fault::Gap, AUDITOR)
        };
        assert_eq!((0..1_001).position(|_| announce() == Pays::Yes), Some(1_000));
        pass(agentkeys_limits::DAY_MS);
        assert_eq!(announce(), Pays::No);
    });
}

#[test]
fn the_longest_leaf_of_a_busy_session_has_under_200_bytes() {
    run(|mut book| {
        let id = session(10_000, Some(CallTerms::default()));
        let (held, rule, bypassed) = (Money(5_000_000_000), Some(3), false);
        let begun = Action::CallBegun { reserved: 200_000, bypassed, rule, held };
        let (cost, spend, digest) = (900_000_000, Money(900_000_000_000), [0; 32]);
        let ended = Action::CallEnded {
            cost,
            reserved: 200_000,
            estimated: false,
            rule,
            held,
            spend,
            digest,
        };
        [begun.clone(), begun]
            .into_iter()
            .for_each(|action| _ = book.serve(Record { action, ..read(id) }));
        let allowance = Allowance { limit: 10_000, empty_at: None };
        let trail = book.trails.get_mut(&id).unwrap();
        let mut leaf = trail.append(0, Record { action: ended, ..read(id) }, allowance);
        (leaf.counter, leaf.previous) = (1 << 29, 1 << 39);
        assert!(leaf.entry().len() < 200, "{}", leaf.entry().len());
    });
}
