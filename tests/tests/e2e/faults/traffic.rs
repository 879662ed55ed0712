//! One master's agents, which ask for more than their limits at every address, and what they got.

use crate::tiles::grant;
use agentkeys_client::Chain;
use agentkeys_client::limits::{CallTerms, FIRST_LEAF};
use agentkeys_tests::{Answer, Caller, Cli, Provider, eventually};
use serde_json::json;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// Reads or calls a minute. It is low, so that the buckets stay empty and a refill shows.
pub const LIMIT: u32 = 120;
/// Only limits that would end a long run are raised.
pub const SETTINGS: &str = r#"
    token_secs = 86400
    allowed_upstream_networks = ["127.0.0.0/8"]
    screen.cost_attack.daily_budget = 4000000000"#;
const AFTER_REFUSAL: Duration = Duration::from_millis(200);
const SURGE: Duration = Duration::from_millis(300);
const SURGE_CLIENTS: usize = 4;

/// Each has a session to itself in either tier.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Read,
    Call,
    /// A read under the highest limit, made only while a fault strikes.
    Surge,
}

/// A read or call that was answered.
pub struct Served {
    pub kind: Kind,
    pub audit_id: String,
    pub asked: Instant,
    pub answered: Instant,
}

impl Served {
    /// Whether its session is checkpointed.
    pub fn is_leaf(&self) -> bool {
        self.audit_id.rsplit('-').next().unwrap().parse::<u64>().unwrap() >= FIRST_LEAF
    }
}

#[derive(Default)]
pub struct Seen {
    pub served: Vec<Served>,
    /// How many of the other requests got each status. No answer is 0.
    pub refused: BTreeMap<u16, u64>,
    /// Answers that no fault excuses, such as a token that is no longer valid.
    pub wrong: Vec<Answer>,
    /// The address of each call that reached the provider. No two calls were sent to the same.
    pub upstream: Vec<String>,
}

struct Shared {
    provider: Provider,
    seen: Mutex<Seen>,
    calls: AtomicU64,
    is_over: AtomicBool,
}

impl Shared {
    /// Returns whether it was served.
    async fn ask(&self, kind: Kind, caller: &Caller) -> bool {
        let asked = Instant::now();
        let answer = if kind == Kind::Call {
            let number = self.calls.fetch_add(1, Relaxed);
            let (messages, stream) =
                (json!([{ "role": "user", "content": "Hello" }]), number.is_multiple_of(2));
            let body = json!({ "model": "mock", "max_tokens": 90, "stream": stream, "messages": messages });
            caller.send(&format!("/v1/use/model/chat/completions?call={number}"), Some(&body)).await
        } else {
            caller.send("/v1/credentials/mail", None).await
        };
        let audit_id = answer.as_ref().and_then(|answer| match kind {
            Kind::Call => answer.headers.get("agentkeys-audit-id")?.to_str().ok(),
            _ => answer.body["audit_id"].as_str().filter(|_| answer.body["secret"] == "hunter2"),
        });
        let (answered, mut seen) = (Instant::now(), self.seen.lock().unwrap());
        if let Some(audit_id) = audit_id.map(Into::into) {
            seen.served.push(Served { kind, audit_id, asked, answered });
            return answer.is_some_and(|answer| answer.status == 200);
        }
        *seen.refused.entry(answer.as_ref().map_or(0, |answer| answer.status)).or_default() += 1;
        seen.wrong.extend(answer.filter(|answer| ![429, 503].contains(&answer.status)));
        false
    }
}

pub struct Traffic {
    shared: Arc<Shared>,
    surgers: Vec<[Caller; 2]>,
    clients: JoinSet<()>,
}

impl Traffic {
    /// Has `master` store its secrets with its home worker and grant its sessions. Their tokens are
    /// got once, and must last through every fault.
    pub async fn start(cli: &Cli, node_url: &str, master: &str, urls: &[&str]) -> Self {
        let (provider, agent) = (Provider::start().await, format!("{master}//agent"));
        let log_in = |session: String| {
            cli.run(&format!("token --key {agent} --session {session}")).ok().trim().to_owned()
        };
        let token = |options: String| {
            let create = format!("session create --key {master} --agent {agent} {options}");
            log_in(cli.json(&create)["session_id"].as_str().unwrap().into())
        };
        cli.pipe(&format!("store mail --key {master}"), "hunter2").ok();
        let bind = format!("store model --upstream {}/v1 --key {master}", provider.url);
        cli.pipe(&bind, Provider::SECRET).ok();
        let [read, call, surge] = std::thread::scope(|scope| {
            let quota =
                format!("admin quotas {master} --api-call 100000000 --reason soak --key //Alice");
            scope.spawn(move || cli.run(&quota).ok());
            let options = [
                format!("--service mail --read-rate-limit {LIMIT}"),
                format!("--service model --use-only --read-rate-limit {LIMIT}"),
                "--service mail --read-rate-limit 10000".into(),
            ];
            options.map(|options| scope.spawn(move || token(options))).map(|it| it.join().unwrap())
        });
        let (chain, parties) = (Chain::connect(node_url).await.unwrap(), (master, &agent[..]));
        let logged = tokio::join!(
            grant(&chain, parties, "mail", LIMIT, None),
            grant(&chain, parties, "model", LIMIT, Some(CallTerms::default())),
            grant(&chain, parties, "mail", 10_000, None),
        );
        let [logged_read, logged_call, logged_surge] = <[_; 3]>::from(logged).map(log_in);
        let steady = [
            (Kind::Read, read),
            (Kind::Call, call),
            (Kind::Read, logged_read),
            (Kind::Call, logged_call),
        ];

        let (seen, calls, is_over) = Default::default();
        let (shared, mut clients) =
            (Arc::new(Shared { provider, seen, calls, is_over }), JoinSet::new());
        for url in urls {
            for &(kind, ref token) in &steady {
                let (shared, caller) = (shared.clone(), Caller::new(url, token));
                clients.spawn(async move {
                    while !shared.is_over.load(Relaxed) {
                        if !shared.ask(kind, &caller).await {
                            sleep(AFTER_REFUSAL).await;
                        }
                    }
                });
            }
        }
        let surgers =
            urls.iter().map(|url| [&surge, &logged_surge].map(|it| Caller::new(url, it))).collect();
        Self { shared, surgers, clients }
    }

    /// Returns `lead` into a burst of reads at one address, with a call waiting at the provider if
    /// one could be made, so that a fault finds work half done.
    pub async fn surge(&mut self, address: usize, lead: Duration) {
        let provider = &self.shared.provider;
        let before = provider.count();
        provider.hold(true);
        let call = async {
            while provider.count() == before {
                sleep(Duration::from_millis(20)).await;
            }
        };
        let _ = timeout(Duration::from_millis(700), call).await;
        let until = Instant::now() + SURGE;
        for client in 0..SURGE_CLIENTS {
            let (shared, caller) = (self.shared.clone(), self.surgers[address][client % 2].clone());
            self.clients.spawn(async move {
                while Instant::now() < until && shared.ask(Kind::Surge, &caller).await {}
            });
        }
        let shared = self.shared.clone();
        self.clients.spawn(async move {
            sleep(SURGE).await;
            shared.provider.hold(false);
        });
        sleep(lead).await;
    }

    /// Whether a read at one address is served now.
    pub async fn is_served_at(&self, address: usize) -> bool {
        let [event, leaf] =
            self.surgers[address].each_ref().map(|it| self.shared.ask(Kind::Surge, it));
        tokio::join!(event, leaf) != (false, false)
    }

    /// Waits until a read and a call that are asked for from now on have been served in each tier.
    pub async fn flows(&self) {
        let (now, before) = (Instant::now(), self.shared.seen.lock().unwrap().served.len());
        eventually("reads and calls to be served again", async || {
            let since = &self.shared.seen.lock().unwrap().served[before..];
            let has = |kind| {
                let fresh = || since.iter().filter(|it| it.kind == kind && it.asked >= now);
                fresh().any(Served::is_leaf) && !fresh().all(Served::is_leaf)
            };
            (has(Kind::Read) && has(Kind::Call)).then_some(())
        })
        .await;
    }

    pub async fn stop(self) -> Seen {
        self.shared.is_over.store(true, Relaxed);
        self.clients.join_all().await;
        let upstream = self.shared.provider.received().into_iter().map(|it| it.uri.to_string());
        Seen {
            upstream: upstream.collect(),
            ..std::mem::take(&mut self.shared.seen.lock().unwrap())
        }
    }
}
