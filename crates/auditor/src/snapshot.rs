//! The chain state that the dashboard and the alerts need beside the rows.

use crate::{Error, state::Auditor};
use agentkeys_client::{Account, Block, Currency, Paymaster, Session, parse_hex32};
use agentkeys_limits::{Class, MINUTE_MS, Rules, SessionId, Standing};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// With more sessions than about this many, only those that are in use are looked up.
const MAX_SESSIONS: usize = 100_000;
const IN_USE_MS: u64 = 10 * MINUTE_MS;

/// The state at the last indexed block.
pub(crate) struct Snapshot {
    pub time: u64,
    pub token: Currency,
    pub paymaster: Paymaster,
    pub hard_cap: u32,
    pub policy: Arc<Policy>,
}

/// The part that grows with the number of users, and is fetched only when an event changed it.
pub(crate) struct Policy {
    pub sessions: HashMap<SessionId, Session>,
    /// Whether those are only the ones in use.
    pub is_sample: bool,
    pub standings: HashMap<Account, Standing>,
    pub rules: Rules,
    /// Each master and agent as its home worker's operator sees it, and whether it is a master.
    pub classes: BTreeMap<Account, (Class, bool)>,
    /// Each master that expects a bond: how much, and what its home worker has.
    pub bonds: BTreeMap<Account, (u128, u128)>,
}

async fn sessions_in_use(
    block: &Block,
    auditor: &Arc<Auditor>,
) -> Result<HashMap<SessionId, Session>, Error> {
    let now = block.time().await?;
    let uses = auditor.read(move |index| index.uses(now.saturating_sub(IN_USE_MS), now)).await?;
    let ids = Vec::from_iter(uses.keys().take(MAX_SESSIONS).flat_map(|id| parse_hex32(id)));
    let found = block.sessions_among(&ids).await?.into_iter();
    Ok(found.filter(|found| found.2.is_none()).map(|(id, session, _)| (id, session)).collect())
}

impl Policy {
    pub async fn fetch(block: &Block, auditor: &Arc<Auditor>) -> Result<Self, Error> {
        let is_sample = block.has_checkpoints() && block.estimate_sessions().await? > MAX_SESSIONS;
        let sessions = match is_sample {
            true => sessions_in_use(block, auditor).await?,
            false => block.sessions().await?,
        };
        let (standings, rules, masters, workers, graph) = tokio::try_join!(
            block.standings(),
            block.rules(),
            block.masters(),
            block.workers(),
            block.graph(),
        )?;
        let class = |master: &Account, account: Account| {
            let Some(graph) = &graph else { return Class::Unrated };
            let home = masters.get(master).and_then(|master| master.home.as_ref());
            let worker = home.and_then(|home| workers.get(&home.worker));
            Class::of(worker.map_or(0, |worker| graph.score(worker.operator, account)))
        };
        let agents = sessions.values().map(|it| (it.agent, (class(&it.owner, it.agent), false)));
        let mut classes: BTreeMap<_, _> = agents.collect();
        classes.extend(masters.keys().map(|master| (*master, (class(master, *master), true))));
        let (expected, held) = tokio::try_join!(block.expected_bonds(), block.bonds())?;
        let of_home = |(master, least)| {
            let home = masters.get(&master)?.home?;
            Some((master, (least, held.get(&home.worker).copied().unwrap_or(0))))
        };
        let bonds = expected.into_iter().filter_map(of_home).collect();
        Ok(Self { sessions, is_sample, standings, rules, classes, bonds })
    }
}

impl Snapshot {
    pub async fn fetch(block: &Block, token: Currency, policy: Arc<Policy>) -> Result<Self, Error> {
        let (time, paymaster) = tokio::try_join!(block.time(), block.paymaster())?;
        Ok(Self {
            time,
            token,
            paymaster,
            hard_cap: block.constants()?.max_read_rate_limit,
            policy,
        })
    }
}
