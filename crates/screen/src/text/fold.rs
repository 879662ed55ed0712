//! Reduces the many ways to write a letter to one.

use crate::MAX_TEXT_BYTES;
use unicode_normalization::char::{decompose_compatible, is_combining_mark};

/// A few ligatures decompose into whole phrases, which would multiply the work per byte.
const MAX_EXPANSION: usize = 3;

/// Lower-case text without accents, invisible characters or look-alike letters.
pub struct Folded {
    pub text: String,
    /// How many Latin letters lost an accent.
    pub accents: usize,
}

impl Folded {
    /// Folds the first [`MAX_TEXT_BYTES`] of a text.
    pub fn new(text: &str) -> Self {
        let text = &text[..text.floor_char_boundary(MAX_TEXT_BYTES)];
        if text.bytes().all(|b| matches!(b, b' '..=b'~' | b'\n' | b'\r' | b'\t')) {
            return Self { text: text.to_ascii_lowercase(), accents: 0 };
        }
        let (chars, accents) = decompose(text);
        let latin = chars.iter().filter(|c| c.is_ascii_alphabetic()).count();
        let latin_text = latin * 3 >= chars.iter().filter(|c| c.is_alphabetic()).count();

        let mut text = String::with_capacity(text.len());
        for run in chars.chunk_by(|a, b| a.is_alphabetic() && b.is_alphabetic()) {
            // A word wholly in another script is left alone unless it passes for a Latin one.
            let disguised = run.iter().any(char::is_ascii_alphabetic)
                || (latin_text && run.iter().all(|&c| latin_twin(c).is_some()));
            for &c in run {
                match disguised.then(|| latin_twin(c)).flatten() {
                    Some(twin) => text.push(twin),
                    None if c == 'ς' => text.push('σ'),
                    None => text.extend(c.to_lowercase()),
                }
            }
        }
        Self { text, accents }
    }
}

fn decompose(text: &str) -> (Vec<char>, usize) {
    let mut chars = Vec::with_capacity(text.len());
    let mut accents = 0;
    for c in text.chars().filter(|&c| !is_invisible(c)) {
        let limit = chars.len() + MAX_EXPANSION;
        decompose_compatible(c, |part| match part {
            _ if chars.len() >= limit => {}
            'ß' | 'ẞ' => chars.extend(['s', 's']),
            _ if is_combining_mark(part) => {
                accents += usize::from(chars.last().is_some_and(char::is_ascii_alphabetic));
            }
            _ => chars.push(plain(part)),
        });
    }
    (chars, accents)
}

fn is_invisible(c: char) -> bool {
    (c.is_control() && !c.is_whitespace())
        || matches!(c, '\u{ad}' | '\u{61c}' | '\u{115f}' | '\u{1160}' | '\u{180e}' | '\u{3164}')
        || matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}')
        || matches!(c, '\u{feff}' | '\u{ffa0}' | '\u{e0001}' | '\u{e007f}')
}

/// The plain form of characters that Unicode gives no decomposition.
fn plain(c: char) -> char {
    const SMALL_CAPITALS: &str = "ᴀʙᴄᴅᴇꜰɢʜɪᴊᴋʟᴍɴᴏᴘꞯʀꜱᴛᴜᴠᴡxʏᴢ";
    match c {
        '‘' | '’' => '\'',
        '“' | '”' | '„' | '«' | '»' => '"',
        '。' | '।' => '\n',
        'ł' | 'Ł' => 'l',
        'ø' | 'Ø' => 'o',
        'đ' | 'Đ' => 'd',
        'ı' => 'i',
        // Tag characters are ASCII that people cannot see and language models can.
        '\u{e0020}'..='\u{e007e}' => char::from(c as u8),
        'ɢ'..='ʟ' | 'ᴀ'..='ᴢ' | 'ꜰ'..='ꞯ' => {
            let mut pairs = SMALL_CAPITALS.chars().zip('a'..='z');
            pairs.find(|&(small, _)| small == c).map_or(c, |(_, letter)| letter)
        }
        _ => c,
    }
}

/// The lower-case ASCII letter that a letter can be mistaken for.
fn latin_twin(c: char) -> Option<char> {
    match c {
        _ if c.is_ascii_alphabetic() => Some(c.to_ascii_lowercase()),
        _ if !c.is_alphabetic() => None,
        'к' | 'κ' => Some('k'),
        'м' => Some('m'),
        'н' => Some('h'),
        'п' | 'η' => Some('n'),
        'т' | 'τ' => Some('t'),
        'ε' | 'є' => Some('e'),
        _ => {
            let mut buffer = [0; 4];
            let mut skeleton = unicode_security::skeleton(c.encode_utf8(&mut buffer));
            match (skeleton.next()?, skeleton.next()) {
                // Unicode files every capital I under the letter l.
                ('l', None) if c.is_uppercase() => Some('i'),
                (twin, None) if twin.is_ascii_alphabetic() => Some(twin.to_ascii_lowercase()),
                _ => None,
            }
        }
    }
}
