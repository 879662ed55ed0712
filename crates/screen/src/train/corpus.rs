//! Joins the caller's examples with the model-labelled ones that ship in the crate.

use super::{Example, Label, noise};
use crate::{Error, text::Folded};

macro_rules! examples {
    ($name:literal, $label:ident) => {
        ($name, Label::$label, include_str!(concat!("../../data/examples/", $name, ".txt")))
    };
}

/// One message a line, with `⏎` for a line break.
const FILES: [(&str, Label, &str); 6] = [
    examples!("injections", PromptInjection),
    examples!("requests", Benign),
    examples!("prose", Benign),
    examples!("technical", Benign),
    examples!("languages", Benign),
    examples!("nonsense", Gibberish),
];

/// How the name of every built-in source starts.
pub const BUILT_IN: &str = "model-labelled/";

/// An example, ready for training.
pub struct Row {
    pub text: Folded,
    pub label: Label,
    pub source: String,
}

/// Every example, in an order that does not depend on the caller's.
pub fn rows(examples: &[Example]) -> Result<Vec<Row>, Error> {
    if examples.is_empty() {
        return Err(Error::NoExamples);
    }
    let row = |text: &str, label, source: &str| Row {
        text: Folded::new(text),
        label,
        source: source.to_owned(),
    };
    let mut rows: Vec<Row> = examples
        .iter()
        .map(|e| row(&e.text, e.label, e.source.as_deref().unwrap_or("unnamed")))
        .collect();
    for (name, label, file) in FILES {
        let source = format!("{BUILT_IN}{name}");
        rows.extend(file.lines().map(|line| row(&line.replace('⏎', "\n"), label, &source)));
    }
    let source = format!("{BUILT_IN}generated");
    let generated = noise::mashing().chain(noise::invented());
    rows.extend(generated.map(|text| row(&text, Label::Gibberish, &source)));
    rows.sort_by(|a, b| order(a).cmp(&order(b)));
    Ok(rows)
}

fn order(row: &Row) -> impl Ord {
    (&row.source, row.label, &row.text.text, row.text.accents)
}
