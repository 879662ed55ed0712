//! The running auditor: the follower, the mirror, the alerts and the HTTP server around one index.

use crate::{Error, Settings, alerts, follow, http, mirror, state::Auditor};
use agentkeys_client::Key;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

/// Runs an auditor until `shutdown`. It outlasts any failure of its nodes, and returns an error
/// only for bad settings, an index that it cannot use or a chain that it cannot work with.
pub async fn run(
    settings: Settings,
    listener: TcpListener,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    run_with_key(settings, None, listener, shutdown).await
}

/// As [`run`]. With a key it also proves the faults that it finds, and demands leaves that a worker
/// does not serve.
pub async fn run_with_key(
    settings: Settings,
    key: Option<Key>,
    listener: TcpListener,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let opening = tokio::task::spawn_blocking(|| Auditor::open(settings));
    let auditor = opening.await.map_err(std::io::Error::from)??;
    tracing::info!("the dashboard is at http://{}", listener.local_addr()?);
    tokio::select! {
        () = shutdown.cancelled() => Ok(()),
        result = follow::run(&auditor) => result,
        result = mirror::run(&auditor) => result,
        result = mirror::prove(&auditor, key) => result,
        result = alerts::watch(&auditor) => result,
        result = alerts::post(&auditor) => result,
        result = http::serve(auditor.clone(), listener) => result,
    }
}
