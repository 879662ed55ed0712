//! The chain state that the dashboard and the alerts need beside the rows.

use crate::Error;
use agentkeys_client::{Account, Block, Currency, Paymaster, Session};
use agentkeys_limits::{Class, Rules, SessionId, Standing};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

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
    pub standings: HashMap<Account, Standing>,
    pub rules: Rules,
    /// Each master and agent as its home worker's operator sees it, and whether it is a master.
    pub classes: BTreeMap<Account, (Class, bool)>,
}

impl Policy {
    pub async fn fetch(block: &Block) -> Result<Self, Error> {
        let (sessions, standings, rules, masters, workers, graph) = tokio::try_join!(
            block.sessions(),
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
        Ok(Self { sessions, standings, rules, classes })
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
