//! A real worker over HTTP, beside nginx and Redis.

use crate::peers::{Redis, nginx, wrk};
use crate::report::{compare, quantile};
use agentkeys_client::{Call, Chain, Event, WorkerClient};
use agentkeys_tests::{Caller, Net, Signal, Worker, account, key};
use std::time::{Duration, Instant};

const ROUNDS: usize = 3;
/// Refusals leave no backlog, so they can have more rounds before the worker's policy goes stale.
const REFUSAL_ROUNDS: usize = 7;
/// Enough full buckets that no read of the served-reads run is refused.
const SESSIONS: usize = 32;

/// Creates one of `//Alice`'s sessions, and returns its token.
async fn token(chain: Chain, url: String, services: &[&str], limit: u32) -> String {
    let call = Call::CreateSession {
        agent: account("//Agent"),
        services: services.iter().map(|service| (*service).into()).collect(),
        read_rate_limit: Some(limit),
        ttl_secs: None,
    };
    let receipt = chain.submit(&key("//Alice"), &call).await.expect("a session");
    let Some(Event::SessionCreated { session_id, .. }) = receipt.events.last() else {
        panic!("no session")
    };
    let worker = WorkerClient::new(&url).expect("a URL");
    while worker.health().await.expect("a healthy worker").block < receipt.block {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    worker
        .login(&chain.genesis(), account("//One"), &key("//Agent"), Some(*session_id))
        .await
        .expect("a login")
        .token
        .to_string()
}

/// The tokens of `count` new sessions with the highest limit.
pub async fn tokens(
    chain: &Chain,
    url: &str,
    services: &'static [&str],
    count: usize,
) -> Vec<String> {
    let mut creating = tokio::task::JoinSet::new();
    for _ in 0..count {
        creating.spawn(token(chain.clone(), url.into(), services, 10_000));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    creating.join_all().await
}

/// Milliseconds for each of `count` served requests, made one at a time.
async fn latencies(caller: &Caller, path: &str, count: usize) -> Vec<f64> {
    let mut times = Vec::new();
    for _ in 0..count {
        let started = Instant::now();
        assert_eq!(caller.send(path, None).await.expect("an answer").status, 200);
        times.push(started.elapsed().as_secs_f64() * 1e3);
        tokio::time::sleep(Duration::from_millis(4)).await;
    }
    times
}

async fn polite(net: &Net, worker: &Worker, tokens: &[String], flooder: &[String]) {
    let (caller, path) = (Caller::new(&worker.url, &tokens[0]), "/v1/credentials/mail");
    let (mut rounds, mut quiet) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let alone = latencies(&caller, path, 400).await;
        let (dir, url, flooder) = (net.cli.home().to_owned(), worker.url.clone(), flooder.to_vec());
        let flood = std::thread::spawn(move || wrk(&dir, &url, &flooder, 4));
        let mut beside = Vec::new();
        while !flood.is_finished() {
            beside.extend(latencies(&caller, path, 10).await);
        }
        rounds.push((quantile(beside, 0.99), quantile(alone.clone(), 0.99)));
        quiet.extend(alone);
    }
    compare("a polite session's p99", "ms", ("beside a flood", "alone"), &rounds);
    println!(
        "read latency: p50 {:.2} ms, p99 {:.2} ms",
        quantile(quiet.clone(), 0.5),
        quantile(quiet, 0.99)
    );
    let lags = latencies(&caller, "/v1/credentials/mail?sync_audit=true", 5).await;
    println!(
        "read to finality: median {:.0} ms, worst {:.0} ms",
        quantile(lags.clone(), 0.5),
        quantile(lags, 1.0)
    );
}

pub async fn run() {
    let mut net = Net::single().await;
    let (worker, chain) =
        (net.add_worker("//One", "max_outbox = 1000000").await, net.nodes[0].chain().await);
    net.cli.pipe("store mail --key //Alice", "hunter2").ok();
    let tokens = tokens(&chain, &worker.url, &["mail"], SESSIONS).await;
    let flooder = [token(chain.clone(), worker.url.clone(), &["mail"], 100).await];
    polite(&net, &worker, &tokens, &flooder).await;

    let dir = &net.cli.home().to_owned();
    let zone =
        "limit_req_zone $http_authorization zone=reads:10m rate=100r/m; limit_req_status 429;";
    let nginx = nginx(dir, "nginx", zone, "limit_req zone=reads; empty_gif;").await;
    let redis = Redis::start(dir).await;
    let first_block = chain.best().await.expect("a block").number();
    // A node has a machine of its own, so it is paused while the cores are being compared.
    net.nodes[0].process.signal(Signal::STOP);
    let refusals = |_| (wrk(dir, &worker.url, &flooder, 2).1, wrk(dir, &nginx.url, &flooder, 2).1);
    compare(
        "refusals",
        "a second",
        ("worker", "nginx"),
        &(0..REFUSAL_ROUNDS).map(refusals).collect::<Vec<_>>(),
    );
    let reads = |_| (wrk(dir, &worker.url, &tokens, 2).0, redis.reads(SESSIONS));
    compare(
        "durable reads",
        "a second",
        ("worker", "Redis"),
        &(0..ROUNDS).map(reads).collect::<Vec<_>>(),
    );
    net.nodes[0].process.signal(Signal::CONT);
    drop(nginx);

    worker.drained().await;
    crate::chain::run(&net, &chain, first_block).await;
}
