//! The ways in which servers read a path.

use percent_encoding::percent_decode;
use std::borrow::Cow;

/// A path that is encoded more times than this is refused.
const MAX_ENCODINGS: usize = 4;
/// What some servers read as a dot or a slash.
const LOOKALIKES: [(&str, &str); 10] = [
    ("%u002e", "."),
    ("%u002f", "/"),
    ("%u005c", "/"),
    ("\u{2024}", "."),
    ("\u{2025}", ".."),
    ("\u{fe52}", "."),
    ("\u{ff0e}", "."),
    ("\u{ff0f}", "/"),
    ("\u{ff3c}", "/"),
    ("\\", "/"),
];

/// A path as the most lenient server would read it, in lower case. Nothing if that cannot be told.
fn lenient(path: &str) -> Option<String> {
    if path.is_ascii() && !path.contains('%') {
        return Some(path.to_ascii_lowercase());
    }
    let mut bytes = path.as_bytes().to_vec();
    for _ in 0..=MAX_ENCODINGS {
        if let Cow::Owned(decoded) = percent_decode(&bytes).into() {
            bytes = decoded;
            continue;
        }
        let is_overlong =
            |pair: &[u8]| matches!(pair, [0xc0 | 0xc1, 0x80..=0xbf] | [0xe0 | 0xf0, 0x80]);
        if bytes.contains(&0) || bytes.windows(2).any(is_overlong) {
            return None;
        }
        let text = String::from_utf8_lossy(&bytes).to_ascii_lowercase();
        return Some(LOOKALIKES.iter().fold(text, |text, (from, to)| text.replace(from, to)));
    }
    None
}

/// The segments of a lenient path that are not empty, without their parameters.
fn segments(path: &str) -> impl Iterator<Item = &str> {
    let bare = path.split('/').filter_map(|segment| segment.split([';', '?', '#']).next());
    bare.map(|segment| segment.trim_matches(is_blank)).filter(|segment| !segment.is_empty())
}

fn is_blank(c: char) -> bool {
    c.is_whitespace() || c.is_control()
}

/// The segments of a path, however it is spelt.
pub fn lenient_segments(path: &str) -> Vec<String> {
    segments(&lenient(path).unwrap_or_default()).map(String::from).collect()
}

/// Whether any server could take a path to lead out of the one that it is put under.
pub fn may_escape(path: &str) -> bool {
    let is_dots = |segment: &str| segment.chars().all(|c| c == '.' || is_blank(c));
    path.contains('\\') || lenient(path).is_none_or(|path| segments(&path).any(is_dots))
}

/// A path as the most lenient server would read it, in one case even beyond ASCII.
pub(super) fn folded(path: &str) -> Option<Cow<'_, str>> {
    if path.bytes().all(|byte| byte.is_ascii() && byte != b'%' && !byte.is_ascii_uppercase()) {
        return Some(path.into());
    }
    let fold = |it: String| if it.is_ascii() { it } else { it.to_uppercase().to_lowercase() };
    lenient(path).map(fold).map(Cow::Owned)
}

/// Whether all servers read a segment as one segment, with the name that decoding it once gives.
pub(super) fn is_plain(segment: &str) -> bool {
    if segment
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && !matches!(byte, b'%' | b';' | b'?' | b'#' | b'\\'))
    {
        return !segment.is_empty();
    }
    let once = percent_decode(segment.as_bytes()).decode_utf8_lossy().to_ascii_lowercase();
    !once.contains(['\\', '\r', '\n']) && lenient_segments(segment) == [once]
}
