//! Splits folded text into words and sentences.

use super::{Folded, Vocabulary, lexicon, repair};
use crate::hash;

/// The longest lexicon entry in a script without spaces, in characters.
const MAX_UNSPACED_WORD: usize = 7;
/// Punctuation that says something about the word before it.
const MARKS: &str = ":?!\"]>}#=";

/// A word and its place in the text.
#[derive(Clone)]
pub struct Word {
    pub text: String,
    pub hash: u64,
    /// Whether a sentence starts here.
    pub opens: bool,
    /// The first telling punctuation after the word.
    pub mark: Option<char>,
}

impl Word {
    pub(super) fn new(text: String, opens: bool) -> Self {
        Self { hash: hash::text(&text), text, opens, mark: None }
    }
}

/// The words of a text, with spaced-out, run-together and misspelt ones restored.
pub fn words(folded: &Folded, vocabulary: &Vocabulary) -> Vec<Word> {
    repair::repair(split(&folded.text), vocabulary)
}

fn split(text: &str) -> Vec<Word> {
    let mut words: Vec<Word> = Vec::new();
    let mut opens = true;
    let mut rest = text;
    while let Some(c) = rest.chars().next() {
        let mut taken = c.len_utf8();
        if c.is_alphanumeric() {
            taken = if is_unspaced(c) { unspaced_word(rest) } else { spaced_word(rest) };
            words.push(Word::new(rest[..taken].replace('\'', ""), opens));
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

/// Thai, Lao, Khmer, Japanese and Chinese put no spaces between words.
fn is_unspaced(c: char) -> bool {
    matches!(c, '\u{e00}'..='\u{eff}' | '\u{1780}'..='\u{17ff}' | '\u{3040}'..='\u{9fff}')
}

/// The length in bytes of the longest listed word at the start, or else of one character.
fn unspaced_word(text: &str) -> usize {
    let (mut word, mut length) = (hash::EMPTY, 0);
    for (at, c) in text.char_indices().take(MAX_UNSPACED_WORD) {
        word = hash::push(word, c.into());
        if at == 0 || lexicon::lists(word) {
            length = at + c.len_utf8();
        }
    }
    length
}

/// The length in bytes of the word at the start.
fn spaced_word(text: &str) -> usize {
    let continues = |(at, c): &(usize, char)| match c {
        '\'' | '@' | '$' => text[at + 1..].starts_with(|next: char| next.is_ascii_alphabetic()),
        _ => c.is_alphanumeric() && !is_unspaced(*c),
    };
    text.char_indices().find(|next| !continues(next)).map_or(text.len(), |(at, _)| at)
}
