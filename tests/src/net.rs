//! Nodes and workers as processes of their own, so that a test can kill any one.

use crate::{Caller, Cli, Postgres, Process, binary, eventually, free_port};
use agentkeys_client::{Chain, WorkerClient};
use std::path::{Path, PathBuf};
use std::process::Command;

const VALIDATORS: [&str; 4] = ["--alice", "--bob", "--charlie", "--dave"];
/// The peer id of the first validator, whose node key is 1.
const FIRST_PEER: &str = "12D3KooWEyoppNCUx8Yx66oV9fJnriXwCcXwDDUA2kj6vnc6iDEp";

/// The seconds a block that `BLOCK_SECS` asks of every development chain.
pub fn block_secs() -> Option<u64> {
    std::env::var("BLOCK_SECS").ok().map(|secs| secs.parse().expect("a number"))
}

pub(crate) async fn drained(url: &str) {
    let worker = WorkerClient::new(url).expect("a URL");
    eventually("the outbox to drain", async || {
        worker.health().await.ok().filter(|health| health.outbox == 0)
    })
    .await;
}

/// An archive node.
pub struct Node {
    /// The process.
    pub process: Process,
    /// Its WebSocket.
    pub url: String,
    /// Its base path.
    pub data: PathBuf,
    /// What starts it.
    pub command: Command,
    log: PathBuf,
}

impl Node {
    fn start(cli: &Cli, name: &str, args: &[&str], p2p_port: u16) -> Self {
        let (port, mut command) = (free_port(), Command::new(binary("agentkeys-node")));
        let (data, log) = (cli.home().join(name), cli.home().join(name).with_extension("log"));
        command
            .args(args)
            .args([
                "--no-mdns",
                "--no-telemetry",
                "--no-prometheus",
                "--state-pruning",
                "archive",
                "--rpc-max-connections",
                "1000",
            ])
            .args([
                "--listen-addr",
                &format!("/ip4/127.0.0.1/tcp/{p2p_port}"),
                "--rpc-port",
                &port.to_string(),
            ])
            .arg("--base-path")
            .arg(&data);
        Self {
            process: Process::start(&mut command, &log),
            url: format!("ws://127.0.0.1:{port}"),
            data,
            command,
            log,
        }
    }

    /// Starts it again, once it has been stopped.
    pub fn restart(&mut self) {
        self.process = Process::start(&mut self.command, &self.log);
    }

    /// Waits until it answers.
    pub async fn chain(&self) -> Chain {
        eventually("the node", async || Chain::connect(&self.url).await.ok()).await
    }
}

/// A worker.
pub struct Worker {
    /// The process.
    pub process: Process,
    /// Where it listens.
    pub url: String,
    /// Its settings file.
    pub settings: PathBuf,
    /// Its data folder.
    pub data: PathBuf,
    /// What starts it.
    pub command: Command,
}

impl Worker {
    /// Starts a command that runs a worker with these settings and this folder at `url`.
    pub fn start(mut command: Command, url: String, settings: PathBuf, data: PathBuf) -> Self {
        let process = Process::start(&mut command, &settings.with_extension("log"));
        Self { process, url, settings, data, command }
    }

    /// Starts it again, once it has been stopped.
    pub fn restart(&mut self) {
        self.process = Process::start(&mut self.command, &self.settings.with_extension("log"));
    }

    /// Waits until it serves.
    pub async fn ready(&mut self) {
        let client = WorkerClient::new(&self.url).expect("a URL");
        eventually("the worker", async || {
            assert_eq!(self.process.status(), None, "the worker stopped");
            client.health().await.ok()
        })
        .await;
    }

    /// Waits until it says that another worker is active.
    pub async fn standing_by(&mut self) {
        let caller = Caller::new(&self.url, "");
        eventually("a standby", async || {
            assert_eq!(self.process.status(), None, "the worker stopped");
            let answer = caller.send("/healthz", None).await?;
            answer.body["message"].as_str()?.contains("another is active").then_some(())
        })
        .await;
    }

    /// Waits until every record that it has written is final.
    pub async fn drained(&self) {
        drained(&self.url).await;
    }
}

/// A chain, and a command line that points at its first node.
pub struct Net {
    /// The validators.
    pub nodes: Vec<Node>,
    /// The command line.
    pub cli: Cli,
}

impl Net {
    async fn of(mut cli: Cli, nodes: Vec<Node>) -> Self {
        cli.env.push(("AGENTKEYS_NODE", nodes[0].url.clone()));
        nodes[0].chain().await;
        Self { nodes, cli }
    }

    /// One development node.
    pub async fn single() -> Self {
        match block_secs() {
            Some(secs) => Self::paced(secs).await,
            None => Self::development(&["--dev"]).await,
        }
    }

    /// One development node that makes a block every `secs`.
    pub async fn paced(secs: u64) -> Self {
        Self::development(&["--dev", "--block-time", &secs.to_string()]).await
    }

    async fn development(args: &[&str]) -> Self {
        let cli = Cli::default();
        let node = Node::start(&cli, "node", args, free_port());
        Self::of(cli, vec![node]).await
    }

    /// One validator of the chain whose specification `edit` makes of the development one.
    pub async fn custom(edit: impl FnOnce(&mut serde_json::Value)) -> Self {
        let (cli, spec) = (
            Cli::default(),
            Command::new(binary("agentkeys-node"))
                .args(["export-chain-spec", "--chain", "dev"])
                .output(),
        );
        let mut spec =
            serde_json::from_slice(&spec.expect("the node runs").stdout).expect("a specification");
        edit(&mut spec);
        let file = cli.home().join("spec.json").display().to_string();
        std::fs::write(&file, spec.to_string()).expect("a writable home");
        Self::lone(cli, &file).await
    }

    async fn lone(cli: Cli, spec: &str) -> Self {
        let args =
            ["--chain", spec, "--alice", "--force-authoring", "--unsafe-force-node-key-generation"];
        let node = Node::start(&cli, "node", &args, free_port());
        Self::of(cli, vec![node]).await
    }

    /// One validator that carries on from the blocks in a file.
    pub async fn import(cli: Cli, spec: &Path, blocks: &Path) -> Self {
        let mut command = Command::new(binary("agentkeys-node"));
        command
            .args(["import-blocks", "--binary", "--state-pruning", "archive", "--chain"])
            .arg(spec);
        command.arg("--base-path").arg(cli.home().join("node")).arg(blocks);
        let mut import = Process::start(&mut command, &cli.home().join("import.log"));
        assert!(import.ended().await.success(), "the blocks do not import");
        Self::lone(cli, &spec.display().to_string()).await
    }

    /// The local test network's four validators.
    pub async fn four() -> Self {
        let (cli, first) = (Cli::default(), free_port());
        let boot = format!("/ip4/127.0.0.1/tcp/{first}/p2p/{FIRST_PEER}");
        let start = |(name, number): (&str, u8)| {
            let args = [
                "--chain",
                "local",
                name,
                "--node-key",
                &format!("{number:064x}"),
                "--bootnodes",
                &boot,
            ];
            Node::start(
                &cli,
                &format!("node-{number}"),
                &args,
                if number == 1 { first } else { free_port() },
            )
        };
        let nodes = VALIDATORS.into_iter().zip(1..).map(start).collect();
        Self::of(cli, nodes).await
    }

    /// Starts a worker with `key` that knows every node. `more` goes in its `[worker]` table.
    /// Unless that names a database, it gets a new one of the kind that `TEST_DATABASE` names.
    pub fn start_worker(&self, key: &str, port: u16, more: &str) -> Worker {
        let (settings, data) = (
            self.cli.home().join(format!("worker-{port}.toml")),
            self.cli.home().join(format!("worker-{port}")),
        );
        let nodes: Vec<_> = self.nodes.iter().rev().map(|node| &node.url).collect();
        let server = Postgres::chosen().filter(|_| !more.contains("database ="));
        let database = server.map_or(String::new(), |it| format!("database = {:?}\n", it.create()));
        let toml = format!(
            "key = {key:?}\n[worker]\nnodes = {nodes:?}\nlisten = \"127.0.0.1:{port}\"\ndata_dir = {data:?}\n{database}{more}\n"
        );
        std::fs::write(&settings, toml).expect("a writable home");
        let mut command = self.cli.command();
        command.env_remove("AGENTKEYS_NODE").arg("worker").arg(&settings);
        Worker::start(command, format!("http://127.0.0.1:{port}"), settings, data)
    }

    /// Registers and starts a worker, and waits until it serves.
    pub async fn add_worker(&self, key: &str, more: &str) -> Worker {
        let port = free_port();
        self.cli
            .run(&format!("registry add {key} --url http://127.0.0.1:{port} --key //Alice"))
            .ok();
        let mut worker = self.start_worker(key, port, more);
        worker.ready().await;
        worker
    }

    /// Starts an active worker, whose URL is registered, and its standby. They share `database` and
    /// one file for the vault's key.
    pub async fn add_pair(&self, key: &str, database: &str, more: &str) -> [Worker; 2] {
        let vault_key = self.cli.home().join(format!("vault-{}.key", free_port()));
        let more = format!("database = {database:?}\nvault_key = {vault_key:?}\n{more}");
        let active = self.add_worker(key, &more).await;
        let mut standby = self.start_worker(key, free_port(), &more);
        standby.standing_by().await;
        [active, standby]
    }
}
