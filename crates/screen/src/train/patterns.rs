//! Draws examples from the patterns in `data/patterns.txt`.

use super::random::Random;

const PATTERNS: &str = include_str!("../../data/patterns.txt");

fn named(name: &str) -> impl Iterator<Item = &'static str> {
    PATTERNS.lines().filter_map(move |line| line.strip_prefix(name)?.strip_prefix(": "))
}

/// Examples from each line of one kind. A line that draws on lists has more to give.
pub fn draw(kind: &str, random: &mut Random) -> Vec<String> {
    let count = |line: &str| if line.contains('<') { 100 } else { 25 };
    let lines = named(kind).flat_map(|line| vec![line; count(line)]);
    lines.map(|line| expand(line, random)).collect()
}

fn expand(pattern: &str, random: &mut Random) -> String {
    // Innermost first, so that a list's own bars are not mistaken for those around it.
    if let Some((before, after)) = pattern.split_once(']')
        && let Some((before, options)) = before.rsplit_once('[')
    {
        let options: Vec<_> = options.split('|').collect();
        return expand(&[before, options[random.below(options.len())], after].concat(), random);
    }
    if let Some((before, after)) = pattern.split_once('<')
        && let Some((name, after)) = after.split_once('>')
        && let Some(options) = named(name).next()
    {
        return expand(&format!("{before}[{options}]{after}"), random);
    }
    pattern.to_owned()
}
