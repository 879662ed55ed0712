//! A worker that lies, for tests and the demo of fraud. It lets anybody in, refuses no read, signs for
//! each, and leaves the second of each session out of its log.

use agentkeys_client::api::{Challenge, Health, Login, Served, Token};
use agentkeys_client::limits::tree::{self, Frontier, Hash};
use agentkeys_client::limits::{Action, Allowance, FIRST_LEAF, PolicyVersion, Record, SessionId};
use agentkeys_client::limits::{Subject, Trail, is_checkpointed};
use agentkeys_client::receipt::{Leaf, Signed};
use agentkeys_client::tiles::{self, Tile, WIDTH};
use agentkeys_client::{Account, Call, Chain, Error, Key, hex32, parse_hex32, sha2_256};
use axum::extract::{Path, State};
use axum::routing::{get, post};
use axum::{Json, Router, http::HeaderMap, http::StatusCode};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::net::TcpListener;

#[derive(Default)]
struct Books {
    /// Each session's reads so far, and its trail.
    sessions: HashMap<SessionId, (u32, Trail)>,
    records: Vec<Record<Account>>,
    entries: Vec<Vec<u8>>,
    nodes: HashMap<(u32, u64), Hash>,
    edge: Frontier,
}

/// See the module. It stays in epoch 0.
pub struct Liar {
    chain: Chain,
    key: Key,
    books: Mutex<Books>,
}

impl Books {
    /// The number of a read and its entry, whether or not it is kept.
    fn take(
        &mut self,
        id: SessionId,
        record: Record<Account>,
        limit: u32,
    ) -> (u64, Option<Vec<u8>>) {
        let Self { sessions, records, entries, nodes, edge } = self;
        let (reads, trail) = sessions.entry(id).or_default();
        *reads += 1;
        if !is_checkpointed(&id) {
            let seq = records.len() as u64;
            records.extend((*reads != 2).then_some(record));
            return (seq, None);
        }
        let (place, mut next) = (edge.size(), trail.clone());
        let entry = next.append(place, record, Allowance { limit, empty_at: None }).entry();
        if *reads != 2 {
            edge.push(tree::leaf_hash(&entry, sha2_256), sha2_256, |level, index, hash| {
                nodes.insert((level, index), *hash);
            });
            entries.push(entry.clone());
            *trail = next;
        }
        (FIRST_LEAF + place, Some(entry))
    }

    fn tile(&self, Tile { level, index, width }: Tile) -> Option<Vec<u8>> {
        let (first, mut bytes) = (index.checked_mul(WIDTH)?, Vec::new());
        for at in first..first.checked_add(width)? {
            match level {
                None => tiles::push_entry(&mut bytes, self.entries.get(at as usize)?),
                Some(level) => bytes.extend(self.nodes.get(&(8 * u32::from(level), at))?),
            }
        }
        Some(bytes)
    }
}

async fn read(
    State(liar): State<Arc<Liar>>,
    Path(service): Path<String>,
    headers: HeaderMap,
) -> Json<Served> {
    let token = headers["authorization"].to_str().expect("text").trim_start_matches("Bearer ");
    let (id, block) =
        (parse_hex32(token).expect("a token"), liar.chain.best().await.expect("a node"));
    let session = block.session(id).await.expect("a node").expect("a session");
    let (worker, now) = (liar.key.account(), std::time::UNIX_EPOCH.elapsed().expect("a clock"));
    let record = Record {
        subject: Subject::Session(id),
        service: session.services.iter().position(|name| *name == service).map(|at| at as u8),
        timestamp: now.as_millis() as u64,
        count: 1,
        policy: PolicyVersion { session: session.version, resets: 0 },
        action: Action::Read { bypassed: false },
    };
    let (seq, entry) = liar.books().take(id, record, session.read_rate_limit);
    let leaf = Leaf { block: block.number(), epoch: 0, seq, record, entry };
    let signed = Signed::new(&liar.chain.genesis(), worker, &liar.key, vec![leaf]);
    let receipt = signed.receipt(0, &worker.to_string()).expect("one leaf");
    let served = Served::new(service, b"sk-demo".to_vec().into(), receipt.audit_id.clone());
    Json(Served { receipt: Some(receipt), ..served })
}

async fn tile(
    State(liar): State<Arc<Liar>>,
    Path(path): Path<String>,
) -> Result<Vec<u8>, StatusCode> {
    Tile::parse(&path).and_then(|tile| liar.books().tile(tile)).ok_or(StatusCode::NOT_FOUND)
}

impl Liar {
    fn books(&self) -> std::sync::MutexGuard<'_, Books> {
        self.books.lock().expect("no panic")
    }

    /// What the chain lacks, if anything.
    async fn next_call(&self) -> Result<Option<Call>, Error> {
        let (block, worker) = (self.chain.best().await?, self.key.account());
        if !block.workers().await?.contains_key(&worker) {
            return Ok(None);
        }
        let Some(log) = block.log(worker).await? else {
            return Ok(Some(Call::OpenLog { epoch: 0, key: [0; 32] }));
        };
        let first_seq = block.worker_log(worker).await?.head.len;
        let Books { records, nodes, edge, .. } = &*self.books();
        let (records, size) = (records[first_seq as usize..].to_vec(), edge.size());
        if !records.is_empty() {
            return Ok(Some(Call::SubmitAudit { epoch: 0, first_seq, records }));
        }
        let node = |level, index| Ok::<_, Error>(nodes[&(level, index)]);
        let (root, proof) =
            (edge.root(sha2_256), tree::prove_consistency(log.size(), size, node, sha2_256)?);
        Ok((size > log.size()).then_some(Call::Checkpoint { epoch: 0, size, root, proof }))
    }

    /// Serves until it is dropped, and sends what it has kept once `key` is a registered worker.
    pub async fn serve(chain: Chain, key: Key, listener: TcpListener) {
        let (worker, liar) =
            (key.account(), Arc::new(Self { chain, key, books: Mutex::default() }));
        let login = async |Json(login): Json<Login>| {
            Json(Token { token: login.session_id.unwrap_or_default().into(), expires_at: 1 << 48 })
        };
        let routes = Router::new()
            .route("/healthz", get(async move || Json(Health::new(worker, u64::MAX, 0))))
            .route(
                "/v1/auth/challenge",
                post(async || Json(Challenge { challenge: hex32(&[0; 32]) })),
            )
            .route("/v1/auth/login", post(login))
            .route("/v1/credentials/{service}", get(read))
            .route("/v1/log/0/{*path}", get(tile))
            .with_state(liar.clone());
        let relay = async {
            loop {
                if let Some(call) = liar.next_call().await.expect("a node") {
                    liar.chain.submit(&liar.key, &call).await.expect("the chain takes it");
                }
                tokio::time::sleep(Duration::from_millis(300)).await;
            }
        };
        tokio::select! {
            ended = axum::serve(listener, routes) => ended.expect("a listener"),
            () = relay => {}
        }
    }
}
