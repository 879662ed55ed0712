//! What the check asks of finalized blocks. It asks no index, whose word proves nothing.

use crate::leaves::{LogId, Run};
use crate::{Error, History};
use agentkeys_client::{Account, Block, Error as ChainError, Event};
use agentkeys_limits::{Home, Log, SessionId, Witness, tree::Hash};
use parking_lot::Mutex;
use std::collections::HashMap;

/// An epoch and a number in it: a record's place in its worker's log, or the next that the log takes.
pub(super) type Place = (u32, u64);

/// A block's answer, or nothing if the node has pruned the block.
pub(super) type Kept<T> = Result<Option<T>, Error>;

/// A session that the chain takes records for: one that is live, or not yet cleaned up.
#[derive(Clone, PartialEq)]
pub(super) struct Grant {
    pub services: Vec<String>,
    pub home: Option<Home<Account>>,
    /// The block's time.
    pub time: u64,
}

pub(super) trait Past {
    /// Where a worker's log stands after a block.
    async fn place(&self, block: u64, worker: Account) -> Kept<Place>;
    async fn events(&self, block: u64) -> Kept<Vec<Event>>;
    /// A worker's key after a block, if it is in the registry.
    async fn key(&self, block: u64, worker: Account) -> Kept<Option<Account>>;
    async fn grant(&self, block: u64, session: SessionId) -> Kept<Option<Grant>>;
    /// A Merkle log in the latest block, and whether its worker has opened a later one.
    async fn log(&self, log: LogId) -> Result<(Log, bool), Error>;
    /// The tile that has `place` under this size and root, or why nobody serves it.
    async fn tile(
        &self,
        log: LogId,
        under: (u64, Hash),
        place: u64,
    ) -> Result<Result<Run, String>, Error>;
    /// The entry at `place`, if it is in an answer to a demand.
    async fn answered(&self, log: LogId, place: u64) -> Result<Option<Vec<u8>>, Error>;
}

pub(super) struct Blocks<'a> {
    history: &'a History,
    head: Block,
    opened: Mutex<HashMap<u64, Block>>,
}

impl<'a> Blocks<'a> {
    pub fn new(history: &'a History, head: &Block) -> Self {
        Self {
            history,
            head: head.clone(),
            opened: Mutex::new([(head.number(), head.clone())].into()),
        }
    }

    async fn open(&self, number: u64) -> Result<Block, ChainError> {
        if let Some(block) = self.opened.lock().get(&number) {
            return Ok(block.clone());
        }
        let block = self.history.chain().block(number).await?;
        self.opened.lock().insert(number, block.clone());
        Ok(block)
    }
}

/// A block from before the pallet has nothing of what is asked for.
fn kept<T: Default>(answer: Result<T, ChainError>) -> Kept<T> {
    match answer {
        Ok(answer) => Ok(Some(answer)),
        Err(ChainError::NoPallet { .. }) => Ok(Some(T::default())),
        Err(ChainError::Pruned) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

impl Past for Blocks<'_> {
    async fn place(&self, block: u64, worker: Account) -> Kept<Place> {
        let log = async { self.open(block).await?.worker_log(worker).await };
        kept(log.await.map(|log| (log.epoch, log.head.len)))
    }

    async fn events(&self, block: u64) -> Kept<Vec<Event>> {
        let events = async { self.open(block).await?.events().await };
        kept(events.await.map(|events| events.into_iter().map(|(_, event)| event).collect()))
    }

    async fn key(&self, block: u64, worker: Account) -> Kept<Option<Account>> {
        let workers = async { self.open(block).await?.workers().await };
        kept(workers.await.map(|workers| workers.get(&worker).map(|entry| entry.key)))
    }

    async fn grant(&self, block: u64, id: SessionId) -> Kept<Option<Grant>> {
        let grant = async {
            let block = self.open(block).await?;
            let ended = block.tombstone(id).await?.map(|tombstone| tombstone.session);
            let Some(session) = block.session(id).await?.or(ended) else { return Ok(None) };
            let (master, time) = tokio::try_join!(block.master(session.owner), block.time())?;
            Ok(Some(Grant { services: session.places(), home: master.home, time }))
        };
        kept(grant.await)
    }

    async fn log(&self, (worker, epoch): LogId) -> Result<(Log, bool), Error> {
        let is_closed = self.head.log(worker).await?.is_some_and(|latest| latest.epoch > epoch);
        Ok((self.head.log_of(worker, epoch).await?.unwrap_or_default(), is_closed))
    }

    async fn tile(
        &self,
        log: LogId,
        under: (u64, Hash),
        place: u64,
    ) -> Result<Result<Run, String>, Error> {
        Ok(self.history.tiles(log).await?.around(under, place).await.map_err(|lack| lack.cause))
    }

    async fn answered(&self, log: LogId, place: u64) -> Result<Option<Vec<u8>>, Error> {
        Ok(match self.history.answered(log, place).await? {
            Some(Witness::Logged { entry, .. }) => Some(entry),
            _ => None,
        })
    }
}
