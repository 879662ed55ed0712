//! Connections: how many, how slow, TLS, and an orderly end.

use crate::{Error, Tls};
use axum::Router;
use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use std::{net::IpAddr, pin::pin, sync::Arc, time::Duration};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower::ServiceExt;

const MAX_HEADER_BYTES: usize = 16 * 1024;
/// The time for a TLS handshake, for a request's headers, and for an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// Every connection is asked to close after this long, so one that never reads cannot stay.
const MAX_AGE: Duration = Duration::from_secs(600);
/// The time that its last request then has. A read with `sync_audit` may take a minute.
const LAST_REQUEST: Duration = Duration::from_secs(70);
/// The time that requests have when the worker stops.
const SHUTDOWN: Duration = Duration::from_secs(5);

const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
    content-type: application/json\r\n\r\n\
    {\"code\":\"audit_unavailable\",\"message\":\"The worker has too many connections. Try again shortly.\"}";

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is what the node links too"
)]
pub fn acceptor(tls: &Tls) -> Result<TlsAcceptor, Error> {
    let chain = CertificateDer::pem_file_iter(&tls.certificate).and_then(Iterator::collect);
    let chain = chain.map_err(|error| Error::file(&tls.certificate, error))?;
    let key =
        PrivateKeyDer::from_pem_file(&tls.key).map_err(|error| Error::file(&tls.key, error))?;
    let config = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::ring::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    Ok(Arc::new(config.map_err(|error| Error::file(&tls.certificate, error))?).into())
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: IpAddr,
    router: Router,
    stop: CancellationToken,
) {
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(peer);
        router.clone().oneshot(request)
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    if timeout(MAX_AGE, stop.run_until_cancelled(&mut connection))
        .await
        .is_ok_and(|ended| ended.is_some())
    {
        return;
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(LAST_REQUEST, connection).await;
}

/// Serves until `stop`, and then lets the requests under way finish.
pub async fn serve(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    max_connections: usize,
    router: Router,
    stop: CancellationToken,
) {
    let connections = TaskTracker::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        if connections.len() >= max_connections {
            if let (None, Ok(mut stream)) = (&tls, stream.into_std()) {
                let _ = std::io::Write::write(&mut stream, BUSY);
            }
            continue;
        }
        let _ = stream.set_nodelay(true);
        let (tls, router, stop) = (tls.clone(), router.clone(), stop.child_token());
        connections.spawn(async move {
            match tls {
                None => converse(stream, peer.ip(), router, stop).await,
                Some(tls) => {
                    if let Ok(Ok(stream)) = timeout(HEADER_TIMEOUT, tls.accept(stream)).await {
                        converse(stream, peer.ip(), router, stop).await;
                    }
                }
            }
        });
    }
    drop(listener);
    connections.close();
    let _ = timeout(SHUTDOWN, connections.wait()).await;
}
