//! A concurrent map of small values that are read far more often than keys are added.
//!
//! A thread locks only its own stripe of a shard's lock, and a value is replaced by compare and
//! swap. So a decision that changes nothing, as nearly every refusal does, writes no memory that
//! another thread uses.

mod slots;

use crossbeam_utils::atomic::AtomicCell;
use crossbeam_utils::sync::{ShardedLock, ShardedLockWriteGuard};
use foldhash::quality::RandomState;
use slots::Slots;
use std::hash::{BuildHasher, Hash};
use std::sync::PoisonError;

pub(crate) const SHARDS: usize = 64;

type Shard<K, V> = ShardedLock<Slots<K, V>>;

pub(crate) struct Table<K, V> {
    hasher: RandomState,
    shards: Box<[Shard<K, V>; SHARDS]>,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        let shards = Box::new(std::array::from_fn(|_| Shard::default()));
        Self { hasher: RandomState::default(), shards }
    }
}

fn write<K, V>(shard: &Shard<K, V>) -> ShardedLockWriteGuard<'_, Slots<K, V>> {
    shard.write().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `apply` on a copy of the value, and again if another thread changed it meanwhile.
#[inline]
fn change<V: Copy + Eq, R>(cell: &AtomicCell<V>, apply: impl Fn(&mut V) -> R) -> R {
    let mut seen = cell.load();
    loop {
        let mut next = seen;
        let result = apply(&mut next);
        if next == seen {
            return result;
        }
        match cell.compare_exchange(seen, next) {
            Ok(_) => return result,
            Err(newer) => seen = newer,
        }
    }
}

impl<K: Hash + Eq + Clone, V: Copy + Eq> Table<K, V> {
    /// [`Slots`] uses a hash's lowest byte and its upper half, so the shard comes from between.
    #[inline]
    fn locate(&self, key: &K) -> (u64, &Shard<K, V>) {
        let hash = self.hasher.hash_one(key);
        (hash, &self.shards[(hash >> 8) as usize % SHARDS])
    }

    /// Changes the key's value atomically, if there is one. `apply` may run more than once.
    #[inline]
    pub fn update<R>(&self, key: &K, apply: impl Fn(&mut V) -> R) -> Option<R> {
        let (hash, shard) = self.locate(key);
        let slots = shard.read().unwrap_or_else(PoisonError::into_inner);
        slots.get(hash, key).map(|cell| change(cell, apply))
    }

    /// The same, making the value first if need be.
    #[inline]
    pub fn upsert<R>(&self, key: &K, make: impl FnOnce() -> V, apply: impl Fn(&mut V) -> R) -> R {
        self.update(key, &apply).unwrap_or_else(|| self.insert(key, make(), apply))
    }

    #[cold]
    fn insert<R>(&self, key: &K, mut value: V, apply: impl Fn(&mut V) -> R) -> R {
        let (hash, shard) = self.locate(key);
        let mut slots = write(shard);
        if let Some(cell) = slots.get(hash, key) {
            return change(cell, apply);
        }
        let result = apply(&mut value);
        slots.insert(&self.hasher, key.clone(), value);
        result
    }

    /// If the key's shard holds `most` entries, drops the quarter or more that ranks lowest.
    pub fn make_room<R: Ord + Copy>(&self, key: &K, most: usize, rank: impl Fn(&V) -> R) {
        let mut slots = write(self.locate(key).1);
        if slots.len() >= most {
            let mut ranks: Vec<R> = slots.values().map(|value| rank(&value)).collect();
            let cut = *ranks.select_nth_unstable(most / 4).1;
            slots.retain(&self.hasher, |_, value| rank(value) > cut);
        }
    }

    /// Visits every entry, a shard at a time, and frees those that `keep` rejects.
    pub fn retain(&self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        self.shards.iter().for_each(|shard| write(shard).retain(&self.hasher, &mut keep));
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| write(shard).len()).sum()
    }
}
