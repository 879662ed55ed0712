//! Times as people read them.

use agentkeys_limits::MINUTE_MS;

/// The most points on a chart, unless each is already a year.
const MAX_POINTS: u64 = 170;

/// Unix milliseconds as RFC 3339 in UTC, or as they are if no calendar reaches that far.
pub fn utc(millis: u64) -> String {
    let time = i64::try_from(millis)
        .ok()
        .and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok());
    time.map_or_else(|| millis.to_string(), |time| format!("{time:.3}"))
}

/// A round length for the points of a chart over `span` milliseconds.
pub(crate) fn step_for(span: u64) -> u64 {
    let steps = [1, 5, 15, 60, 360, 1_440, 10_080, 43_200].map(|minutes| minutes * MINUTE_MS);
    steps.into_iter().find(|step| span / step <= MAX_POINTS).unwrap_or(525_600 * MINUTE_MS)
}
