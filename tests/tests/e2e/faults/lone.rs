//! Faults of a worker that has a folder to itself, and the repair that an operator would make.

use super::leaves::Logs;
use super::{Common, chain::blocks_pass, lead, plan::Family, proxy::Proxy, traffic::Traffic};
use agentkeys_tests::{Caller, Signal, Worker, account, eventually};
use rand::{Rng, rngs::StdRng};
use rustix::process::{Resource, Rlimit, prlimit};
use std::{fs, path::PathBuf, sync::Arc};

/// A transaction lives for 64 blocks.
const PAST_ERA: u64 = 66;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillWorker,
    /// The worker starts with its wall clock an hour off, either way.
    ClockStep,
    DropSocket,
    FullDisk,
    SecondWorker,
    /// The database is damaged, and the operator restores the backup from the start of the run.
    DamageAndRestore,
    /// What the worker sends arrives only after its transactions' 64 blocks are over.
    OutliveEra,
}

impl Family for Fault {
    const SHARES: &[(Self, usize)] = &[
        (Self::KillWorker, 11),
        (Self::ClockStep, 3),
        (Self::DropSocket, 8),
        (Self::FullDisk, 8),
        (Self::SecondWorker, 2),
        (Self::DamageAndRestore, 2),
        (Self::OutliveEra, 1),
    ];
}

pub struct Lone<'a> {
    pub worker: Worker,
    pub traffic: Traffic,
    /// The logs that went with its disks.
    pub lost: Logs,
    /// What stands between the worker and the node.
    proxy: Arc<Proxy>,
    common: &'a Common<'a>,
}

/// libfaketime, wherever the system's package puts it.
pub fn faketime() -> PathBuf {
    let by_target = fs::read_dir("/usr/lib").unwrap().flatten().map(|dir| dir.path());
    let folders = by_target.chain(["/usr/lib", "/usr/lib64"].map(Into::into));
    let mut places = folders.map(|dir| dir.join("faketime/libfaketimeMT.so.1"));
    places.find(|path| path.exists()).expect("libfaketime; run `make test`, which installs it")
}

impl<'a> Lone<'a> {
    pub async fn new(mut worker: Worker, proxy: Arc<Proxy>, common: &'a Common<'a>) -> Self {
        common.cli.run("home set //One --key //Bob").ok();
        worker.ready().await;
        let traffic = Traffic::start(common.cli, common.node_url, "//Bob", &[&worker.url]).await;
        common.cli.run(&format!("backup old --config {}", worker.settings.display())).ok();
        traffic.flows().await;
        Self { worker, traffic, lost: Logs::default(), proxy, common }
    }

    async fn restart(&mut self) {
        self.worker.process.stop(Signal::KILL).await;
        self.worker.restart();
    }

    async fn fill_disk(&self) {
        let limit = |current| {
            let limit = Rlimit { current, maximum: None };
            prlimit(Some(self.worker.process.pid()), Resource::Fsize, limit).unwrap()
        };
        limit(Some(0));
        let caller = Caller::new(&self.worker.url, "");
        eventually("the worker to fail closed", async || {
            (caller.send("/healthz", None).await?.code() == "audit_unavailable").then_some(())
        })
        .await;
        limit(None);
    }

    fn second_worker(&self) {
        let second = format!("worker {} --listen 127.0.0.1:0", self.worker.settings.display());
        self.common.cli.run(&second).fails_with("another worker is using");
        self.common.cli.run(&format!("{second} --data-dir second")).fails_with("already serving");
    }

    async fn damage_and_restore(&mut self) {
        assert!(self.worker.process.stop(Signal::TERM).await.success());
        self.lost.rescue(account("//One"), &self.worker.data);
        let _ = fs::remove_file(self.worker.data.join("worker.db-wal"));
        fs::write(self.worker.data.join("worker.db"), [7; 8_192]).unwrap();
        let (cli, settings) = (self.common.cli, self.worker.settings.display());
        cli.run(&format!("worker {settings}")).fails_with("damaged");
        fs::remove_dir_all(&self.worker.data).unwrap();
        cli.run(&format!("restore old --config {settings}")).ok();
        self.worker.restart();
    }

    pub async fn inject(&mut self, fault: Fault, random: &mut StdRng) {
        // A disk that is lost while the node is down does lose records, as the docs say.
        let needs_node = matches!(fault, Fault::SecondWorker | Fault::DamageAndRestore);
        let _calm = if needs_node { Some(self.common.node_is_up.read().await) } else { None };
        self.worker.ready().await;
        self.traffic.surge(0, lead(random)).await;
        match fault {
            Fault::KillWorker => self.restart().await,
            Fault::ClockStep => {
                self.worker
                    .command
                    .env("LD_PRELOAD", faketime())
                    .env("FAKETIME", if random.r#gen() { "+1h" } else { "-1h" })
                    .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
                self.restart().await;
                self.worker.command.env_remove("LD_PRELOAD");
            }
            Fault::DropSocket => self.proxy.cut.notify_waiters(),
            Fault::FullDisk => self.fill_disk().await,
            Fault::SecondWorker => self.second_worker(),
            Fault::DamageAndRestore => self.damage_and_restore().await,
            Fault::OutliveEra => {
                let _held = self.proxy.upstream.write().await;
                blocks_pass(self.common.node_url, PAST_ERA).await;
            }
        }
        self.worker.ready().await;
        self.traffic.flows().await;
    }
}
