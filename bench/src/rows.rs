//! What a row of the results is, and what one run found for it.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy)]
pub enum Target {
    None,
    AtLeast(f64),
    AtMost(f64),
}

/// One figure, or two and their ratio. The target is for the ratio, if there is one.
#[derive(Clone, Copy)]
pub struct Row {
    pub work: &'static str,
    pub unit: &'static str,
    pub target: Target,
}

impl Row {
    pub const fn new(work: &'static str, unit: &'static str, target: Target) -> Self {
        Self { work, unit, target }
    }
}

/// The median, the least and the most of some values.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<f64> = values.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = (sorted[last / 2] + sorted[last.div_ceil(2)]) / 2.0;
        Self { median, least: sorted[0], most: sorted[last] }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Figure {
    /// Its row's.
    pub work: String,
    /// The medians of the two things that are compared, if there are two.
    pub sides: Option<(f64, f64)>,
    /// Their ratio, or else the one figure.
    pub value: Spread,
}

/// What a part tells its supervisor, as one line of JSON.
#[derive(Serialize, Deserialize)]
pub enum Message {
    Measured(Figure),
    Failed(String),
}

/// What came of one run of one part.
#[derive(Default)]
pub struct Outcome {
    pub figures: Vec<Figure>,
    /// The first thing that went wrong.
    pub failure: Option<String>,
}
