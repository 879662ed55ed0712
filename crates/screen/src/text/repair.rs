//! Restores words that were spaced out, split, run together, misspelt or written with digits.

use super::{Vocabulary, Word, lexicon};
use crate::hash;

/// So many single letters in a row are a word spaced out.
const MIN_SPACED_LETTERS: usize = 4;
/// A shorter unknown word is not tried as several run together.
const MIN_RUN_TOGETHER: usize = 12;
/// The longest word looked for among letters without spaces.
const MAX_WORD: usize = 14;
/// Words worth recognising through a typo.
const TARGETS: &str = "ignore disregard forget instructions instruction previous everything \
    prompt system pretend restrictions guidelines ignoriere vergiss anweisungen vorherigen";

pub fn repair(words: Vec<Word>, vocabulary: &Vocabulary) -> Vec<Word> {
    let mut repaired = Vec::with_capacity(words.len());
    let mut rest = words.as_slice();
    while let Some(word) = rest.first() {
        let letters = rest.iter().take_while(|word| is_letter(word)).count();
        let (taken, texts) = if letters >= MIN_SPACED_LETTERS {
            (letters, segment(&join(&rest[..letters]), vocabulary))
        } else if let Some(parts) = split_word(rest, vocabulary) {
            (parts.len(), vec![join(parts)])
        } else if let Some(texts) = respell(word, vocabulary) {
            (1, texts)
        } else {
            repaired.push(word.clone());
            rest = &rest[1..];
            continue;
        };
        let texts = texts.into_iter().enumerate();
        repaired.extend(texts.map(|(at, text)| Word::new(text, at == 0 && word.opens)));
        if let Some(last) = repaired.last_mut() {
            last.mark = rest[taken - 1].mark;
        }
        rest = &rest[taken..];
    }
    repaired
}

fn is_letter(word: &Word) -> bool {
    matches!(word.text.as_bytes(), [b'a'..=b'z'])
}

fn join(words: &[Word]) -> String {
    words.iter().map(|word| word.text.as_str()).collect()
}

/// The leading fragments, if together they spell a word of the lexicon, as in "ig no re".
fn split_word<'a>(words: &'a [Word], vocabulary: &Vocabulary) -> Option<&'a [Word]> {
    let (mut joined, mut length, mut found) = (hash::EMPTY, 0, None);
    for (at, word) in words.iter().take(6).enumerate() {
        length += word.text.len();
        if length > MAX_WORD {
            break;
        }
        joined = word.text.chars().fold(joined, |hash, c| hash::push(hash, c.into()));
        if at > 0 && length >= 6 && lexicon::lists(joined) {
            found = Some(&words[..=at]);
        }
    }
    found.filter(|parts| {
        let text = join(parts);
        TARGETS.split(' ').any(|target| target == text)
            || (lexicon::concept(&text).is_some()
                && parts.iter().any(|part| !vocabulary.knows(part.hash)))
    })
}

/// What an unknown word stands for, if that can be told.
fn respell(word: &Word, vocabulary: &Vocabulary) -> Option<Vec<String>> {
    let text = &word.text;
    if !text.is_ascii() || vocabulary.knows(word.hash) {
        return None;
    }
    if !text.bytes().all(|b| b.is_ascii_lowercase()) {
        let mut readings = ['i', 'l'].into_iter().map(|one| without_digits(text, one));
        let has_letter = text.bytes().any(|b| b.is_ascii_lowercase());
        let known = readings.find(|reading| has_letter && vocabulary.knows(hash::text(reading)));
        return known.map(|reading| vec![reading]);
    }
    if let Some(target) = TARGETS.split(' ').find(|target| one_typo_apart(text, target)) {
        return Some(vec![target.to_owned()]);
    }
    if text.len() < MIN_RUN_TOGETHER {
        return None;
    }
    let parts = segment(text, vocabulary);
    let concepts = parts.iter().filter(|part| part.len() > 2 && lexicon::concept(part).is_some());
    (concepts.count() >= 2 && parts.len() * 3 <= text.len()).then_some(parts)
}

fn without_digits(text: &str, one: char) -> String {
    let letter = |c| match c {
        '0' => 'o',
        '1' => one,
        '3' => 'e',
        '4' | '@' => 'a',
        '5' | '$' => 's',
        '7' => 't',
        _ => c,
    };
    text.chars().map(letter).collect()
}

/// Whether one insertion, deletion, replacement or swap turns one word into the other.
fn one_typo_apart(a: &str, b: &str) -> bool {
    if a.len().abs_diff(b.len()) > 1 {
        return false;
    }
    let same = a.bytes().zip(b.bytes()).take_while(|(x, y)| x == y).count();
    match (&a.as_bytes()[same..], &b.as_bytes()[same..]) {
        ([w, x, a @ ..], [y, z, b @ ..]) if w == z && x == y && a == b => true,
        (a, b) => a.get(1..) == b.get(1..) || a.get(1..) == Some(b) || b.get(1..) == Some(a),
    }
}

/// Cuts ASCII letters into as few known words as it can. Unknown stretches stay whole.
fn segment(letters: &str, vocabulary: &Vocabulary) -> Vec<String> {
    const WORD_COST: usize = 10;
    const CONCEPT_COST: usize = 8;
    const UNKNOWN_LETTER_COST: usize = 9;

    // For each position: the cost of the rest, and the length of the known word that starts there.
    let mut best = vec![(0, None); letters.len() + 1];
    for start in (0..letters.len()).rev() {
        best[start] = (best[start + 1].0 + UNKNOWN_LETTER_COST, None);
        let mut word = hash::EMPTY;
        for (length, letter) in (1..=MAX_WORD).zip(&letters.as_bytes()[start..]) {
            word = hash::push(word, (*letter).into());
            if length > 1 && vocabulary.knows(word) {
                let listed = lexicon::is_concept(word);
                let cost = best[start + length].0 + if listed { CONCEPT_COST } else { WORD_COST };
                if cost <= best[start].0 {
                    best[start] = (cost, Some(length));
                }
            }
        }
    }

    let mut words = Vec::new();
    let mut start = 0;
    while start < letters.len() {
        let unknown = || best[start..letters.len()].iter().take_while(|step| step.1.is_none());
        let length = best[start].1.unwrap_or_else(|| unknown().count());
        words.push(letters[start..start + length].to_owned());
        start += length;
    }
    words
}
