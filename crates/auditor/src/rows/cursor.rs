//! Where a page of rows ends, and the next begins.

use crate::Error;
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// A row's place on the chain, written `BLOCK-EVENT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Cursor {
    /// The block's number.
    pub(crate) block: u64,
    /// The event's index in it.
    pub(crate) event: u32,
}

impl fmt::Display for Cursor {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}-{}", self.block, self.event)
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parts = text.trim().split_once('-');
        let cursor = parts.and_then(|(block, event)| {
            Some(Self { block: block.parse().ok()?, event: event.parse().ok()? })
        });
        cursor.ok_or_else(|| Error::Invalid("expected BLOCK-EVENT, such as 120-4".into()))
    }
}

impl From<Cursor> for String {
    fn from(cursor: Cursor) -> Self {
        cursor.to_string()
    }
}

impl TryFrom<String> for Cursor {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}
