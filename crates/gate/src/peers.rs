//! Token buckets whose rate follows a trust class.

use crate::table::Table;
use agentkeys_limits::{Bucket, ByClass, Class, PeerRate, Rate, Wait};
use std::hash::Hash;

/// The rate is kept beside the bucket, so that a decision is one lookup.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Peer {
    bucket: Bucket,
    rate: Rate,
    class: Class,
}

/// One bucket for each known peer, refilled every 100 ms at the rate of the peer's class.
pub struct PeerGate<K>(Table<K, Peer>);

impl<K> Default for PeerGate<K> {
    fn default() -> Self {
        Self(Table::default())
    }
}

#[inline]
fn last_step(now: u64) -> u64 {
    now - now % PeerRate::STEP_MS
}

impl<K: Hash + Eq + Clone> PeerGate<K> {
    /// Takes a token. Returns the peer's class and the tokens left or the wait, or nothing for a
    /// peer that was never given a class.
    #[inline]
    pub fn check(&self, key: &K, now: u64) -> Option<(Class, Result<u32, Wait>)> {
        let step = last_step(now);
        self.0.update(key, |peer| {
            let to_a_step = |wait: Wait| {
                Wait::from_millis((step + wait.millis()).next_multiple_of(PeerRate::STEP_MS) - now)
            };
            (peer.class, peer.bucket.take(peer.rate, step).map_err(to_a_step))
        })
    }

    /// Gives a peer its class, and returns the one that it had. A new class brings a full bucket;
    /// the same class leaves the bucket as it is.
    pub fn classify(&self, key: &K, class: Class, rates: &ByClass<PeerRate>, now: u64) -> Class {
        let rate = rates.get(class).rate();
        let fresh = || Peer { bucket: Bucket::full(rate, last_step(now)), rate, class };
        self.0.upsert(key, fresh, |peer| {
            let before = peer.class;
            if before != class {
                *peer = fresh();
            }
            before
        })
    }

    /// Applies a new table of rates. No bucket is refilled.
    pub fn set_rates(&self, rates: &ByClass<PeerRate>, now: u64) {
        self.0.retain(|_, peer| {
            let rate = rates.get(peer.class).rate();
            peer.bucket.change_rate(peer.rate, rate, last_step(now));
            peer.rate = rate;
            true
        });
    }

    /// Frees the peers that `keep` rejects. It is told each one's class and when its bucket was
    /// last touched.
    pub fn retain(&self, mut keep: impl FnMut(&K, Class, u64) -> bool) {
        self.0.retain(|key, peer| keep(key, peer.class, peer.bucket.updated_at()));
    }
}
