//! A master's whole stay: it prepays, reads, leaves and comes back.

use agentkeys_tests::{Net, account, eventually};
use serde_json::Value;

fn amount(value: &Value) -> u128 {
    value.as_str().unwrap().parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_leaves_with_its_prepayment_and_its_log_stays_provable() {
    let net = Net::single().await;
    let _worker = net.add_worker("//One", "").await;
    let (cli, chain) = (&net.cli, net.nodes[0].chain().await);
    let first = cli.grant("//Bob", "//Agent", "");
    cli.run("paymaster prepay 1000 --key //Bob").ok();
    assert_eq!(cli.run("read mail --key //Agent").ok(), "hunter2\n");
    let pot = cli.json("paymaster status");
    let prepaid = 1_000 * amount(&pot["record_fee"]);
    let too_much = amount(&pot["balance"]) - prepaid;
    cli.run(&format!("paymaster withdraw //Alice {too_much} --key //Alice")).fails_with("prepay");

    cli.run("leave --key //Bob").fails_with("still has sessions (1)");
    cli.run(&format!("session revoke {first} --key //Bob")).ok();
    eventually("the session to be closed", async || {
        let left = chain.finalized().await.ok()?.grants(Some(account("//Bob"))).await.ok()?;
        left.is_empty().then_some(())
    })
    .await;
    cli.run("leave --key //Bob").fails_with("still holds secrets for: mail");
    let before = cli.run("audit export --master //Bob").ok();
    assert_eq!(amount(&cli.json("leave --keep-secrets --key //Bob")["refund"]), prepaid);
    cli.run("leave --key //Bob").fails_with("has left already");
    assert_eq!(amount(&cli.json("usage --action master_left")[0]["refund"]), prepaid);
    let after = cli.run("audit export --master //Bob").ok();
    assert!(after.lines().count() == 3 && after.lines().skip(1).eq(before.lines().skip(1)));
    cli.pipe("audit verify -", after).ok();

    let second = cli.json("session create --key //Bob --agent //Agent --service mail");
    assert_ne!(second["session_id"], first);
    assert_eq!(cli.run("read mail --sync-audit --key //Agent").ok(), "hunter2\n");
    cli.pipe("audit verify -", cli.run("audit export").ok()).ok();
}
