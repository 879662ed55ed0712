//! Following finalized policy: all of it at the start, and then what each block's events touch.

use super::{PATIENCE, SILENT_BLOCKS, logs, within};
use crate::Error;
use crate::decision::policy::{Change, Update};
use crate::decision::state::ChainFacts;
use crate::engine::{Engine, Identity};
use agentkeys_client::{Account, Block, Chain, Event, Graph, hex32};
use agentkeys_limits::{SessionId, is_use_only};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;
use tokio::time::{Instant, timeout};

type Fetched<T> = Result<T, agentkeys_client::Error>;

/// Further behind than this, reading everything again is quicker than reading each block.
const MAX_CATCH_UP: u64 = 64;
/// One more block is worth reading for this many sessions. Or a long load would only lead to the next.
const SESSIONS_PER_BLOCK: u64 = 1_000;
/// The same once this many tries have failed, as they will on a node that has pruned the blocks.
const MAX_TRIES: u32 = 3;
const WHOLE_STATE_TIMEOUT: Duration = Duration::from_secs(900);
const PARALLEL_REQUESTS: usize = 32;
/// A node that has had no news for this long is asked anyway, to tell a slow chain from a hung node.
const PROBE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
struct Applied {
    number: u64,
    hash: [u8; 32],
    spec_version: u32,
    /// How often the blocks after it have been asked for.
    tries: u32,
}

/// The last block that was applied. It outlives a connection, so that the next one reads on from it.
#[derive(Default)]
pub struct Place(Mutex<Option<Applied>>);

impl Place {
    /// The number from which the blocks' events lead to `block`, if they do.
    async fn leave_for(&self, chain: &Chain, block: &Block, sessions: u64) -> Fetched<Option<u64>> {
        let reach = MAX_CATCH_UP + sessions / SESSIONS_PER_BLOCK;
        let is_near = |last: &Applied| {
            last.tries <= MAX_TRIES
                && last.spec_version == block.spec_version()
                && (last.number..=last.number + reach).contains(&block.number())
        };
        let last = self.0.lock().as_mut().map(|last| {
            last.tries += 1;
            *last
        });
        let Some(last) = last.filter(is_near) else { return Ok(None) };
        // A lone validator that was killed may have replaced blocks that were final.
        let hash: Option<String> =
            chain.request("chain_getBlockHash", &[last.number.into()]).await?;
        Ok((hash == Some(hex32(&last.hash))).then_some(last.number))
    }

    fn arrive_at(&self, block: &Block) {
        let (number, hash, spec_version) = (block.number(), block.hash(), block.spec_version());
        *self.0.lock() = Some(Applied { number, hash, spec_version, tries: 0 });
    }
}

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
            Event::HomeWorkerSet { owner: master, .. }
            | Event::HomeWorkerReleased { owner: master, .. }
            | Event::MasterLeft { owner: master, .. }
            | Event::MasterBudgetSet { owner: master, .. }
            | Event::AllSessionsRevoked { owner: master }
            | Event::PrepaymentDrawn { owner: master, .. }
            | Event::RecordsPrepaid { owner: master, .. } => self.masters.insert(master),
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

async fn facts(block: &Block, who: &Identity) -> Fetched<ChainFacts> {
    let (time, rules, paymaster, masters_at_dawn, is_broker, level, balance, workers, standing) = tokio::try_join!(
        block.time(),
        block.rules(),
        block.paymaster(),
        block.masters_at_dawn(),
        block.is_broker(who.worker),
        block.enforcer_level(who.worker),
        block.balance(who.key),
        block.workers(),
        block.worker_standing(who.worker)
    )?;
    Ok(ChainFacts {
        block: block.number(),
        time,
        constants: block.constants()?,
        rules,
        paymaster,
        masters_at_dawn,
        is_broker,
        enforcer_level: block.has_terms().then_some(level),
        replay_version: block.replay_version(),
        logs: logs::facts(block, who.worker).await?,
        standing,
        balance,
        workers,
    })
}

async fn whole(engine: &Engine, block: &Block) -> Fetched<Update> {
    let mut sessions = Vec::new();
    // A copy has no spare room in its scope.
    block.each_session(|id, session| sessions.push((id, Change::Live(session.clone())))).await?;
    let ended = block
        .tombstones()
        .await?
        .into_iter()
        .map(|(id, tombstone)| (id, Change::Ended(tombstone.session)));
    sessions.extend(ended);
    // Built in one go, it lies in memory in the order in which it is emptied, so its pages are used again.
    let sessions = BTreeMap::from_iter(sessions);
    Ok(Update {
        facts: facts(block, &engine.identity).await?,
        whole: true,
        masters: block.masters().await?,
        since: block.masters_since().await?,
        standings: block.standings().await?,
        sessions,
        with_logs: HashSet::new(),
        logs: block.session_logs().await?,
        uses: block.all_uses().await?,
        rules: block.all_session_rules().await?,
        purses: block.session_purses().await?,
        master_purses: block.master_purses().await?,
        revocations: block.revocations().await?,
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
    let sessions = each(touched.sessions, |id| session(block, id)).await?;
    let arrivals = engine.arrivals();
    let arriving = || arrivals.iter().flat_map(|(master, ids)| ids.iter().map(|id| (*master, *id)));
    let live = sessions.iter().filter_map(|(id, change)| match change {
        Change::Live(session) => Some((session.owner, *id)),
        _ => None,
    });
    let use_only: Vec<_> = live.chain(arriving()).filter(|(_, id)| is_use_only(id)).collect();
    let arriving: Vec<_> = arriving().map(|(_, id)| id).collect();
    let with_purses = use_only.iter().map(|(_, id)| *id).chain(arriving.iter().copied());
    let purses = each(HashSet::<_>::from_iter(with_purses), |id| block.session_purse(id)).await?;
    let changed = use_only.iter().copied().filter(|(_, id)| sessions.contains_key(id));
    let rules =
        each(Vec::from_iter(changed), |(master, id)| block.session_rules(master, id)).await?;
    let uses = each(use_only, |(master, id)| block.uses(master, id)).await?;
    let with_logs: HashSet<_> = arrivals.iter().map(|(master, _)| *master).collect();
    let revoked = each(touched.masters.clone(), |master| block.revoked_at(master)).await?;
    let edges = block.has_trust_graph().then_some(touched.edges);
    Ok(Update {
        facts: facts(block, &engine.identity).await?,
        whole: false,
        master_purses: each(&touched.masters | &with_logs, |it| block.master_purse(it)).await?,
        revocations: revoked.into_iter().filter_map(|(master, at)| Some((master, at?))).collect(),
        since: each(touched.masters.clone(), |master| block.master_since(master)).await?,
        masters: each(touched.masters, |master| block.master(master)).await?,
        standings: each(touched.standings, |user| block.standing(user)).await?,
        sessions: sessions.into_iter().collect(),
        with_logs,
        rules: rules.into_iter().map(|((_, id), rules)| (id, rules)).collect(),
        purses,
        logs: each(arriving, |id| block.session_log(id)).await?,
        uses: uses.into_iter().map(|((_, id), uses)| (id, uses)).collect(),
        edges: match edges {
            Some(from) => Some(Graph(each(from, |from| block.edges(from)).await?)),
            None => None,
        },
    })
}

pub async fn run(engine: &Engine, chain: &Chain, place: &Place) -> Result<(), Error> {
    let mut finalized = within(PATIENCE, "a subscription", chain.follow()).await?;
    let (mut heard_at, mut is_following) = (Instant::now(), false);
    loop {
        if let Ok(news) = timeout(PROBE, finalized.next()).await {
            news?;
            heard_at = Instant::now();
        } else if heard_at.elapsed() >= engine.pace().wait(SILENT_BLOCKS, PATIENCE) {
            return Err(agentkeys_client::Error::Timeout("a finalized block").into());
        }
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
        // Blocks that share a slot may share their time.
        let (number, since) = engine.applied();
        if (time, block.number()) <= (since, number) || log.epoch < engine.outbox.end().0 {
            continue;
        }
        if !engine.outbox.continues(&log)? {
            return Err(Error::Diverged);
        }
        let update = match within(
            PATIENCE,
            "a block's hash",
            place.leave_for(chain, &block, engine.sessions()),
        )
        .await?
        {
            Some(since) => {
                within(PATIENCE * 4, "a block's changes", changes(engine, chain, since, &block))
                    .await?
            }
            None => {
                tracing::info!(block = block.number(), "loading the chain's state");
                within(WHOLE_STATE_TIMEOUT, "the chain's state", whole(engine, &block)).await?
            }
        };
        if let Some((book, latest)) =
            engine.outbox.log().zip(update.facts.logs.as_ref().and_then(|it| it.latest.as_ref()))
            && latest.epoch == book.own().epoch
            && (latest.key != book.own().key
                || (latest.size() != book.anchored() && !engine.store.continues_log(latest)?))
        {
            return Err(Error::Diverged);
        }
        engine.apply_block(update, (log.epoch, log.head.len));
        place.arrive_at(&block);
        if !std::mem::replace(&mut is_following, true) {
            tracing::info!(block = block.number(), "following the chain");
        }
    }
}
