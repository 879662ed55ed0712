//! The real `agentkeys` of 0.1.0 beside today's, on one chain, before and after its runtime's upgrade.

use agentkeys_client::Chain;
use agentkeys_tests::{Auditor, Cli, Net, Provider, Signal, Worker};
use agentkeys_tests::{account, binary, copy, eventually, free_port};
use serde_json::{Value, json};
use std::{path::Path, process::Command};

/// How today's programs end a sentence about what the runtime lacks.
const LACKS: &str = "later session policy pallet";
const CALL: &str = "/v1/use/model/chat/completions";
const USE_ONLY: &str = "session create --agent //Caller --service model --use-only";

/// //Bob's home is 0.1.0's worker, //One, and //Dave's is today's, //Two.
struct Mixed {
    net: Net,
    chain: Chain,
    /// 0.1.0's command, in the home that 0.1.0 left. Its key is //Agent, with a session from //Bob.
    old: Cli,
    old_worker: Worker,
    old_auditor: Auditor,
    new_worker: Worker,
    provider: Provider,
}

fn chat() -> Value {
    json!({ "model": "mock", "max_tokens": 90, "messages": [{ "role": "user", "content": "Hello" }] })
}

fn id(session: &Value) -> &str {
    session["session_id"].as_str().unwrap()
}

#[track_caller]
fn assert_has(rows: &Value, field: &str, value: &Value) {
    let found = rows.as_array().unwrap().iter().any(|row| row[field] == *value);
    assert!(found && !value.is_null(), "no {field} is {value} in {rows}");
}

impl Mixed {
    async fn start() -> Self {
        let release = Path::new(env!("CARGO_MANIFEST_DIR")).join("releases/0.1.0");
        let mut old = Cli::default();
        let program = std::env::var_os("OLD_AGENTKEYS").expect("run `make test-releases`");
        old.program = Some(program.into());
        assert_eq!(old.run("--version").ok(), "agentkeys 0.1.0\n");
        copy(&release.join("home"), old.home());

        let (spec, blocks) = (release.join("chain.json"), release.join("blocks.bin"));
        let net = Net::import(Cli::default(), &spec, &blocks).await;
        old.env.push(("AGENTKEYS_NODE", net.nodes[0].url.clone()));
        let (chain, listen) = (net.nodes[0].chain().await, format!("127.0.0.1:{}", free_port()));
        let last = chain.best().await.unwrap().number();
        eventually("a new block", async || {
            chain.finalized().await.ok().filter(|block| block.number() > last)
        })
        .await;

        let url = format!("http://{listen}");
        old.run(&format!("registry add //One --url {url} --key //Alice")).ok();
        let mut command = old.command();
        command.args(["worker", "--key", "//One", "--listen", &listen]);
        let mut old_worker =
            Worker::start(command, url, old.home().join("config.toml"), old.home().join("worker"));
        let old_auditor = Auditor::start(&old, &[&net.nodes[0].url]);
        let new_worker =
            net.add_worker("//Two", "allowed_upstream_networks = ['127.0.0.0/8']").await;
        old_worker.ready().await;
        net.cli.run("home set //Two --key //Dave").ok();
        let provider = Provider::start().await;
        Self { net, chain, old, old_worker, old_auditor, new_worker, provider }
    }

    fn bind(&self, master: &str) -> agentkeys_tests::Outcome {
        let line = format!("store model --key {master} --upstream {}/v1", self.provider.url);
        self.net.cli.pipe(&line, Provider::SECRET)
    }

    /// An auditor's rows, once it has all that is final.
    async fn rows(&self, auditor: &Auditor) -> Value {
        auditor.reaches(self.chain.finalized().await.unwrap().number()).await;
        auditor.get("/api/rows?all=true&limit=1000").await.unwrap()["rows"].take()
    }

    /// Each command reads from each worker, and each command and auditor then finds every read.
    async fn assert_all_pairs_work(&self, new_auditor: &Auditor) {
        let mut reads = Vec::new();
        for cli in [&self.old, &self.net.cli] {
            for agent in ["//Agent", "//Reader"] {
                let mut read = cli.json(&format!("read mail --sync-audit --key {agent}"));
                assert_eq!(read["secret"], "hunter2");
                reads.push(read["audit_id"].take());
            }
        }
        let [old, new] = [&self.old, &self.net.cli].map(|cli| cli.json("usage --all --scan"));
        for rows in [old, new, self.rows(&self.old_auditor).await, self.rows(new_auditor).await] {
            reads.iter().for_each(|read| assert_has(&rows, "audit_id", read));
        }
        for exporter in [&self.old, &self.net.cli] {
            let export = exporter.run("audit export --master //Bob").ok();
            self.old.pipe("audit verify -", &export).ok();
            self.net.cli.pipe("audit verify -", &export).ok();
        }
    }

    async fn todays_programs_name_what_the_runtime_lacks(&self, session: &str) {
        let cli = &self.net.cli;
        cli.run(&format!("{USE_ONLY} --key //Dave")).fails_with(LACKS);
        cli.run("leave --key //Dave").fails_with(LACKS);
        self.bind("//Dave").fails_with(LACKS);
        let caller = cli.caller(&self.new_worker.url, "//Reader", session);
        let refusal = caller.send(CALL, Some(&chat())).await.unwrap().body;
        assert!(refusal["message"].as_str().unwrap().contains(LACKS), "{refusal}");
        // Receipts need nothing of the runtime.
        cli.run("read mail --key //Reader --sync-audit --receipts kept.jsonl").ok();
        cli.run("audit verify kept.jsonl").ok();
    }

    /// As the operators' page has it.
    async fn upgrade(&self) {
        let (cli, mut export) = (&self.net.cli, Command::new(binary("agentkeys-node")));
        cli.pipe("key import admin", "//Alice").ok();
        let spec = export.args(["export-chain-spec", "--chain", "local", "--raw"]).output();
        std::fs::write(cli.home().join("new.json"), spec.unwrap().stdout).unwrap();
        let script =
            concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/javascript/upgrade-runtime.js");
        let args = [script, &self.net.nodes[0].url, "keys/admin.json", "new.json"];
        assert!(
            Command::new("node").args(args).current_dir(cli.home()).status().unwrap().success()
        );
        eventually("today's worker to declare that it carries calls", async || {
            let state = self.chain.finalized().await.ok()?;
            state.is_broker(account("//Two")).await.ok()?.filter(|declared| *declared)
        })
        .await;
    }

    fn todays_command_names_what_the_old_worker_lacks(&self) {
        let cli = &self.net.cli;
        cli.run(&format!("{USE_ONLY} --key //Bob")).fails_with("must upgrade it");
        self.bind("//Bob").fails_with("too old");
        cli.pipe("store keystore --key //Bob", b"\xfe\xed\0").fails_with("too old");
        cli.run("read mail --key //Agent --receipts none.jsonl").fails_with("too old");
    }

    /// Puts on the chain each event that 0.1.0 does not know. Returns the use-only session.
    async fn use_what_is_new(&self) -> Value {
        let cli = &self.net.cli;
        self.bind("//Dave").ok();
        let session = cli.json(&format!("{USE_ONLY} --daily-cost 1000 --key //Dave"));
        let caller = cli.caller(&self.new_worker.url, "//Caller", id(&session));
        assert_eq!(caller.send(CALL, Some(&chat())).await.unwrap().body, Provider::completion());
        cli.run("paymaster prepay 1000 --key //Ferdie").ok();
        cli.run("leave --keep-secrets --key //Ferdie").ok();
        self.new_worker.drained().await;
        for action in ["use", "master_left"] {
            assert_has(&cli.json("usage --all --scan"), "action", &action.into());
        }
        session
    }

    async fn the_old_command_and_worker_do_all_that_they_did(&self) {
        let old = &self.old;
        let session = old.json("session create --key //Bob --agent //Late --service mail");
        old.run(&format!("session set-limit {} 2 --key //Bob", id(&session))).ok();
        let caller = old.caller(&self.old_worker.url, "//Late", id(&session));
        let tally = caller.flood(1, 3, None).await;
        assert_eq!([tally.count("ok"), tally.count("rate_limit_exceeded")], [2, 1]);
        old.run(&format!("session revoke {} --key //Bob", id(&session))).ok();
        assert_eq!(caller.read().await.code(), "session_revoked");
        for line in [
            "paymaster prepay 10 --key //Bob",
            "trust set //Dave 0.5 --key //Alice",
            "admin quotas --message 3 --reason test --key //Alice",
            "paymaster status",
            "paymaster budget --key //Bob",
            "registry list",
            "audit report",
        ] {
            old.run(line).ok();
        }
        self.old_worker.drained().await;
        let of_session = format!("--session {} --scan", id(&session));
        assert_eq!(["read", "rate_limit_exceeded"].map(|it| old.total(&of_session, it)), [2, 1]);
        assert_eq!(old.json("usage --action limit_breached --scan"), json!([]));
    }

    /// It cannot get at a use-only secret, and it does not pass a log of which it misses a part.
    fn the_old_command_is_safe_with_a_use_only_session(&self, session: &Value) {
        let listed = self.old.json("session list --master //Dave");
        assert_has(&listed, "session_id", &session["session_id"]);
        self.old.run("read model --key //Caller").fails_with("OUT_OF_SCOPE");
        let line = format!("audit export --session {}", id(session));
        let (partial, whole) = (self.old.run(&line), self.net.cli.run(&line).ok());
        let verdicts = [&partial.out, &whole].map(|export| self.old.pipe("audit verify -", export));
        assert!(verdicts.iter().all(|verdict| verdict.code == Some(1)));
        self.net.cli.pipe("audit verify -", whole).ok();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the binary of 0.1.0, which `make test-releases` builds"]
async fn old_and_new_programs_share_a_chain_through_its_upgrade() {
    let mut mixed = Mixed::start().await;
    let new_auditor = Auditor::start(&mixed.net.cli, &[&mixed.net.nodes[0].url]);
    let session = mixed.old.grant("//Dave", "//Reader", "--service model");
    mixed.assert_all_pairs_work(&new_auditor).await;
    mixed.todays_programs_name_what_the_runtime_lacks(&session).await;

    mixed.upgrade().await;
    mixed.todays_command_names_what_the_old_worker_lacks();
    let use_only = mixed.use_what_is_new().await;
    mixed.the_old_command_and_worker_do_all_that_they_did().await;
    mixed.the_old_command_is_safe_with_a_use_only_session(&use_only);

    // Until here it has followed the upgrade. Now it starts on the new runtime.
    assert!(mixed.old_worker.process.stop(Signal::TERM).await.success());
    mixed.old_worker.restart();
    mixed.old_worker.ready().await;
    mixed.assert_all_pairs_work(&new_auditor).await;
}
