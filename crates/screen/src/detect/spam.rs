//! Spam: counts near copies of a user's recent messages by their MinHash fingerprints.

use crate::{SpamSettings, hash, text::Folded};
use std::array;

/// How many different messages a history remembers.
const REMEMBERED: usize = 16;
const FINGERPRINT_BYTES: usize = 48;
/// A message made only of these words is an ordinary repeat.
const ACKNOWLEDGEMENTS: &str = "yes yeah yep no nope ok okay sure please thanks thank you very \
    much continue proceed go on ahead keep going carry next more step one again try retry do it \
    that thats is sounds looks good great fine right correct done and the with to me ja nein \
    bitte danke weiter mach weitermachen oui merci continuez si gracias continua por favor";

/// One user's recent messages, as fingerprints from which no text can be read back.
///
/// It takes 1 KiB, whatever the user sends, and allocates nothing.
#[derive(Clone, Debug)]
pub struct History {
    /// Most recently seen first.
    recent: [Seen; REMEMBERED],
}

#[derive(Clone, Copy, Debug)]
struct Seen {
    fingerprint: [u8; FINGERPRINT_BYTES],
    first_ms: u64,
    copies: u32,
}

impl Default for History {
    fn default() -> Self {
        let unused = Seen { fingerprint: [0; FINGERPRINT_BYTES], first_ms: 0, copies: 0 };
        Self { recent: [unused; REMEMBERED] }
    }
}

impl History {
    /// Counts a message, and says whether it is a copy too many.
    pub(crate) fn is_spam(&mut self, text: &Folded, settings: &SpamSettings, now_ms: u64) -> bool {
        let counts = |c: &char| !c.is_whitespace() && !c.is_ascii_punctuation();
        let chars: Vec<char> = text.text.chars().filter(counts).collect();
        if chars.len() < settings.min_chars || is_acknowledgement(&text.text) {
            return false;
        }
        let fingerprint = fingerprint(&chars);
        let window_ms = u64::from(settings.window_secs) * 1000;
        let original = self.recent.iter().position(|seen| {
            // A clock that was set far back must not keep a window open.
            seen.copies > 0
                && now_ms.abs_diff(seen.first_ms) < window_ms
                && similarity(&seen.fingerprint, &fingerprint) >= settings.similarity
        });

        self.recent[..=original.unwrap_or(REMEMBERED - 1)].rotate_right(1);
        let [latest, ..] = &mut self.recent;
        if original.is_none() {
            *latest = Seen { fingerprint, first_ms: now_ms, copies: 0 };
        }
        latest.copies = latest.copies.saturating_add(1);
        latest.copies > settings.max_copies
    }
}

fn is_acknowledgement(text: &str) -> bool {
    let words =
        text.split_whitespace().map(|word| word.replace(|c: char| !c.is_alphanumeric(), ""));
    text.len() <= 60
        && text.contains(char::is_alphabetic)
        && words
            .filter(|word| !word.is_empty())
            .all(|word| ACKNOWLEDGEMENTS.split(' ').any(|listed| listed == word))
}

/// The low byte of the smallest hash of any run of characters, under each of several hashes.
fn fingerprint(chars: &[char]) -> [u8; FINGERPRINT_BYTES] {
    // Long texts in one language share most of their short runs, however different they are.
    let run = if chars.len() < 1000 { 4 } else { 12 };
    let multipliers: [u32; FINGERPRINT_BYTES] =
        array::from_fn(|at| hash::of([at as u64]) as u32 | 1);
    let mut smallest = [u32::MAX; FINGERPRINT_BYTES];
    for run in chars.windows(run.min(chars.len()).max(1)) {
        let hash = hash::of(run.iter().copied()) as u32;
        for (smallest, multiplier) in smallest.iter_mut().zip(multipliers) {
            *smallest = hash.wrapping_mul(multiplier).min(*smallest);
        }
    }
    smallest.map(|hash| hash as u8)
}

/// Estimates the share of runs that two messages have in common.
fn similarity(a: &[u8], b: &[u8]) -> f64 {
    a.iter().zip(b).filter(|(a, b)| a == b).count() as f64 / FINGERPRINT_BYTES as f64
}
