//! The Merkle logs, for anybody, as C2SP's `tlog-tiles` lays them out.

use super::App;
use super::routes::{Answer, blocking};
use crate::{Error, denial::Denial, engine::Engine};
use agentkeys_client::api::{Code, Refusal};
use agentkeys_client::tiles::Tile;
use axum::extract::State;
use axum::http::{Uri, header};
use axum::response::IntoResponse;
use std::sync::Arc;
use tokio::sync::Semaphore;

const PREFIX: &str = "/v1/log/";
/// However many strangers read, they keep no more threads than these from agents.
static READERS: Semaphore = Semaphore::const_new(2);

/// Finds a file by its log's epoch and its path in that log.
async fn file<T: Send + 'static>(
    app: Arc<App>,
    uri: Uri,
    find: fn(&Engine, u32, &str) -> Result<Option<T>, Error>,
) -> Result<T, Denial> {
    let turn = READERS.acquire().await;
    let found = blocking(app, move |engine| {
        let _turn = turn;
        let parts = uri.path().strip_prefix(PREFIX).and_then(|rest| rest.split_once('/'));
        let parts = parts.and_then(|(epoch, path)| Some((epoch.parse().ok()?, path)));
        parts.map_or(Ok(None), |(epoch, path)| find(engine, epoch, path))
    });
    found.await?.ok_or_else(|| {
        let message = "The worker has no such file in a Merkle log: not yet, or not any more.";
        Denial::new(Code::NotFound, message)
    })
}

/// A Merkle log's size and root, as a signed note. It may be ahead of the chain's.
#[utoipa::path(get, path = "/v1/log/{epoch}/checkpoint", params(("epoch" = u32, Path)),
    responses(
        (status = 200, description = "Done", body = String, content_type = "text/plain"),
        (status = "default", description = "Refused", body = Refusal),
    ))]
pub async fn checkpoint(State(app): State<Arc<App>>, uri: Uri) -> Answer {
    let note = file(app, uri, |engine, epoch, _| engine.signed_note(epoch)).await?;
    Ok(([(header::CACHE_CONTROL, "no-store")], note).into_response())
}

/// One of its tiles, of hashes or of entries.
#[utoipa::path(get, path = "/v1/log/{epoch}/tile/{path}",
    params(
        ("epoch" = u32, Path),
        ("path" = String, Path, description = "Such as `0/x001/234` or `entries/005.p/17`, with its slashes as they are"),
    ),
    responses(
        (status = 200, description = "Done", content_type = "application/octet-stream"),
        (status = "default", description = "Refused", body = Refusal),
    ))]
pub async fn tile(State(app): State<Arc<App>>, uri: Uri) -> Answer {
    let bytes = file(app, uri, |engine, epoch, path| {
        Tile::parse(path).map_or(Ok(None), |tile| engine.store.tile(epoch, tile))
    });
    let lasting = [(header::CACHE_CONTROL, "public, max-age=31536000, immutable")];
    Ok((lasting, bytes.await?).into_response())
}
