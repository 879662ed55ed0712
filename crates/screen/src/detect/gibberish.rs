//! Gibberish: a linear score over a text's spelling and over how well it fits a language.
//!
//! URLs, keys, numbers, emoji and scripts other than Latin are left out of the score.

use crate::{
    hash,
    model::{BIAS, Model, Vocabulary, slot},
    text::{Folded, languages, vectors},
};
use std::collections::HashSet;

/// Fewer characters than this are too few to judge.
const MIN_CHARS: usize = 8;
/// Added to a text's length when averaging, so that a short text needs stronger evidence.
const DOUBT: f32 = 10.0;
// A feature with a larger value is learnt sooner, and so carries more of the decision.
const LETTERS: f32 = 4.0;
const LETTERS_IN_VERSION_1: f32 = 12.0;
const SHARES: f32 = 2.0;
const SHARE_KINDS: usize = 7;
/// What the hash of a run of characters starts from.
const LETTER_RUN: u64 = hash::push(hash::EMPTY, 0);

/// How strongly the model takes a text for gibberish.
pub fn log_odds(model: &Model, text: &Folded) -> f32 {
    if mixes_scripts(&text.text) {
        return f32::INFINITY;
    }
    let weights = &model.gibberish;
    features(text, model.vocabulary.as_ref()).map_or(f32::NEG_INFINITY, |features| {
        weights.at(BIAS) + features.iter().map(|&(at, value)| weights.at(at) * value).sum::<f32>()
    })
}

/// The slot and value of each feature, unless there is too little to judge.
///
/// Only a model of version 1 has a `vocabulary`.
pub fn features(text: &Folded, vocabulary: Option<&Vocabulary>) -> Option<Vec<(usize, f32)>> {
    let chunks: Vec<_> = text.text.split_whitespace().filter_map(judged_part).collect();
    let length: usize = chunks.iter().map(|chunk| chunk.len()).sum();
    let other_scripts = text.text.chars().filter(|&c| script(c).is_some_and(|s| s != 0)).count();
    if length < MIN_CHARS || other_scripts * 3 > length {
        return None;
    }

    let letters = if vocabulary.is_some() { LETTERS_IN_VERSION_1 } else { LETTERS };
    let mut features = letter_features(&chunks, letters / (length as f32 + DOUBT));
    let knows =
        |word| vectors::knows(word) || vocabulary.is_some_and(|v| v.contains(&hash::key(word)));
    for (kind, share) in (1..).zip(shares(text, &chunks, knows)) {
        // Steps as well as a slope, because the first real word says more than the fifth.
        features.push((slot(hash::of([kind, 0u64])), share * SHARES));
        for (step, from) in (1..).zip([0.0, 0.15, 0.3]) {
            let rise = ((share - from) / 0.15).clamp(0.0, 1.0);
            features.push((slot(hash::of([kind, step])), rise * SHARES / 4.0));
        }
    }
    Some(features)
}

/// The features that describe spelling: every run of one to four characters.
fn letter_features(chunks: &[&str], value: f32) -> Vec<(usize, f32)> {
    let runs: usize = chunks.iter().map(|chunk| 4 * (chunk.len() + 1)).sum();
    // With room for the features of the shares, which follow.
    let mut features = Vec::with_capacity(runs + 4 * SHARE_KINDS);
    for chunk in chunks {
        let bytes = chunk.bytes().map(|b| if b.is_ascii_digit() { b'0' } else { b });
        let mut recent = u64::from(b' ');
        for byte in bytes.chain([b' ']) {
            recent = recent << 8 | u64::from(byte);
            for mask in [0xff, 0xffff, 0xff_ffff, 0xffff_ffff] {
                features.push((slot(hash::push(LETTER_RUN, recent & mask)), value));
            }
        }
    }
    features
}

/// The shares of a text that are known words, that fit its likeliest language, and that are
/// accented letters, punctuation or the syntax of code.
fn shares(text: &Folded, chunks: &[&str], knows: impl Fn(u64) -> bool) -> [f32; SHARE_KINDS] {
    let words = chunks.iter().flat_map(|chunk| chunk.split(|c: char| !c.is_ascii_lowercase()));
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let letters: usize = words.iter().map(|word| word.len()).sum();
    // Most strings of a few letters are a word somewhere.
    let known = words.iter().filter(|word| word.len() > 3 && knows(hash::text(word)));
    let known = known.map(|word| word.len()).sum();
    let marks =
        chunks.iter().flat_map(|chunk| chunk.bytes()).filter(u8::is_ascii_punctuation).count();
    let best = languages::best_fit(&words);
    let share = |part: usize, whole: usize| (part as f32 / (whole + 1) as f32).min(1.0);
    [
        share(known, letters),
        share(best.letters, letters),
        share(best.words, chunks.len() + 2),
        // A letter costs about 2 nats in real text, and over 3 in most invented words.
        ((3.0 - best.cost / (letters + words.len()).max(1) as f32) / 1.2).clamp(0.0, 1.0),
        share(text.accents * 3, letters),
        share(marks, letters + marks),
        share(syntax(&text.text) * 10, letters),
    ]
}

/// Counts bracket pairs, operators and options. Random symbols rarely nest, and then count nothing.
fn syntax(text: &str) -> usize {
    let (mut open, mut pairs) = (Vec::new(), 0);
    for byte in text.bytes() {
        match byte {
            b'(' => open.push(b')'),
            b'[' => open.push(b']'),
            b'{' => open.push(b'}'),
            b')' | b']' | b'}' if open.pop() == Some(byte) => pairs += 1,
            b')' | b']' | b'}' => return 0,
            _ => {}
        }
    }
    let operators = text.split_whitespace().filter(|chunk| {
        matches!(chunk.as_bytes(), b"=" | b"==" | b"+" | b"|" | b"&&" | [b'-', _, ..])
    });
    (pairs + operators.count()).saturating_sub(open.len())
}

/// A run of characters without the punctuation around it, unless it is no evidence either way.
fn judged_part(chunk: &str) -> Option<&str> {
    let chunk = chunk.trim_matches(|c: char| !c.is_alphanumeric());
    let latin = chunk.chars().all(|c| script(c).is_none_or(|script| script == 0));
    let has_letter = chunk.bytes().any(|b| b.is_ascii_lowercase());
    (latin && has_letter && !is_address(chunk) && !is_identifier(chunk)).then_some(chunk)
}

/// URLs, e-mail addresses, host names and paths.
fn is_address(chunk: &str) -> bool {
    let plain = chunk.bytes().all(|b| b.is_ascii_alphanumeric() || b"./\\@:_-+~".contains(&b));
    let ending = chunk.rsplit_once('.').map_or(0, |(_, ending)| ending.len());
    chunk.contains("://")
        || chunk.starts_with("www.")
        || (plain && ((2..=4).contains(&ending) || chunk.matches(['/', '\\']).count() >= 2))
}

/// Hashes, keys, tokens and serial numbers: letters and digits in an encoding's alphabet.
fn is_identifier(chunk: &str) -> bool {
    let encoded = chunk.bytes().all(|b| b.is_ascii_alphanumeric() || b"+/=_-.:,\"".contains(&b));
    encoded && chunk.bytes().any(|b| b.is_ascii_digit())
}

/// A rough script number for a letter: 0 for Latin, 1 for the scripts of East Asia.
fn script(c: char) -> Option<u32> {
    c.is_alphabetic().then_some(match u32::from(c) {
        ..0x370 => 0,
        0x1100..0x1200 | 0x2e80..0xa000 | 0x20000.. => 1,
        code => code >> 7,
    })
}

/// Whether the script changes every other letter among many scripts, as in random code points.
fn mixes_scripts(text: &str) -> bool {
    if text.is_ascii() {
        return false;
    }
    let (mut letters, mut changes) = (0, 0);
    let mut scripts = HashSet::new();
    for chunk in text.split_whitespace() {
        let mut last = None;
        for script in chunk.chars().filter_map(script) {
            letters += 1;
            if last.replace(script).is_some_and(|last| last != script) {
                changes += 1;
                scripts.insert(script);
            }
        }
    }
    scripts.len() >= 5 && changes >= MIN_CHARS && changes * 3 >= letters
}
