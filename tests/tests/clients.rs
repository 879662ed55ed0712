//! Stock JavaScript clients: `@polkadot/api`, `@polkadot/keyring`, PAPI and the official MCP client.
//!
//! The scripts are in `examples/javascript`, where `npm ci` must have been run.

use agentkeys_tests::{Cli, Dev, Net, Signal, account, binary};
use serde_json::{Value, json};
use std::{path::Path, process::Stdio, time::Duration};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::time::timeout;

/// It only bounds a failure.
const PATIENCE: Duration = Duration::from_secs(240);

/// Starts a script that sees the same home and settings as `cli`.
fn start(cli: &Cli, script: &str, args: &[&str]) -> Child {
    let project = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/javascript");
    assert!(project.join("node_modules").is_dir(), "run `npm ci` in {}", project.display());
    let mut node = Command::new("node");
    for (name, value) in cli.command().get_envs() {
        match value {
            Some(value) => node.env(name, value),
            None => node.env_remove(name),
        };
    }
    node.env("AGENTKEYS_BIN", binary("agentkeys")).arg(project.join(script)).args(args);
    node.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
    node.spawn().expect("Node.js is installed")
}

/// What a script that must succeed prints.
async fn output(dev: &Dev, script: &str) -> String {
    let ending = start(&dev.cli, script, &[&dev.node_url]).wait_with_output();
    let ended = timeout(PATIENCE, ending).await.expect("the script ends").expect("its output");
    let printed = String::from_utf8_lossy(&ended.stdout).into_owned();
    assert!(ended.status.success(), "{script} failed after printing:\n{printed}");
    printed
}

/// The example prints a label and JSON on each line.
fn check_example(printed: &str) {
    let lines = printed.lines().map(|line| line.split_once(' ').expect("a label"));
    let (labels, values): (Vec<_>, Vec<Value>) = lines
        .map(|(label, json)| (label, serde_json::from_str::<Value>(json).expect(json)))
        .unzip();
    let events = ["CredentialRead", "CredentialRead", "RateLimitExceeded"];
    assert_eq!(labels, [&["session", "served", "served", "refused"][..], &events].concat());

    let (session, refusal, exceeded) = (&values[0], &values[3], &values[6]);
    assert_eq!(session["owner"], account("//Alice").to_string());
    assert_eq!((&session["services"], &session["readRateLimit"]), (&json!(["example"]), &json!(2)));
    for (served, event) in values[1..3].iter().zip(&values[4..6]) {
        let id = &event["auditId"];
        let worker = id["worker"].as_str().expect("an address");
        assert_eq!(served["audit_id"], format!("{worker}-{}-{}", id["epoch"], id["seq"]));
        assert_eq!(served["secret"], "not-a-real-secret");
        assert_eq!((&event["service"], &event["agent"]), (&json!("example"), &session["agent"]));
    }
    assert_eq!(refusal["code"], "rate_limit_exceeded");
    assert_eq!((&exceeded["count"], &exceeded["attemptedRate"]), (&json!(1), &json!(3)));
}

#[tokio::test]
async fn polkadot_js_runs_the_example_meets_the_hard_cap_and_exports_keys_that_sign() {
    let dev = Dev::start().await;
    let (example, hard_cap, key_import) = tokio::join!(
        output(&dev, "example.js"),
        output(&dev, "checks/hard-cap.js"),
        output(&dev, "checks/key-import.js"),
    );
    check_example(&example);
    assert_eq!([hard_cap, key_import], ["passed\n"; 2]);
}

#[tokio::test]
async fn papi_creates_a_session_and_reads_its_events() {
    let dev = Dev::start().await;
    dev.cli.pipe("store example --key //Alice", "hunter2\n").ok();
    let mut script = start(&dev.cli, "papi.js", &[&dev.node_url]);
    let mut lines = BufReader::new(script.stdout.take().expect("a pipe")).lines();
    let mut next = async || {
        let line = timeout(PATIENCE, lines.next_line()).await.expect("the script goes on");
        let line = line.expect("its output").expect("an event");
        let (name, json) = line.split_once(' ').expect("a name");
        (name.to_owned(), serde_json::from_str::<Value>(json).expect(json))
    };

    let (name, session) = next().await;
    assert_eq!((name.as_str(), &session["read_rate_limit"]), ("SessionCreated", &json!(2)));
    assert_eq!(session["owner"], account("//Alice").to_string());
    let served = [(); 2].map(|()| dev.cli.json("read example --key //Bob"));
    dev.cli.run("read example --key //Bob").fails_with("RATE_LIMIT");

    let mut events = [next().await, next().await, next().await];
    events.sort_by_key(|(_, event)| event["audit_id"]["seq"].as_u64());
    let names = events.each_ref().map(|(name, _)| name.as_str());
    assert_eq!(names, ["CredentialRead", "CredentialRead", "RateLimitExceeded"]);
    for (served, (_, event)) in served.iter().zip(&events) {
        let id = &event["audit_id"];
        let worker = id["worker"].as_str().expect("an address");
        assert_eq!(served["audit_id"], format!("{worker}-{}-{}", id["epoch"], id["seq"]));
        assert_eq!(event["service"], "example");
    }
    let ended = timeout(PATIENCE, script.wait()).await.expect("the script ends");
    assert!(ended.expect("its status").success());
}

#[tokio::test]
async fn the_official_mcp_client_drives_the_daemon_through_token_expiry_and_a_restart() {
    let net = Net::single().await;
    let mut worker = net.add_worker("//One", "token_secs = 5").await;
    let tight = net.cli.grant("//Alice", "//Bob", "--read-rate-limit 1");
    let roomy = net.cli.grant("//Alice", "//Bob", "");

    let mut script = start(&net.cli, "checks/mcp.js", &[&worker.url, &tight, &roomy]);
    let mut replies = script.stdin.take().expect("a pipe");
    let mut lines = BufReader::new(script.stdout.take().expect("a pipe")).lines();
    let mut expect = async |word: &str| {
        let line = timeout(PATIENCE, lines.next_line()).await.expect("the script goes on");
        assert_eq!(line.expect("its output").as_deref(), Some(word));
    };

    expect("stop").await;
    worker.process.stop(Signal::KILL).await;
    replies.write_all(b"\n").await.expect("the script listens");
    expect("start").await;
    worker.restart();
    worker.ready().await;
    replies.write_all(b"\n").await.expect("the script listens");
    expect("passed").await;

    worker.drained().await;
    let reads = |session| net.cli.total(&format!("--session {session}"), "read");
    assert_eq!((reads(&tight), reads(&roomy)), (1, 3));
}
