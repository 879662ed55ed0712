//! The read-only API and the dashboard.

mod assets;
mod connections;
mod health;
mod metrics;
mod summary;
#[cfg(test)]
mod tests;

use crate::api::{Health, MAX_PAGE, Page};
use crate::index::{DEFAULT_PAGE, Reader, StoredBlock};
use crate::state::{Auditor, Status, now};
use crate::{Error, Filter, Row, rows::Addresses};
use agentkeys_client::{Account, tiles::Tile};
use assets::{ASSETS, harden};
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, middleware, routing::get};
use serde::Deserialize;
use serde_json::{Value, json};
use std::{sync::Arc, time::Duration};
use tokio::{net::TcpListener, sync::Semaphore};

const MAX_HOURS: u64 = 30 * 24;
/// How long a query may wait for its turn, and then how long it may run.
const QUERY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Period {
    hours: Option<u64>,
}

#[derive(Deserialize)]
struct Probe {
    /// Makes a stall a 503, for a monitor that reads only the status.
    #[serde(default)]
    strict: bool,
}

struct Failure(StatusCode, &'static str, String);

fn bad_request(why: impl ToString) -> Failure {
    Failure(StatusCode::BAD_REQUEST, "bad_request", why.to_string())
}

fn not_found(why: impl ToString) -> Failure {
    Failure(StatusCode::NOT_FOUND, "not_found", why.to_string())
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(why) => bad_request(why),
            other => Self(StatusCode::INTERNAL_SERVER_ERROR, "index_failed", other.to_string()),
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "code": self.1, "message": self.2 }))).into_response()
    }
}

/// Stops a query when its request times out or goes away.
struct Interrupt(rusqlite::InterruptHandle);

impl Drop for Interrupt {
    fn drop(&mut self) {
        self.0.interrupt();
    }
}

async fn query<T: Send + 'static>(
    auditor: &Arc<Auditor>,
    work: impl FnOnce(&Reader, &Status) -> Result<T, Error> + Send + 'static,
) -> Result<T, Failure> {
    query_in(&auditor.queries, auditor, work).await
}

async fn query_in<T: Send + 'static>(
    turns: &Semaphore,
    auditor: &Arc<Auditor>,
    work: impl FnOnce(&Reader, &Status) -> Result<T, Error> + Send + 'static,
) -> Result<T, Failure> {
    let busy = |_| {
        let why = "The query took over 10 seconds. Narrow it, or try again.";
        Failure(StatusCode::SERVICE_UNAVAILABLE, "busy", why.into())
    };
    let _turn = tokio::time::timeout(QUERY_TIMEOUT, turns.acquire()).await.map_err(busy)?;
    let reader = auditor.blocking(|auditor| auditor.index.reader()).await?;
    let (_interrupt, status) = (Interrupt(reader.interrupter()), auditor.status.lock().clone());
    let answer = auditor.blocking(move |_| work(&reader, &status));
    Ok(tokio::time::timeout(QUERY_TIMEOUT, answer).await.map_err(busy)??)
}

async fn healthz(
    State(auditor): State<Arc<Auditor>>,
    probe: Result<Query<Probe>, QueryRejection>,
) -> Result<(StatusCode, Json<Health>), Failure> {
    let strict = probe.map_err(|error| bad_request(error.body_text()))?.strict;
    let limits = auditor.settings.alerts;
    let read = move |index: &Reader, status: &Status| health::build(index, status, &limits);
    let health = query_in(&auditor.probes, &auditor, read).await?;
    // Commands go on using a stalled index as far as it reaches, and need a 200 for that.
    let fails = strict && health.progress.stalled;
    Ok((if fails { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK }, Json(health)))
}

async fn rows(
    State(auditor): State<Arc<Auditor>>,
    filter: Result<Query<Filter>, QueryRejection>,
) -> Result<Json<Page>, Failure> {
    let filter = filter.map_err(|error| bad_request(error.body_text()))?.0.checked()?;
    let limit = filter.limit.unwrap_or(DEFAULT_PAGE);
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(bad_request(format!("limit must be from 1 to {MAX_PAGE}")));
    }
    // In milliseconds these would be in 1970; in seconds they are this century's.
    if [filter.since, filter.until]
        .iter()
        .flatten()
        .any(|time| (1_000_000_000..10_000_000_000).contains(time))
    {
        return Err(bad_request("since and until are Unix milliseconds, not seconds"));
    }
    let one_more = Filter { limit: Some(limit + 1), ..filter };
    let page = move |index: &Reader, _: &Status| {
        let mut addresses = Addresses::of(&index.notation()?);
        Ok(Vec::from_iter(index.page(&one_more)?.into_iter().map(|row| addresses.row(row))))
    };
    let mut rows = query(&auditor, page).await?;
    let has_more = rows.len() > limit;
    rows.truncate(limit);
    Ok(Json(Page { next: rows.last().map(Row::cursor).filter(|_| has_more), rows }))
}

async fn block(
    State(auditor): State<Arc<Auditor>>,
    number: Result<Path<u64>, PathRejection>,
) -> Result<Json<StoredBlock>, Failure> {
    let Path(number) = number.map_err(|_| bad_request("a block's number is a whole number"))?;
    let block = query(&auditor, move |index, _| index.block_up_to(number)).await?;
    let missing = || not_found(format!("Block {number} has no rows, or is not indexed."));
    block.filter(|block| block.number == number).map(Json).ok_or_else(missing)
}

/// A tile of a worker's log, as far as it is mirrored.
async fn tile(
    State(auditor): State<Arc<Auditor>>,
    path: Result<Path<(Account, u32, String)>, PathRejection>,
) -> Result<Vec<u8>, Failure> {
    let Path((worker, epoch, path)) = path.map_err(|error| bad_request(error.body_text()))?;
    let tile = Tile::parse(&path).ok_or_else(|| not_found("That is no tile's path."))?;
    let body = query(&auditor, move |index, _| index.stored((worker, epoch))?.tile(tile)).await?;
    body.ok_or_else(|| not_found("The mirror lacks that tile."))
}

async fn summary(
    State(auditor): State<Arc<Auditor>>,
    period: Result<Query<Period>, QueryRejection>,
) -> Result<Json<Value>, Failure> {
    let hours = period.map_err(|error| bad_request(error.body_text()))?.hours.unwrap_or(1);
    if !(1..=MAX_HOURS).contains(&hours) {
        return Err(bad_request(format!("hours must be from 1 to {MAX_HOURS}")));
    }
    let limits = auditor.settings.alerts;
    query(&auditor, move |index, status| summary::build(index, status, &limits, hours, now()))
        .await
        .map(Json)
}

async fn metrics(State(auditor): State<Arc<Auditor>>) -> Result<Response, Failure> {
    let counters = auditor.clone();
    let render =
        move |index: &Reader, status: &Status| metrics::render(&counters, index, status, now());
    let text = query_in(&auditor.scrapes, &auditor, render).await?;
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
        .into_response())
}

pub(crate) async fn serve(auditor: Arc<Auditor>, listener: TcpListener) -> Result<(), Error> {
    let mut router = Router::new()
        .route("/healthz", get(healthz))
        .route("/metrics", get(metrics))
        .route("/api/rows", get(rows))
        .route("/api/blocks/{number}", get(block))
        .route("/api/logs/{worker}/{epoch}/{*path}", get(tile))
        .route("/api/summary", get(summary));
    for &(file, kind, body) in ASSETS {
        let path = format!("/{}", file.trim_end_matches("index.html"));
        router = router.route(&path, get(move || async move { ([(CONTENT_TYPE, kind)], body) }));
    }
    let router = router.fallback(|| async { not_found("There is no such route.") });
    connections::accept(
        listener,
        router.layer(middleware::map_response(harden)).with_state(auditor),
    )
    .await
}
