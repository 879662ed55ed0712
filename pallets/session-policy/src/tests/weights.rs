//! What batches of each shape weigh and cost.

use super::mock::{Account, BATCH_FEE, MASTER, MaxSessions, MaxSubjects, OTHER, Policies};
use super::mock::{RECORD_FEE, Test, WORKER, account, bill, by, events, now, pass, read, record};
use super::mock::{limit_proofs, run, session_of, submit, submit_at};
use crate::Sessions;
use crate::ledger::{Ledger, Tab};
use crate::work::Work;
use agentkeys_limits::{Action, AuditId, Record, Subject};
use frame_support::assert_ok;
use frame_support::dispatch::DispatchClass;

/// `records` records over `sessions` sessions of `masters` masters, the first `stale` taken before.
#[derive(Clone, Copy, Debug)]
struct Shape {
    records: usize,
    sessions: usize,
    masters: usize,
    stale: usize,
    closing: bool,
}

const FLEET: Shape = Shape { records: 64, sessions: 64, masters: 1, stale: 0, closing: false };

/// The time that a batch keeps after its refund, an extrinsic's own included, its price and its proof.
fn measure(shape: Shape) -> (u64, u64, u64) {
    MaxSubjects::set(64);
    MaxSessions::set(64);
    let mut measured = (0, 0, 0);
    run(|| {
        let session =
            |at: usize| session_of(account(10 + (at % shape.masters) as u8), Some(1_000), None);
        let ids: Vec<_> = (0..shape.sessions).map(session).collect();
        let mut records: Vec<_> =
            ids.iter().cycle().take(shape.records).map(|id| read(*id)).collect();
        if shape.closing {
            for (id, record) in ids.iter().zip(&mut records) {
                assert_ok!(Policies::revoke_session(
                    by(Sessions::<Test>::get(id).unwrap().owner),
                    *id
                ));
                record.action = Action::Closed;
            }
        }
        if shape.stale > 0 {
            submit(records[..shape.stale].to_vec());
        }
        pass(0);
        events();
        let kept = submit_at(WORKER, 0, records).unwrap().actual_weight.unwrap();
        let weights: frame_system::limits::BlockWeights =
            <Test as frame_system::Config>::BlockWeights::get();
        let (_, from_pot, from_worker) = bill(&events());
        measured = (
            (kept + weights.get(DispatchClass::Normal).base_extrinsic).ref_time(),
            from_pot + from_worker,
            kept.proof_size(),
        );
    });
    measured
}

#[test]
fn the_price_follows_the_weight_for_every_shape_of_batch() {
    let one = Shape { sessions: 1, ..FLEET };
    let shapes = [
        Shape { records: 1, ..one },
        Shape { records: 500, ..one },
        Shape { records: 500, stale: 499, ..one },
        FLEET,
        Shape { records: 500, ..FLEET },
        Shape { records: 500, stale: 499, ..FLEET },
        Shape { masters: 64, ..FLEET },
        Shape { closing: true, ..FLEET },
    ];
    let rates = shapes.map(measure).map(|(time, price, _)| price as f64 / time as f64);
    for (shape, rate) in shapes.iter().zip(rates) {
        assert!((0.99..1.01).contains(&(rate / rates[0])), "{shape:?}: {rates:?}");
    }
}

#[test]
fn on_a_parachain_the_price_follows_the_proof() {
    limit_proofs(5 << 20);
    let lone = Shape { records: 1, sessions: 1, ..FLEET };
    let shapes = [lone, FLEET, Shape { masters: 64, ..FLEET }, Shape { closing: true, ..FLEET }];
    let rates = shapes.map(measure).map(|(_, price, proof)| price as f64 / proof as f64);
    assert!(rates.iter().all(|rate| (0.99..1.1).contains(&(rate / rates[0]))), "{rates:?}");
}

#[test]
fn the_shares_that_a_relay_cuts_by_cover_what_a_batch_declares() {
    limit_proofs(5 << 20);
    MaxSubjects::set(64);
    for (records, subjects, closes) in
        [(1, 1, 0), (1, 1, 1), (500, 1, 0), (9, 9, 0), (90, 30, 7), (500, 64, 64)]
    {
        let declared =
            Work::worst::<Test>(records, subjects, closes, 0).in_block::<Test>().proof_size();
        let share = f64::from(Policies::batch_shares().of(records, subjects, closes)) / 1e9;
        let ratio = share * f64::from(5 << 20) * 0.75 / declared as f64;
        assert!((0.97..1.03).contains(&ratio), "{records}, {subjects}, {closes}: {ratio}");
    }
}

#[test]
fn on_a_parachain_any_number_of_batches_that_were_cut_to_fit_are_sponsored() {
    limit_proofs(5 << 20);
    MaxSubjects::set(64);
    run(|| {
        let reads: Vec<_> =
            (10..22).map(|owner| read(session_of(account(owner), None, None))).collect();
        for (first, records, sponsored) in [(0, 2, 2), (2, 12, 12), (14, 12, 12), (26, 2, 0)] {
            assert_ok!(submit_at(WORKER, first, reads[..records].to_vec()));
            assert_eq!(bill(&events()).0, sponsored);
        }
    });
}

#[test]
fn the_integrity_test_counts_a_batchs_length_and_extensions() {
    MaxSubjects::set(64);
    let bare = Work::worst::<Test>(500, 64, 64, 64).weight_with_proof::<Test>().proof_size();
    let fits = |extrinsic: u64| {
        limit_proofs(extrinsic * 100 / 65);
        std::panic::catch_unwind(Policies::check_config).is_ok()
    };
    assert_eq!([fits(bare + 1_000), fits(bare + 100_000)], [false, true]);
}

#[test]
fn a_record_that_has_a_session_to_itself_weighs_at_most_250_microseconds() {
    assert!(measure(FLEET).0 / 64 <= 250_000_000, "{:?}", measure(FLEET));
}

#[test]
fn a_master_weighs_as_a_subject_once_and_only_if_a_record_is_about_it() {
    run(|| {
        let id = session_of(MASTER, None, None);
        let subjects = |records: &[Record<Account>]| {
            let (mut ledger, mut tab) =
                (Ledger::<Test>::open(WORKER, now()), Tab::open(true, Default::default(), now()));
            let (audit_id, mut work) =
                (AuditId { worker: WORKER, epoch: 0, seq: 0 }, Work::default());
            for record in records {
                let _ = ledger.take(&audit_id, record, &mut tab, &mut work);
            }
            work.subjects
        };
        let about = |user| record(Subject::User(user), Action::Closed);
        assert_eq!(subjects(&[read(id), read(id)]), 1);
        assert_eq!(subjects(&[read(id), about(MASTER), about(MASTER)]), 2);
        assert_eq!(subjects(&[about(MASTER), read(id)]), 2);
        assert_eq!(subjects(&[about(OTHER), about(OTHER), read([0; 32]), read([0; 32])]), 2);
    });
}

#[test]
fn the_worker_pays_for_the_stale_records_that_it_sends() {
    run(|| {
        let id = session_of(MASTER, Some(1_000), None);
        submit(vec![read(id); 499]);
        pass(0);
        assert_ok!(submit_at(WORKER, 0, vec![read(id); 500]));
        let (_, from_pot, from_worker) = bill(&events());
        assert!(from_pot.abs_diff(BATCH_FEE + RECORD_FEE) <= 2 && from_worker > from_pot);
    });
}
