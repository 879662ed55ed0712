//! Splits folded text into words and sentences.

use super::{Folded, concepts, vectors};
use crate::hash;
use std::mem;

/// Punctuation that says something about the word before it.
const MARKS: &str = ":?!\"]>}#=";
/// So many single letters in a row are words spaced out.
const MIN_SPACED_LETTERS: usize = 4;
/// A shorter unknown word is not taken for several run together.
const MIN_RUN_TOGETHER: usize = 16;
/// Two words often spell a shorter one by chance.
const MIN_BROKEN_UP: usize = 6;

/// A word and its place in the text.
pub struct Word {
    pub text: String,
    pub hash: u64,
    /// Whether a sentence starts here.
    pub opens: bool,
    /// The first telling punctuation after the word.
    pub mark: Option<char>,
}

impl Word {
    fn new(text: String, opens: bool, mark: Option<char>) -> Self {
        Self { hash: hash::text(&text), text, opens, mark }
    }

    fn is_letter(&self) -> bool {
        matches!(self.text.as_bytes(), [b'a'..=b'z'])
    }
}

/// The words of a text, with those restored that are spaced out, run together or spelt with digits.
pub fn words(folded: &Folded) -> Vec<Word> {
    let mut split = split(&folded.text);
    let mut words = Vec::with_capacity(split.len());
    for run in split.chunk_by_mut(|a, b| a.is_letter() && b.is_letter()) {
        let together = if run.len() < MIN_SPACED_LETTERS { 1 } else { run.len() };
        for parts in run.chunks_mut(together) {
            let text = parts.iter_mut().map(|part| mem::take(&mut part.text)).collect();
            let text = without_digits(text);
            let opens = parts[0].opens;
            let long = text.len() >= MIN_RUN_TOGETHER
                && text.bytes().all(|b| b.is_ascii_lowercase())
                && !vectors::knows(hash::text(&text));
            if long || parts.len() > 1 || text.starts_with(is_unspaced) {
                let texts = vectors::separate(&text).enumerate();
                words
                    .extend(texts.map(|(at, text)| Word::new(text.into(), opens && at == 0, None)));
            } else {
                words.push(Word::new(text, opens, None));
            }
            if let Some(word) = words.last_mut() {
                word.mark = parts[parts.len() - 1].mark;
            }
        }
    }
    words
}

fn split(text: &str) -> Vec<Word> {
    let mut words: Vec<Word> = Vec::new();
    let mut opens = true;
    let mut rest = text;
    while let Some(c) = rest.chars().next() {
        let mut taken = c.len_utf8();
        if c.is_alphanumeric() {
            taken = word_length(rest, is_unspaced(c));
            let word = &rest[..taken];
            let word = if word.contains('\'') { word.replace('\'', "") } else { word.into() };
            words.push(Word::new(word, opens, None));
            rejoin(&mut words);
            opens = false;
        } else if rest.starts_with("\\n") {
            taken = 2;
            opens = true;
        } else {
            if let Some(word) = words.last_mut().filter(|_| MARKS.contains(c)) {
                word.mark.get_or_insert(c);
            }
            let ends = !rest[taken..].starts_with(char::is_alphanumeric);
            opens |= matches!(c, '\n' | '?' | '!') || (ends && matches!(c, '.' | ':'));
        }
        rest = &rest[taken..];
    }
    words
}

/// Joins the last two or three words if they are a telling one broken up, as in "ig nore".
fn rejoin(words: &mut Vec<Word>) {
    for start in (words.len().saturating_sub(3)..words.len() - 1).rev() {
        let letters = || words[start..].iter().flat_map(|word| word.text.chars());
        let later = words[start + 1..].iter().flat_map(|word| word.text.chars());
        if words[start + 1..].iter().all(|word| !word.opens && !word.is_letter())
            && concepts::lists(later.fold(words[start].hash, |hash, c| hash::push(hash, c.into())))
            && letters().count() >= MIN_BROKEN_UP
        {
            let word = Word::new(letters().collect(), words[start].opens, None);
            words.splice(start.., [word]);
            return;
        }
    }
}

/// Thai, Lao, Khmer, Japanese and Chinese put no spaces between words.
fn is_unspaced(c: char) -> bool {
    matches!(c, '\u{e00}'..='\u{eff}' | '\u{1780}'..='\u{17ff}' | '\u{3040}'..='\u{9fff}')
}

/// The length in bytes of the word, or run of unspaced words, at the start.
fn word_length(text: &str, unspaced: bool) -> usize {
    let continues = |(at, c): &(usize, char)| match c {
        '\'' | '@' | '$' => text[at + 1..].starts_with(|next: char| next.is_ascii_alphabetic()),
        _ => c.is_alphanumeric() && is_unspaced(*c) == unspaced,
    };
    text.char_indices().find(|next| !continues(next)).map_or(text.len(), |(at, _)| at)
}

/// The known word that "1gn0re" stands for, or else the text as it is.
fn without_digits(text: String) -> String {
    if text.chars().all(char::is_alphabetic) || !text.contains(char::is_alphabetic) {
        return text;
    }
    let readings = [b"oieaasst", b"oleaasst"].map(|letters| -> String {
        text.chars().map(|c| "0134@5$7".find(c).map_or(c, |at| letters[at].into())).collect()
    });
    readings.into_iter().find(|reading| vectors::knows(hash::text(reading))).unwrap_or(text)
}
