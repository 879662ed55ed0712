//! `agentkeys dev`: a node, a worker and an auditor.

use crate::{Cli, Process, eventually};
use agentkeys_client::Chain;
use serde_json::Value;
use std::path::PathBuf;

/// A running `agentkeys dev`, and a command line that finds it with no flags.
pub struct Dev {
    /// The process. Its log has the worker's and the auditor's.
    pub process: Process,
    /// The node's WebSocket.
    pub node_url: String,
    /// The worker.
    pub worker_url: String,
    /// The auditor.
    pub auditor_url: String,
    /// The raw specification, whose boot node is the node.
    pub chain_spec: PathBuf,
    /// The command line.
    pub cli: Cli,
}

impl Dev {
    /// Starts a new chain.
    pub async fn start() -> Self {
        Self::start_in(Cli::default()).await
    }

    /// Starts in a home, with its settings and whatever chain is there.
    pub async fn start_in(cli: Cli) -> Self {
        Self::paced(cli, crate::block_secs()).await
    }

    /// The same, with so many seconds a block.
    pub async fn paced(cli: Cli, secs: Option<u64>) -> Self {
        let pace = secs.map(|secs| format!("--block-time={secs}s"));
        let dir = cli.home().join("chain");
        let mut process = Process::start(
            cli.command().arg("dev").arg("--dir").arg(&dir).args(pace),
            &cli.home().join("dev.log"),
        );
        let urls: Value = eventually("dev.json", async || {
            assert_eq!(process.status(), None, "agentkeys dev stopped");
            serde_json::from_slice(&std::fs::read(dir.join("dev.json")).ok()?).ok()
        })
        .await;
        let url = |name: &str| urls[name].as_str().expect("a URL").to_owned();
        Self {
            process,
            node_url: url("node_url"),
            worker_url: url("worker_url"),
            auditor_url: url("auditor_url"),
            chain_spec: url("chain_spec").into(),
            cli,
        }
    }

    /// A connection to the node.
    pub async fn chain(&self) -> Chain {
        Chain::connect(&self.node_url).await.expect("the node is up")
    }

    /// Waits until every record that the worker has written is final.
    pub async fn drained(&self) {
        crate::net::drained(&self.worker_url).await;
    }
}
