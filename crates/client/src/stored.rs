//! Storage values whose shape on chain is not the one that callers get: there, text is bytes.

use crate::Account;
use scale_decode::DecodeAsType;
use std::{collections::HashMap, hash::Hash};

#[derive(DecodeAsType)]
pub struct AccountInfo {
    pub nonce: u64,
    pub data: AccountData,
}

#[derive(DecodeAsType)]
pub struct AccountData {
    pub free: u128,
}

#[derive(DecodeAsType)]
pub struct Weight {
    pub ref_time: u64,
    pub proof_size: u64,
}

#[derive(DecodeAsType)]
pub struct PerClass<T> {
    pub normal: T,
}

#[derive(DecodeAsType)]
pub struct ClassLimits {
    pub max_total: Option<Weight>,
}

#[derive(DecodeAsType)]
pub struct BlockWeights {
    pub max_block: Weight,
    pub per_class: PerClass<ClassLimits>,
}

#[derive(DecodeAsType)]
pub struct Membership {
    pub since: Option<u64>,
}

#[derive(DecodeAsType)]
pub struct Revocation {
    pub at: u64,
}

#[derive(DecodeAsType)]
pub struct Totals {
    pub masters: u32,
    pub at_dawn: u32,
    pub day: u64,
}

#[derive(DecodeAsType)]
pub struct Session {
    owner: Account,
    agent: Account,
    services: Vec<Vec<u8>>,
    read_rate_limit: u32,
    created_at: u64,
    expires_at: u64,
    version: u32,
}

#[derive(DecodeAsType)]
pub struct Tombstone {
    session: Session,
    ended_at: u64,
}

#[derive(DecodeAsType)]
pub struct Worker {
    key: Account,
    operator: Account,
    url: Vec<u8>,
}

/// The pallet admits only UTF-8 here, so nothing is lost.
pub fn text(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into_owned()
}

impl From<Session> for crate::Session {
    fn from(
        Session { owner, agent, services, read_rate_limit, created_at, expires_at, version }: Session,
    ) -> Self {
        let services = services.into_iter().map(text).collect();
        Self { owner, agent, services, read_rate_limit, created_at, expires_at, version }
    }
}

impl From<Tombstone> for crate::Tombstone {
    fn from(Tombstone { session, ended_at }: Tombstone) -> Self {
        Self { session: session.into(), ended_at }
    }
}

impl From<Worker> for crate::Worker {
    fn from(Worker { key, operator, url }: Worker) -> Self {
        Self { key, operator, url: text(url) }
    }
}

pub fn converted<K: Eq + Hash, V: Into<W>, W>(map: HashMap<K, V>) -> HashMap<K, W> {
    map.into_iter().map(|(key, value)| (key, value.into())).collect()
}
