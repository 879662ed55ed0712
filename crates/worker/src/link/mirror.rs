//! Following finalized policy: all of it after connecting, and then what each block's events touch.

use super::{PATIENCE, within};
use crate::Error;
use crate::engine::{ChainFacts, Change, Engine, Update};
use agentkeys_client::{Account, Block, Chain, Event, Graph};
use agentkeys_limits::SessionId;
use futures::{StreamExt, TryStreamExt, stream};
use std::collections::{HashMap, HashSet};
use std::time::Duration;

type Fetched<T> = Result<T, agentkeys_client::Error>;

/// Further behind than this, reading everything again is quicker than reading each block.
const MAX_CATCH_UP: u64 = 64;
const WHOLE_STATE_TIMEOUT: Duration = Duration::from_secs(300);
const PARALLEL_REQUESTS: usize = 32;

/// What some blocks' events say has changed.
#[derive(Default)]
struct Touched {
    masters: HashSet<Account>,
    standings: HashSet<Account>,
    sessions: HashSet<SessionId>,
    edges: HashSet<Account>,
}

impl Touched {
    fn note(&mut self, event: &Event) {
        match *event {
            Event::SessionCreated { session_id, .. }
            | Event::ReadRateLimitSet { session_id, .. }
            | Event::SessionRevoked { session_id, .. }
            | Event::SessionExpired { session_id, .. }
            | Event::SessionClosed { session_id, .. } => self.sessions.insert(session_id),
            Event::HomeWorkerSet { owner, .. }
            | Event::HomeWorkerReleased { owner, .. }
            | Event::RecordsPrepaid { owner, .. } => self.masters.insert(owner),
            Event::UserOverridden { user, .. } | Event::StandingChanged { user, .. } => {
                self.standings.insert(user)
            }
            Event::TrustSet { from, .. } | Event::TrustRemoved { from, .. } => {
                self.edges.insert(from)
            }
            _ => false,
        };
    }
}

async fn each<K, V, F>(
    keys: impl IntoIterator<Item = K>,
    fetch: impl Fn(K) -> F,
) -> Fetched<HashMap<K, V>>
where
    K: Copy + Eq + std::hash::Hash,
    F: Future<Output = Fetched<V>>,
{
    let keyed = |key: K, value: F| async move { Ok((key, value.await?)) };
    let requests: Vec<_> = keys.into_iter().map(|key| keyed(key, fetch(key))).collect();
    stream::iter(requests).buffer_unordered(PARALLEL_REQUESTS).try_collect().await
}

async fn facts(block: &Block, key: Account) -> Fetched<ChainFacts> {
    let (time, rules, paymaster, balance, workers) = tokio::try_join!(
        block.time(),
        block.rules(),
        block.paymaster(),
        block.balance(key),
        block.workers()
    )?;
    Ok(ChainFacts {
        block: block.number(),
        time,
        constants: block.constants()?,
        rules,
        paymaster,
        balance,
        workers,
    })
}

async fn whole(engine: &Engine, block: &Block) -> Fetched<Update> {
    let live = block.sessions().await?.into_iter().map(|(id, session)| (id, Change::Live(session)));
    let ended = block
        .tombstones()
        .await?
        .into_iter()
        .map(|(id, tombstone)| (id, Change::Ended(tombstone.session)));
    Ok(Update {
        facts: facts(block, engine.identity.key).await?,
        whole: true,
        masters: block.masters().await?,
        standings: block.standings().await?,
        sessions: live.chain(ended).collect(),
        with_logs: HashSet::new(),
        logs: block.session_logs().await?,
        edges: block.graph().await?,
    })
}

async fn session(block: &Block, id: SessionId) -> Fetched<Change> {
    Ok(match block.session(id).await? {
        Some(session) => Change::Live(session),
        None => block
            .tombstone(id)
            .await?
            .map_or(Change::Gone, |tombstone| Change::Ended(tombstone.session)),
    })
}

async fn changes(engine: &Engine, chain: &Chain, since: u64, block: &Block) -> Fetched<Update> {
    let mut touched = Touched::default();
    for number in since + 1..=block.number() {
        let each =
            if number == block.number() { block.clone() } else { chain.block(number).await? };
        each.policy_events().await?.iter().for_each(|(_, event)| touched.note(event));
    }
    let (with_logs, arriving): (HashSet<_>, Vec<_>) = engine.arrivals().into_iter().unzip();
    let edges = block.has_trust_graph().then_some(touched.edges);
    Ok(Update {
        facts: facts(block, engine.identity.key).await?,
        whole: false,
        masters: each(touched.masters, |owner| block.master(owner)).await?,
        standings: each(touched.standings, |user| block.standing(user)).await?,
        sessions: each(touched.sessions, |id| session(block, id)).await?,
        with_logs,
        logs: each(arriving.concat(), |id| block.session_log(id)).await?,
        edges: match edges {
            Some(from) => Some(Graph(each(from, |from| block.edges(from)).await?)),
            None => None,
        },
    })
}

pub async fn run(engine: &Engine, chain: &Chain) -> Result<(), Error> {
    let mut finalized = within(PATIENCE, "a subscription", chain.follow()).await?;
    // The number and the runtime of the last block that was applied through this connection.
    let mut applied: Option<(u64, u32)> = None;
    loop {
        within(PATIENCE, "a finalized block", finalized.next()).await?;
        let look = async {
            let block = chain.finalized().await?;
            Fetched::Ok((
                block.time().await?,
                block.worker_log(engine.identity.worker).await?,
                block,
            ))
        };
        let (time, log, block) = within(PATIENCE, "the finalized block", look).await?;
        // A node that is behind must not take the policy back, and a new epoch is opened in
        // public before anything is served in it.
        if time <= engine.applied().1 || log.epoch < engine.outbox.end().0 {
            continue;
        }
        if !engine.store.continues(&log)? {
            return Err(Error::Diverged);
        }
        let is_near = |(number, spec): &(u64, u32)| {
            *spec == block.spec_version() && block.number() <= number + MAX_CATCH_UP
        };
        let update = match applied.filter(is_near) {
            Some((since, _)) => {
                within(PATIENCE * 4, "a block's changes", changes(engine, chain, since, &block))
                    .await?
            }
            None => within(WHOLE_STATE_TIMEOUT, "the chain's state", whole(engine, &block)).await?,
        };
        engine.outbox.set_finalized((log.epoch, log.head.len));
        engine.apply(update);
        if applied.replace((block.number(), block.spec_version())).is_none() {
            tracing::info!(block = block.number(), "following the chain");
        }
    }
}
