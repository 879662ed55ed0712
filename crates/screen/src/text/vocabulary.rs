//! The words that training saw in meaningful messages, kept as hashes.

use super::lexicon;
use crate::hash::Prehashed;
use std::collections::HashSet;

/// A set of words.
#[derive(Default)]
pub struct Vocabulary(HashSet<u32, Prehashed>);

impl Vocabulary {
    pub fn from_keys(keys: impl IntoIterator<Item = u32>) -> Self {
        Self(keys.into_iter().collect())
    }

    /// The part of a word's hash that is stored.
    pub fn key(word: u64) -> u32 {
        (word >> 32) as u32
    }

    /// Every key, sorted so that model files are reproducible.
    pub fn keys(&self) -> Vec<u32> {
        let mut keys: Vec<_> = self.0.iter().copied().collect();
        keys.sort_unstable();
        keys
    }

    /// Whether the word with this hash was seen in training or is in the lexicon.
    pub fn knows(&self, word: u64) -> bool {
        self.0.contains(&Self::key(word)) || lexicon::lists(word)
    }
}
