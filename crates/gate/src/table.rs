//! A sharded map that is small per entry.
//!
//! A hash table is up to half empty, which doubles the cost of whatever it holds. So the table
//! holds four-byte positions, and the entries lie packed in a vector beside it.

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::Mutex;
use std::hash::{BuildHasher, Hash};

pub(crate) const SHARDS: usize = 64;

/// Aligned so that two shards' locks never share a cache line.
#[repr(align(128))]
struct Padded<T>(Mutex<T>);

struct Shard<K, V> {
    positions: HashTable<u32>,
    entries: Vec<(K, V)>,
}

impl<K: Hash + Eq, V> Shard<K, V> {
    #[inline]
    fn find(&self, hash: u64, key: &K) -> Option<usize> {
        self.positions.find(hash, |&at| self.entries[at as usize].0 == *key).map(|&at| at as usize)
    }

    #[cold]
    fn insert(&mut self, hasher: &RandomState, entry: (K, V)) -> usize {
        let at = self.entries.len();
        if at == self.entries.capacity() {
            // Doubling would waste up to half; a sixteenth wastes little and still amortises.
            self.entries.reserve_exact(at / 16 + 4);
        }
        self.entries.push(entry);
        self.index(hasher, at);
        at
    }

    fn index(&mut self, hasher: &RandomState, at: usize) {
        let hash = |at: &u32| hasher.hash_one(&self.entries[*at as usize].0);
        let at = u32::try_from(at).expect("memory runs out before a shard has 2^32 entries");
        self.positions.insert_unique(hash(&at), at, hash);
    }

    fn retain(&mut self, hasher: &RandomState, mut keep: impl FnMut(&K, &mut V) -> bool) {
        let before = self.entries.len();
        self.entries.retain_mut(|(key, value)| keep(key, value));
        if self.entries.len() < before {
            self.entries.shrink_to_fit();
            self.positions = HashTable::with_capacity(self.entries.len());
            (0..self.entries.len()).for_each(|at| self.index(hasher, at));
        }
    }
}

pub(crate) struct Table<K, V> {
    hasher: RandomState,
    shards: Box<[Padded<Shard<K, V>>; SHARDS]>,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        let shard = |_| Padded(Mutex::new(Shard { positions: HashTable::new(), entries: vec![] }));
        Self { hasher: RandomState::default(), shards: Box::new(std::array::from_fn(shard)) }
    }
}

impl<K: Hash + Eq + Clone, V> Table<K, V> {
    /// The hash table uses a hash's lowest and highest bits, so the shard comes from the middle.
    #[inline]
    fn locate(&self, key: &K) -> (u64, &Mutex<Shard<K, V>>) {
        let hash = self.hasher.hash_one(key);
        (hash, &self.shards[(hash >> 40) as usize % SHARDS].0)
    }

    /// Runs `apply` on the key's value under its shard's lock, making the value first if need be.
    #[inline]
    pub fn upsert<R>(
        &self,
        key: &K,
        make: impl FnOnce() -> V,
        apply: impl FnOnce(&mut V) -> R,
    ) -> R {
        let (hash, shard) = self.locate(key);
        let mut shard = shard.lock();
        let found = shard.find(hash, key);
        let at = found.unwrap_or_else(|| shard.insert(&self.hasher, (key.clone(), make())));
        apply(&mut shard.entries[at].1)
    }

    /// Runs `apply` on the key's value, if there is one.
    pub fn update<R>(&self, key: &K, apply: impl FnOnce(&mut V) -> R) -> Option<R> {
        let (hash, shard) = self.locate(key);
        let mut shard = shard.lock();
        shard.find(hash, key).map(|at| apply(&mut shard.entries[at].1))
    }

    /// If the key's shard holds `most` entries, drops the quarter or more that ranks lowest.
    pub fn make_room<R: Ord + Copy>(&self, key: &K, most: usize, rank: impl Fn(&V) -> R) {
        let mut shard = self.locate(key).1.lock();
        if shard.entries.len() >= most {
            let mut ranks: Vec<R> = shard.entries.iter().map(|(_, value)| rank(value)).collect();
            let cut = *ranks.select_nth_unstable(most / 4).1;
            shard.retain(&self.hasher, |_, value| rank(value) > cut);
        }
    }

    /// Visits every entry, a shard at a time, and frees those that `keep` rejects.
    pub fn retain(&self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        self.shards.iter().for_each(|shard| shard.0.lock().retain(&self.hasher, &mut keep));
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.0.lock().entries.len()).sum()
    }
}
