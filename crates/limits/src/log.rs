//! The hash chains that make the audit log provable.
//!
//! Every chain starts at 32 zero bytes and goes on as `blake2_256(previous ++ SCALE(item))`. The
//! hash function is a parameter, because a runtime gets it from its host.

use crate::{Action, PolicyVersion, Record, SessionId};
use alloc::vec::Vec;
use codec::{Decode, DecodeWithMemTracking, Encode, MaxEncodedLen};
use scale_info::TypeInfo;

/// Names one record for ever.
#[derive(Clone, Copy, Debug, Hash, PartialOrd, Ord, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
pub struct AuditId<A> {
    /// The worker that wrote it.
    pub worker: A,
    /// The worker's epoch.
    pub epoch: u32,
    /// Its number in that epoch, from zero.
    pub seq: u64,
}

/// The end of a hash chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
pub struct Head {
    /// The hash over every item.
    pub hash: [u8; 32],
    /// How many items there are.
    pub len: u64,
}

impl Head {
    /// Appends a link to a session's or a master's chain.
    pub fn link<A: Encode>(&mut self, link: &Link<A>, blake2_256: fn(&[u8]) -> [u8; 32]) {
        self.push(link, blake2_256);
    }

    /// Appends a record to a worker's chain.
    pub fn record<A: Encode>(&mut self, record: &Record<A>, blake2_256: fn(&[u8]) -> [u8; 32]) {
        self.push(record, blake2_256);
    }

    fn push(&mut self, item: &impl Encode, blake2_256: fn(&[u8]) -> [u8; 32]) {
        let mut bytes = Vec::with_capacity(320);
        (&self.hash, item).encode_to(&mut bytes);
        *self = Self { hash: blake2_256(&bytes), len: self.len.saturating_add(1) };
    }
}

/// How far the chain has taken a worker's records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
pub struct WorkerLog {
    /// The current epoch.
    pub epoch: u32,
    /// The chain over this epoch's records. Its length is the number expected next.
    pub head: Head,
    /// The epoch before this one, and how many of its records were taken.
    pub previous: Option<(u32, u64)>,
}

/// A record as the chain accepted it: exactly what its event shows.
#[derive(Clone, Debug, PartialEq, Eq, Encode)]
pub struct Entry<A> {
    /// The record's name.
    pub audit_id: AuditId<A>,
    /// The block that took it.
    pub block: u64,
    /// The master.
    pub owner: A,
    /// The session and its agent, unless the record is about the master as a whole.
    pub session: Option<(SessionId, A)>,
    /// The service's name, or nothing if it was not in scope.
    pub service: Vec<u8>,
    /// See [`Record::timestamp`].
    pub timestamp: u64,
    /// See [`Record::count`].
    pub count: u32,
    /// See [`Record::policy`].
    pub policy: PolicyVersion,
    /// See [`Record::action`].
    pub action: Action<A>,
}

/// An item of a session's or a master's chain.
#[derive(Clone, Debug, PartialEq, Eq, Encode)]
pub enum Link<A> {
    /// An accepted record: in its session's chain, or its master's if it has no session.
    Entry(Entry<A>),
    /// A session was cleaned up, and its chain folds into its master's.
    Closed {
        /// The session.
        session_id: SessionId,
        /// The master.
        owner: A,
        /// The end of the session's chain.
        head: Head,
        /// The block that cleaned it up.
        block: u64,
    },
}
