//! Each fault, and the repair that an operator would make.

use super::proxy::Proxy;
use agentkeys_client::{blake2_256, hex32};
use agentkeys_tests::*;
use rand::{Rng, rngs::StdRng};
use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::{Value, json};
use std::{fs, sync::Arc, time::Duration};
use tokio::time::sleep;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillWorker,
    KillNode,
    KillAuditor,
    DropSocket,
    HangNode,
    DropTransaction,
    FullDisk,
    SecondWorker,
    /// The database is damaged, and the operator restores the backup from the start of the run.
    DamageAndRestore,
    /// The worker starts with its wall clock an hour off, either way.
    ClockStep,
    EmptyPaymaster,
    /// What the worker sends arrives only after its transactions' 64 blocks are over.
    OutliveEra,
}

impl Fault {
    pub const ALL: &[Self] = &[
        Self::KillWorker,
        Self::KillNode,
        Self::KillAuditor,
        Self::DropSocket,
        Self::HangNode,
        Self::DropTransaction,
        Self::FullDisk,
        Self::SecondWorker,
        Self::DamageAndRestore,
        Self::ClockStep,
        Self::EmptyPaymaster,
        Self::OutliveEra,
    ];
    pub const QUICK: &[Self] = Self::ALL.split_at(Self::ALL.len() - 1).0;
}

pub struct Stack {
    pub worker: Worker,
    auditor: Process,
    pub auditor_url: String,
    proxy: Arc<Proxy>,
    pub net: Net,
}

fn start_auditor(cli: &Cli, url: &str) -> Process {
    let listen = url.trim_start_matches("http://");
    Process::start(
        cli.command().args(["auditor", "--listen", listen]),
        &cli.home().join("auditor.log"),
    )
}

/// libfaketime, wherever the system's package puts it.
fn faketime() -> std::path::PathBuf {
    let by_target = fs::read_dir("/usr/lib").unwrap().flatten().map(|dir| dir.path());
    let folders = by_target.chain(["/usr/lib", "/usr/lib64"].map(Into::into));
    let mut places = folders.map(|dir| dir.join("faketime/libfaketimeMT.so.1"));
    places.find(|path| path.exists()).expect("libfaketime; run `make test`, which installs it")
}

impl Stack {
    pub async fn start() -> Self {
        let mut net = Net::single().await;
        let (proxy, mut url) = Proxy::start(&net.nodes[0].url).await;
        std::mem::swap(&mut net.nodes[0].url, &mut url);
        let worker = net.add_worker("//One", "token_secs = 86400").await;
        net.nodes[0].url = url;
        let auditor_url = format!("http://127.0.0.1:{}", free_port());
        Self { auditor: start_auditor(&net.cli, &auditor_url), auditor_url, worker, proxy, net }
    }

    pub fn take_backup(&self) {
        self.net.cli.run(&format!("backup old --config {}", self.worker.settings.display())).ok();
    }

    async fn restart_worker(&mut self) {
        self.worker.process.stop(Signal::KILL).await;
        self.worker.restart();
    }

    async fn drop_transaction(&self) {
        let chain = self.net.nodes[0].chain().await;
        eventually("a transaction to remove", async || {
            let pending: Vec<String> = chain.request("author_pendingExtrinsics", &[]).await.ok()?;
            let hash = hex32(&blake2_256(&hex::decode(&pending.first()?[2..]).ok()?));
            chain
                .request::<Vec<Value>>("author_removeExtrinsic", &[json!([{ "hash": hash }])])
                .await
                .ok()?
                .pop()
        })
        .await;
    }

    async fn fill_disk(&self) {
        let limit = |current| {
            prlimit(
                Some(self.worker.process.pid()),
                Resource::Fsize,
                Rlimit { current, maximum: None },
            )
            .unwrap()
        };
        limit(Some(0));
        let caller = Caller::new(&self.worker.url, "");
        eventually("the worker to fail closed", async || {
            (caller.send("/healthz", None).await?.code() == "audit_unavailable").then_some(())
        })
        .await;
        limit(None);
    }

    async fn second_worker(&self) {
        let settings = self.worker.settings.display();
        self.net
            .cli
            .run(&format!("worker {settings} --listen 127.0.0.1:0"))
            .fails_with("another worker is using");
        self.net
            .cli
            .run(&format!("worker {settings} --listen 127.0.0.1:0 --data-dir second"))
            .fails_with("already serving");
    }

    async fn damage_and_restore(&mut self) {
        assert!(self.worker.process.stop(Signal::TERM).await.success());
        let _ = fs::remove_file(self.worker.data.join("worker.db-wal"));
        fs::write(self.worker.data.join("worker.db"), [7; 8_192]).unwrap();
        let settings = self.worker.settings.display();
        self.net.cli.run(&format!("worker {settings}")).fails_with("damaged");
        fs::remove_dir_all(&self.worker.data).unwrap();
        self.net.cli.run(&format!("restore old --config {settings}")).ok();
        self.worker.restart();
    }

    async fn empty_paymaster(&self) {
        let cli = &self.net.cli;
        let funds =
            || cli.json("balance //One")["balance"].as_str().unwrap().parse::<u128>().unwrap();
        let (before, pot) = (
            funds(),
            cli.json("paymaster status")["balance"].as_str().unwrap().parse::<u128>().unwrap(),
        );
        // The pot is paying all the while, so a little is left for it to run through.
        let most = pot - 40_000_000_000;
        cli.run(&format!("paymaster withdraw //Eve {most} --key //Alice")).ok();
        eventually("the worker to pay", async || (funds() < before).then_some(())).await;
        cli.run(&format!("paymaster fund {most} --key //Eve")).ok();
    }

    pub async fn inject(&mut self, fault: Fault, random: &mut StdRng) {
        match fault {
            Fault::KillWorker => self.restart_worker().await,
            Fault::KillNode => {
                self.net.nodes[0].process.stop(Signal::KILL).await;
                self.net.nodes[0].restart();
                let chain = self.net.nodes[0].chain().await;
                let best = chain.best().await.unwrap().number();
                eventually("finality to resume", async || {
                    (chain.finalized().await.ok()?.number() > best).then_some(())
                })
                .await;
            }
            Fault::KillAuditor => {
                self.auditor.stop(Signal::KILL).await;
                self.auditor = start_auditor(&self.net.cli, &self.auditor_url);
            }
            Fault::DropSocket => self.proxy.cut.notify_waiters(),
            Fault::HangNode => {
                self.net.nodes[0].process.signal(Signal::STOP);
                sleep(Duration::from_secs(random.gen_range(2..20))).await;
                self.net.nodes[0].process.signal(Signal::CONT);
            }
            Fault::DropTransaction => self.drop_transaction().await,
            Fault::FullDisk => self.fill_disk().await,
            Fault::SecondWorker => self.second_worker().await,
            Fault::DamageAndRestore => self.damage_and_restore().await,
            Fault::ClockStep => {
                let step = if random.r#gen() { "+1h" } else { "-1h" };
                self.worker
                    .command
                    .env("LD_PRELOAD", faketime())
                    .env("FAKETIME", step)
                    .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
                self.restart_worker().await;
                self.worker.command.env_remove("LD_PRELOAD");
            }
            Fault::EmptyPaymaster => self.empty_paymaster().await,
            Fault::OutliveEra => {
                let _held = self.proxy.upstream.write().await;
                sleep(Duration::from_secs(70)).await;
            }
        }
    }
}
