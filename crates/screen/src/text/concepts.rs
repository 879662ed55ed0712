//! Groups of words that play the same part in an injection.

use super::Folded;
use crate::hash::{self, Prehashed};
use std::{collections::HashMap, sync::LazyLock};

/// The longest stem in `concepts.txt`, in folded characters.
const MAX_STEM: usize = 14;

/// For the hash of each listed word: its concept, and whether it may take any ending.
static ENTRIES: LazyLock<HashMap<u64, (u64, bool), Prehashed>> = LazyLock::new(|| {
    let mut entries = HashMap::<u64, (u64, bool), Prehashed>::default();
    let lines = include_str!("../../data/concepts.txt").lines();
    for (name, words) in lines.filter(|l| !l.starts_with('#')).filter_map(|l| l.split_once(':')) {
        // Word by word, or a Cyrillic word among Latin ones would be read as a look-alike.
        for word in words.split_whitespace().map(|word| Folded::new(word).text) {
            let entry = entries.entry(hash::text(word.trim_end_matches('*'))).or_default();
            *entry = (hash::text(name), entry.1 || word.ends_with('*'));
        }
    }
    entries
});

/// Whether exactly the word with this hash has a concept.
pub fn lists(word: u64) -> bool {
    ENTRIES.contains_key(&word)
}

/// The concept of a word, or else of its longest listed stem.
pub fn of(word: &str) -> Option<u64> {
    let entry = ENTRIES.get(&hash::text(word)).or_else(|| {
        let stems = hash::prefixes(hash::EMPTY, word).take(MAX_STEM).skip(2);
        stems.filter_map(|(_, stem)| ENTRIES.get(&stem).filter(|(_, is_stem)| *is_stem)).last()
    });
    entry.map(|&(concept, _)| concept)
}
