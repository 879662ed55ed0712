//! Draining the outbox.
//!
//! The relay remembers nothing of what it sent. Each round starts from the number and the nonce
//! that the best block expects, which covers a dropped transaction, a fork and a restart alike.

use super::{PATIENCE, within};
use crate::{Error, engine::Engine};
use agentkeys_client::{Account, Block, Call, Chain, Constants, Key};
use agentkeys_limits::Record;
use std::collections::BTreeSet;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const BATCHES_PER_ROUND: usize = 12;
/// How long a round waits for a block to take it before it looks again.
const INCLUSION: Duration = Duration::from_secs(8);
const POLL: Duration = Duration::from_millis(100);
const BACKOFF: Duration = Duration::from_secs(1);

/// Cuts records into batches that are all full but the last, since the paymaster sponsors only
/// one part-filled batch a block.
fn batches(records: Vec<Record<Account>>, limits: &Constants) -> Vec<Vec<Record<Account>>> {
    let (mut batches, mut subjects) = (Vec::<Vec<_>>::new(), BTreeSet::new());
    for record in records {
        let fits_subject = subjects.contains(&record.subject)
            || subjects.len() < limits.max_batch_subjects as usize;
        match batches
            .last_mut()
            .filter(|batch| fits_subject && batch.len() < limits.max_batch_records as usize)
        {
            Some(batch) => batch.push(record),
            None => {
                subjects.clear();
                batches.push(vec![record]);
            }
        }
        subjects.insert(record.subject);
    }
    batches.truncate(BATCHES_PER_ROUND);
    batches
}

/// The calls that take the chain's log on from where `best` has it.
async fn next_calls(engine: &Engine, best: &Block) -> Result<Vec<Call>, Error> {
    let (log, limits) = (best.worker_log(engine.identity.worker).await?, best.constants()?);
    let (epoch, mut seq, store) = (log.epoch, log.head.len, &engine.store);
    let most = limits.max_batch_records.saturating_mul(BATCHES_PER_ROUND as u32);
    let records =
        if store.continues(&log)? { store.records((epoch, seq), most)? } else { Vec::new() };
    if records.is_empty() {
        return Ok(store
            .epoch_after(epoch)?
            .map(|epoch| Call::OpenEpoch { epoch })
            .into_iter()
            .collect());
    }
    let number = |records: Vec<_>| {
        let first_seq = seq;
        seq += records.len() as u64;
        Call::SubmitAudit { epoch, first_seq, records }
    };
    Ok(batches(records, &limits).into_iter().map(number).collect())
}

/// Waits for the best block to be another than `seen`.
async fn next_best(chain: &Chain, seen: &Block) -> Result<Block, agentkeys_client::Error> {
    let seen = agentkeys_client::hex32(&seen.hash());
    while chain.request::<String>("chain_getBlockHash", &[]).await? == seen {
        sleep(POLL).await;
    }
    chain.best().await
}

/// Sends what is waiting and sees it into a block. Returns whether there was anything to send.
async fn round(engine: &Engine, chain: &Chain, key: &Key) -> Result<bool, Error> {
    let (worker, mut best) = (engine.identity.worker, chain.best().await?);
    let calls = next_calls(engine, &best).await?;
    if calls.is_empty() {
        return Ok(false);
    }
    let (before, first) = (best.worker_log(worker).await?, best.nonce(key.account()).await?);
    let mut nonce = first;
    for call in &calls {
        // Most often an earlier transaction still holds the nonce, and will do the same work.
        if let Err(error) = best.send(key, call, nonce).await {
            tracing::warn!(%error, "the node did not take an audit batch; trying again");
            sleep(BACKOFF).await;
            break;
        }
        nonce += 1;
    }
    let deadline = Instant::now() + INCLUSION;
    while best.nonce(key.account()).await? < nonce {
        match tokio::time::timeout_at(deadline, next_best(chain, &best)).await {
            Ok(block) => best = block?,
            Err(_) => return Ok(true),
        }
    }
    if nonce > first && best.worker_log(worker).await? == before {
        tracing::error!(
            "the chain refused an audit batch; check the worker's funds and registration"
        );
        sleep(INCLUSION).await;
    }
    Ok(true)
}

pub async fn run(engine: &Engine, chain: &Chain, key: &Key) -> Result<(), Error> {
    let (outbox, mut commits) = (&engine.outbox, engine.outbox.commits());
    // A node that was killed may have forgotten records that were final, so look once regardless.
    let mut check = true;
    loop {
        commits.mark_unchanged();
        let pending = check || outbox.finalized() < outbox.end();
        check =
            pending && within(PATIENCE * 2, "an audit batch", round(engine, chain, key)).await?;
        if !check {
            let _ = tokio::time::timeout(BACKOFF, commits.changed()).await;
        }
    }
}
