//! Logistic regression by stochastic gradient descent.

use crate::model::{BIAS, SLOTS, Weights};

/// Weights in training.
pub struct Learner {
    weights: Vec<f32>,
    rate: f32,
}

impl Learner {
    pub fn new() -> Self {
        Self { weights: vec![0.0; SLOTS], rate: 0.0 }
    }

    pub fn weight(&self, slot: usize) -> f32 {
        self.weights[slot]
    }

    /// Starts a pass over the examples: sets the step size, and shrinks the weights towards zero.
    pub fn begin_pass(&mut self, rate: f32, decay: f32) {
        self.rate = rate;
        let kept = (-rate * decay).exp();
        self.weights[BIAS + 1..].iter_mut().for_each(|weight| *weight *= kept);
    }

    /// Takes one step towards the right answer for one example.
    pub fn learn(&mut self, features: &[(usize, f32)], positive: bool, importance: f32) {
        let sum: f32 = features.iter().map(|&(slot, value)| self.weights[slot] * value).sum();
        let predicted = 1.0 / (1.0 + (-sum - self.weights[BIAS]).exp());
        let step = self.rate * importance * (f32::from(positive) - predicted);
        self.weights[BIAS] += step;
        for &(slot, value) in features {
            self.weights[slot] += step * value;
        }
    }

    /// The finished weights, with `shift` added to every score.
    pub fn finish(mut self, shift: f32) -> Weights {
        self.weights[BIAS] += shift;
        Weights::quantise(&self.weights)
    }
}
