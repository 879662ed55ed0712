//! Seeded faults under load. The promise: every read that was answered is on chain exactly once,
//! and no limit is ever exceeded.
//!
//! `FAULTS` sets how many are injected and `FAULT_SEED` their order and timing; `make soak` runs 100.

mod inject;
mod proxy;

use agentkeys_client::{Event, audit_id};
use agentkeys_tests::*;
use inject::{Fault, Stack};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const LIMIT: u64 = 600;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a number"))
}

/// Asks for more than the limit, for ever.
async fn load(caller: Caller, tally: Arc<Mutex<Tally>>) {
    loop {
        let answer = caller.send("/v1/credentials/mail", None).await;
        tally.lock().unwrap().add(answer);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_answered_read_is_on_chain_once_whatever_fails() {
    let seed = setting("FAULT_SEED").unwrap_or(1);
    let (mut random, mut stack) = (StdRng::seed_from_u64(seed), Stack::start().await);
    let id = stack.net.cli.grant("//Bob", "//Agent", &format!("--read-rate-limit {LIMIT}"));
    let caller = stack.net.cli.caller(&stack.worker.url, "//Agent", &id);
    stack.take_backup();

    let started = Instant::now();
    let tally = Arc::new(Mutex::new(caller.flood(8, LIMIT + 50, None).await));
    let clients: Vec<_> =
        (0..2).map(|_| tokio::spawn(load(caller.clone(), tally.clone()))).collect();
    let served = || tally.lock().unwrap().count("ok");
    // A short run has each quick fault once. A soak goes round all of them.
    let (kinds, count) = setting("FAULTS")
        .map_or((Fault::QUICK, Fault::QUICK.len()), |count| (Fault::ALL, count as usize));
    let mut faults: Vec<Fault> = kinds.iter().copied().cycle().take(count).collect();
    faults.shuffle(&mut random);
    for (number, fault) in (1..).zip(faults) {
        tokio::time::sleep(Duration::from_millis(random.gen_range(0..1_500))).await;
        println!("seed {seed}, fault {number} of {count} at {:.0?}: {fault:?}", started.elapsed());
        stack.inject(fault, &mut random).await;
        stack.worker.ready().await;
        let before = served();
        eventually("reads to be served again", async || (served() > before + 2).then_some(()))
            .await;
    }
    for client in clients {
        client.abort();
        let _ = client.await;
    }
    let mut tally = std::mem::take(&mut *tally.lock().unwrap());
    tally.elapsed = started.elapsed();
    stack.worker.drained().await;

    let (chain, mut landed) = (stack.net.nodes[0].chain().await, BTreeSet::new());
    let mut decisions = BTreeSet::new();
    for (_, event) in history(&chain, &chain.finalized().await.unwrap()).await {
        match event {
            Event::CredentialRead { audit_id: id, timestamp, .. } => {
                assert!(landed.insert(audit_id(&id)), "{id:?} landed twice");
                decisions.insert((timestamp, id.epoch));
            }
            Event::LimitBreached { .. } | Event::RecordSkipped { .. } => panic!("{event:?}"),
            _ => {}
        }
    }
    let answered = BTreeSet::from_iter(tally.audit_ids.iter().cloned());
    assert_eq!(answered.len(), tally.audit_ids.len(), "an audit id was given out twice");
    assert_eq!(answered.difference(&landed).next(), None, "an answered read is not on chain");
    let twice = decisions.iter().zip(decisions.iter().skip(1)).find(|(one, next)| one.0 == next.0);
    assert_eq!(twice, None, "a read landed in two epochs");
    assert!(
        landed.len() as u64 <= tally.most_allowed(LIMIT, LIMIT),
        "{} reads in {:?}",
        landed.len(),
        tally.elapsed
    );
    assert_eq!(
        stack.net.cli.total(&format!("--auditor {}", stack.auditor_url), "read"),
        landed.len() as u64
    );
    println!(
        "{count} faults: {} reads answered, {} on chain; answers {:?}",
        answered.len(),
        landed.len(),
        tally.codes
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spent_budget_stops_only_its_master_and_a_new_worker_key_changes_nothing() {
    let net = Net::single().await;
    let mut worker = net.add_worker("//One", "").await;
    let cli = &net.cli;
    cli.run("paymaster set --allowance isolated=10 --reason test --key //Alice").ok();
    let poor = cli.caller(&worker.url, "//Agent", &cli.grant("//Bob", "//Agent", ""));
    let rich = cli.caller(&worker.url, "//Agent", &cli.grant("//Alice", "//Agent", ""));
    let tally = poor.flood(8, 50, None).await;
    assert_eq!((tally.count("ok"), tally.count("audit_budget_exhausted")), (5, 45));
    assert_eq!(rich.flood(8, 50, None).await.count("ok"), 50);
    cli.run("paymaster prepay 7 --key //Bob").ok();
    assert_eq!(poor.read().await.status, 200);

    cli.run("registry rotate //One //Ferdie --key //Alice").ok();
    eventually("the old key to be out", async || {
        (rich.read().await.code() == "audit_unavailable").then_some(())
    })
    .await;
    worker.process.stop(Signal::KILL).await;
    worker.command.args(["--key", "//Ferdie"]);
    worker.restart();
    worker.ready().await;
    let read = rich.send("/v1/credentials/mail?sync_audit=true", None).await.unwrap().body;
    assert!(
        read["audit_id"].as_str().unwrap().starts_with(&format!("{}-0-", account("//One"))),
        "{read}"
    );
}
