//! The running auditor: the follower, the alerts and the HTTP server around one index.

use crate::{Error, Settings, alerts, follow, http, state::Auditor};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

/// Runs an auditor until `shutdown`. It outlasts any failure of its nodes, and returns an error
/// only for bad settings, an index that it cannot use or a chain that it cannot work with.
pub async fn run(
    settings: Settings,
    listener: TcpListener,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let opening = tokio::task::spawn_blocking(|| Auditor::open(settings));
    let auditor = opening.await.map_err(std::io::Error::from)??;
    tracing::info!("the dashboard is at http://{}", listener.local_addr()?);
    tokio::select! {
        () = shutdown.cancelled() => Ok(()),
        result = follow::run(&auditor) => result,
        result = alerts::watch(&auditor) => result,
        result = alerts::post(&auditor) => result,
        result = http::serve(auditor.clone(), listener) => result,
    }
}
