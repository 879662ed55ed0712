//! Makes this version's folder in `tests/releases`: what its users would have stored, and what
//! their programs would rely on. `make freeze` runs it, once for each release.

use agentkeys_client::Account;
use agentkeys_tests::interface::{self, unhex};
use agentkeys_tests::*;
use serde_json::{Map, Value, json};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{fs, time::Duration};

/// Commands whose answers time does not change.
const QUESTIONS: [&str; 7] = [
    "key list",
    "admin rules",
    "admin list",
    "home show --master //Bob",
    "trust show //Bob",
    "session list --master //Bob",
    "credential list --key master",
];

/// Blots out the paths in the runtime's panic messages, which are those of one machine.
fn anonymous(mut code: Vec<u8>) -> Vec<u8> {
    let is_path = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-".contains(byte);
    let cargo = env!("CARGO").split("/.").next().unwrap_or_default();
    for root in [
        env!("CARGO_MANIFEST_DIR").trim_end_matches("tests"),
        "/usr/lib/rustlib",
        &format!("{cargo}/."),
    ] {
        let mut from = 0;
        while let Some(found) =
            code[from..].windows(root.len()).position(|text| text == root.as_bytes())
        {
            from += found;
            let length = code[from..].iter().take_while(|byte| is_path(byte)).count();
            let end = code[from..from + length].windows(3).position(|text| text == b".rs");
            code[from..from + end.unwrap_or(root.len())].fill(b'_');
        }
    }
    code
}

fn edit_spec(spec: &mut Value, agent: Account) {
    let genesis = &mut spec["genesis"]["runtimeGenesis"];
    let packed = unhex(genesis["code"].as_str().expect("a runtime"));
    let code = sp_maybe_compressed_blob::decompress(&packed, 1 << 26).expect("a runtime");
    let code = sp_maybe_compressed_blob::compress_strongly(&anonymous(code.into()), 1 << 26);
    genesis["code"] = format!("0x{}", hex::encode(code.expect("a small runtime"))).into();
    // Only a session from genesis can outlast every later release.
    let lasting = json!({ "owner": account("//Bob"), "agent": agent, "services": ["mail"], "expiresAt": 1u64 << 47 });
    genesis["patch"]["sessionPolicy"] = json!({ "sessions": [lasting] });
}

/// Reads `mail` through the daemon, which logs it.
fn read_over_mcp(cli: &Cli) {
    let mut command = cli.command();
    let mut daemon =
        command.arg("mcp").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("it starts");
    let (mut input, output) =
        (daemon.stdin.take().expect("a pipe"), daemon.stdout.take().expect("a pipe"));
    let hello = json!({ "protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": { "name": "freeze", "version": "1" } });
    let call = json!({ "name": "agentkeys.get_credential", "arguments": { "service": "mail" } });
    for message in [
        json!({ "jsonrpc": "2.0", "id": 1, "method": "initialize", "params": hello }),
        json!({ "jsonrpc": "2.0", "method": "notifications/initialized" }),
        json!({ "jsonrpc": "2.0", "id": 2, "method": "tools/call", "params": call }),
    ] {
        writeln!(input, "{message}").expect("the daemon listens");
    }
    let answer = BufReader::new(output).lines().nth(1).expect("two answers").expect("UTF-8");
    assert!(answer.contains("hunter2"), "{answer}");
    drop(input);
    daemon.wait().expect("it ends");
}

/// Leaves something in every storage item and every table.
async fn act(cli: &Cli, worker: &Worker) {
    cli.run("home set //One --key master").ok();
    cli.pipe("store mail --key master", "hunter2").ok();
    for line in [
        "trust set //Bob 0.9 --key //Alice",
        "admin quotas --message 2 --reason fixture --key //Alice",
        "admin ban //Eve --reason fixture --key //Alice",
        "paymaster set --isolated-share 30 --reason fixture --key //Alice",
        "paymaster prepay 1000 --key master",
        "read mail",
    ] {
        cli.run(line).ok();
    }
    read_over_mcp(cli);
    for agent in ["//Ended", "//Expiring"] {
        let id = cli.grant("//Charlie", agent, "--read-rate-limit 3");
        let caller = cli.caller(&worker.url, agent, &id);
        caller.flood(1, 6, None).await;
        caller
            .flood(1, 3, Some(json!({ "action": "message", "text": "Good morning", "cost": 5 })))
            .await;
        if agent == "//Ended" {
            cli.run(&format!("session revoke {id} --key //Charlie")).ok();
        }
    }
    // The last folded counts take this long to be let out.
    tokio::time::sleep(Duration::from_secs(11)).await;
    worker.drained().await;
}

/// One file, without its write-ahead log.
fn copy_database(from: &Path, to: &Path) {
    fs::create_dir_all(to.parent().expect("a folder")).expect("a writable folder");
    let db = rusqlite::Connection::open(from).expect("a database");
    db.execute("VACUUM INTO ?", [to.to_str()]).expect("a copy");
}

fn node(args: &[&str]) -> Vec<u8> {
    let output = Command::new(binary("agentkeys-node")).args(args).output().expect("the node runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[tokio::main]
async fn main() {
    let out =
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("releases").join(env!("CARGO_PKG_VERSION"));
    assert!(!out.exists(), "a release is frozen once");
    fs::create_dir_all(out).expect("a writable folder");
    let write =
        |name: &str, bytes: &[u8]| fs::write(out.join(name), bytes).expect("a writable folder");

    let mut net = Net::custom(|spec| edit_spec(spec, account("//Agent"))).await;
    net.cli.env.push(("AGENTKEYS_PASSPHRASE", "fixture".into()));
    let (cli, home) = (&net.cli, net.cli.home().to_owned());
    cli.pipe("key import agent", "//Agent").ok();
    cli.pipe("key import master --encrypt", "//Bob").ok();
    fs::write(home.join("config.toml"), include_str!("freeze.toml")).expect("a writable home");
    fs::write(home.join("screen.model"), include_bytes!("../../crates/screen/data/model.bin"))
        .expect("a writable home");
    let mut worker = net.add_worker("//One", "").await;
    let mut auditor = Auditor::start(cli, &[&net.nodes[0].url]);
    act(cli, &worker).await;

    let chain = net.nodes[0].chain().await;
    let export = cli.run("audit export").ok();
    auditor.reaches(chain.finalized().await.expect("a block").number()).await;
    let ask = |line: &str| (line.to_owned(), cli.json(line));
    let mut answers = Map::from_iter(QUESTIONS.into_iter().chain(["usage --all --scan"]).map(ask));
    // A warning lapses, so only the ban stays on the list.
    answers["admin list"].as_array_mut().expect("users").retain(|user| user["status"] == "banned");
    for route in
        ["/healthz", "/api/rows?all=true&limit=1000", "/api/blocks/1", "/api/summary?hours=2"]
    {
        answers.insert(route.into(), auditor.get(route).await.expect("an answer"));
    }
    auditor.process.stop(Signal::TERM).await;
    let caller = Caller::new(&worker.url, cli.run("token").ok().trim());
    let openapi = caller.send("/openapi.json", None).await.expect("an answer").body;
    write("metadata.scale", &interface::metadata(&chain).await);

    // This read is still in the outbox when the release's last worker stops.
    net.nodes[0].process.stop(Signal::TERM).await;
    answers.insert("unsent".into(), caller.read().await.body["audit_id"].clone());
    worker.process.stop(Signal::KILL).await;

    let spec = home.join("spec.json").display().to_string();
    let data = net.nodes[0].data.display().to_string();
    write("chain.json", &node(&["export-chain-spec", "--raw", "--chain", &spec]));
    write(
        "blocks.bin",
        &node(&["export-blocks", "--binary", "--chain", &spec, "--base-path", &data]),
    );
    write("export.jsonl", export.as_bytes());
    write("openapi.json", format!("{openapi:#}\n").as_bytes());
    write("answers.json", format!("{:#}\n", Value::from(answers)).as_bytes());
    write(
        "commands.txt",
        String::from_iter(interface::of_commands().into_iter().map(|line| line + "\n")).as_bytes(),
    );
    copy_database(&worker.data.join("worker.db"), &out.join("home/worker/worker.db"));
    copy_database(&home.join("index/index.sqlite"), &out.join("home/index/index.sqlite"));
    copy(&worker.data.join("vault.key"), &out.join("home/worker/vault.key"));
    for name in ["config.toml", "screen.model", "keys", "pins", "mcp-audit.jsonl"] {
        copy(&home.join(name), &out.join("home").join(name));
    }
}
