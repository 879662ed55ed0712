//! Schemathesis against the worker's own OpenAPI document. `make test` installs it.

use agentkeys_client::WorkerClient;
use agentkeys_tests::{Net, account, key};
use std::process::Command;

#[tokio::test(flavor = "multi_thread")]
async fn no_generated_request_gets_a_server_error_or_an_undocumented_answer() {
    let net = Net::single().await;
    let worker = net.add_worker("//One", "").await;
    net.cli.grant("//Alice", "//Bob", "--read-rate-limit 10000");
    // Failed logins will lock this address out, so both tokens come first.
    let (client, genesis) =
        (WorkerClient::new(&worker.url).unwrap(), net.nodes[0].chain().await.genesis());
    let master = client.login(&genesis, account("//One"), &key("//Alice"), None).await.unwrap();
    let agent = net.cli.run("token --key //Bob").ok();

    let project = concat!(env!("CARGO_MANIFEST_DIR"), "/openapi");
    for token in [agent.trim(), master.token.as_str()] {
        let mut run = Command::new(format!("{project}/.venv/bin/schemathesis"));
        run.args(["--config-file", &format!("{project}/schemathesis.toml"), "run"])
            .arg(format!("{}/openapi.json", worker.url))
            .args([
                "--phases",
                "coverage,fuzzing",
                "--generation-deterministic",
                "--max-examples",
                "20",
            ])
            // No schema can say that an address needs its checksum.
            .args(["--checks", "all", "--exclude-checks", "positive_data_acceptance"])
            .envs([("TOKEN", token), ("NO_PROXY", "*")])
            .current_dir(net.cli.home());
        let output = run.output().expect("schemathesis; run `make test`, which installs it");
        let printed = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && printed.contains("Tested: 29"), "{printed}");
    }
}
