//! A chain, a worker and its sessions, ready for a load.

use crate::peers::{Answers, wrk};
use crate::probe::Probe;
use agentkeys_client::{Call, Chain, WorkerClient};
use agentkeys_limits::SessionId;
use agentkeys_tests::{Net, Signal, Worker, account, binary, eventually, free_port, key};
use futures::{StreamExt, stream};

pub const READ: &str = "/v1/credentials/mail";
pub const SECRET: &str = "hunter2";
/// How many sessions take turns in one round. Their full buckets hold 320,000 reads.
pub const SESSIONS: usize = 32;
const HIGHEST_LIMIT: u32 = 10_000;
const FLOODER_LIMIT: u32 = 100;
/// How long a worker is kept under load for a profiler.
const HOLD_SECS: u32 = 120;
const HOLD_ROUND_SECS: u32 = 4;

pub struct Site {
    pub worker: Worker,
    pub chain: Chain,
    /// The sessions with the highest limit.
    pub sessions: Vec<SessionId>,
    /// Their tokens.
    pub tokens: Vec<String>,
    /// The token of one session with the default limit.
    pub flooder: Vec<String>,
    pub net: Net,
}

/// Has `//Alice` make her first calls, and waits until they are final.
async fn enact(chain: &Chain, calls: &[Call]) {
    let alice = key("//Alice");
    eventually("the sessions", async || {
        let (best, lacked) =
            (chain.best().await.ok()?, chain.pooled_nonce(alice.account()).await.ok()?);
        for (nonce, call) in (0..).zip(calls).skip(lacked as usize) {
            best.send(&alice, call, nonce).await.ok()?;
        }
        let made = chain.finalized().await.ok()?.nonce(alice.account()).await.ok()?;
        (made == calls.len() as u64).then_some(())
    })
    .await;
}

impl Site {
    /// Starts `//One` with `settings`, and logs in to `count` of `//Alice`'s sessions.
    pub async fn start(count: usize, services: &[&str], settings: &str) -> Self {
        let [agentkeys, node] = ["agentkeys", "agentkeys-node"].map(binary);
        println!("using {} and {}", agentkeys.display(), node.display());
        let (net, port, agent) = (Net::single().await, free_port(), key("//Agent"));
        let (chain, one) = (net.nodes[0].chain().await, account("//One"));
        let (operator, url) = (account("//Alice"), format!("http://127.0.0.1:{port}").into());
        let register = Call::RegisterWorker { worker: one, operator, url, open: true };
        let grant = |limit| Call::CreateSession {
            agent: agent.account(),
            services: services.iter().map(|service| (*service).into()).collect(),
            read_rate_limit: Some(limit),
            ttl_secs: None,
        };
        let grants = std::iter::repeat_n(HIGHEST_LIMIT, count).chain([FLOODER_LIMIT]).map(grant);
        enact(&chain, &Vec::from_iter([register].into_iter().chain(grants))).await;
        // Only what would end a run with a paused node is raised.
        let settings = format!("max_outbox = 100000000\nmax_stale_secs = 3600\n{settings}");
        let mut worker = net.start_worker("//One", port, &settings);
        worker.ready().await;

        let all = chain.finalized().await.expect("a block").sessions().await.expect("sessions");
        assert_eq!(all.len(), count + 1, "the chain refused some sessions");
        let client = WorkerClient::new(&worker.url).expect("a URL");
        let (mut sessions, mut tokens, mut flooder) = (Vec::new(), Vec::new(), Vec::new());
        let genesis = chain.genesis();
        let log_in = async |(id, session)| {
            let login = client.login(&genesis, one, &agent, Some(id)).await;
            (id, session, login.expect("a login").token.to_string())
        };
        let logins: Vec<_> = stream::iter(all).map(log_in).buffered(SESSIONS).collect().await;
        for (id, session, token) in logins {
            if session.read_rate_limit == FLOODER_LIMIT {
                flooder.push(token);
            } else {
                sessions.push(id);
                tokens.push(token);
            }
        }
        Self { worker, chain, sessions, tokens, flooder, net }
    }

    /// The same, with a secret at [`READ`].
    pub async fn for_reads(count: usize, settings: &str) -> Self {
        let site = Self::start(count, &["mail"], settings).await;
        site.net.cli.pipe("store mail --key //Alice", SECRET).ok();
        // Until the chain has heard from a new worker, each of its receipts waits for finality.
        if let Some(token) = site.tokens.first() {
            Probe::open(&site.worker.url, &format!("{READ}?sync_audit=true"), token).read();
        }
        site
    }

    /// A node has a machine of its own, so it is paused while the cores are being compared.
    pub fn paused(mut self) -> Self {
        self.net.nodes[0].process.signal(Signal::STOP);
        self
    }

    /// The tokens of one set of [`SESSIONS`].
    pub fn set(&self, number: usize) -> &[String] {
        self.tokens.chunks(SESSIONS).nth(number).expect("enough sessions")
    }

    pub fn load(&self, path: &str, tokens: &[String], secs: u32) -> Answers {
        wrk(self.net.cli.home(), &format!("{}{path}", self.worker.url), tokens, secs)
    }

    /// Keeps the worker under load for a profiler. Each round takes the next of `tokens`.
    pub fn hold<'a>(&self, path: &str, tokens: impl Iterator<Item = &'a [String]> + Clone) {
        let pid = self.worker.process.pid().as_raw_nonzero();
        println!("for {HOLD_SECS} s, the worker under load has the process id {pid}");
        for tokens in tokens.cycle().take((HOLD_SECS / HOLD_ROUND_SECS) as usize) {
            let Answers { served, refused, .. } = self.load(path, tokens, HOLD_ROUND_SECS);
            println!("{served:.0} served and {refused:.0} refused a second");
        }
    }
}
