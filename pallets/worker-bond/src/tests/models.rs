//! An honest worker is never slashed in either tier, and a liar cannot profit.

use super::mock::*;
use crate::{Call, Slashes};
use agentkeys_limits::{Action, Allowance, Bucket, DAY_MS, FIRST_LEAF, Override, Promise, Rate};
use agentkeys_limits::{Record, Rival, SessionId, Trail, Witness};
use codec::Encode;
use frame_support::assert_ok;
use pallet_checkpoints::Logs;
use pallet_session_policy::{Charges, SessionLogs, Standings, WorkerLogs};
use proptest::{collection::vec, prelude::*, sample::select};

const LIMIT: u32 = 3;

#[derive(Clone, Copy, Debug)]
enum Honest {
    Wait(u64),
    /// It serves so many in each tier, if it may. The calls' provider overshoots.
    Serve(u8),
    Relay,
    Bypass,
    LoseTheDisk,
}

/// A worker with one session in each tier, and all that it has ever signed or sent.
struct Worker {
    ids: [SessionId; 2],
    bucket: Option<Bucket>,
    outbox: Vec<Record<Account>>,
    trail: Trail,
    /// Each epoch, number and entry.
    receipts: Vec<((u32, u64), Vec<u8>)>,
    /// Each batch, after the epoch and the number of its first record.
    batches: Vec<((u32, u64), Rival<Account>)>,
}

impl Worker {
    fn serve(&mut self) {
        let (rate, log) = (Rate::per_minute(LIMIT), WorkerLogs::<Test>::get(worker(0)));
        let bypassed = now() < Standings::<Test>::get(MASTER).bypass_until;
        if bypassed
            || self.bucket.get_or_insert(Bucket::full(rate, now())).take(rate, now()).is_ok()
        {
            let begun = Action::UseBegun { reserved: 0, bypassed };
            for action in [begun, Action::Used { cost: 99, reserved: 0, estimated: false }] {
                let (record, seq) = (
                    Record { action, ..read(self.ids[0]) },
                    log.head.len + self.outbox.len() as u64,
                );
                self.receipts.push(((log.epoch, seq), record.encode()));
                self.outbox.push(record);
            }
        }
        let allowance =
            Allowance { limit: LIMIT, empty_at: Logs::<Test>::get(worker(0)).unwrap().empty_at(0) };
        if bypassed || self.trail.peek(allowance, 0, now()).is_ok() {
            let record = Record { action: Action::Read { bypassed }, ..read(self.ids[1]) };
            let place = self.trail.last().map_or(0, |last| last + 1);
            let entry = self.trail.append(place, record, allowance).entry();
            self.receipts.push(((log.epoch, FIRST_LEAF + place), entry));
        }
    }

    fn work(&mut self, step: Honest) {
        let log = WorkerLogs::<Test>::get(worker(0));
        match step {
            Honest::Wait(millis) => pass(millis),
            Honest::Serve(count) => (0..count).for_each(|_| self.serve()),
            Honest::Relay if self.outbox.is_empty() => {}
            Honest::Relay => {
                self.batches.push(((log.epoch, log.head.len), submit(self.outbox.split_off(0))))
            }
            Honest::Bypass => {
                Policies::override_user(by(ADMIN), MASTER, Override::Bypass { secs: 60 }, why())
                    .unwrap()
            }
            Honest::LoseTheDisk => {
                assert_ok!(Policies::open_epoch(by(worker(0)), log.epoch + 1));
                assert_ok!(Checkpoints::open_log(by(worker(0)), log.epoch + 1, [0; 32]));
                (self.outbox, self.trail) = Default::default();
                self.bucket = SessionLogs::<Test>::get(self.ids[0]).replay.bucket;
            }
        }
    }

    /// Tries every kind of proof with two of its receipts, and with one that a batch took.
    fn accuse(&self, picks: [usize; 2]) {
        let sign = |(id, entry): &(_, Vec<u8>)| promise(*id, entry.clone());
        let pick = |at: usize| Some(&self.receipts[at.checked_rem(self.receipts.len())?]);
        let [Some(one), Some(other)] = picks.map(pick) else { return };
        let before = self.receipts.iter().find(|it| it.0 == (one.0.0, one.0.1.wrapping_sub(1)));
        let (one, others): (Promise, _) = (sign(one), [sign(other), sign(before.unwrap_or(other))]);
        let _ = prove(AUDITOR, &one, &Rival::Closed);
        for other in others {
            let _ = prove(AUDITOR, &one, &Rival::Promised(other.clone()));
            let [accused, other] = [one.clone(), other].map(|it| Box::new(Witness::Promised(it)));
            let _ =
                Checkpoints::prove_fault(by(AUDITOR), worker(0), one.epoch, accused, Some(other));
        }
        if let Some((first, taken)) = self.batches.last() {
            let own = self.receipts.iter().find(|it| it.0 == *first).unwrap();
            [one, sign(own)].iter().for_each(|receipt| _ = prove(AUDITOR, receipt, taken));
        }
    }
}

fn honest() -> impl Strategy<Value = Honest> {
    prop_oneof![
        3 => prop_oneof![3 => 0u64..90_000, 1 => Just(KEEP + DAY_MS)].prop_map(Honest::Wait),
        4 => (1u8..5).prop_map(Honest::Serve),
        2 => Just(Honest::Relay),
        2 => select(vec![Honest::Bypass, Honest::LoseTheDisk]),
    ]
}

#[derive(Clone, Copy, Debug)]
enum Scheme {
    /// It breaches a limit, of a master of its own or of a stranger.
    Breach {
        own: bool,
    },
    /// It signs twice for a number, and reports itself.
    Reuse,
    Claim,
    Withdraw(u64),
    Release,
    Wait(u64),
}

fn scheme() -> impl Strategy<Value = Scheme> {
    prop_oneof![
        any::<bool>().prop_map(|own| Scheme::Breach { own }),
        select(vec![Scheme::Reuse, Scheme::Claim, Scheme::Claim, Scheme::Release]),
        (1..=BOND).prop_map(Scheme::Withdraw),
        select(vec![1, DAY_MS, WAIT]).prop_map(Scheme::Wait),
    ]
}

proptest! {
    #![proptest_config(agentkeys_fuzz::seeded(200))]

    #[test]
    fn an_honest_worker_is_never_slashed(steps in vec(honest(), 1..16), picks: [usize; 2]) {
        run(|| {
            assert_ok!(Policies::declare_broker(by(worker(0))));
            assert_ok!(Checkpoints::open_log(by(worker(0)), 0, [0; 32]));
            let (limit, year) = (Some(LIMIT), Some(365 * 86_400));
            assert_ok!(Policies::create_use_only_session(by(MASTER), AUDITOR, scope(), limit, year, Some(50)));
            let of_events = created();
            assert_ok!(Checkpoints::create_session(by(MASTER), AUDITOR, scope(), limit, year, None));
            let (bucket, outbox, trail, receipts, batches) = Default::default();
            let mut own = Worker { ids: [of_events, created()], bucket, outbox, trail, receipts, batches };
            steps.into_iter().chain([Honest::Relay]).for_each(|step| own.work(step));
            own.accuse(picks);
            assert_eq!(claim(AUDITOR), Err(E::NothingToClaim.into()));
        });
    }

    /// The liar is also the reporter, and one of the masters.
    #[test]
    fn a_liar_ends_with_less_than_it_had(schemes in vec(scheme(), 0..24), own: bool) {
        run(|| {
            let ours = || wealth(&worker(0)) + wealth(&AUDITOR);
            let (had, mut fees, mut seq) = (ours(), 0, 1_000);
            for scheme in [Scheme::Breach { own }].into_iter().chain(schemes) {
                let before = ours();
                match scheme {
                    Scheme::Breach { own } => {
                        lie(if own { AUDITOR } else { MASTER });
                        fees += before - ours();
                    }
                    Scheme::Reuse => {
                        seq += 1;
                        let [one, other] = [session(AUDITOR, 1), [0; 32]].map(|id| promise((0, seq), read(id).encode()));
                        assert_ok!(prove(AUDITOR, &one, &Rival::Promised(other)));
                    }
                    Scheme::Claim => _ = claim(AUDITOR),
                    Scheme::Withdraw(amount) => _ = dispatch(worker(0), Call::withdraw_bond { worker: worker(0), amount }),
                    Scheme::Release => _ = dispatch(worker(0), Call::release_bond { worker: worker(0) }),
                    Scheme::Wait(millis) => pass(millis),
                }
                assert!(ours() <= before, "{scheme:?}");
            }
            while !Charges::<Test>::get(worker(0)).is_empty() && claim(AUDITOR) != Err(E::NoBond.into()) {
                pass(DAY_MS);
            }
            pass(DELAY);
            pass(0);
            // The first lie cost a tenth of the whole bond, of which at most six tenths came back.
            assert_eq!(Slashes::<Test>::get(worker(0), 0).unwrap().amount, BOND / 10);
            assert!(ours() + fees + BOND / 10 * 4 / 10 <= had);
        });
    }
}
