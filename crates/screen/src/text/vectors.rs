//! What words mean: vectors from a multilingual encoder, in which translations and synonyms lie
//! close together. `tools/screen/vectors.py` writes the table and describes its format.

use crate::hash::{self, Prehashed};
use std::{collections::HashMap, sync::LazyLock};

pub const DIMENSIONS: usize = 96;
const PACKED: usize = DIMENSIONS / 2;
/// The longest part of a word that is looked for, in characters.
const MAX_PART: usize = 14;
/// What the hash of an entry that continues a word starts from.
const CONTINUES: u64 = hash::push(hash::EMPTY, b'-' as u64);

type Row = &'static [u8; PACKED];

static ROWS: LazyLock<HashMap<u32, Row, Prehashed>> = LazyLock::new(|| {
    let (rows, _) = include_bytes!("../../data/vectors.bin").as_chunks::<{ 4 + PACKED }>();
    let entry = |row: &'static [u8; _]| Some((*row.first_chunk()?, row.last_chunk()?));
    rows.iter().filter_map(entry).map(|(key, row)| (u32::from_le_bytes(key), row)).collect()
});

fn row(hash: u64) -> Option<Row> {
    ROWS.get(&hash::key(hash)).copied()
}

/// Whether the word with this hash has a vector of its own.
pub fn knows(word: u64) -> bool {
    row(word).is_some()
}

/// Cuts letters that have no spaces between them into as few known words as it can.
pub fn separate(letters: &str) -> impl Iterator<Item = &str> {
    cut(letters, hash::EMPTY).into_iter().map(|(part, _)| part)
}

/// A word's vector, or else the mean of its parts', in which longer parts count for more.
pub fn of(word: &str) -> [f32; DIMENSIONS] {
    if let Some(row) = row(hash::text(word)) {
        return unpack(row);
    }
    let mut mean = [0.0; DIMENSIONS];
    for (part, row) in cut(word, CONTINUES) {
        let share = part.len() as f32 / word.len() as f32;
        if let Some(row) = row {
            mean.iter_mut().zip(&unpack(row)).for_each(|(mean, x)| *mean += share * x);
        }
    }
    mean
}

/// The low halves of a row's bytes are the first dimensions, and the high halves the rest.
fn unpack(row: Row) -> [f32; DIMENSIONS] {
    const LEVELS: [f32; 16] = {
        let (mut levels, mut at) = ([0.0; 16], 0);
        while at < levels.len() {
            levels[at] = (at as f32 - 7.5) / 3.0;
            at += 1;
        }
        levels
    };
    let mut vector = [0.0; DIMENSIONS];
    for (at, &byte) in row.iter().enumerate() {
        vector[at] = LEVELS[usize::from(byte & 15)];
        vector[at + PACKED] = LEVELS[usize::from(byte >> 4)];
    }
    vector
}

/// The fewest entries that spell a text. Those after the first are hashed from `later`.
fn cut(text: &str, later: u64) -> Vec<(&str, Option<Row>)> {
    // For each position: how many parts the rest takes, and the length and row of the first.
    let mut best = vec![(0, 0, None); text.len() + 1];
    for (start, c) in text.char_indices().rev() {
        best[start] = (best[start + c.len_utf8()].0 + 2, c.len_utf8(), None);
        let from = if start == 0 { hash::EMPTY } else { later };
        for (length, part) in hash::prefixes(from, &text[start..]).take(MAX_PART) {
            let parts = best[start + length].0 + 1;
            if parts <= best[start].0
                && let Some(row) = row(part)
            {
                best[start] = (parts, length, Some(row));
            }
        }
    }
    let (mut parts, mut start) = (Vec::new(), 0);
    while start < text.len() {
        let (_, length, row) = best[start];
        parts.push((&text[start..start + length], row));
        start += length;
    }
    parts
}
