//! The runtime on a real node: its off-chain worker, an upgrade, and a chain that is live.

use agentkeys_client::{Event, parse_hex32};
use agentkeys_tests::{Dev, Net, Tally, account, eventually, free_port, history, set_code};
use codec::{Decode, Encode};
use serde_json::{Value, json};

fn hex(bytes: impl AsRef<[u8]>) -> Value {
    format!("0x{}", hex::encode(bytes)).into()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_off_chain_worker_holds_requests_to_the_limit_and_each_record_lands_once() {
    let net = Net::single().await;
    let (cli, chain, worker) = (&net.cli, net.nodes[0].chain().await, account("//Two"));
    chain
        .request::<Value>("author_insertKey", &[json!("akow"), json!("//Two"), hex(worker.0)])
        .await
        .unwrap();
    cli.run("registry add //Two --url http://127.0.0.1:1 --key //Alice").ok();
    let session =
        cli.json("session create --key //Alice --agent //Bob --service mail --read-rate-limit 3");
    let (id, funds) =
        (parse_hex32(session["session_id"].as_str().unwrap()).unwrap(), cli.json("balance //Two"));
    // The first is queued last, so that one run finds them all.
    for (number, service) in
        ["mail", "secret", "mail", "mail", "mail", "mail"].into_iter().enumerate().rev()
    {
        let request = [
            json!("PERSISTENT"),
            hex(format!("agentkeys/request/{number}")),
            hex((id, service).encode()),
        ];
        chain.request::<Value>("offchain_localStorageSet", &request).await.unwrap();
    }

    eventually("the records", async || {
        (chain.finalized().await.ok()?.worker_log(worker).await.ok()?.head.len > 0).then_some(())
    })
    .await;
    let mut answers = Vec::new();
    for number in 0..6 {
        let answer: String = chain
            .request(
                "offchain_localStorageGet",
                &[json!("PERSISTENT"), hex(format!("agentkeys/answer/{number}"))],
            )
            .await
            .unwrap();
        answers.push(u8::decode(&mut &hex::decode(&answer[2..]).unwrap()[..]).unwrap());
    }
    assert_eq!(answers, [0, 2, 0, 1, 1, 1]);
    // Several more runs pass while this is made final, and must add nothing.
    cli.run("paymaster fund 1 --key //Alice").ok();
    assert_eq!(
        ["read", "out_of_scope", "rate_limit_exceeded"].map(|action| cli.total("", action)),
        [2, 1, 3]
    );
    assert_eq!(cli.json("balance //Two"), funds);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upgrade_under_load_loses_no_record_and_needs_no_restart() {
    let dev = Dev::start().await;
    let (cli, chain) = (&dev.cli, dev.chain().await);
    let id = cli.grant("//Bob", "//Agent", "--read-rate-limit 10000");
    let (caller, mut tally) = (cli.caller(&dev.worker_url, "//Agent", &id), Tally::default());
    let old = chain.finalized().await.unwrap().spec_version();

    let mut upgraded_at = None;
    for round in 0.. {
        tally.add(Some(caller.read().await));
        if round == 20 {
            set_code(&dev.node_url, "set_code", agentkeys_runtime::next::WASM_BINARY.unwrap())
                .await;
        }
        let block = chain.finalized().await.unwrap();
        if block.spec_version() > old
            && block.number() > *upgraded_at.get_or_insert(block.number()) + 3
        {
            break;
        }
        assert!(round < 2_000, "the upgrade never became final");
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    assert_eq!(tally.codes.keys().collect::<Vec<_>>(), ["ok"]);

    cli.run(&format!("session revoke {id} --key //Bob")).ok();
    assert_eq!(caller.read().await.code(), "session_revoked");
    dev.drained().await;
    let events = history(&chain, &chain.finalized().await.unwrap()).await;
    let landed = events.iter().filter_map(|(_, event)| match event {
        Event::CredentialRead { audit_id, .. } => Some(agentkeys_client::audit_id(audit_id)),
        _ => None,
    });
    assert_eq!(landed.collect::<Vec<_>>(), tally.audit_ids);
    assert_eq!(cli.total("", "read"), tally.count("ok"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_live_chain_refuses_development_keys() {
    let net = Net::custom(|spec| spec["chainType"] = "Live".into()).await;
    net.cli.run("paymaster fund 1 --key //Alice").fails_with("refused on a live chain");
    // Its genesis came from the Wasm, and a preset's is built natively. They must be one chain.
    assert_eq!(
        net.nodes[0].chain().await.genesis(),
        Net::single().await.nodes[0].chain().await.genesis()
    );
    let mut worker = net.start_worker("//One", free_port(), "");
    assert!(
        !worker.process.ended().await.success()
            && worker.process.log().contains("refused on a live chain")
    );
}
