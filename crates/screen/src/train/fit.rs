//! Turns labelled rows into a model.

use super::{
    Label,
    corpus::{BUILT_IN, Row},
    learner::Learner,
    random::Random,
};
use crate::{
    detect::{
        gibberish,
        injection::{self, Piece},
    },
    hash,
    model::{Model, Weights},
    text::{Folded, Vocabulary, words},
};
use std::collections::{HashMap, HashSet};

const PASSES: usize = 16;
const INJECTION_RATE: f32 = 0.3;
const INJECTION_DECAY: f32 = 0.1;
/// The share of features hidden at each step, so that no single word decides.
const INJECTION_DROPOUT: f32 = 0.2;
/// How much each window of a longer harmless text counts.
const HARMLESS_WINDOW: f32 = 1.5;
const GIBBERISH_RATE: f32 = 0.2;
const GIBBERISH_DECAY: f32 = 0.05;
/// How much more the built-in harmless examples count: few of them stand for much ordinary text.
const SCARCE: f32 = 2.5;
// Chosen by cross-validation, so that the default threshold of 0.5 is the one to use.
const INJECTION_SHIFT: f32 = 0.4;
const GIBBERISH_SHIFT: f32 = 0.2;

pub fn fit(rows: &[&Row]) -> Model {
    let mut rows_with = HashMap::<u32, u32>::new();
    for row in rows.iter().filter(|row| row.label != Label::Gibberish) {
        for key in word_keys(&row.text) {
            *rows_with.entry(key).or_default() += 1;
        }
    }
    let vocabulary = Vocabulary::from_keys(rows_with.keys().copied());
    let importance = importance(rows);
    Model {
        injection: fit_injection(rows, &importance, &vocabulary),
        gibberish: fit_gibberish(rows, &importance, &rows_with),
        vocabulary,
    }
}

fn word_keys(text: &Folded) -> HashSet<u32> {
    let words = text.text.split(|c: char| !c.is_alphabetic());
    words.map(|word| Vocabulary::key(hash::text(word))).collect()
}

/// How much each row counts: less in a large source, whose easy rows would drown the hard ones.
fn importance(rows: &[&Row]) -> Vec<f32> {
    const FULL_WEIGHT_ROWS: f32 = 400.0;
    let mut sizes = HashMap::<_, f32>::new();
    for row in rows {
        *sizes.entry((&row.source, row.label)).or_default() += 1.0;
    }
    let weight = |row: &&Row| (FULL_WEIGHT_ROWS / sizes[&(&row.source, row.label)]).sqrt().min(1.5);
    rows.iter().map(weight).collect()
}

/// Visits the examples in a new order on each pass, with ever smaller steps.
fn descend<T>(
    mut examples: Vec<T>,
    (rate, decay): (f32, f32),
    mut step: impl FnMut(&mut Learner, &mut Random, &T),
) -> Learner {
    let (mut learner, mut random) = (Learner::new(), Random::new(2));
    for pass in 0..PASSES {
        learner.begin_pass(rate * (PASSES - pass) as f32 / PASSES as f32, decay);
        random.shuffle(&mut examples);
        for example in &examples {
            step(&mut learner, &mut random, example);
        }
    }
    learner
}

fn fit_injection(rows: &[&Row], importance: &[f32], vocabulary: &Vocabulary) -> Weights {
    let mut examples: Vec<_> = rows
        .iter()
        .zip(importance)
        .map(|(row, &importance)| {
            let pieces = injection::pieces(&words(&row.text, vocabulary));
            (pieces, row.label == Label::PromptInjection, importance)
        })
        .collect();

    // A harmless question pasted in front of an injection is not part of it.
    let negatives = examples.iter().filter(|(_, positive, _)| !positive);
    let harmless: HashSet<u64> = negatives.flat_map(|e| &e.0).map(|piece| piece.identity).collect();
    for (pieces, ..) in examples.iter_mut().filter(|(_, positive, _)| *positive) {
        if pieces.iter().any(|piece| !harmless.contains(&piece.identity)) {
            pieces.retain(|piece| !harmless.contains(&piece.identity));
        }
    }

    let mut features = Vec::new();
    let pace = (INJECTION_RATE, INJECTION_DECAY);
    let learner = descend(examples, pace, |learner, random, example| {
        let (pieces, positive, importance) = example;
        for (window, share) in lessons(pieces, *positive, learner) {
            let scale = injection::scale(window) / (1.0 - INJECTION_DROPOUT);
            let all = window.iter().flat_map(|piece| &piece.features);
            let kept = all.filter(|_| random.below(100) as f32 >= INJECTION_DROPOUT * 100.0);
            features.clear();
            features.extend(kept.map(|&(slot, value)| (slot, value * scale)));
            learner.learn(&features, *positive, importance * share);
        }
    });
    learner.finish(INJECTION_SHIFT)
}

/// The windows of a text to learn from, and how much each counts.
///
/// A label says only that some window is an injection, or that none is, so the strongest window is
/// always corrected. So is the whole of an injection, or its weaker cues would never be learnt, and
/// every window of a harmless text.
fn lessons<'a>(pieces: &'a [Piece], positive: bool, learner: &Learner) -> Vec<(&'a [Piece], f32)> {
    let strongest = injection::strongest(pieces, |slot| learner.weight(slot));
    let mut lessons = Vec::from_iter(strongest.map(|(window, _)| (&pieces[window], 1.0)));
    if positive {
        lessons.push((pieces, 1.0));
    } else if pieces.len() > 1 {
        let windows = injection::windows(pieces.len());
        lessons.extend(windows.map(|window| (&pieces[window], HARMLESS_WINDOW)));
    }
    lessons
}

fn fit_gibberish(rows: &[&Row], importance: &[f32], rows_with: &HashMap<u32, u32>) -> Weights {
    let (mut examples, mut random) = (Vec::new(), Random::new(3));
    let listed = Vocabulary::default();
    for (row, &importance) in rows.iter().zip(importance) {
        let positive = row.label == Label::Gibberish;
        let importance =
            importance * if !positive && row.source.starts_with(BUILT_IN) { SCARCE } else { 1.0 };
        // A row must not vouch for its own words: a new message will not be able to.
        let others = |word| rows_with.get(&Vocabulary::key(word)) > Some(&u32::from(!positive));
        let knows = |word| others(word) || listed.knows(word);
        for (text, share) in [(&row.text, 1.0), (&excerpt(&row.text, &mut random), 0.5)] {
            let features = gibberish::features(text, knows);
            examples.extend(features.map(|features| (features, positive, importance * share)));
        }
    }
    let pace = (GIBBERISH_RATE, GIBBERISH_DECAY);
    let learner = descend(examples, pace, |learner, _, (features, positive, importance)| {
        learner.learn(features, *positive, *importance);
    });
    learner.finish(GIBBERISH_SHIFT)
}

/// A few words of a text, as if typed without accents, so that neither length nor accents decide.
fn excerpt(text: &Folded, random: &mut Random) -> Folded {
    let words: Vec<_> = text.text.split_whitespace().collect();
    let length = (2 + random.below(4)).min(words.len());
    let start = random.below(words.len() - length + 1);
    Folded { text: words[start..start + length].join(" "), accents: 0 }
}
