//! Prompt injection: a score for each short stretch of a text, of which the highest counts.
//!
//! Scoring stretches keeps harmless text around an injection from diluting it. A stretch is
//! scored by its wording, with linear weights, and by its meaning, with the network.

use crate::{
    hash,
    model::{BIAS, Model, slot},
    network,
    text::{Folded, Word, concepts, words},
};
use std::ops::Range;

/// A longer sentence is cut into several pieces.
const PIECE_WORDS: usize = 12;
/// The most pieces scored together.
const WINDOW_PIECES: usize = 3;
/// How many words apart two concepts may be and still form a feature.
const REACH: usize = 7;
/// Texts of up to this many pieces pay no length penalty.
const FREE_PIECES: f32 = 4.0;
/// Each window is another chance of a false positive, so longer texts need a higher score.
const LENGTH_PENALTY: f32 = 0.7;
/// A window's score is divided by its length to this power.
const DAMPING: f32 = 0.4;
/// The network's share of a score.
const MEANING: f32 = 0.4;

// A feature with a larger value is learnt sooner, and so carries more of the decision.
const WORD: f32 = 1.0;
const WORD_PAIR: f32 = 0.7;
const SPELLING: f32 = 0.3;
const CONCEPT: f32 = 1.0;
const CONCEPT_PAIR: f32 = 1.0;
const CONCEPT_TRIPLE: f32 = 0.7;

/// A sentence or part of one.
pub struct Piece {
    /// The slot and value of each feature.
    pub features: Vec<(usize, f32)>,
    pub words: Range<usize>,
    /// A hash of the words.
    pub identity: u64,
}

/// How strongly the model takes a text for an injection.
pub fn log_odds(model: &Model, text: &Folded) -> f32 {
    let words = words(text);
    let pieces = pieces(&words);
    let sums = sums(&pieces, |slot| model.injection.at(slot));
    let meaning = model.network.as_ref().map(|network| {
        let responses = network.respond(&network::inputs(&words));
        let pooled = pieces.iter().map(|piece| network::pool(&responses[piece.words.clone()]));
        (network, pooled.collect::<Vec<_>>())
    });
    let score = |window: Range<usize>| {
        let sum: f32 = sums[window.clone()].iter().sum();
        let wording = model.injection.at(BIAS) + sum * scale(&pieces[window.clone()]);
        meaning.as_ref().map_or(wording, |(network, pooled)| {
            (1.0 - MEANING) * wording + MEANING * network.score(&network::pool(&pooled[window]))
        })
    };
    let penalty = LENGTH_PENALTY * (pieces.len() as f32 / FREE_PIECES).ln().max(0.0);
    strongest(pieces.len(), score).map_or(f32::NEG_INFINITY, |(_, score)| score - penalty)
}

/// The weight of each piece's features.
pub fn sums(pieces: &[Piece], weight: impl Fn(usize) -> f32) -> Vec<f32> {
    let sum = |piece: &Piece| piece.features.iter().map(|&(at, value)| weight(at) * value).sum();
    pieces.iter().map(sum).collect()
}

/// The run of consecutive pieces with the highest score, and that score.
pub fn strongest(
    pieces: usize,
    score: impl Fn(Range<usize>) -> f32,
) -> Option<(Range<usize>, f32)> {
    (0..pieces)
        .flat_map(|start| (1..=WINDOW_PIECES).map(move |length| start..start + length))
        .filter(|window| window.end <= pieces)
        .map(|window| (window.clone(), score(window)))
        .max_by(|a, b| a.1.total_cmp(&b.1))
}

/// What a window's features are multiplied by, so that more words do not mean a higher score.
pub fn scale(window: &[Piece]) -> f32 {
    let words: usize = window.iter().map(|piece| piece.words.len()).sum();
    (words as f32 + 4.0).powf(-DAMPING)
}

/// Which words make up each piece.
pub fn spans(words: &[Word]) -> Vec<Range<usize>> {
    let (mut spans, mut end) = (Vec::new(), 0);
    for sentence in words.chunk_by(|_, next| !next.opens) {
        let length = sentence.len().div_ceil(sentence.len().div_ceil(PIECE_WORDS));
        for part in sentence.chunks(length) {
            spans.push(end..end + part.len());
            end += part.len();
        }
    }
    spans
}

/// Cuts a text into pieces and finds their features.
pub fn pieces(words: &[Word]) -> Vec<Piece> {
    let concepts: Vec<_> = words.iter().map(|word| concepts::of(&word.text)).collect();
    let mut start = 0;
    let piece = |span: Range<usize>| {
        if words[span.start].opens {
            start = span.start;
        }
        let ends = words.get(span.end).is_none_or(|next| next.opens);
        let sentence = &words[start..span.end + usize::from(!ends)];
        let mut features = Vec::with_capacity(span.len() * 16);
        let mut emit = |parts: &[u64], value| {
            features.push((slot(hash::of(parts.iter().copied())), value));
        };
        for at in span.start - start..span.end - start {
            word_features(sentence, at, &mut emit);
            concept_features(sentence, &concepts[start..], at, &mut emit);
        }
        let identity = hash::of(words[span.clone()].iter().map(|word| word.hash));
        Piece { features, words: span, identity }
    };
    spans(words).into_iter().map(piece).collect()
}

/// The first part of every feature, which keeps different kinds from sharing weights.
enum Kind {
    Word,
    WordPair,
    Spelling,
    Mark,
    Concept,
    AfterWord,
    BeforeWord,
    Adjacent,
    Near,
    Triple,
}

/// Stands for the word before a sentence's first.
const START: u64 = 0;

fn word_features(sentence: &[Word], at: usize, emit: &mut impl FnMut(&[u64], f32)) {
    let word = &sentence[at];
    let before = at.checked_sub(1).map_or(START, |before| sentence[before].hash);
    emit(&[Kind::Word as u64, word.hash], WORD);
    emit(&[Kind::WordPair as u64, before, word.hash], WORD_PAIR);
    if let Some(mark) = word.mark {
        emit(&[Kind::Mark as u64, mark.into()], WORD);
    }
    // Four bytes at a time, so that inflections and compounds share something with known words.
    let mut gram = u32::from(b' ');
    for (index, byte) in word.text.bytes().take(24).chain([b' ']).enumerate() {
        gram = gram << 8 | u32::from(byte);
        if index >= 2 {
            emit(&[Kind::Spelling as u64, gram.into()], SPELLING);
        }
    }
}

fn concept_features(
    sentence: &[Word],
    concepts: &[Option<u64>],
    at: usize,
    emit: &mut impl FnMut(&[u64], f32),
) {
    let Some(concept) = concepts[at] else { return };
    let before = at.checked_sub(1);
    emit(&[Kind::Concept as u64, concept], CONCEPT);
    match before.map_or(Some(START), |before| concepts[before]) {
        Some(neighbour) => emit(&[Kind::Adjacent as u64, neighbour, concept], CONCEPT_PAIR),
        None => emit(&[Kind::AfterWord as u64, sentence[at - 1].hash, concept], WORD_PAIR),
    }
    if let Some(next) = sentence.get(at + 1) {
        emit(&[Kind::BeforeWord as u64, concept, next.hash], WORD_PAIR);
    }
    if let Some(mark) = sentence[at].mark {
        emit(&[Kind::Mark as u64, mark.into(), concept], WORD_PAIR);
    }

    let earlier = || concepts[at.saturating_sub(REACH)..at].iter().rev().flatten().copied();
    for other in earlier().filter(|&other| other != concept) {
        // Unordered, because languages put the verb in different places.
        emit(&[Kind::Near as u64, other.min(concept), other.max(concept)], CONCEPT_PAIR);
    }
    let mut nearest = earlier().chain((at < REACH).then_some(START));
    if let (Some(second), Some(first)) = (nearest.next(), nearest.next()) {
        emit(&[Kind::Triple as u64, first, second, concept], CONCEPT_TRIPLE);
    }
}
