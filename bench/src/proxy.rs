//! Calls through a real worker, beside LiteLLM's proxy and nginx, all to one mock.
//!
//! That mock is an nginx with a fixed answer, so that it is fast however this program is built.

use crate::litellm;
use crate::peers::{Answers, Server, nginx, wrk_script};
use crate::report::{compare, fail, quantile, record, resident};
use crate::rows::{Row, Target};
use crate::site::{SESSIONS, Site};
use agentkeys_tests::{Caller, Provider, Worker, eventually};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};
use std::path::Path;
use std::time::{Duration, Instant};

const LITELLM: Row = Row::new("calls, against LiteLLM", "a second", Target::AtLeast(20.0));
const NGINX: Row = Row::new("calls, against nginx `proxy_pass`", "a second", Target::AtLeast(0.4));
const DIRECT: Row = Row::new("calls straight to the mock", "a second", Target::None);
const ADDED: Row = Row::new("added to one call at p50", "ms", Target::AtMost(2.0));
const ADDED_BY_NGINX: Row = Row::new("the same, by nginx", "ms", Target::None);
const ADDED_BY_LITELLM: Row = Row::new("the same, by LiteLLM", "ms", Target::None);
const MEMORY_BEFORE: Row = Row::new("resident memory with no stream", "MB", Target::None);
const MEMORY: Row = Row::new("resident memory with 500 open streams", "MB", Target::AtMost(100.0));
pub const ROWS: &[Row] =
    &[LITELLM, NGINX, DIRECT, ADDED, ADDED_BY_NGINX, ADDED_BY_LITELLM, MEMORY_BEFORE, MEMORY];

const ROUNDS: usize = 3;
const ROUND_SECS: u32 = 2;
/// The 64 calls that are under way as a round ends would be much of what LiteLLM does in a short one.
const LITELLM_ROUND_SECS: u32 = 8;
const TIMED_CALLS: usize = 300;
const STREAMS: usize = 500;
/// The screen judges every call. Only the limits that would end the run are raised.
const SETTINGS: &str = r#"
    allowed_upstream_networks = ["127.0.0.0/8"]
    screen.spam.max_copies = 4000000000
    screen.cost_attack.daily_budget = 4000000000"#;

/// Where calls go, and the keys that take turns.
struct Route {
    url: String,
    keys: Vec<String>,
}

/// Each call's text is new, so that nothing can answer from a cache.
fn chat(number: impl std::fmt::Display) -> Value {
    let text = format!("Please summarise the status of order {number} for the customer.");
    json!({ "model": "mock", "max_tokens": 90, "messages": [{ "role": "user", "content": text }] })
}

impl Route {
    fn new(base: &str, keys: &[impl ToString]) -> Self {
        let keys = keys.iter().map(ToString::to_string).collect();
        Self { url: format!("{base}/chat/completions"), keys }
    }

    fn caller(&self) -> Caller {
        Caller::new(&self.url, &self.keys[0])
    }

    /// Calls a second over 64 connections. Every one must succeed.
    async fn rate(&self, dir: &Path, secs: u32) -> f64 {
        let keys = self.keys.iter().map(|key| format!("{key:?}")).collect::<Vec<_>>().join(",");
        let lua = format!(
            "local keys, n = {{{keys}}}, os.time() % 1000 * 1000000
             function request()
               n = n + 1
               local headers = {{Authorization = 'Bearer ' .. keys[n % #keys + 1], ['Content-Type'] = 'application/json'}}
               return wrk.format('POST', nil, headers, string.format({:?}, n))
             end",
            chat("%d").to_string()
        );
        let Answers { served, refused, .. } = wrk_script(dir, &lua, &self.url, secs);
        // This waits out the calls that wrk left behind, which would slow the next round.
        let last = self.caller().send("", Some(&chat(0))).await.expect("an answer");
        assert!(served > 0.0 && refused == 0.0, "{} failed calls; then {last:?}", self.url);
        tokio::time::sleep(Duration::from_millis(500)).await;
        served
    }

    /// The median milliseconds of calls that are made one at a time.
    async fn latency(&self, calls: usize) -> f64 {
        let (caller, mut times) = (self.caller(), Vec::new());
        for number in 0..calls {
            let (body, started) = (chat(number), Instant::now());
            let answer = caller.send("", Some(&body)).await.expect("an answer");
            times.push(started.elapsed().as_secs_f64() * 1e3);
            assert_eq!(answer.body["usage"]["total_tokens"], Provider::COST, "{answer:?}");
        }
        quantile(times, 0.5)
    }
}

async fn memory(worker: &Worker, provider: &Provider, token: &str) {
    let megabytes = || resident(worker.process.pid().as_raw_nonzero()) / 1e6;
    let (before, url) = (megabytes(), format!("{}/v1/use/streams/chat/completions", worker.url));
    let (http, mut open) = (agentkeys_client::http_client(&url).expect("a client"), Vec::new());
    provider.hold(true);
    for number in 0..STREAMS {
        let mut body = chat(number);
        body["stream"] = true.into();
        let mut stream =
            http.post(&url).bearer_auth(token).json(&body).send().await.expect("an answer");
        let first = stream.chunk().await.expect("an event");
        assert!(stream.status().is_success() && first.is_some(), "{first:?}");
        open.push(stream);
    }
    record(MEMORY_BEFORE, [before]);
    record(MEMORY, [megabytes()]);
    provider.hold(false);
    for rest in futures::future::join_all(open.into_iter().map(|stream| stream.text())).await {
        assert!(rest.expect("a whole stream").contains("[DONE]"));
    }
}

/// Waits until LiteLLM is warm. Without it the other rows can still be measured.
async fn warmed(gateway: Option<&mut Server>) -> Result<Route, &'static str> {
    let gateway = gateway.ok_or("LITELLM does not name LiteLLM's program")?;
    let route = Route::new(&format!("{}/v1", gateway.url), &[litellm::KEY]);
    eventually("LiteLLM", async || match gateway.process.status() {
        Some(_) => Some(Err("LiteLLM stopped as it started")),
        None => route.caller().send("", Some(&chat(0))).await.map(Ok),
    })
    .await?;
    // Each of its processes loads more code with its first calls.
    futures::future::join_all((0..16).map(|_| route.latency(4))).await;
    Ok(route)
}

pub async fn run() {
    // Each stream takes two files here, and two in the worker.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).expect("a higher limit");

    let site = Site::start(SESSIONS, &["fast", "streams"], SETTINGS).await;
    let (provider, scratch) = (Provider::start().await, tempfile::tempdir().expect("a folder"));
    let dir = scratch.path();
    let fixed = format!("default_type application/json; return 200 '{}';", Provider::completion());
    let mock = nginx(dir, "mock", "", &fixed).await;
    let upstream = format!("{}/v1", mock.url);
    let mut gateway = litellm::start(dir, &upstream);
    let pool = format!(
        "upstream mock {{ server {}; keepalive 128; keepalive_requests 1000000; }}",
        mock.url.trim_start_matches("http://")
    );
    let pass = format!(
        "proxy_pass http://mock; proxy_http_version 1.1; proxy_set_header Connection '';
         proxy_set_header Authorization 'Bearer {}';",
        Provider::SECRET
    );
    let plain = nginx(dir, "pass", &pool, &pass).await;

    let cli = &site.net.cli;
    for (service, origin) in [("fast", &mock.url), ("streams", &provider.url)] {
        let store = format!("store {service} --upstream {origin}/v1 --key //Alice");
        cli.pipe(&store, Provider::SECRET).ok();
    }
    cli.run("admin quotas //Alice --api-call 100000000 --reason bench --key //Alice").ok();
    let block = site.chain.finalized().await.expect("a block").number();
    let worker = agentkeys_client::WorkerClient::new(&site.worker.url).expect("a URL");
    eventually("the quota", async || worker.health().await.ok().filter(|it| it.block >= block))
        .await;

    let ours = Route::new(&format!("{}/v1/use/fast", site.worker.url), &site.tokens);
    let direct = Route::new(&upstream, &[Provider::SECRET]);
    let by_nginx = Route::new(&format!("{}/v1", plain.url), &[Provider::SECRET]);
    let by_litellm = warmed(gateway.as_mut()).await.map_err(fail).ok();

    let site = site.paused();
    let base = direct.latency(TIMED_CALLS).await;
    record(ADDED, [ours.latency(TIMED_CALLS).await - base]);
    record(ADDED_BY_NGINX, [by_nginx.latency(TIMED_CALLS).await - base]);
    if let Some(route) = &by_litellm {
        record(ADDED_BY_LITELLM, [route.latency(TIMED_CALLS / 3).await - base]);
    }
    memory(&site.worker, &provider, &site.tokens[0]).await;

    let (mut beside_litellm, mut beside_nginx) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let rate = ours.rate(dir, ROUND_SECS).await;
        beside_nginx.push((rate, by_nginx.rate(dir, ROUND_SECS).await));
        if let Some(route) = &by_litellm {
            beside_litellm.push((rate, route.rate(dir, LITELLM_ROUND_SECS).await));
        }
    }
    if by_litellm.is_some() {
        compare(LITELLM, &beside_litellm);
    }
    compare(NGINX, &beside_nginx);
    record(DIRECT, [direct.rate(dir, ROUND_SECS).await]);
}
