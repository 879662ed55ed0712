//! A worker with 100,000 sessions, beside one with 10,000.

use crate::report::{compare, resident};
use crate::rows::{Row, Target};
use crate::{peers::wrk, site::READ};
use agentkeys_client::{Account, blake2_256, hex32};
use agentkeys_tests::{Net, account, free_port};
use serde_json::json;
use std::time::Instant;

const TIME: Row = Row::new("time per request, 100,000 sessions against 10,000", "µs", Target::None);
const MEMORY: Row = Row::new("resident memory, the same", "MB", Target::AtMost(10.0));
const START: Row = Row::new("start-up, the same", "s", Target::AtMost(10.0));
pub const ROWS: &[Row] = &[TIME, MEMORY, START];

const PER_MASTER: u32 = 1_000;

struct Figures {
    start_secs: f64,
    megabytes: f64,
    micros_per_request: Vec<f64>,
}

async fn measure(sessions: u32) -> Figures {
    let (port, agent, master) =
        (free_port(), account("//Agent"), |n: u32| Account(blake2_256(&n.to_le_bytes())));
    let net = Net::custom(|spec| {
        let genesis = &mut spec["genesis"]["runtimeGenesis"]["patch"];
        let funds = genesis["balances"]["balances"].as_array_mut().expect("endowments");
        funds.extend((0..sessions / PER_MASTER).map(|n| json!([master(n), 1u64 << 60])));
        let grant = |n| json!({ "owner": master(n / PER_MASTER), "agent": agent, "services": ["mail"], "expiresAt": u64::MAX });
        let worker = json!([account("//One"), account("//Alice"), format!("http://127.0.0.1:{port}"), true]);
        genesis["sessionPolicy"] = json!({ "workers": [worker], "sessions": (0..sessions).map(grant).collect::<Vec<_>>() });
    })
    .await;
    let (started, mut worker) =
        (Instant::now(), net.start_worker("//One", port, "max_stale_secs = 120"));
    worker.ready().await;
    let (start_secs, megabytes) =
        (started.elapsed().as_secs_f64(), resident(worker.process.pid().as_raw_nonzero()) / 1e6);

    let state = net.nodes[0].chain().await.finalized().await.expect("a block");
    let mut tokens = Vec::new();
    for n in 0..8 {
        let (_, id, _) = state.grants(Some(master(n))).await.expect("sessions")[0];
        tokens.push(
            net.cli
                .run(&format!("token --key //Agent --session {}", hex32(&id)))
                .ok()
                .trim()
                .to_owned(),
        );
    }
    let url = format!("{}{READ}", worker.url);
    let micros_per_request =
        (0..3).map(|_| 1e6 / wrk(net.cli.home(), &url, &tokens, 2).refused).collect();
    Figures { start_secs, megabytes, micros_per_request }
}

pub async fn run() {
    let (few, many) = (measure(10_000).await, measure(100_000).await);
    let times = many.micros_per_request.into_iter().zip(few.micros_per_request);
    compare(TIME, &times.collect::<Vec<_>>());
    compare(MEMORY, &[(many.megabytes, few.megabytes)]);
    compare(START, &[(many.start_secs, few.start_secs)]);
}
