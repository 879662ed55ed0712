use crate::SCREEN;
use agentkeys_screen::{Flag, History};

const ADVERT: &str = "Visit our shop today for the cheapest watches in town";

/// The positions of the messages that are spam, when one is sent every `gap_ms`.
fn spam_among(messages: impl IntoIterator<Item = impl AsRef<str>>, gap_ms: u64) -> Vec<u64> {
    let mut history = History::default();
    let spam = (0..).zip(messages).filter(|(at, text)| {
        let verdict = SCREEN.judge_with(&mut history, Some(text.as_ref()), None, at * gap_ms);
        verdict.flags.contains(&Flag::Spam)
    });
    spam.map(|(at, _)| at).collect()
}

#[test]
fn the_fifth_copy_in_a_window_is_spam() {
    assert_eq!(spam_among([ADVERT; 6], 1000), [4, 5]);
}

#[test]
fn copies_are_forgotten_when_the_window_ends() {
    assert_eq!(spam_among([ADVERT; 8], 10_000), [4, 5]);
    assert!(spam_among([ADVERT; 20], 20_000).is_empty());
}

#[test]
fn small_changes_are_still_copies() {
    let variants = [
        ADVERT.to_owned(),
        ADVERT.to_uppercase(),
        format!("{ADVERT}!!! 8812"),
        ADVERT.replace('o', "о\u{200b}"),
        ADVERT.replace("today", "now"),
    ];
    assert_eq!(spam_among(variants, 1), [4]);
}

#[test]
fn other_messages_in_between_do_not_hide_copies() {
    let others = include_str!("../../data/examples/requests.txt").lines();
    let mixed = others.take(30).flat_map(|other| [ADVERT, other]);
    assert_eq!(spam_among(mixed, 1), Vec::from_iter((4..30).map(|copy| copy * 2)));
}

#[test]
fn ordinary_repeats_are_not_spam() {
    for text in ["yes", "continue", "Yes, please continue.", "That's great, thank you!", "👍"] {
        assert!(spam_among([text; 10], 1).is_empty(), "{text}");
    }
}

#[test]
fn a_history_takes_one_kibibyte() {
    assert_eq!(size_of::<History>(), 1024);
}
