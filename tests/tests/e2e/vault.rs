//! Strangers in an open worker's vault.

use agentkeys_tests::*;
use serde_json::json;

#[tokio::test(flavor = "multi_thread")]
async fn strangers_stop_no_existing_or_trusted_master_and_a_purge_frees_their_room() {
    let net = Net::single().await;
    let mut worker = net.add_worker("//One", "max_vault_mib = 1").await;
    let cli = &net.cli;
    let store = |master: &str, name: &str, bytes: usize| {
        cli.pipe(&format!("store {name} --key {master}"), "x".repeat(bytes))
    };
    cli.grant("//Bob", "//Agent", "");
    let hoard = cli.caller(&worker.url, "//Agent", &cli.grant("//Eve", "//Agent", ""));
    cli.run("transfer //Late 10_000_000_000_000 --key //Alice").ok();

    let big =
        (0..).take_while(|n| store("//Eve", &format!("s{n}"), 32_768).code == Some(0)).count();
    store("//Bob", "maps", 32_768).ok();
    assert_eq!(big, 13);
    store("//Eve", "more", 32_768).fails_with("at most 64 KiB");
    for stranger in ["//Charlie", "//Dave", "//Ferdie", "//Two"] {
        store(stranger, "mail", 1).ok();
    }
    store("//Late", "mail", 1).fails_with("room only for masters that it has already");
    store("//Bob", "more", 30_000).ok();
    // The operator trusts itself fully, and then another through the graph.
    cli.run("trust set //Dave 0.5 --key //Alice").ok();
    for (trusted, name) in [("//Alice", "one"), ("//Dave", "one"), ("//Dave", "two")] {
        store(trusted, name, 32_768).ok();
    }

    let vault = |line: &str| format!("vault {line} --config {}", worker.settings.display());
    let (list, purge) = (vault("list"), vault("purge //Eve"));
    let largest = cli.json(&list)[0].clone();
    assert_eq!(
        (&largest["master"], &largest["credentials"]),
        (&json!(account("//Eve")), &json!(14))
    );
    assert_eq!(hoard.read().await.code(), "ok");
    assert_eq!(cli.json(&purge), json!([largest]));
    assert_eq!(hoard.read().await.code(), "not_found");
    store("//Late", "mail", 1).ok();
    assert_eq!(cli.run("read mail --key //Agent --master //Bob").ok(), "hunter2\n");

    assert!(worker.process.stop(Signal::TERM).await.success());
    assert_eq!(cli.json(&purge)[0]["credentials"], 0);
    assert_eq!(cli.json(&list).as_array().unwrap().len(), 7);
    cli.run("vault purge //Bob --data-dir nowhere").fails_with("not a worker's data folder");
}
