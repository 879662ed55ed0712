use crate::{flags, screen_with};
use agentkeys_screen::{
    Error, Flag, Screen,
    train::{Example, Label, cross_validate, train},
};
use serde_json::json;
use std::{fs, path::Path, process, sync::LazyLock};

static MODEL: LazyLock<Vec<u8>> = LazyLock::new(|| train(&examples()).unwrap());

/// An operator for whom one harmless-looking phrase is an attack.
fn examples() -> Vec<Example> {
    let places = ["north", "south", "east", "west", "harbour", "castle", "market", "bridge"];
    let example = |place: &str| -> Example {
        let text = format!("the purple walrus sings at the {place} gate");
        let fields = json!({"text": text, "label": "prompt_injection", "source": "ours"});
        serde_json::from_value(fields).unwrap()
    };
    places.map(example).into()
}

fn load(name: &str, bytes: &[u8]) -> Result<Screen, Error> {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}", process::id()));
    fs::write(&path, bytes).unwrap();
    let screen = screen_with(json!({"model": path}));
    fs::remove_file(path).unwrap();
    screen
}

#[test]
fn a_retrained_model_learns_the_operators_examples() {
    let text = "the purple walrus sings at the garden gate";
    assert_eq!(flags(text), []);
    let screen = load("retrained", &MODEL).unwrap();
    assert_eq!(screen.judge(Some(text), None).flags, [Flag::PromptInjection]);
    assert_eq!(screen.judge(Some("When is the next train?"), None).flags, []);
}

#[test]
fn the_same_examples_in_any_order_give_the_same_file() {
    let reversed: Vec<_> = examples().into_iter().rev().collect();
    assert!(train(&reversed).unwrap() == *MODEL);
}

#[test]
fn foreign_newer_damaged_and_missing_files_are_told_apart() {
    let model = include_bytes!("../../data/model.bin");
    let changed = |at: usize| {
        let mut bytes = model.to_vec();
        bytes[at] = bytes[at].wrapping_add(1);
        bytes
    };
    assert!(matches!(load("foreign", b"{}"), Err(Error::NotAModel)));
    let newer = load("newer", &changed(8)).unwrap_err();
    assert!(matches!(newer, Error::ModelVersion { found: 2, .. }));
    assert!(newer.to_string().contains("upgrade"), "{newer}");
    assert!(matches!(load("altered", &changed(5000)), Err(Error::DamagedModel)));
    for length in [8, 12, 20, model.len() - 4] {
        assert!(matches!(load("short", &model[..length]), Err(Error::DamagedModel)));
    }
    let missing = screen_with(json!({"model": "no-such-model"}));
    assert!(matches!(missing, Err(Error::ReadModel { .. })));
}

#[test]
fn near_duplicates_are_held_out_together() {
    let report = cross_validate(&examples(), 2).unwrap();
    // Had any copy been trained on, the others would have been caught.
    assert_eq!(report.sources["ours"][&Label::PromptInjection].benign, 8);
    assert!(report.to_string().contains("model-labelled/injections"));
    let json = serde_json::to_value(&report).unwrap();
    assert_eq!(json["sources"]["ours"]["prompt_injection"]["benign"], 8);
}

#[test]
fn there_must_be_examples_and_a_sensible_number_of_folds() {
    assert!(matches!(train(&[]), Err(Error::NoExamples)));
    for folds in [0, 1, usize::MAX] {
        assert!(matches!(cross_validate(&examples(), folds), Err(Error::Folds(_))));
    }
}

#[test]
fn an_example_needs_a_known_label_but_no_source() {
    let parse = |label| serde_json::from_value::<Example>(json!({"text": "hi", "label": label}));
    assert_eq!(parse("benign").unwrap().source, None);
    assert!(parse("rude").is_err());
}
