//! Two built-in word lists: the concepts that injections are made of, and the commonest words of
//! languages written in Latin letters.

use super::Folded;
use crate::hash::{self, Prehashed};
use std::{collections::HashMap, sync::LazyLock};

/// The longest stem in `concepts.txt`, in folded characters.
const MAX_STEM: usize = 14;
/// Three letters of five bits each.
const SPELLING_SLOTS: usize = 1 << 15;

#[derive(Clone, Copy, Default)]
struct Entry {
    /// The concept of exactly this word.
    concept: Option<u64>,
    /// The concept of the words that start with this one.
    stem_of: Option<u64>,
    /// One bit for each language in which the word is common.
    languages: u64,
}

static ENTRIES: LazyLock<HashMap<u64, Entry, Prehashed>> = LazyLock::new(|| {
    let mut entries = HashMap::<u64, Entry, Prehashed>::default();
    for (name, words) in lists_in(include_str!("../../data/concepts.txt")) {
        for word in words {
            let entry = entries.entry(hash::text(word.trim_end_matches('*'))).or_default();
            entry.concept = Some(hash::text(name));
            if word.ends_with('*') {
                entry.stem_of = entry.concept;
            }
        }
    }
    for (language, word) in common_words() {
        entries.entry(hash::text(&word)).or_default().languages |= language;
    }
    entries
});

/// For each run of three letters, the languages whose common words contain it.
static SPELLINGS: LazyLock<Vec<u64>> = LazyLock::new(|| {
    let mut spellings = vec![0; SPELLING_SLOTS];
    for (language, word) in common_words() {
        letter_runs(&word).for_each(|run| spellings[run] |= language);
    }
    spellings
});

/// Every common word, after the bit of its language.
fn common_words() -> impl Iterator<Item = (u64, String)> {
    let mut names = Vec::new();
    lists_in(include_str!("../../data/common-words.txt")).flat_map(move |(name, words)| {
        if !names.contains(&name) {
            names.push(name);
        }
        let index = names.iter().take_while(|&&known| known != name).count();
        words.map(move |word| (1u64.unbounded_shl(index as u32), word))
    })
}

/// Where each run of three letters is in [`SPELLINGS`]. A word's edges count as letters.
fn letter_runs(word: &str) -> impl Iterator<Item = usize> {
    let runs = word.bytes().chain([0]).scan(0, |run, byte| {
        *run = (*run << 5 | usize::from(byte & 31)) % SPELLING_SLOTS;
        Some(*run)
    });
    runs.skip(1)
}

/// For each run of three letters in a word, the languages that use it, one bit each.
pub fn spellings(word: &str) -> impl Iterator<Item = u64> {
    letter_runs(word).map(|run| SPELLINGS[run])
}

fn lists_in(file: &str) -> impl Iterator<Item = (&str, impl Iterator<Item = String>)> {
    let lines = file.lines().filter(|line| !line.starts_with('#'));
    lines.filter_map(|line| line.split_once(':')).map(|(name, words)| {
        // Word by word, or a Cyrillic word among Latin ones would be read as a look-alike.
        (name, words.split_whitespace().map(|word| Folded::new(word).text))
    })
}

/// Whether either list has the word with this hash.
pub fn lists(word: u64) -> bool {
    ENTRIES.contains_key(&word)
}

/// The languages in which the word with this hash is common, one bit each.
pub fn languages(word: u64) -> u64 {
    ENTRIES.get(&word).map_or(0, |entry| entry.languages)
}

/// The concept of a word, or else of its longest listed stem.
pub fn concept(word: &str) -> Option<u64> {
    let exact = ENTRIES.get(&hash::text(word)).and_then(|entry| entry.concept);
    exact.or_else(|| {
        let mut stem = hash::EMPTY;
        let concepts = word.chars().take(MAX_STEM).enumerate().filter_map(|(at, c)| {
            stem = hash::push(stem, c.into());
            (at >= 2).then(|| ENTRIES.get(&stem)?.stem_of).flatten()
        });
        concepts.last()
    })
}

/// Whether exactly the word with this hash has a concept.
pub fn is_concept(word: u64) -> bool {
    ENTRIES.get(&word).is_some_and(|entry| entry.concept.is_some())
}
