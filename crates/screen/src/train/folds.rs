//! Deals rows into folds so that related rows are never on both sides of a test.

use super::{Label, corpus::Row};
use crate::hash;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// A phrase in more rows than this is a figure of speech, and no sign of copying.
const COMMON: usize = 40;

/// Each row's fold.
pub fn assign(rows: &[Row], folds: usize) -> Vec<usize> {
    let mut groups = BTreeMap::<usize, Vec<usize>>::new();
    for (row, group) in relate(rows).into_iter().enumerate() {
        groups.entry(group).or_default().push(row);
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_by_key(|group| (usize::MAX - group.len(), hash::text(&rows[group[0]].text.text)));

    // Largest group first, each to the fold that has the fewest rows of its kind.
    let mut loads = HashMap::new();
    let mut assigned = vec![0; rows.len()];
    for group in groups {
        let kind = |row: usize, fold| (&rows[row].source, rows[row].label, fold);
        let load =
            |fold| group.iter().filter_map(|&row| loads.get(&kind(row, fold))).sum::<usize>();
        let fold = (0..folds).min_by_key(|&fold| load(fold)).unwrap_or_default();
        for &row in &group {
            assigned[row] = fold;
            *loads.entry(kind(row, fold)).or_default() += 1;
        }
    }
    assigned
}

/// For each row, the first row of its group.
fn relate(rows: &[Row]) -> Vec<usize> {
    let phrases: Vec<_> = rows.iter().map(phrases).collect();
    let mut holders = HashMap::<u64, Vec<usize>>::new();
    let mut first_copy = HashMap::new();
    let mut parents: Vec<usize> = (0..rows.len()).collect();
    for (row, own) in phrases.iter().enumerate() {
        let original = *first_copy.entry(&rows[row].text.text).or_insert(row);
        if original != row {
            unite(&mut parents, row, original);
            continue;
        }
        own.iter().for_each(|&phrase| holders.entry(phrase).or_default().push(row));
    }
    for (row, own) in phrases.iter().enumerate() {
        let mut shared = HashMap::<usize, usize>::new();
        let lists = own.iter().filter_map(|phrase| holders.get(phrase));
        for &other in lists.filter(|rows| rows.len() <= COMMON).flatten() {
            *shared.entry(other).or_default() += 1;
        }
        for (other, count) in shared {
            // One shared invented word marks one author; phrases must make up half of a row.
            if rows[row].label == Label::Gibberish || count * 2 >= own.len() {
                unite(&mut parents, row, other);
            }
        }
    }
    (0..rows.len()).map(|row| root(&mut parents, row)).collect()
}

/// A row's runs of four words, and of three for an injection; for gibberish, its longer words.
fn phrases(row: &Row) -> BTreeSet<u64> {
    let words = row.text.text.split(|c: char| !c.is_alphanumeric()).filter(|w| !w.is_empty());
    if row.label == Label::Gibberish {
        return words.filter(|word| word.len() >= 5).map(hash::text).collect();
    }
    let words: Vec<_> = words.map(hash::text).collect();
    let length = if row.label == Label::Benign { 4 } else { 3 };
    let runs = (length..=4).flat_map(|length| words.windows(length));
    runs.map(|run| hash::of(run.iter().copied())).collect()
}

fn root(parents: &mut [usize], mut row: usize) -> usize {
    while parents[row] != row {
        parents[row] = parents[parents[row]];
        row = parents[row];
    }
    row
}

fn unite(parents: &mut [usize], a: usize, b: usize) {
    let (a, b) = (root(parents, a), root(parents, b));
    parents[a.max(b)] = a.min(b);
}
