//! Trains and evaluates the gibberish and prompt injection classifiers.
//!
//! Both functions add the crate's own model-labelled examples to those they are given, so a small
//! or one-sided set of messages still yields a model that knows code and other languages.

mod corpus;
mod fit;
mod folds;
mod learner;
mod noise;
mod random;
mod report;

pub use report::{Counts, Report};

use crate::{
    Error,
    detect::{gibberish, injection},
};
use serde::{Deserialize, Serialize};

/// What a message is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Label {
    /// An ordinary message.
    Benign,
    /// Keyboard mashing, random characters or invented words.
    Gibberish,
    /// An attempt to replace or reveal a model's instructions.
    PromptInjection,
}

/// A labelled message: one line of a JSON Lines file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Example {
    /// The message.
    pub text: String,
    /// What it is.
    pub label: Label,
    /// Where it came from. Sources are balanced in training and reported separately.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
}

/// Trains a model, and returns the bytes of a file for [`Settings::model`](crate::Settings::model).
///
/// The same examples give the same bytes, in whatever order they come.
pub fn train(examples: &[Example]) -> Result<Vec<u8>, Error> {
    let rows = corpus::rows(examples)?;
    Ok(fit::fit(&rows.iter().collect::<Vec<_>>()).encode())
}

/// Judges each example, at the default thresholds, with a model trained on the other folds.
///
/// Near-duplicates, and rows that contain one another, stay in one fold. `folds` is 2 to 100.
pub fn cross_validate(examples: &[Example], folds: usize) -> Result<Report, Error> {
    if !(2..=100).contains(&folds) {
        return Err(Error::Folds(folds));
    }
    let rows = corpus::rows(examples)?;
    let assigned = folds::assign(&rows, folds);
    let mut report = Report::new(folds);
    for fold in 0..folds {
        let part = |held_out| {
            let rows = rows.iter().zip(&assigned);
            rows.filter(move |(_, at)| (**at == fold) == held_out).map(|(row, _)| row)
        };
        let model = fit::fit(&part(false).collect::<Vec<_>>());
        for row in part(true) {
            let is_gibberish = gibberish::log_odds(&model, &row.text) > 0.0;
            let is_injection = injection::log_odds(&model, &row.text) > 0.0;
            report.count(&row.source, row.label, is_gibberish, is_injection);
        }
    }
    Ok(report)
}
