//! HTTP requests to a worker, one at a time or as a flood.

use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// What a worker answered.
#[derive(Debug)]
pub struct Answer {
    /// The HTTP status.
    pub status: u16,
    /// The headers.
    pub headers: reqwest::header::HeaderMap,
    /// The JSON body, or null.
    pub body: Value,
}

impl Answer {
    /// The refusal's code, or `ok`.
    pub fn code(&self) -> &str {
        self.body["code"].as_str().unwrap_or("ok")
    }
}

/// What many requests got.
#[derive(Debug, Default)]
pub struct Tally {
    /// The audit id of each read that was served.
    pub audit_ids: Vec<String>,
    /// The number of answers with each code; `ok` for success and `lost` for no answer.
    pub codes: BTreeMap<String, u64>,
    /// From before the first request to after the last answer.
    pub elapsed: Duration,
}

impl Tally {
    /// The answers with one code.
    pub fn count(&self, code: &str) -> u64 {
        self.codes.get(code).copied().unwrap_or(0)
    }

    /// Counts one more.
    pub fn add(&mut self, answer: Option<Answer>) {
        *self.codes.entry(answer.as_ref().map_or("lost", Answer::code).into()).or_default() += 1;
        self.audit_ids
            .extend(answer.and_then(|answer| answer.body["audit_id"].as_str().map(Into::into)));
    }

    /// The most that a bucket which started full can have given in this time.
    pub fn most_allowed(&self, capacity: u64, per_minute: u64) -> u64 {
        capacity + (self.elapsed.as_millis() as u64 + 1) * per_minute / 60_000
    }
}

/// The holder of a bearer token.
#[derive(Clone)]
pub struct Caller {
    http: reqwest::Client,
    url: String,
    token: String,
}

impl Caller {
    /// A caller of the worker at `url`.
    pub fn new(url: &str, token: &str) -> Self {
        Self {
            http: agentkeys_client::http_client(url).expect("a client"),
            url: url.into(),
            token: token.into(),
        }
    }

    /// Sends a GET, or a POST if there is a body. Nothing means that no whole answer came.
    pub async fn send(&self, path: &str, body: Option<&Value>) -> Option<Answer> {
        let url = format!("{}{path}", self.url);
        let request =
            body.map_or_else(|| self.http.get(&url), |body| self.http.post(&url).json(body));
        let response = request.bearer_auth(&self.token).send().await.ok()?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Some(Answer {
            status,
            headers,
            body: serde_json::from_slice(&response.bytes().await.ok()?).unwrap_or_default(),
        })
    }

    /// Reads `mail`.
    pub async fn read(&self) -> Answer {
        self.send("/v1/credentials/mail", None).await.expect("an answer")
    }

    /// Asks for one action.
    pub async fn check(&self, body: Value) -> Answer {
        self.send("/v1/check", Some(&body)).await.expect("an answer")
    }

    /// Makes `total` reads of `mail`, or checks if there is a body, from `clients` tasks at once.
    pub async fn flood(&self, clients: usize, total: u64, check: Option<Value>) -> Tally {
        let (sent, started) = (Arc::new(AtomicU64::new(0)), Instant::now());
        let path = if check.is_some() { "/v1/check" } else { "/v1/credentials/mail" };
        let client = |_| {
            let (caller, sent, check) = (self.clone(), sent.clone(), check.clone());
            tokio::spawn(async move {
                let mut answers = Vec::new();
                while sent.fetch_add(1, Relaxed) < total {
                    answers.push(caller.send(path, check.as_ref()).await);
                }
                answers
            })
        };
        let answers = futures::future::try_join_all((0..clients).map(client))
            .await
            .expect("no client panics");
        let mut tally = Tally { elapsed: started.elapsed(), ..Tally::default() };
        answers.into_iter().flatten().for_each(|answer| tally.add(answer));
        tally
    }
}
