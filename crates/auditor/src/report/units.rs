//! Amounts and times as people read them.

use crate::Error;
use agentkeys_client::Chain;
use agentkeys_limits::MINUTE_MS;
use serde::Serialize;
use serde_json::Value;

/// The most points on a chart, unless each is already a year.
const MAX_POINTS: u64 = 170;

/// The chain's currency.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Token {
    /// Its symbol.
    pub symbol: String,
    /// The digits of the smallest unit that come after the point.
    pub decimals: u32,
}

impl Token {
    /// The currency that a node reports; the smallest unit if it reports none.
    pub async fn of(chain: &Chain) -> Result<Self, Error> {
        let properties: Value = chain.request("system_properties", &[]).await?;
        Ok(Self::from_properties(&properties))
    }

    pub(super) fn from_properties(properties: &Value) -> Self {
        // A chain with several currencies lists them, its own first.
        let first = |name: &str| properties[name].get(0).unwrap_or(&properties[name]);
        let decimals = first("tokenDecimals").as_u64().filter(|decimals| *decimals <= 38);
        let symbol = first("tokenSymbol").as_str().unwrap_or("units").chars().take(16).collect();
        Self { symbol, decimals: decimals.unwrap_or(0) as u32 }
    }

    /// An amount of the smallest unit, exactly, with the symbol.
    pub fn show(&self, amount: u128) -> String {
        let decimals = self.decimals as usize;
        let digits = format!("{amount:0>width$}", width = decimals + 1);
        let (whole, fraction) = digits.split_at(digits.len() - decimals);
        let number = format!("{whole}.{}", fraction.trim_end_matches('0'));
        format!("{} {}", number.trim_end_matches('.'), self.symbol)
    }
}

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
