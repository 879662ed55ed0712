//! Connections to upstreams. Each goes to an address that the guard has just admitted, so a name
//! cannot resolve to one for the check and to another for the call.

use super::guard::{Barred, Guard};
use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use http_body_util::Full;
use hyper::Uri;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::{self, connect::HttpConnector, connect::dns::Name};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::{ClientConfig, RootCertStore};
use std::task::{Context, Poll};
use std::{convert::Infallible, sync::Arc, time::Duration};
use tokio::net::{TcpStream, lookup_host};
use tokio::{sync::OnceCell, task::spawn_blocking, time::timeout};
use tower::{BoxError, Service, ServiceExt, service_fn};

/// The time for resolving, connecting and the TLS handshake together.
const CONNECT: Duration = Duration::from_secs(10);
/// It is shared among a name's addresses, so that a dead one leaves time for the next.
const TCP_CONNECT: Duration = Duration::from_secs(8);
const POOL_IDLE: Duration = Duration::from_secs(30);
const POOL_PER_HOST: usize = 256;
/// The most that is read ahead of the agent, and so the longest head of an answer.
const BUFFER_BYTES: usize = 64 * 1024;

/// It follows no redirect, uses no proxy and changes no URL.
pub type Client = legacy::Client<Dialer, Full<Bytes>>;
type Stream = MaybeHttpsStream<TokioIo<TcpStream>>;

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is what the node links too"
)]
fn tls_config(roots: RootCertStore) -> Result<Arc<ClientConfig>, BoxError> {
    let builder =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

fn system_tls() -> Result<Arc<ClientConfig>, BoxError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        return Err("the worker's machine has no CA certificates".into());
    }
    tls_config(roots)
}

#[derive(Clone)]
pub struct Dialer {
    pub guard: Arc<Guard>,
    /// Loaded for the first call that needs it.
    tls: Arc<OnceCell<Arc<ClientConfig>>>,
}

impl Dialer {
    pub fn new(guard: Guard) -> Self {
        Self { guard: Arc::new(guard), tls: Arc::default() }
    }

    /// Trusts this certificate instead of the system's.
    #[cfg(test)]
    pub fn trust(&self, root: rustls::pki_types::CertificateDer) {
        let mut roots = RootCertStore::empty();
        roots.add(root).unwrap();
        self.tls.set(tls_config(roots).unwrap()).unwrap();
    }

    pub fn client(&self) -> Client {
        legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE)
            .pool_max_idle_per_host(POOL_PER_HOST)
            .http1_max_buf_size(BUFFER_BYTES)
            .build(self.clone())
    }

    async fn dial(self, origin: Uri) -> Result<Stream, BoxError> {
        let tls = origin.scheme_str() == Some("https");
        let host = origin.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let port = origin.port_u16().unwrap_or(if tls { 443 } else { 80 });
        let (mut admitted, mut barred) = (Vec::new(), Barred::Private);
        for address in lookup_host((host, port)).await? {
            match self.guard.admit(address.ip(), tls) {
                Ok(()) => admitted.push(address),
                Err(why) => barred = why,
            }
        }
        if admitted.is_empty() {
            return Err(barred.into());
        }
        let resolved = move |_: Name| ready(Ok::<_, Infallible>(admitted.clone().into_iter()));
        let mut tcp = HttpConnector::new_with_resolver(service_fn(resolved));
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(TCP_CONNECT));
        if !tls {
            let connecting: BoxFuture<_> = Box::pin(tcp.oneshot(origin));
            return Ok(MaybeHttpsStream::Http(connecting.await?));
        }
        let config =
            self.tls.get_or_try_init(|| async { spawn_blocking(system_tls).await? }).await?;
        let connecting: BoxFuture<_> =
            Box::pin(HttpsConnector::from((tcp, config.clone())).oneshot(origin));
        connecting.await
    }
}

impl Service<Uri> for Dialer {
    type Response = Stream;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Stream, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, origin: Uri) -> Self::Future {
        let dialing = timeout(CONNECT, self.clone().dial(origin));
        Box::pin(async { dialing.await.unwrap_or_else(|_| Err("connecting timed out".into())) })
    }
}
