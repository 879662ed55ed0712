//! Sessions, limited reads, and who pays for their records.

use agentkeys_client::Event;
use agentkeys_tests::{Dev, Signal, account, eventually, history};
use std::time::{Duration, Instant};

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_gets_one_bucket_and_the_paymaster_pays_for_an_exact_count_of_it() {
    let dev = Dev::start().await;
    let (cli, chain) = (&dev.cli, dev.chain().await);
    let id = cli.grant("//Alice", "//Agent", "");
    let caller = cli.caller(&dev.worker_url, "//Agent", &id);
    let balances = async || {
        let state = chain.finalized().await.unwrap();
        let others = [
            state.balance(account("//Alice")).await.unwrap(),
            state.balance(account("//One")).await.unwrap(),
        ];
        (state.paymaster().await.unwrap().balance, others)
    };
    // A new worker pays for its declaration, and for opening its Merkle log.
    eventually("the worker's first transactions", async || {
        let (block, worker) = (chain.finalized().await.ok()?, account("//One"));
        let level = block.enforcer_level(worker).await.ok()?;
        block.log(worker).await.ok()?.filter(|_| level > 0)
    })
    .await;
    let before = balances().await;

    let began = Instant::now();
    let mut tally = caller.flood(64, 20_000, None).await;
    // However fast the machine, it lasts long enough to show how records of refusals are spaced.
    while began.elapsed() < Duration::from_secs(10) {
        tally.add(Some(caller.read().await));
    }
    tally.elapsed = began.elapsed();
    let (served, refused) = (tally.count("ok"), tally.count("rate_limit_exceeded"));
    assert_eq!(served + refused, tally.codes.values().sum::<u64>(), "{:?}", tally.codes);
    assert!(
        (100..=tally.most_allowed(100, 100)).contains(&served),
        "{served} in {:?}",
        tally.elapsed
    );
    eventually("every refusal to be final", async || {
        (cli.total("", "rate_limit_exceeded") >= refused).then_some(())
    })
    .await;
    dev.drained().await;
    assert_eq!((cli.total("", "read"), cli.total("", "rate_limit_exceeded")), (served, refused));

    let (mut fees, mut refusals) = (0, Vec::new());
    for (_, event) in history(&chain, &chain.finalized().await.unwrap()).await {
        match event {
            Event::AuditBatchPaid { paymaster_fee, .. } => fees += paymaster_fee,
            Event::RateLimitExceeded { timestamp, attempted_rate, .. } => {
                refusals.push((timestamp, attempted_rate))
            }
            Event::LimitBreached { .. } | Event::RecordSkipped { .. } => panic!("{event:?}"),
            _ => {}
        }
    }
    // One goes out every 3 s, dated by its latest refusal. So only the last gap can be shorter.
    let [(first, _), between @ .., (last, _)] = &refusals[..] else { panic!("{refusals:?}") };
    assert!(!between.is_empty() && (last - first) / between.len() as u64 >= 2_900, "{refusals:?}");
    assert!(refusals.iter().all(|(_, attempted_rate)| *attempted_rate > 100));
    assert!(fees > 0);
    assert_eq!(balances().await, (before.0 - fees, before.1));
    assert_eq!(cli.json("paymaster status")["balance"], (before.0 - fees).to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_applies_when_its_command_returns_and_the_same_folder_resumes() {
    let mut dev = Dev::start().await;
    let cli = &dev.cli;
    cli.run("session create --key //Alice --agent //Bob --service mail --read-rate-limit 10001")
        .fails_with("RateLimitAboveHardCap");
    cli.run("session create --key //Pauper --agent //Bob --service mail")
        .fails_with("Send it funds");
    let id = cli.grant("//Alice", "//Bob", "--read-rate-limit 500");
    assert_eq!(cli.run("read mail --key //Bob").ok(), "hunter2\n");
    cli.run("read maps --key //Bob").fails_with("OUT_OF_SCOPE");

    assert_eq!(cli.json(&format!("session set-limit {id} 1 --key //Alice"))["read_rate_limit"], 1);
    cli.run("read mail --key //Bob").ok();
    let refused = cli.run("read mail --key //Bob");
    let wait = refused.err.strip_prefix(&format!(
        "Error: RATE_LIMIT. Session {id} has exceeded 1 reads/minute. Retry after "
    ));
    let wait: u64 = wait
        .and_then(|rest| rest.strip_suffix(" seconds.\n")?.parse().ok())
        .unwrap_or_else(|| panic!("{refused:?}"));
    assert!((1..=60).contains(&wait) && refused.code == Some(75) && refused.out.is_empty());

    assert!(dev.process.stop(Signal::INT).await.success());
    assert!(!dev.process.log().contains("hunter2"));
    dev.cli.run("paymaster status --node ws://127.0.0.1:1").fails_with("agentkeys dev");
    let dev = Dev::start_in(dev.cli).await;
    let cli = &dev.cli;
    assert_eq!(cli.json("session list --key //Alice")[0]["session_id"], id);
    assert_eq!((cli.total("", "read"), cli.total("", "rate_limit_exceeded")), (2, 1));

    let brief = cli.json("session create --key //Alice --agent //Eve --service mail --ttl 1s")["session_id"].clone();
    cli.run(&format!("session revoke {id} --key //Alice")).ok();
    cli.run("read mail --key //Bob").fails_with("SESSION_REVOKED");
    cli.run(&format!("read mail --key //Eve --session {}", brief.as_str().unwrap()))
        .fails_with("expired");
    let chain = dev.chain().await;
    eventually("both sessions to be cleaned up", async || {
        chain.finalized().await.ok()?.grants(None).await.ok()?.is_empty().then_some(())
    })
    .await;
}
