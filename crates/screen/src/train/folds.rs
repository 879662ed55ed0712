//! Deals whole sources into folds, so that no source is on both sides of a test.

use super::{
    Label,
    corpus::{Row, Source},
};
use crate::hash;
use std::collections::{BTreeMap, BTreeSet};

/// Each row's fold. The built-in examples have none, and rows without a source are dealt singly.
pub fn assign(rows: &[Row], folds: usize) -> Vec<Option<usize>> {
    let names: BTreeSet<&str> = rows.iter().filter_map(|row| row.source.named()).collect();
    // "chat-de" goes with "chat".
    let family = |name: &str| {
        let heads = name.match_indices('-').map(|(at, _)| &name[..at]);
        heads.chain([name]).find_map(|head| names.get(head).copied())
    };
    let mut families = BTreeMap::<_, BTreeMap<Label, usize>>::new();
    for row in rows {
        if let Some(family) = row.source.named().and_then(family) {
            *families.entry(family).or_default().entry(row.label).or_default() += 1;
        }
    }
    // Attacks are scarce, so their sources are dealt first, in order of size, and land far apart.
    let mut families = Vec::from_iter(families);
    families.sort_by_key(|(_, rows)| {
        [Label::PromptInjection, Label::Benign].map(|l| rows.get(&l).copied())
    });
    let dealt: BTreeMap<_, _> =
        families.iter().rev().map(|f| f.0).zip((0..folds).cycle()).collect();
    let fold = |row: &Row| match &row.source {
        Source::BuiltIn(_) => None,
        Source::Unnamed => Some(hash::key(hash::text(&row.text.text)) as usize % folds),
        Source::Named(name) => dealt.get(family(name)?).copied(),
    };
    rows.iter().map(fold).collect()
}
