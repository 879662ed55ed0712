//! Faults of two workers that share a PostgreSQL database, one serving and one standing by.

use super::traffic::{SETTINGS, Traffic};
use super::{lead, plan::Family};
use agentkeys_tests::{Caller, Cli, Net, Postgres, Signal, Worker, eventually, free_port};
use rand::{Rng, rngs::StdRng};
use std::time::Duration;
use tokio::time::sleep;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillActive,
    /// The active is paused until the standby serves, and then resumed.
    PauseActive,
    /// The active is paused for about as long as its lease, so either may serve afterwards.
    StallActive,
    RestartDatabase,
    /// The database must recover from its log.
    CrashDatabase,
}

impl Family for Fault {
    const SHARES: &[(Self, usize)] = &[
        (Self::KillActive, 13),
        (Self::PauseActive, 6),
        (Self::StallActive, 4),
        (Self::RestartDatabase, 5),
        (Self::CrashDatabase, 7),
    ];
}

pub struct Machines {
    workers: [Worker; 2],
    database: Postgres,
}

async fn health(worker: &mut Worker) -> Option<u16> {
    assert_eq!(worker.process.status(), None, "a worker of the pair stopped");
    Some(Caller::new(&worker.url, "").send("/healthz", None).await?.status)
}

impl Machines {
    /// The first to serve is at `port`, which is the registered one.
    pub async fn start(net: &Net, port: u16) -> Self {
        let database = Postgres::start();
        let (url, key) = (database.create(), net.cli.home().join("pair.key"));
        let settings = format!("database = {url:?}\nvault_key = {key:?}\n{SETTINGS}");
        let mut first = net.start_worker("//Two", port, &settings);
        first.ready().await;
        Self { workers: [first, net.start_worker("//Two", free_port(), &settings)], database }
    }

    /// Waits until one serves and the other stands by, and returns the first's place.
    async fn settled(&mut self) -> usize {
        eventually("an active and a standby", async || {
            let [first, second] = &mut self.workers;
            match (health(first).await?, health(second).await?) {
                (200, 503) => Some(0),
                (503, 200) => Some(1),
                _ => None,
            }
        })
        .await
    }

    /// Leaves one, at the registered address.
    pub async fn leave_first(&mut self) -> &mut Worker {
        self.settled().await;
        assert!(self.workers[1].process.stop(Signal::TERM).await.success());
        &mut self.workers[0]
    }
}

pub struct Pair {
    pub machines: Machines,
    pub traffic: Traffic,
}

impl Pair {
    pub async fn new(machines: Machines, cli: &Cli, node_url: &str) -> Self {
        cli.run("home set //Two --key //Charlie").ok();
        let urls = machines.workers.each_ref().map(|worker| &worker.url[..]);
        let traffic = Traffic::start(cli, node_url, "//Charlie", &urls).await;
        traffic.flows().await;
        Self { machines, traffic }
    }

    pub async fn inject(&mut self, fault: Fault, random: &mut StdRng) {
        let place = self.machines.settled().await;
        let Machines { workers, database } = &mut self.machines;
        let [active, standby] = workers.get_disjoint_mut([place, 1 - place]).unwrap();
        self.traffic.surge(place, lead(random)).await;
        match fault {
            Fault::KillActive => {
                active.process.stop(Signal::KILL).await;
                standby.ready().await;
                active.restart();
            }
            Fault::PauseActive => {
                active.process.signal(Signal::STOP);
                standby.ready().await;
                // The request is waiting for it as it wakes.
                let (is_served, ()) = tokio::join!(self.traffic.is_served_at(place), async {
                    sleep(Duration::from_millis(100)).await;
                    active.process.signal(Signal::CONT);
                });
                assert!(!is_served, "a worker served after its standby had taken over");
            }
            Fault::StallActive => {
                active.process.signal(Signal::STOP);
                sleep(Duration::from_millis(random.gen_range(2_000..5_000))).await;
                active.process.signal(Signal::CONT);
            }
            Fault::RestartDatabase => {
                database.stop();
                database.resume();
            }
            Fault::CrashDatabase => {
                database.crash();
                database.resume();
            }
        }
        self.traffic.flows().await;
    }
}
