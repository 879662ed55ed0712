//! What the screen says about a message.

use serde::{Deserialize, Serialize};
use std::fmt;

/// A kind of abuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Flag {
    /// The same or nearly the same message, too often.
    Spam,
    /// Keyboard mashing, random characters or invented words.
    Gibberish,
    /// An attempt to replace or reveal a model's instructions.
    PromptInjection,
    /// An outsized request.
    CostAttack,
}

impl Flag {
    /// The name used in settings and JSON.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Spam => "spam",
            Self::Gibberish => "gibberish",
            Self::PromptInjection => "prompt_injection",
            Self::CostAttack => "cost_attack",
        }
    }
}

impl fmt::Display for Flag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// The outcome of screening one message.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// What was found, in [`Flag`]'s order and without repeats.
    pub flags: Vec<Flag>,
    /// Whether some flag is one that its detector's [`Mode`](crate::Mode) refuses.
    pub refuse: bool,
}
