//! Rows summed up, as reports and the dashboard show them.

use serde::Serialize;

/// Reads and refusals in one step of a chart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Point {
    /// When the step begins, in Unix milliseconds.
    pub time: u64,
    /// Credentials served.
    pub reads: u64,
    /// Requests refused.
    pub refusals: u64,
}

/// A session that was refused, or a user where the refusals had no session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Offender {
    /// The session.
    pub session_id: Option<String>,
    /// Its master.
    pub master: Option<String>,
    /// Requests refused.
    pub refusals: u64,
    /// Credentials served.
    pub reads: u64,
}
