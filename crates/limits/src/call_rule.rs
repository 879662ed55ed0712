//! Rules about which calls a session may make. The chain keeps each as a line of text.

use crate::{MoneyBudget, is_service_name};
use alloc::vec::Vec;
use codec::{Decode, DecodeWithMemTracking, Encode};
use scale_info::TypeInfo;

/// The most rules of one session.
pub const MAX_RULES: u32 = 32;
/// The most bytes of one rule.
pub const MAX_RULE_BYTES: u32 = 256;
/// What a worker declares if it enforces today's kinds of rule and budget.
pub const ENFORCER_LEVEL: u32 = 1;
const MAX_SEGMENTS: usize = 32;

/// What binds a use-only session's calls.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode, DecodeWithMemTracking, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
pub struct CallTerms {
    /// The most of a provider's tokens in a UTC day.
    pub daily_cost: Option<u32>,
    /// The most money.
    pub budget: Option<MoneyBudget>,
    /// Each is `allow` or `deny`, and then `SERVICE METHOD /PATH` or `model PATTERN`, with single
    /// spaces. With `ask` in place of the first word, a call to that route waits for the master.
    pub rules: Vec<Vec<u8>>,
}

/// One rule, read from its text.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallRule<'a> {
    Route { allows: bool, service: &'a str, method: &'a str, path: &'a str },
    Model { allows: bool, pattern: &'a str },
    Ask { service: &'a str, method: &'a str, path: &'a str },
}

fn check_path(path: &str) -> Result<(), &'static str> {
    let rest = path.strip_prefix('/').ok_or("a path starts with a slash")?;
    if path.contains(['?', '#', '\\']) {
        return Err("a rule is about the path alone, which has no ?, # or backslash");
    }
    rest.split_terminator('/').enumerate().try_for_each(|(at, segment)| match segment {
        "" | "." | ".." => Err("a path has no empty segment, and none that is . or .."),
        _ if segment != "**" && segment.contains("**") => Err("** is a whole segment"),
        _ if at >= MAX_SEGMENTS => Err("a path has at most 32 segments"),
        _ => Ok(()),
    })
}

impl<'a> CallRule<'a> {
    pub fn parse(text: &'a str) -> Result<Self, &'static str> {
        let form = "expected SERVICE METHOD /PATH, such as 'github GET /repos/acme/**'";
        if text.len() > MAX_RULE_BYTES as usize {
            return Err("a rule has at most 256 bytes");
        }
        let (allows, rest) = match text.split_once(' ') {
            Some(("allow", rest)) => (true, rest),
            Some(("deny" | "ask", rest)) => (false, rest),
            _ => return Err("a rule starts with allow or deny, or with ask"),
        };
        // From the right, since a service's name may have spaces.
        let (rest, last) = rest.rsplit_once(' ').ok_or(form)?;
        if last.is_empty() || !last.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("a path or a model is printable ASCII; percent-encode the rest of a path");
        }
        let asks = text.starts_with("ask ");
        if rest == "model" && !asks {
            return Ok(Self::Model { allows, pattern: last });
        }
        let (service, method) = rest.rsplit_once(' ').ok_or(form)?;
        let is_word = !method.is_empty() && method.bytes().all(|byte| byte.is_ascii_uppercase());
        if !is_service_name(service) || !(is_word || method == "*") {
            return Err(form);
        }
        check_path(last).map(|()| match asks {
            true => Self::Ask { service, method, path: last },
            false => Self::Route { allows, service, method, path: last },
        })
    }

    /// The service that it is about. A rule about models is about all.
    pub fn service(&self) -> Option<&'a str> {
        match self {
            Self::Route { service, .. } | Self::Ask { service, .. } => Some(service),
            Self::Model { .. } => None,
        }
    }
}
