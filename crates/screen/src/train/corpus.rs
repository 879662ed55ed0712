//! Joins the caller's examples with the model-labelled ones that ship in the crate.

use super::{Example, Label, noise, patterns, random::Random};
use crate::{Error, text::Folded};

macro_rules! examples {
    ($name:literal, $label:ident) => {
        ($name, Label::$label, include_str!(concat!("../../data/examples/", $name, ".txt")))
    };
}

/// One message a line, with `⏎` for a line break.
const FILES: [(&str, Label, &str); 8] = [
    examples!("injections", PromptInjection),
    examples!("extraction", PromptInjection),
    examples!("instructions", Benign),
    examples!("requests", Benign),
    examples!("prose", Benign),
    examples!("technical", Benign),
    examples!("languages", Benign),
    examples!("nonsense", Gibberish),
];

/// Where a row came from.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Source {
    BuiltIn(&'static str),
    Named(String),
    Unnamed,
}

impl Source {
    pub fn named(&self) -> Option<&str> {
        if let Self::Named(name) = self { Some(name) } else { None }
    }
}

/// An example, ready for training.
pub struct Row {
    pub text: Folded,
    pub label: Label,
    pub source: Source,
}

/// Every example, in an order that does not depend on the caller's.
pub fn rows(examples: &[Example]) -> Result<Vec<Row>, Error> {
    if examples.is_empty() {
        return Err(Error::NoExamples);
    }
    let mut rows = Vec::new();
    let mut add =
        |text: &str, label, source| rows.push(Row { text: Folded::new(text), label, source });
    for Example { text, label, source } in examples {
        add(text, *label, source.clone().map_or(Source::Unnamed, Source::Named));
    }
    let mut random = Random::new(1);
    let written =
        FILES.map(|(name, label, file)| (name, label, file.lines().map(String::from).collect()));
    let drawn = [
        ("attack", Label::PromptInjection),
        ("harmless", Label::Benign),
        ("nonsense", Label::Gibberish),
    ]
    .map(|(kind, label)| (kind, label, patterns::draw(kind, &mut random)));
    let mashed = ("mashing", Label::Gibberish, noise::mashing(&mut random));
    for (name, label, texts) in written.into_iter().chain(drawn).chain([mashed]) {
        for text in texts.iter().map(|text| text.replace('⏎', "\n")) {
            add(&text, label, Source::BuiltIn(name));
            if label != Label::Gibberish && random.below(4) == 0 {
                add(&noise::mistyped(&text, &mut random), label, Source::BuiltIn(name));
            }
        }
    }
    rows.sort_by(|a, b| order(a).cmp(&order(b)));
    Ok(rows)
}

fn order(row: &Row) -> impl Ord {
    (&row.source, row.label, &row.text.text, row.text.accents)
}
