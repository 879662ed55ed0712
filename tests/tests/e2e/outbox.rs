//! The outbox under a flood: who is refused, and how fast it drains.
//!
//! The node is paused while the outbox fills, so that nothing lands behind the test's back.

use agentkeys_tests::*;

fn reader(net: &Net, worker: &Worker, master: &str) -> Caller {
    let session = net.cli.grant(master, "//Agent", "--read-rate-limit 10000");
    net.cli.caller(&worker.url, "//Agent", &session)
}

async fn assert_has_its_share(flooder: &Caller, of: &str) {
    let refused = flooder.read().await;
    let message = refused.body["message"].as_str().unwrap_or_default();
    assert!(refused.status == 503 && message.contains(&format!("share of {of}")), "{refused:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn only_flooders_are_refused_even_after_a_restart_with_a_full_outbox() {
    let mut net = Net::single().await;
    let mut worker = net.add_worker("//One", "max_outbox = 4000").await;
    let flooders = ["//Bob", "//Charlie", "//Dave"].map(|master| reader(&net, &worker, master));
    let polite = reader(&net, &worker, "//Eve");

    net.nodes[0].process.signal(Signal::STOP);
    let mut served = Vec::new();
    for (flooder, reads) in flooders.iter().zip([4_000, 1_000, 1_000]) {
        served.push(flooder.flood(16, reads, None).await.count("ok"));
        assert_eq!(polite.read().await.code(), "ok", "after floods of {served:?}");
        assert_has_its_share(flooder, "the outbox").await;
    }
    assert_eq!(served, [1_500, 750, 374]);

    worker.process.stop(Signal::KILL).await;
    let settings = std::fs::read_to_string(&worker.settings).unwrap();
    std::fs::write(&worker.settings, settings.replace("= 4000", "= 2500")).unwrap();
    net.nodes[0].process.signal(Signal::CONT);
    worker.restart();
    worker.ready().await;
    net.nodes[0].process.signal(Signal::STOP);
    for flooder in &flooders {
        assert_has_its_share(flooder, "the outbox").await;
    }
    assert_eq!(polite.read().await.code(), "ok");
    assert!(worker.process.log().contains(&account("//Bob").to_string()));

    net.nodes[0].process.signal(Signal::CONT);
    worker.drained().await;
    let chain = net.nodes[0].chain().await;
    let log = chain.finalized().await.unwrap().worker_log(account("//One")).await.unwrap();
    assert_eq!(log.head.len, served.iter().sum::<u64>() + 4);
    assert_eq!(flooders[0].read().await.code(), "ok");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flooder_cannot_use_up_what_a_poor_workers_funds_cover() {
    let mut net = Net::single().await;
    let prices = net.nodes[0].chain().await.best().await.unwrap().constants().unwrap();
    let batch = |records: u32| prices.batch_fee + prices.record_fee * u128::from(records);
    let funds = 100 * batch(prices.max_batch_records) + 400 * batch(1);
    net.cli.run(&format!("transfer //Poor {funds} --key //Alice")).ok();
    let worker = net.add_worker("//Poor", "").await;
    let [flooder, polite] = ["//Bob", "//Eve"].map(|master| reader(&net, &worker, master));

    net.nodes[0].process.signal(Signal::STOP);
    let served = flooder.flood(16, 500, None).await.count("ok");
    assert_eq!((polite.read().await.code(), served), ("ok", 150));
    assert_has_its_share(&flooder, "what the worker's funds cover").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_block_takes_as_many_batches_as_it_has_room_for() {
    // Slower blocks leave unoptimised binaries the time to sign and to author.
    let mut net = Net::paced(3).await;
    let mut worker = net.add_worker("//One", "max_stale_secs = 120").await;
    let callers = ["//Bob", "//Eve"].map(|master| reader(&net, &worker, master));
    net.nodes[0].process.signal(Signal::STOP);
    for caller in callers {
        assert_eq!(caller.flood(32, 7_500, None).await.count("ok"), 7_500);
    }
    net.nodes[0].process.signal(Signal::CONT);
    worker.drained().await;

    let (chain, mut landed) = (net.nodes[0].chain().await, Vec::new());
    for number in 1..=chain.finalized().await.unwrap().number() {
        let log = chain.block(number).await.unwrap().worker_log(account("//One")).await.unwrap();
        landed.push(log.head.len);
    }
    assert_eq!(landed.last(), Some(&15_000));
    assert!(landed.windows(2).any(|pair| pair[1] - pair[0] > 12 * 500), "{landed:?}");
    assert!(worker.process.stop(Signal::TERM).await.success());
    assert!(!worker.process.log().contains("audit batch;"));
}
