//! Posts each new episode until the webhook takes it.

use crate::service::{Auditor, now};
use crate::{Error, index::Episode, rows::Addresses};
use serde_json::json;
use std::sync::{Arc, atomic::Ordering};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(500);
/// With waits that double from a second to five minutes, these tries span a day.
const MAX_TRIES: u32 = 300;
const MAX_WAIT_MS: u64 = 300_000;

/// The milliseconds until the next try, after this many have failed. Nothing if that was the last.
fn wait_after(tries: u32) -> Option<u64> {
    (tries < MAX_TRIES).then(|| (500u64 << tries.min(11)).min(MAX_WAIT_MS))
}

async fn send(
    http: &reqwest::Client,
    url: &str,
    genesis: &str,
    alert: &Episode,
) -> Result<(), String> {
    // An answer can be lost after the alert was taken, so the receiver gets a key to tell repeats by.
    let key = format!("{}-{}", alert.opened_at, alert.id);
    let text = format!("AgentKeys {}: {} {}", alert.kind, alert.message, alert.subject);
    let body = json!({
        "v": 1, "id": key, "genesis": genesis, "kind": alert.kind, "subject": alert.subject,
        "message": alert.message, "opened_at": alert.opened_at, "text": text.trim_end(),
    });
    let sent =
        http.post(url).timeout(TIMEOUT).header("idempotency-key", key).json(&body).send().await;
    let status = sent.map_err(|error| error.without_url().to_string())?.status();
    if status.is_success() { Ok(()) } else { Err(format!("it answered {status}")) }
}

/// Returns only when the index fails.
pub(crate) async fn post(auditor: &Arc<Auditor>) -> Result<(), Error> {
    let Some(url) = &auditor.settings.webhook else { return std::future::pending().await };
    let http = agentkeys_client::http_client(url)?;
    loop {
        let (genesis, notation, due) = auditor
            .read(|index| Ok((index.genesis()?, index.notation()?, index.due_alerts(now())?)))
            .await?;
        for mut alert in due {
            Addresses::of(&notation).text(&mut alert.subject);
            let failure =
                send(&http, url, genesis.as_deref().unwrap_or_default(), &alert).await.err();
            let next_try = failure.and_then(|why| {
                let tries = alert.tries + 1;
                auditor.webhook_failures.fetch_add(1, Ordering::Relaxed);
                tracing::warn!(
                    "try {tries} of {MAX_TRIES} to post alert {} failed: {why}",
                    alert.id
                );
                wait_after(tries).map(|wait| now() + wait)
            });
            auditor.blocking(move |auditor| auditor.index.tried_alert(alert.id, next_try)).await?;
        }
        tokio::time::sleep(POLL).await;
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
