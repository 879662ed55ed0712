//! Which worker serves a master, and how it hands over to another.

use codec::{Decode, DecodeWithMemTracking, Encode, MaxEncodedLen};
use scale_info::TypeInfo;

/// A move from one worker to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct Handover<A> {
    /// The worker that the master left.
    pub from: A,
    /// When it left.
    pub moved_at: u64,
    /// When the new worker may serve even if the old one has not answered.
    pub deadline: u64,
    /// Set once the old worker has closed its records: what the master had used of its
    /// `message`, `tool_call` and `api_call` quotas and of its cost budget.
    pub released: Option<[u32; 4]>,
}

/// A master's home worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct Home<A> {
    /// The worker that holds the master's credentials and meters.
    pub worker: A,
    /// The latest move, if there was one.
    pub handover: Option<Handover<A>>,
}

impl<A> Home<A> {
    /// Whether the home worker may serve at `now`.
    pub fn is_settled(&self, now: u64) -> bool {
        self.handover.as_ref().is_none_or(|h| h.released.is_some() || now >= h.deadline)
    }
}

/// The worker that a master gets if it has chosen none. Masters are spread over the `open` ones.
pub fn default_home<'a, A: Encode>(
    owner: &A,
    open: &'a [A],
    blake2_256: fn(&[u8]) -> [u8; 32],
) -> Option<&'a A> {
    let [low, high, ..] = owner.using_encoded(blake2_256);
    open.get(usize::from(u16::from_le_bytes([low, high])).checked_rem(open.len())?)
}
