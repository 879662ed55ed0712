//! Posts each new episode until the webhook takes it.

use super::message;
use crate::state::{Auditor, now};
use crate::{Error, index::Episode, rows::Addresses};
use agentkeys_client::http::cause;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::header::RETRY_AFTER;
use std::sync::{Arc, atomic::Ordering};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(500);
/// With waits that double from a second to five minutes, these tries span a day.
const MAX_TRIES: u32 = 300;
const MAX_WAIT_MS: u64 = 300_000;
/// Slack takes a message a second, and does not promise to show those of a burst.
const SPACING: Duration = Duration::from_secs(1);
/// The longest pause that a receiver can ask for.
const MAX_PAUSE: Duration = Duration::from_secs(3_600);

/// The milliseconds until the next try, after this many have failed. Nothing if that was the last.
fn wait_after(tries: u32) -> Option<u64> {
    (tries < MAX_TRIES).then(|| (500u64 << tries.min(11)).min(MAX_WAIT_MS))
}

/// What a `Retry-After` asks for: seconds, which need not be whole, or a date.
fn pause_of(retry_after: &str, now: u64) -> Option<Duration> {
    let until_date = || {
        let date = DateTimeParser::new().parse_timestamp(retry_after).ok()?;
        Some((date.as_millisecond() as f64 - now as f64) / 1000.0)
    };
    let secs = retry_after.parse::<f64>().ok().or_else(until_date)?;
    Duration::try_from_secs_f64(secs.clamp(0.0, MAX_PAUSE.as_secs_f64())).ok()
}

struct Failure {
    why: String,
    /// How long the receiver wants no post at all.
    pause: Option<Duration>,
}

async fn send(
    http: &reqwest::Client,
    url: &str,
    genesis: &str,
    alert: &Episode,
) -> Result<(), Failure> {
    let request = http.post(url).timeout(TIMEOUT).header("idempotency-key", message::key(alert));
    let answer = request.json(&message::body(genesis, alert)).send().await;
    let answer = answer.map_err(|error| Failure { why: cause(error), pause: None })?;
    if answer.status().is_success() {
        return Ok(());
    }
    let asked = answer.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
    let pause = asked.and_then(|asked| pause_of(asked, now()));
    Err(Failure { why: format!("it answered {}", answer.status()), pause })
}

/// Returns only when the index fails.
pub(crate) async fn post(auditor: &Arc<Auditor>) -> Result<(), Error> {
    let Some(url) = &auditor.settings.webhook else { return std::future::pending().await };
    let http = agentkeys_client::http_client(url)?;
    loop {
        let (genesis, notation, due) = auditor
            .read(|index| Ok((index.genesis()?, index.notation()?, index.due_alert(now())?)))
            .await?;
        let Some(mut alert) = due else {
            tokio::time::sleep(POLL).await;
            continue;
        };
        Addresses::of(&notation).text(&mut alert.subject);
        let failure = send(&http, url, genesis.as_deref().unwrap_or_default(), &alert).await.err();
        let pause = failure.as_ref().and_then(|failure| failure.pause).unwrap_or_default();
        let next_try = failure.and_then(|Failure { why, .. }| {
            let tries = alert.tries + 1;
            auditor.webhook_failures.fetch_add(1, Ordering::Relaxed);
            tracing::warn!("try {tries} of {MAX_TRIES} to post alert {} failed: {why}", alert.id);
            wait_after(tries).map(|wait| now() + wait)
        });
        auditor.blocking(move |auditor| auditor.index.tried_alert(alert.id, next_try)).await?;
        tokio::time::sleep(pause.max(SPACING)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_five_minutes_and_the_300th_try_is_the_last() {
        let waits = [1, 2, 9, 10, 299].map(wait_after);
        assert_eq!(waits, [1_000, 2_000, 256_000, 300_000, 300_000].map(Some));
        assert_eq!(wait_after(300), None);
    }

    #[test]
    fn a_pause_is_seconds_or_a_date_and_at_most_an_hour() {
        let millis = |asked| pause_of(asked, 1_000).map(|pause| pause.as_millis());
        let asked = ["65", "0.25", "Thu, 01 Jan 1970 00:00:31 GMT", "-1", "3601", "1e999"];
        assert_eq!(asked.map(millis), [65_000, 250, 30_000, 0, 3_600_000, 3_600_000].map(Some));
        assert_eq!(["", "soon", "NaN"].map(millis), [None; 3]);
    }

    #[tokio::test]
    async fn a_silent_webhook_gets_10_seconds() {
        let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", silent.local_addr().unwrap());
        let (kind, subject, message) = Default::default();
        let alert = Episode { id: 1, kind, subject, message, opened_at: 0, tries: 0 };
        let (http, began) =
            (agentkeys_client::http_client(&url).unwrap(), std::time::Instant::now());
        assert!(send(&http, &url, "", &alert).await.is_err());
        assert!((10..15).contains(&began.elapsed().as_secs()));
    }
}
