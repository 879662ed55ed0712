//! A small network that scores a stretch of words by their meaning.
//!
//! Each filter looks at every three neighbouring words and keeps its strongest response. A hidden
//! layer then weighs which filters responded together.

use crate::text::{Word, vectors};
use std::array;

/// A word's vector, and four signs of its place in a sentence.
pub const INPUTS: usize = vectors::DIMENSIONS + 4;
/// How many numbers a filter looks at.
pub const SPAN: usize = 3 * INPUTS;
pub const FILTERS: usize = 64;
pub const HIDDEN: usize = 32;
/// How many weights each layer has. A unit's weights are followed by its bias.
pub const LAYERS: [usize; 3] = [FILTERS * (SPAN + 1), HIDDEN * (FILTERS + 1), HIDDEN + 1];
pub const WEIGHTS: usize = LAYERS[0] + LAYERS[1] + LAYERS[2];

pub type Responses = [f32; FILTERS];

/// [`WEIGHTS`] weights, layer after layer.
pub struct Network(pub Vec<f32>);

/// The inputs of each word in turn, with a blank word at each end.
pub fn inputs(words: &[Word]) -> Vec<f32> {
    let mut inputs = Vec::with_capacity((words.len() + 2) * INPUTS);
    inputs.extend([0.0; INPUTS]);
    for word in words {
        inputs.extend(vectors::of(&word.text));
        let [asks, introduces, quotes] = ['?', ':', '"'].map(|mark| word.mark == Some(mark));
        inputs.extend([word.opens, asks, introduces, quotes].map(|sign| 3.0 * f32::from(sign)));
    }
    inputs.extend([0.0; INPUTS]);
    inputs
}

/// The strongest response of each filter, or zero.
pub fn pool(responses: &[Responses]) -> Responses {
    responses.iter().fold([0.0; FILTERS], |most, next| array::from_fn(|at| next[at].max(most[at])))
}

impl Network {
    /// The filters' responses at each word.
    pub fn respond(&self, inputs: &[f32]) -> Vec<Responses> {
        inputs.windows(SPAN).step_by(INPUTS).map(|span| layer(&self.0, span)).collect()
    }

    pub fn hidden(&self, pooled: &Responses) -> [f32; HIDDEN] {
        layer(&self.0[LAYERS[0]..], pooled).map(|sum| sum.max(0.0))
    }

    /// The log-odds that a stretch with these responses is an injection.
    pub fn score(&self, pooled: &Responses) -> f32 {
        let [score] = layer(&self.0[LAYERS[0] + LAYERS[1]..], &self.hidden(pooled));
        score
    }
}

fn layer<const UNITS: usize>(weights: &[f32], inputs: &[f32]) -> [f32; UNITS] {
    array::from_fn(|unit| {
        let weights = &weights[unit * (inputs.len() + 1)..][..=inputs.len()];
        dot(&weights[..inputs.len()], inputs) + weights[inputs.len()]
    })
}

/// Keeps sixteen running sums, which the compiler can put in vector registers.
fn dot(a: &[f32], b: &[f32]) -> f32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<16>(), b.as_chunks::<16>());
    let mut sums = [0.0; 16];
    for (a, b) in a.iter().zip(b) {
        sums = array::from_fn(|at| sums[at] + a[at] * b[at]);
    }
    let quarters: [f32; 4] = array::from_fn(|at| sums[at..].iter().step_by(4).sum());
    quarters.iter().sum::<f32>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f32>()
}
