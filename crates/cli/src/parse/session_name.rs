//! A session's id, whole or shortened.

use crate::output;
use agentkeys_client::{hex32, parse_hex32, pasted};
use agentkeys_limits::SessionId;
use anyhow::{Error, Result, bail, ensure};
use std::{collections::BTreeMap, fmt, str::FromStr};

/// Fewer digits would too often match a session that was not meant.
const MIN_DIGITS: usize = 4;
const ALL_DIGITS: usize = 64;
const MAX_LISTED: usize = 10;

/// The digits that an id starts with and, as the dashboard shows them, those that it ends with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionName {
    head: String,
    tail: String,
}

impl FromStr for SessionName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = pasted::bare(text).to_ascii_lowercase();
        let digits = text.strip_prefix("0x").unwrap_or(&text);
        let (head, tail) = digits.split_once(['.', '…']).unwrap_or((digits, ""));
        let tail = tail.trim_start_matches('.');
        ensure!(
            head.chars().chain(tail.chars()).all(|c| c.is_ascii_hexdigit()),
            "expected a session's id or its start, in hex, such as 0x1f3a9c0e"
        );
        ensure!(head.len() >= MIN_DIGITS, "give at least the id's first {MIN_DIGITS} hex digits");
        ensure!(head.len() + tail.len() <= ALL_DIGITS, "an id has only {ALL_DIGITS} hex digits");
        Ok(Self { head: head.into(), tail: tail.into() })
    }
}

impl fmt::Display for SessionName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let dots = if self.head.len() < ALL_DIGITS { "..." } else { "" };
        write!(out, "0x{}{dots}{}", self.head, self.tail)
    }
}

impl SessionName {
    /// The id, if nothing of it was left out.
    pub fn whole(&self) -> Option<SessionId> {
        parse_hex32(&self.head).ok()
    }

    pub fn matches(&self, id: &SessionId) -> bool {
        let digits = hex::encode(id);
        digits.starts_with(&self.head) && digits.ends_with(&self.tail)
    }

    /// The one candidate that matches, if any does. Each comes with words that tell it from the
    /// others. Anybody can search for an id with a given start, so before acting on the answer,
    /// offer only the sessions of a master that the user has chosen.
    pub fn pick(
        &self,
        candidates: impl IntoIterator<Item = (SessionId, String)>,
    ) -> Result<Option<SessionId>> {
        let found: BTreeMap<_, _> =
            candidates.into_iter().filter(|(id, _)| self.matches(id)).collect();
        if found.len() > 1 {
            let line =
                |(id, about): (_, &String)| format!("\n  {}  {}", hex32(id), output::clean(about));
            let listed: String = found.iter().take(MAX_LISTED).map(line).collect();
            bail!("{} sessions match {self}; give more of the id:{listed}", found.len());
        }
        Ok(found.into_keys().next())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use agentkeys_limits::mark_use_only;
    use proptest::prelude::*;

    fn pick(text: &str, ids: &[SessionId]) -> Result<Option<SessionId>> {
        text.parse::<SessionName>()?.pick(ids.iter().map(|id| (*id, "mail\n\x1b[2J".into())))
    }

    #[test]
    fn an_ambiguous_id_lists_up_to_ten_candidates_and_picks_none() {
        let ids = Vec::from_iter(
            (0..12).map(|last| std::array::from_fn(|at| if at == 31 { last } else { 0xab })),
        );
        let said = pick("abab", &ids).unwrap_err().to_string();
        assert!(said.starts_with("12 sessions match 0xabab..."), "{said}");
        assert!(
            said.contains(&hex32(&ids[9])) && said.lines().count() == 11 && !said.contains('\x1b')
        );
        assert_eq!(pick("abab…0b", &ids).unwrap(), Some(ids[11]));
        assert_eq!(pick("abab", &[ids[3], ids[3]]).unwrap(), Some(ids[3]));
        assert_eq!(pick("abac", &ids).unwrap(), None);
    }

    #[test]
    fn what_is_not_an_id_is_refused_with_the_cause() {
        for (text, cause) in [
            ("0xabc", "first 4"),
            ("…abcd", "first 4"),
            ("", "first 4"),
            ("my-agent", "in hex"),
            ("abcd...ef...01", "in hex"),
            (&"a".repeat(65), "only 64"),
        ] {
            assert!(pick(text, &[]).unwrap_err().to_string().contains(cause), "{text}");
        }
    }

    proptest! {
        #![proptest_config(agentkeys_fuzz::seeded(256))]

        #[test]
        fn every_short_form_finds_its_own_id(mut id: SessionId, use_only: bool, digits in 4..=64usize) {
            let mut other = id.map(|byte| !byte);
            if use_only {
                mark_use_only(&mut id);
                mark_use_only(&mut other);
            }
            let whole = hex32(&id);
            for text in [
                format!("{whole:.10}..."),
                format!("{whole:.8}…{}", &whole[62..]),
                format!(" “{}…”\r\n", whole[..2 + digits].to_uppercase()),
                whole[2..2 + digits].to_owned(),
            ] {
                prop_assert_eq!(pick(&text, &[other, id]).unwrap(), Some(id));
                let name: SessionName = text.parse().unwrap();
                prop_assert_eq!(name.to_string().parse::<SessionName>().unwrap(), name);
            }
            let name: SessionName = whole[..2 + digits].parse().unwrap();
            prop_assert_eq!(name.whole(), (digits == 64).then_some(id));
        }
    }
}
