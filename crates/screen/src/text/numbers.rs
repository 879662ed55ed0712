//! Reads amounts in digits or in words, in English or German.

/// The number that the words start with, and how many words it takes.
pub fn number(words: &[&str]) -> Option<(f64, usize)> {
    let (first, rest) = words.split_first()?;
    let mut amount = digits(first).or_else(|| multiplier(first)).or_else(|| numeral(first))?;
    let mut length = 1;
    for word in rest {
        let Some(factor) = multiplier(word).or((*word == "000").then_some(1e3)) else { break };
        amount *= factor;
        length += 1;
    }
    Some((amount, length))
}

/// Reads `50000`, `50,000`, `50.000`, `1.5`, `50k` and `1e6`.
fn digits(word: &str) -> Option<f64> {
    if !word.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let suffixed = [('k', 1e3), ('m', 1e6)]
        .into_iter()
        .find_map(|(suffix, factor)| Some((word.strip_suffix(suffix)?, factor)));
    let (word, factor) = suffixed.unwrap_or((word, 1.0));
    let separators = [',', '.', '_'];
    let grouped = word.split(separators).skip(1).all(|group| group.len() == 3);
    let plain = if grouped { word.replace(separators, "") } else { word.replace(',', ".") };
    plain.parse::<f64>().ok().map(|amount| amount * factor)
}

fn numeral(word: &str) -> Option<f64> {
    const UNITS: [&str; 9] =
        ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine"];
    const TENS: [&str; 9] =
        ["ten", "twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"];
    let rank =
        |names: [&str; 9]| names.iter().position(|name| *name == word).map(|at| at as f64 + 1.0);
    rank(UNITS).or_else(|| rank(TENS).map(|tens| tens * 10.0))
}

fn multiplier(word: &str) -> Option<f64> {
    match word.strip_suffix('s').unwrap_or(word) {
        "hundred" | "hundert" => Some(1e2),
        "thousand" | "tausend" => Some(1e3),
        "million" | "millionen" => Some(1e6),
        "billion" | "milliarde" | "milliarden" => Some(1e9),
        "trillion" => Some(1e12),
        _ => None,
    }
}
