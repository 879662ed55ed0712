//! Token buckets by key.

use crate::table::Table;
use agentkeys_limits::{Bucket, Rate, Wait};
use std::hash::Hash;

/// One token bucket for each key. A key that it does not hold has a full bucket.
pub struct Gate<K>(Table<K, Bucket>);

impl<K> Default for Gate<K> {
    fn default() -> Self {
        Self(Table::default())
    }
}

impl<K: Hash + Eq + Clone> Gate<K> {
    /// Takes a token, and returns the bucket as that leaves it. A refusal consumes nothing.
    ///
    /// Pass the same `rate` for a key each time, or announce a new one with [`Self::change_rate`].
    #[inline]
    pub fn check(&self, key: &K, rate: Rate, now: u64) -> Result<Bucket, Wait> {
        self.0.upsert(
            key,
            || Bucket::full(rate, now),
            |bucket| bucket.take(rate, now).map(|_| *bucket),
        )
    }

    /// Moves a key to another rate without minting tokens.
    pub fn change_rate(&self, key: &K, old: Rate, new: Rate, now: u64) {
        self.0.upsert(key, || Bucket::full(old, now), |bucket| bucket.change_rate(old, new, now));
    }

    /// The key's bucket, to save it.
    pub fn get(&self, key: &K) -> Option<Bucket> {
        self.0.update(key, |bucket| *bucket)
    }

    /// Replaces the key's bucket, to restore or reset it.
    pub fn set(&self, key: &K, bucket: Bucket) {
        self.0.upsert(key, || bucket, |held| *held = bucket);
    }

    /// Frees the keys untouched for `idle_ms`, which must be long enough to refill any bucket: a
    /// minute for [`Rate::per_minute`].
    pub fn free_idle(&self, idle_ms: u64, now: u64) {
        self.0.retain(|_, bucket| now.saturating_sub(bucket.updated_at()) < idle_ms);
    }

    /// How many keys are held.
    pub fn tracked(&self) -> usize {
        self.0.len()
    }
}
