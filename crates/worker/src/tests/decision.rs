//! Decisions by themselves, with no runtime, disk or clock.

use super::{OPERATOR, START, WORKER, chain};
use crate::Settings;
use crate::decision::call::{self, Call, Outcome, Price};
use crate::decision::errand::Errand;
use crate::decision::state::{Live, Master, Terms};
use crate::decision::{Books, Now};
use agentkeys_client::Session;
use agentkeys_fuzz::seeded;
use agentkeys_limits::{Action, Uses};
use proptest::{collection::vec, prelude::*};

const CAP: u32 = 1_000;

fn session() -> Live {
    let grant = Session {
        owner: OPERATOR,
        agent: OPERATOR,
        services: vec!["model".into()],
        read_rate_limit: 999,
        created_at: START,
        expires_at: u64::MAX,
        version: 0,
    };
    let (rules, aside, meters, uses, spent, attempts, last_refusal) = Default::default();
    let mut live = Live {
        id: [1; 32],
        grant,
        rules,
        aside,
        ended: false,
        meters,
        uses,
        trail: Default::default(),
        spent,
        attempts,
        last_refusal,
    };
    (live.meters.limit, live.uses.daily_cost) = (999, Some(CAP));
    live
}

proptest! {
    #![proptest_config(seeded(256))]

    /// Each step begins a call or ends one, and hours pass between them.
    #[test]
    fn the_chain_flags_no_call_that_a_decision_admits(
        steps in vec((0..5u8, 1..400u32, 0..600u32, 0..4_000_000u64, any::<bool>()), 1..80),
    ) {
        let mut terms = Terms::new(WORKER, Settings::default(), 999);
        terms.chain = Some(chain(OPERATOR).facts);
        let mut master = Master::new(OPERATOR, Default::default(), Default::default());
        let errand = &Errand { service: "model".into(), ..Errand::default() };
        let mut live = session();
        let mut replay = Uses::capped(Some(CAP));
        let mut open = Vec::new();
        let mut time = START;
        for (kind, least, more, pause, is_patient) in steps {
            time += pause;
            let mut books = Books::open(&terms, &mut master, Now { meter: time, time });
            let model = Price::Model { least, most: least + more };
            match [Price::Free, Price::Unknown, model].get(usize::from(kind)) {
                Some(&price) => {
                    let call = Call { errand, price, verdict: &<_>::default(), is_patient };
                    if let Ok(Outcome::Begun(tab, _)) = call::decide(&mut books, &mut live, &call) {
                        open.push((tab, if kind == 2 { more } else { 0 }));
                    }
                }
                None if open.is_empty() => {}
                None => {
                    let (tab, cost) = open.swap_remove(least as usize % open.len());
                    *tab.cost.lock() = Some((cost, false));
                    call::settle(&mut books, &mut live, &tab, None);
                }
            }
            for record in books.journal.records {
                let verdict = match record.action {
                    Action::UseBegun { reserved, .. } => replay.begin(reserved, [0; 8], record.timestamp),
                    Action::Used { cost, reserved, .. } => replay.end(cost, reserved, [0; 8]),
                    _ => Ok(()),
                };
                prop_assert_eq!(verdict, Ok(()));
            }
        }
    }
}
