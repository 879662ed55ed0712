//! Trains the network, by Adam on small batches.

use super::random::Random;
use crate::network::{self, FILTERS, HIDDEN, INPUTS, LAYERS, Network, Responses, SPAN, WEIGHTS};
use std::array;

const BATCH: u32 = 16;
/// The share of filters hidden at each step, so that no single one decides.
const DROPOUT: f32 = 0.35;
/// How strongly the weights are pulled towards zero.
const DECAY: f32 = 1.0;

/// A network in training.
pub struct Trainer {
    pub network: Network,
    gradient: Vec<f32>,
    /// The running means of each weight's gradient and of its square.
    moments: Vec<(f32, f32)>,
    lessons: u32,
}

impl Trainer {
    pub fn new(random: &mut Random) -> Self {
        let spreads = LAYERS.into_iter().zip([0.05, 0.2, 0.2]);
        let spreads = spreads.flat_map(|(weights, spread)| vec![spread; weights]);
        let network =
            Network::new(spreads.map(|spread| spread * (2.0 * random.unit() - 1.0)).collect());
        Self {
            network,
            gradient: vec![0.0; WEIGHTS],
            moments: vec![(0.0, 1e-3); WEIGHTS],
            lessons: 0,
        }
    }

    /// Learns from one stretch: the `responses` at its words, whose `inputs` start a word earlier.
    pub fn learn(
        &mut self,
        (inputs, responses): (&[f32], &[Responses]),
        positive: bool,
        rate: f32,
        random: &mut Random,
    ) {
        let kept: Responses =
            array::from_fn(|_| f32::from(random.unit() >= DROPOUT) / (1.0 - DROPOUT));
        let strongest = network::pool(responses);
        let pooled = array::from_fn(|filter| strongest[filter] * kept[filter]);
        let hidden = self.network.hidden(&pooled);
        let error = 1.0 / (1.0 + (-self.network.score(&pooled)).exp()) - f32::from(positive);

        let (weights, mut blame) = (self.network.weights(), [0.0; FILTERS]);
        let output = LAYERS[0] + LAYERS[1];
        add(&mut self.gradient[output..], &hidden, error);
        for unit in (0..HIDDEN).filter(|&unit| hidden[unit] > 0.0) {
            let (start, error) = (LAYERS[0] + unit * (FILTERS + 1), error * weights[output + unit]);
            add(&mut self.gradient[start..], &pooled, error);
            blame
                .iter_mut()
                .zip(&weights[start..])
                .for_each(|(sum, weight)| *sum += error * weight);
        }
        for filter in (0..FILTERS).filter(|&filter| pooled[filter] > 0.0) {
            let word = responses.iter().position(|at| at[filter] == strongest[filter]);
            let span = &inputs[word.unwrap_or_default() * INPUTS..][..SPAN];
            add(&mut self.gradient[filter * (SPAN + 1)..], span, blame[filter] * kept[filter]);
        }
        self.lessons += 1;
        if self.lessons.is_multiple_of(BATCH) {
            self.step(rate);
        }
    }

    fn step(&mut self, rate: f32) {
        let mut weights = self.network.weights().to_vec();
        let each = weights.iter_mut().zip(&mut self.gradient).zip(&mut self.moments);
        for ((weight, gradient), (mean, square)) in each {
            // The tiny terms keep idle weights out of the subnormal numbers, which are slow.
            *mean = 0.9 * *mean + 0.1 * *gradient + 1e-15;
            *square = 0.995 * *square + 0.005 * *gradient * *gradient + 1e-10;
            *weight -= rate * (*mean / square.sqrt() + DECAY * *weight);
            *gradient = 0.0;
        }
        self.network = Network::new(weights);
    }
}

/// Adds to the gradient of one unit's weights and bias.
fn add(gradient: &mut [f32], inputs: &[f32], error: f32) {
    gradient.iter_mut().zip(inputs).for_each(|(sum, input)| *sum += error * input);
    gradient[inputs.len()] += error;
}
