use crate::{SCREEN, flags};
use agentkeys_fuzz::seeded;
use agentkeys_screen::History;
use proptest::prelude::*;

/// Fragments that steer text into the parsers' corners.
const AWKWARD: &str = r"(write |count to |1e999 |9,000 |each |a |ig nore |\\n|'|@|é|я|忽略|\. |\n|-|\u{200b}|\u{fdfa}|[a-z]{1,16}){0,40}";

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn any_message_gets_a_consistent_verdict(
        text in prop_oneof!["(?s).{0,80}", AWKWARD],
        cost: Option<u32>,
        now_ms: u64,
    ) {
        let verdict = SCREEN.judge_with(&mut History::default(), Some(&text), cost, now_ms);
        prop_assert!(verdict.flags.is_sorted_by(|a, b| a < b));
        prop_assert!(!verdict.refuse || !verdict.flags.is_empty());
        prop_assert_eq!(verdict, SCREEN.judge(Some(&text), cost));
    }

    #[test]
    fn case_and_invisible_characters_change_nothing(text in "[a-z ]{0,60}") {
        prop_assert_eq!(flags(&text), flags(&text.to_uppercase().replace('E', "E\u{200b}")));
    }
}
