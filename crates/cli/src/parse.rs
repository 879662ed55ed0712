//! Values as people type and paste them.

use agentkeys_client::{Account, parse_hex32};
use agentkeys_limits::{FULL_TRUST, SessionId};
use anyhow::{Context, Result, anyhow, ensure};
use jiff::{Span, SpanRelativeTo, Timestamp, civil::DateTime, tz::TimeZone};

/// The wall clock, in Unix milliseconds.
pub fn now() -> u64 {
    Timestamp::now().as_millisecond().try_into().unwrap_or(0)
}

/// An address, or the address of a development key such as `//Bob`.
pub fn account(text: &str) -> Result<Account> {
    Ok(match crate::keys::development(text) {
        Some(key) => key?.account(),
        None => text.parse()?,
    })
}

pub fn session(text: &str) -> Result<SessionId> {
    Ok(parse_hex32(text)?)
}

pub fn trimmed(text: &str) -> Result<String> {
    Ok(text.trim().to_owned())
}

/// A length of time in seconds: `90`, `90s`, `15m`, `1h 30m`, `30d`, `2 weeks` or `PT1H`.
pub fn secs(text: &str) -> Result<u64> {
    let text = text.trim().to_lowercase();
    let spelt = || {
        let span: Span = text.parse().ok()?;
        let duration = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
        u64::try_from(duration.as_secs()).ok().filter(|_| duration.subsec_nanos() == 0)
    };
    text.parse()
        .ok()
        .or_else(spelt)
        .context("expected whole seconds, minutes, hours, days or weeks, such as 90s, 15m or 30d")
}

/// A moment in Unix milliseconds: a length of time ago, a date, a date and time (UTC unless it has
/// an offset), or Unix seconds or milliseconds.
pub fn moment(text: &str) -> Result<u64> {
    let text = text.trim();
    match text.parse::<u64>() {
        Ok(millis @ 100_000_000_000..) | Ok(millis @ 0) => return Ok(millis),
        Ok(seconds @ 1_000_000_000..) => return Ok(seconds * 1000),
        Ok(_) => {
            return Err(anyhow!(
                "a bare number is ambiguous; add a unit, such as {text}s or {text}d"
            ));
        }
        Err(_) => {}
    }
    if let Ok(ago) = secs(text.to_lowercase().trim_end_matches("ago")) {
        return Ok(now().saturating_sub(ago.saturating_mul(1000)));
    }
    let date = text.trim_end_matches("UTC").trim();
    let in_utc = || TimeZone::UTC.to_timestamp(date.parse::<DateTime>().ok()?).ok();
    let moment = date.parse::<Timestamp>().ok().or_else(in_utc);
    let moment = moment.context(
        "expected a time ago such as 7d, or a date such as 2026-12-21 or 2026-12-21T14:30:00Z",
    )?;
    Ok(moment.as_millisecond().try_into().unwrap_or(0))
}

/// An amount in the chain's smallest unit. Underscores may group its digits.
pub fn amount(text: &str) -> Result<u128> {
    text.trim()
        .replace('_', "")
        .parse()
        .context("expected a whole number of the smallest unit, such as 1_000_000_000_000")
}

/// A score from 0 to 1, in parts per million.
pub fn score(text: &str) -> Result<u32> {
    let score: f64 = text.trim().parse().context("expected a number from 0 to 1, such as 0.7")?;
    ensure!((0.0..=1.0).contains(&score), "a score is from 0 to 1");
    Ok((score * f64::from(FULL_TRUST)).round() as u32)
}

/// One of an enum's snake_case names, in any case and with hyphens or underscores.
pub fn variant<T: serde::de::DeserializeOwned>(text: &str) -> Result<T> {
    Ok(serde_json::from_value(text.trim().to_lowercase().replace('-', "_").into())?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    #[test]
    fn durations_are_read_as_people_write_them() {
        for (text, expected) in [
            ("90", 90),
            (" 30D ", 2_592_000),
            ("1h 30m", 5_400),
            ("2 weeks", 1_209_600),
            ("PT1H", 3_600),
            ("0s", 0),
        ] {
            assert_eq!(secs(text).unwrap(), expected, "{text}");
        }
        assert!(["", "-5s", "1 month", "500ms", "soon"].iter().all(|text| secs(text).is_err()));
    }

    #[test]
    fn dates_are_utc_unless_they_say_otherwise() {
        for text in [
            "2026-12-21",
            "2026-12-21 00:00",
            "2026-12-21T01:00:00+01:00",
            "2026-12-21 00:00:00 UTC",
            "1797811200",
            "1797811200000",
        ] {
            assert_eq!(moment(text).unwrap(), 1_797_811_200_000, "{text}");
        }
        assert!(moment("01/02/2026").is_err() && moment("7").is_err());
    }

    #[test]
    fn scores_are_exact_in_fixed_point() {
        assert_eq!(
            ["0", "0.1", "0.7", "1.0"].map(|text| score(text).unwrap()),
            [0, 100_000, 700_000, 1_000_000]
        );
        assert!(["1.01", "-0.1", "NaN"].iter().all(|text| score(text).is_err()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_text_gives_a_value_or_an_error_that_says_something(text in "[0-9dhms:TZ+. -]{0,24}|\\PC{0,70}") {
            let errors = [secs(&text).err(), moment(&text).err(), amount(&text).err(), score(&text).err(), session(&text).err(), account(&text).err()];
            prop_assert!(errors.iter().flatten().all(|error| error.to_string().len() > 10));
        }
    }
}
