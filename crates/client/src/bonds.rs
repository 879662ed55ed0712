//! Workers' bonds, and what can be proved against them, at one block. A runtime without
//! `pallet-worker-bond` has none.

use crate::chain::{BOND, POLICY};
use crate::error::{Error, node};
use crate::{Account, Block, Call, blake2_256};
use agentkeys_limits::{AuditId, Fault, Head, Record, Rival};
use codec::{Decode, Encode};
use scale_decode::DecodeAsType;
use std::collections::HashMap;
use subxt::utils::H256;

/// What one account has put up for a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, DecodeAsType)]
#[non_exhaustive]
pub struct Stake {
    /// The account on which it is held.
    pub backer: Account,
    /// What is not being withdrawn.
    pub active: u128,
    /// What is.
    pub leaving: u128,
    /// When that can be released.
    pub free_at: u64,
}

#[derive(DecodeAsType)]
struct Bond {
    stakes: Vec<Stake>,
}

/// What has become of a slash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, DecodeAsType, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SlashState {
    /// The admin can still cancel it.
    Pending,
    /// The worker has lost the amount.
    Paid,
    /// The admin cancelled it.
    Cancelled,
}

/// What one lie costs a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, DecodeAsType)]
#[non_exhaustive]
pub struct Slash {
    /// The record.
    pub audit_id: AuditId<Account>,
    /// What the lie was.
    pub fault: Fault,
    /// The master that it wronged, if the chain still knew its session.
    pub owner: Option<Account>,
    /// Who proved or claimed it.
    pub reporter: Account,
    /// How much.
    pub amount: u128,
    /// When it is paid.
    pub due: u64,
    /// Whether it has been.
    pub state: SlashState,
}

/// A lie that nobody has claimed yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, DecodeAsType)]
#[non_exhaustive]
pub struct Charge {
    /// The epoch of the record.
    pub epoch: u32,
    /// Its number.
    pub seq: u64,
    /// What the lie was.
    pub fault: Fault,
    /// The master that it wronged, if the chain still knew its session.
    pub owner: Option<Account>,
}

/// Each first number and records that follow `prefix` anywhere in `bytes`. So a batch is found inside
/// a proxy's or a multisig's call too.
fn batches<'a>(
    bytes: &'a [u8],
    prefix: &'a [u8],
) -> impl Iterator<Item = (u64, Vec<Record<Account>>)> + 'a {
    (0..bytes.len())
        .filter_map(move |at| Decode::decode(&mut bytes[at..].strip_prefix(prefix)?).ok())
}

impl Block {
    /// Whether the runtime has bonds.
    pub fn has_bonds(&self) -> bool {
        self.at.metadata_ref().pallet_by_name(BOND).is_some()
    }

    /// Each worker's bond, less what is being withdrawn or slashed, unless that is zero.
    pub async fn bonds(&self) -> Result<HashMap<Account, u128>, Error> {
        if self.has_bonds() { self.map(POLICY, "WorkerBonds").await } else { Ok(HashMap::new()) }
    }

    /// The bond that each master expects of its worker, if it has said.
    pub async fn expected_bonds(&self) -> Result<HashMap<Account, u128>, Error> {
        if self.has_bonds() { self.map(BOND, "ExpectedBonds").await } else { Ok(HashMap::new()) }
    }

    /// The least bond of a worker that is to have new masters and has lost no epoch, and the seconds
    /// for which a slash is pending. The runtime must have bonds.
    pub async fn bond_terms(&self) -> Result<(u128, u64), Error> {
        let (minimum, delay) = tokio::try_join!(
            self.get(POLICY, "RequiredBond", ()),
            self.get(BOND, "SlashDelaySecs", ())
        )?;
        Ok((minimum.unwrap_or(0), delay.unwrap_or(0)))
    }

    /// The parts of a worker's bond.
    pub async fn stakes(&self, worker: Account) -> Result<Vec<Stake>, Error> {
        if !self.has_bonds() {
            return Ok(Vec::new());
        }
        let bond: Option<Bond> = self.get(BOND, "Bonds", (worker,)).await?;
        Ok(bond.map(|bond| bond.stakes).unwrap_or_default())
    }

    /// A worker's slashes, each after its id, oldest first.
    pub async fn slashes(&self, worker: Account) -> Result<Vec<(u32, Slash)>, Error> {
        if !self.has_bonds() {
            return Ok(Vec::new());
        }
        let all: Vec<((Account, u32), Slash)> = self.scan(BOND, "Slashes", (worker,)).await?;
        let mut all = Vec::from_iter(all.into_iter().map(|((_, id), slash)| (id, slash)));
        all.sort_by_key(|(id, _)| *id);
        Ok(all)
    }

    /// A worker's unclaimed lies, oldest first.
    pub async fn charges(&self, worker: Account) -> Result<Vec<Charge>, Error> {
        if !self.has_bonds() {
            return Ok(Vec::new());
        }
        Ok(self.get(POLICY, "Charges", (worker,)).await?.unwrap_or_default())
    }

    /// Whether a proof may rest on a receipt that `key` signed for `worker`.
    #[doc(hidden)]
    pub async fn binds(&self, worker: Account, key: Account) -> Result<bool, Error> {
        let retired_at: Option<u64> = self.get(POLICY, "FormerKeys", (worker, key)).await?;
        let is_current = match self.workers().await?.remove(&worker) {
            Some(entry) => entry.key == key,
            None => {
                key == worker
                    && retired_at.is_none()
                    && self.get::<_, ()>(POLICY, "RetiredKeys", (key,)).await?.is_none()
            }
        };
        let (now, keep) = (self.time().await?, self.keep_ms()?);
        Ok(is_current || retired_at.is_some_and(|at| now <= at.saturating_add(keep)))
    }

    /// Whether a record beyond the end of its closed epoch can still be proved lost.
    #[doc(hidden)]
    pub async fn is_uncounted_loss(&self, id: AuditId<Account>) -> Result<bool, Error> {
        let key = (id.worker, id.epoch);
        let (end, counted): (Option<u64>, Option<()>) = tokio::try_join!(
            self.get(POLICY, "EpochEnds", key),
            self.get(POLICY, "LostEpochs", key)
        )?;
        Ok(counted.is_none() && end.is_some_and(|end| id.seq >= end))
    }

    /// What shows the record that the block `taken_in` put under `id`, if this block still takes that
    /// as evidence. The node must have that block, and the state of it and its parent.
    #[doc(hidden)]
    pub async fn taken(
        &self,
        id: AuditId<Account>,
        taken_in: u64,
    ) -> Result<Option<Rival<Account>>, Error> {
        let (AuditId { worker, epoch, seq }, block) = (id, self.chain.block(taken_in).await?);
        let (log, at) = (block.previous().await?.worker_log(worker).await?, block.time().await?);
        let mut head = if log.epoch == epoch { log.head } else { Head::default() };
        let body =
            self.chain.methods.chain_get_block(Some(H256(block.hash()))).await.map_err(node)?;
        let body = body.ok_or(Error::Pruned)?.block.extrinsics;
        let mut prefix =
            block.call_data(&Call::SubmitAudit { epoch, first_seq: 0, records: Vec::new() })?;
        prefix.truncate(prefix.len().saturating_sub((0u64, Vec::<u8>::new()).encoded_size()));
        let found =
            Vec::from_iter(body.iter().flat_map(|extrinsic| batches(&extrinsic.0, &prefix)));
        // Another worker's batch, or one that failed, leads to no end that the chain knows.
        for (first, records) in found {
            let seen = head.len.checked_sub(first).and_then(|seen| usize::try_from(seen).ok());
            let Some(new) = seen.and_then(|seen| records.get(seen..)) else { continue };
            let (mut end, mut rival) = (head, None);
            for (index, record) in new.iter().enumerate() {
                if end.len == seq {
                    rival =
                        Some(Rival::Taken { at, before: end.hash, records: new[index..].into() });
                }
                end.record(record, blake2_256);
            }
            let key = (at.to_be_bytes(), (worker, epoch, end).using_encoded(blake2_256));
            if self.get::<_, ()>(POLICY, "BatchEnds", key).await?.is_some() {
                if rival.is_some() {
                    return Ok(rival);
                }
                head = end;
            }
        }
        Ok(None)
    }
}
