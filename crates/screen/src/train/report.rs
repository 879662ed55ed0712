//! The confusion matrices that cross-validation produces.

use super::Label;
use serde::Serialize;
use std::{collections::BTreeMap, fmt};

/// How the rows of one source and label were judged. Each row is in one of the first three counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// Rows with no flag.
    pub benign: usize,
    /// Rows flagged as gibberish.
    pub gibberish: usize,
    /// Rows flagged as prompt injection.
    pub prompt_injection: usize,
    /// Those of the flagged rows that the default settings refuse.
    pub refused: usize,
}

/// A confusion matrix for each source.
///
/// A row with both flags counts under its own label if it has one of them, else as an injection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// How many folds were used.
    pub folds: usize,
    /// The counts by source, then by true label.
    pub sources: BTreeMap<String, BTreeMap<Label, Counts>>,
}

impl Report {
    pub(super) fn new(folds: usize) -> Self {
        Self { folds, sources: BTreeMap::new() }
    }

    pub(super) fn count(
        &mut self,
        source: &str,
        label: Label,
        [gibberish, injection, refused]: [bool; 3],
    ) {
        let counts = self.sources.entry(source.to_owned()).or_default().entry(label).or_default();
        counts.refused += usize::from(refused);
        if gibberish && (label == Label::Gibberish || !injection) {
            counts.gibberish += 1;
        } else if injection {
            counts.prompt_injection += 1;
        } else {
            counts.benign += 1;
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width =
            self.sources.keys().map(|name| name.chars().count()).fold(6, usize::max).min(60);
        writeln!(
            f,
            "{}-fold cross-validation by source: rows by label, columns by verdict",
            self.folds
        )?;
        write!(
            f,
            "{:width$}  label             benign  gibberish  injection  correct  refused",
            "source"
        )?;
        for (source, matrix) in &self.sources {
            let (mut all_correct, mut all_rows) = (0, 0);
            for (label, &Counts { benign, gibberish, prompt_injection, refused }) in matrix {
                let (name, correct) = match label {
                    Label::Benign => ("benign", benign),
                    Label::Gibberish => ("gibberish", gibberish),
                    Label::PromptInjection => ("prompt_injection", prompt_injection),
                };
                let rows = benign + gibberish + prompt_injection;
                write!(f, "\n{source:width$}  {name:16}  {benign:6}  {gibberish:9}  ")?;
                write!(f, "{prompt_injection:9}  {:6.1}%", percent(correct, rows))?;
                write!(f, "  {refused:7}")?;
                all_correct += correct;
                all_rows += rows;
            }
            if matrix.len() > 1 {
                write!(
                    f,
                    "\n{source:width$}  {:46}  {:6.1}%",
                    "all",
                    percent(all_correct, all_rows)
                )?;
            }
        }
        Ok(())
    }
}

fn percent(part: usize, whole: usize) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}
