//! An admin that is not a key.

use agentkeys_client::{blake2_256, hex32};
use agentkeys_tests::{interface::unhex, *};
use serde_json::json;
use subxt::{OnlineClient, SubstrateConfig};

const COMMANDS: [(&str, &str); 14] = [
    ("admin bypass //Bob --reason why", "override_user"),
    ("admin reset //Bob --reason why", "override_user"),
    ("admin ban //Bob --reason why", "override_user"),
    ("admin unban //Bob --reason why", "override_user"),
    ("admin clear-review //Bob --reason why", "override_user"),
    ("admin quotas //Bob --message 5 --reason why", "override_user"),
    ("admin quotas --message 5 --reason why", "set_rules"),
    ("admin peers known --per-second 8 --burst 2 --reason why", "set_rules"),
    ("admin ladder --lapse 2d --reason why", "set_rules"),
    ("registry add //Two --url http://127.0.0.1:1", "register_worker"),
    ("registry rotate //Two //Ferdie", "rotate_worker_key"),
    ("registry remove //Two", "remove_worker"),
    ("paymaster withdraw //Eve 5", "withdraw_from_paymaster"),
    ("paymaster set --low-mark 7 --reason why", "set_sponsorship"),
];

#[tokio::test(flavor = "multi_thread")]
async fn every_admin_command_prints_its_call_without_a_key() {
    let net = Net::single().await;
    let (cli, chain) = (&net.cli, net.nodes[0].chain().await);
    let api = OnlineClient::<SubstrateConfig>::from_insecure_url(&net.nodes[0].url).await.unwrap();
    let transactions = api.tx().await.unwrap();
    let mut calls = Vec::new();
    for (line, name) in COMMANDS {
        let printed = cli.run(&format!("{line} --call-data")).ok();
        assert!(printed.starts_with("0x") && printed.lines().count() == 1, "{printed}");
        let call = transactions.from_call_data_bytes(&unhex(printed.trim_end())).unwrap();
        assert_eq!((call.pallet_name(), call.call_name()), ("SessionPolicy", name));
        calls.push((printed, call));
    }

    let (printed, ban) = &calls[2];
    let hash = hex32(&blake2_256(&unhex(printed.trim_end())));
    assert_eq!(
        cli.json(&format!("{} --call-data --key //Alice", COMMANDS[2].0)),
        json!({ "call_data": printed.trim_end(), "call_hash": hash })
    );
    cli.run(COMMANDS[2].0).fails_with("--call-data");
    cli.run(&format!("{} --key //Bob", COMMANDS[9].0)).fails_with("--call-data");
    cli.run(&format!("{} --key //Penniless", COMMANDS[13].0)).fails_with("--call-data");
    assert_eq!(chain.best().await.unwrap().nonce(account("//Alice")).await.unwrap(), 0);

    // A transaction is mortal, and on a busy machine the block from before those commands is too old.
    api.tx().await.unwrap().sign_and_submit_default(ban, &key("//Alice")).await.unwrap();
    let listed = eventually("the ban", async || cli.json("admin list").get(0).cloned()).await;
    assert_eq!(
        [&listed["address"], &listed["status"]],
        [&json!(account("//Bob")), &json!("banned")]
    );
}
