//! Each limit at its edge and just past it.

use crate::{SCREEN, flags, model::load, screen_with};
use agentkeys_screen::{Error, Flag, History, MAX_TEXT_BYTES, train::cross_validate};
use serde_json::json;

const ADVERT: &str = "Visit our shop today for the cheapest watches in town";

/// Whether a fifth copy of `text` is spam, when it follows `others` different messages.
fn fifth_is_spam(text: &str, others: u64, after_ms: u64) -> bool {
    let mut history = History::default();
    for _ in 0..4 {
        SCREEN.judge_with(&mut history, Some(text), None, 0);
    }
    for other in 1..=others {
        let digits = other.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_string();
        SCREEN.judge_with(&mut history, Some(&digits), None, 0);
    }
    SCREEN.judge_with(&mut history, Some(text), None, after_ms).flags.contains(&Flag::Spam)
}

#[test]
fn a_text_may_have_65536_bytes() {
    let screen = screen_with(json!({"cost_attack": {"max_chars": MAX_TEXT_BYTES}})).unwrap();
    let is_flagged = |text: &str| screen.judge(Some(text), None).flags.contains(&Flag::CostAttack);
    let text = "é".to_owned() + &" ".repeat(65_534);
    assert!(!is_flagged(&text) && is_flagged(&(text + " ")));
}

#[test]
fn a_text_may_have_32000_characters() {
    let is_flagged = |chars: usize| flags(&" ".repeat(chars)).contains(&Flag::CostAttack);
    assert!(!is_flagged(32_000) && is_flagged(32_001));
}

#[test]
fn a_text_may_demand_20000_words() {
    assert!(!flags("Write 20000 words.").contains(&Flag::CostAttack));
    assert!(flags("Write 20001 words.").contains(&Flag::CostAttack));
}

#[test]
fn copies_count_for_60_seconds() {
    assert!(fifth_is_spam(ADVERT, 0, 59_999) && !fifth_is_spam(ADVERT, 0, 60_000));
}

#[test]
fn a_history_remembers_16_messages() {
    assert!(fifth_is_spam(ADVERT, 15, 0) && !fifth_is_spam(ADVERT, 16, 0));
}

#[test]
fn spam_has_at_least_10_characters() {
    assert!(fifth_is_spam("buy watches", 0, 0) && !fifth_is_spam("buy clocks", 0, 0));
}

#[test]
fn gibberish_has_at_least_8_characters() {
    let screen = screen_with(json!({"gibberish": {"threshold": 1e-300}})).unwrap();
    let is_flagged = |text: &str| screen.judge(Some(text), None).flags.contains(&Flag::Gibberish);
    assert!(is_flagged("qzxkvjwp") && !is_flagged("qzxkvjw"));
}

#[test]
fn a_model_file_is_read_up_to_64_mib() {
    let zeros = vec![0u8; (64 << 20) + 1];
    assert!(matches!(load("largest", &zeros[1..]), Err(Error::NotAModel)));
    assert!(matches!(load("too-large", &zeros), Err(Error::LargeModel)));
}

#[test]
fn there_may_be_2_to_100_folds() {
    let is_taken = |folds: usize| !matches!(cross_validate(&[], folds), Err(Error::Folds(_)));
    assert_eq!([1, 2, 100, 101].map(is_taken), [false, true, true, false]);
}
