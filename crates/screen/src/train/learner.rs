//! Logistic regression by stochastic gradient descent.

use crate::model::{BIAS, SLOTS, Weights};

/// Weights in training.
pub struct Learner(Vec<f32>);

impl Learner {
    pub fn new() -> Self {
        Self(vec![0.0; SLOTS])
    }

    pub fn weight(&self, slot: usize) -> f32 {
        self.0[slot]
    }

    /// Takes one step towards the right answer for one example.
    pub fn learn(&mut self, features: &[(usize, f32)], positive: bool, rate: f32) {
        let sum: f32 = features.iter().map(|&(slot, value)| self.0[slot] * value).sum();
        let step = rate * (f32::from(positive) - 1.0 / (1.0 + (-sum - self.0[BIAS]).exp()));
        self.0[BIAS] += step;
        for &(slot, value) in features {
            self.0[slot] += step * value;
        }
    }

    pub fn finish(self) -> Weights {
        Weights::quantise(&self.0)
    }
}
