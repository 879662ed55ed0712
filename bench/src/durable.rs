//! Reads that are on disk before they are answered: beside Redis, with receipts, and on PostgreSQL.

use crate::peers::{Answers, Redis};
use crate::probe::Probe;
use crate::report::{alternate, compare};
use crate::rows::{Row, Target};
use crate::site::{READ, SECRET, SESSIONS, Site};
use agentkeys_client::receipt::Receipt;
use agentkeys_limits::{Action, Subject};
use agentkeys_tests::{Postgres, account};
use serde_json::Value;
use std::time::Duration;

pub const REDIS: Row = Row::new(
    "durable reads, against Redis with `appendfsync always`",
    "a second",
    Target::AtLeast(2.0),
);
pub const RECEIPTS: Row =
    Row::new("durable reads with receipts, against without", "a second", Target::AtLeast(0.8));
pub const POSTGRES: Row =
    Row::new("durable reads on PostgreSQL, against SQLite", "a second", Target::AtLeast(0.5));

pub const READ_WITH_RECEIPT: &str = "/v1/credentials/mail?receipt=true";
const ROUNDS: usize = 5;
const ROUND_SECS: u32 = 2;
/// Beside the load, one answer is kept this often, to be checked after the round.
const SAMPLING: Duration = Duration::from_millis(50);
/// A signature and a key in hex, which no receipt is shorter than.
const LEAST_RECEIPT_BYTES: f64 = 192.0;

/// One round, on a set of sessions whose buckets are full.
fn round(site: &Site, path: &str, set: usize) -> Answers {
    let answers = site.load(path, site.set(set), ROUND_SECS);
    assert!(answers.refused == 0.0, "{:.0} reads a second were refused", answers.refused);
    answers
}

/// The same, with some answers to the set's first session.
fn sampled(site: &Site, path: &str, set: usize) -> (Answers, Vec<Value>) {
    let (mut probe, mut bodies) = (Probe::open(&site.worker.url, path, &site.set(set)[0]), vec![]);
    let answers = std::thread::scope(|scope| {
        let load = scope.spawn(|| round(site, path, set));
        while !load.is_finished() {
            bodies.push(probe.read().1);
            std::thread::sleep(SAMPLING);
        }
        load.join().expect("a round")
    });
    let parse = |body: &String| serde_json::from_str::<Value>(body).expect("JSON");
    let bodies: Vec<_> = bodies.iter().map(parse).collect();
    assert!(!bodies.is_empty() && bodies.iter().all(|body| body["secret"] == SECRET));
    (answers, bodies)
}

fn check_receipt(site: &Site, set: usize, body: &Value) {
    let receipt: Receipt = serde_json::from_value(body["receipt"].clone()).expect("a receipt");
    let worker = account("//One");
    let said = receipt.check(&site.chain.genesis(), worker, worker).expect("a valid receipt");
    let read = (Subject::Session(site.sessions[set * SESSIONS]), Action::Read { bypassed: false });
    assert_eq!((said.record.subject, said.record.action), read, "a receipt of something else");
    assert_eq!(body["audit_id"], receipt.audit_id, "a receipt of another read");
}

pub async fn beside_redis() {
    let site = Site::for_reads(ROUNDS * SESSIONS, "").await.paused();
    let redis = Redis::start(site.net.cli.home()).await;
    let ours = |set| round(&site, READ, set).served;
    compare(REDIS, &alternate(ROUNDS, ours, |_| redis.reads(SESSIONS)));
}

pub async fn with_receipts() {
    let site = Site::for_reads(2 * ROUNDS * SESSIONS, "").await.paused();
    let (mut checked, mut smallest_with, mut largest_without) = (0, f64::MAX, 0.0);
    let with = |set| {
        let (answers, bodies) = sampled(&site, READ_WITH_RECEIPT, set);
        bodies.iter().for_each(|body| check_receipt(&site, set, body));
        (checked, smallest_with) = (checked + bodies.len(), answers.bytes.min(smallest_with));
        answers.served
    };
    let without = |set| {
        let (answers, _) = sampled(&site, READ, ROUNDS + set);
        largest_without = answers.bytes.max(largest_without);
        answers.served
    };
    let rounds = alternate(ROUNDS, with, without);
    let added = smallest_with - largest_without;
    assert!(added > LEAST_RECEIPT_BYTES, "the load's answers grew by only {added:.0} bytes");
    println!("{checked} receipts were valid; they add {added:.0} bytes or more to the mean answer");
    compare(RECEIPTS, &rounds);
}

pub async fn on_postgres() {
    let server = Postgres::start();
    let url = server.create();
    let durability = server.sql(&url, "SHOW fsync") + &server.sql(&url, "SHOW synchronous_commit");
    assert_eq!(durability, "onon", "PostgreSQL does not wait for its disk");
    let (setting, sessions) = (format!("database = {url:?}"), ROUNDS * SESSIONS);
    let (shared, local) =
        tokio::join!(Site::for_reads(sessions, &setting), Site::for_reads(sessions, ""));
    let (shared, local) = (shared.paused(), local.paused());
    let ours = |set| round(&shared, READ, set).served;
    compare(POSTGRES, &alternate(ROUNDS, ours, |set| round(&local, READ, set).served));
}

pub async fn hold(path: &str) {
    let site = Site::for_reads(20 * SESSIONS, "").await.paused();
    site.hold(path, site.tokens.chunks(SESSIONS));
}
