use super::mock::*;
use proptest::{collection::vec, prelude::*};

#[test]
fn a_worker_that_serves_too_much_is_named_for_each_extra_read() {
    run(|| {
        let id = session();
        assert_eq!(breaches(&submit(vec![read(id); 102])), [Breach::OverLimit; 2]);
        pass(6_000);
        assert_eq!(breaches(&submit(vec![read(id); 11])), [Breach::OverLimit]);
    });
}

#[test]
fn every_other_way_to_cheat_has_its_breach() {
    run(|| {
        let id = session_of(MASTER, None, Some(3_600));
        let cheat = |record| breaches(&submit(vec![record]));
        let under =
            |session, resets| Record { policy: PolicyVersion { session, resets }, ..read(id) };
        assert_eq!(cheat(Record { service: None, ..read(id) }), [Breach::OutOfScope]);
        assert_eq!(
            cheat(Record { timestamp: now() + GRACE + 1, ..read(id) }),
            [Breach::FutureTimestamp]
        );
        assert_eq!(
            cheat(Record { timestamp: now() - GRACE - 1, ..read(id) }),
            [Breach::OutsideLifetime]
        );
        assert_eq!(
            cheat(Record { action: Action::Read { bypassed: true }, ..read(id) }),
            [Breach::NoBypass]
        );
        assert_eq!(cheat(under(1, 0)), [Breach::WrongPolicy]);
        assert_eq!(cheat(under(0, 1)), [Breach::WrongPolicy]);

        assert_ok!(Policies::set_read_rate_limit(by(MASTER), id, Some(2)));
        pass(GRACE);
        assert_eq!(cheat(under(0, 0)), []);
        pass(1);
        assert_eq!(cheat(under(0, 0)), [Breach::WrongPolicy]);
        assert_eq!(breaches(&submit(vec![under(1, 0); 3])), [Breach::OverLimit]);

        assert_ok!(Policies::revoke_session(by(MASTER), id));
        pass(GRACE);
        assert_eq!(cheat(under(1, 0)), []);
        pass(1);
        assert_eq!(cheat(under(1, 0)), [Breach::OutsideLifetime]);
    });
}

#[derive(Clone, Debug)]
enum Step {
    Read(u8),
    Wait(u64),
    SetLimit(u32),
    Admin(Override),
    /// The worker catches up with the chain.
    Sync,
    /// The outbox reaches the chain.
    Relay,
    /// The worker's records jump ahead in time, which earns its meter nothing.
    ClockJump(u64),
    /// The worker loses its memory, and goes on from the chain's bucket.
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => (1u8..25).prop_map(Step::Read),
        4 => prop_oneof![0u64..3_000, 0u64..70_000].prop_map(Step::Wait),
        2 => (1u32..20).prop_map(Step::SetLimit),
        1 => prop_oneof![Just(Override::Reset), (1u64..90).prop_map(|secs| Override::Bypass { secs })].prop_map(Step::Admin),
        3 => Just(Step::Sync),
        2 => Just(Step::Relay),
        1 => (0u64..200_000).prop_map(Step::ClockJump),
        1 => Just(Step::Restart),
    ]
}

/// A worker that serves all that its own view allows, and nothing on a view over a minute old.
struct Honest {
    id: SessionId,
    bucket: Bucket,
    skew: u64,
    seen: (Policy<u64>, Standing, u64),
    outbox: Vec<Record<u64>>,
}

impl Honest {
    fn look(id: SessionId) -> (Policy<u64>, Standing, u64) {
        (Policies::effective_policy(id).unwrap(), Standings::<Test>::get(MASTER), now())
    }

    fn rate(&self) -> Rate {
        Rate::per_minute(self.seen.0.read_rate_limit)
    }

    fn sync(&mut self) {
        let (old, resets, meter) = (self.rate(), self.seen.1.resets, now() - self.skew);
        self.seen = Self::look(self.id);
        self.bucket.change_rate(old, self.rate(), meter);
        if self.seen.1.resets > resets {
            self.bucket = Bucket::full(self.rate(), meter);
        }
    }

    fn read(&mut self) {
        let bypassed = now() < self.seen.1.bypass_until;
        if now() <= self.seen.2 + MINUTE_MS
            && (bypassed || self.bucket.take(self.rate(), now() - self.skew).is_ok())
        {
            self.outbox.push(Record {
                policy: self.seen.0.version,
                action: Action::Read { bypassed },
                ..read(self.id)
            });
        }
    }

    fn relay(&mut self) {
        for batch in std::mem::take(&mut self.outbox).chunks(500) {
            assert_eq!(breaches(&submit(batch.to_vec())), []);
        }
    }
}

proptest! {
    #![proptest_config(agentkeys_fuzz::seeded(200))]

    #[test]
    fn an_honest_worker_is_never_accused(limit in 1u32..20, steps in vec(step(), 1..40)) {
        run(|| {
            let id = session_of(MASTER, Some(limit), None);
            let bucket = Bucket::full(Rate::per_minute(limit), now());
            let mut worker = Honest { id, bucket, skew: 0, seen: Honest::look(id), outbox: vec![] };
            for step in steps {
                match step {
                    Step::Read(count) => (0..count).for_each(|_| worker.read()),
                    Step::Wait(millis) => pass(millis),
                    Step::SetLimit(limit) => Policies::set_read_rate_limit(by(MASTER), id, Some(limit)).unwrap(),
                    Step::Admin(change) => overrule(MASTER, change).unwrap(),
                    Step::Sync => worker.sync(),
                    Step::Relay => worker.relay(),
                    Step::ClockJump(millis) => {
                        pass(millis);
                        worker.skew += millis;
                    }
                    Step::Restart => {
                        worker.relay();
                        worker.seen = Honest::look(id);
                        let replay = SessionLogs::<Test>::get(id).replay;
                        let kept = replay.bucket.filter(|_| replay.resets == worker.seen.1.resets);
                        let full = Bucket::full(worker.rate(), now());
                        worker.bucket = kept.unwrap_or(full).on_earlier_clock(worker.skew);
                    }
                }
            }
            worker.relay();
        });
    }
}
