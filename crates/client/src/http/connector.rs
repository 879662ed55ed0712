//! Connections for hyper and for the WebSocket: TCP, perhaps a tunnel, and perhaps TLS.

use super::{CONNECT_TIMEOUT, Proxies, Proxy, tls_provider};
use futures::future::{BoxFuture, ready};
use hyper::Uri;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::{HttpConnector, dns::Name, proxy::Tunnel};
use hyper_util::rt::TokioIo;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use std::task::{Context, Poll};
use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};
use tokio::{net::TcpStream, sync::OnceCell, task::spawn_blocking, time::timeout};
use tokio_rustls::TlsConnector;
use tower::{BoxError, Service, ServiceExt, service_fn};

/// It is shared among a name's addresses, so that a dead one leaves time for the next.
const TCP_TIMEOUT: Duration = Duration::from_secs(8);

/// A connection to a server, or to a proxy, which may have TLS of its own.
type Transport = MaybeHttpsStream<TokioIo<TcpStream>>;
/// A connection that is ready for a request.
pub type Stream = MaybeHttpsStream<Transport>;

fn tls_config(roots: Vec<CertificateDer<'static>>) -> Result<Arc<ClientConfig>, BoxError> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(roots);
    if store.is_empty() {
        return Err("the machine has no CA certificates".into());
    }
    let builder = ClientConfig::builder_with_provider(tls_provider().into());
    let builder = builder.with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_root_certificates(store).with_no_client_auth()))
}

fn tuned<R>(mut tcp: HttpConnector<R>) -> HttpConnector<R> {
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(TCP_TIMEOUT));
    tcp
}

/// Boxed, since the compiler cannot otherwise tell that a caller's future is `Send`.
fn open<S>(service: S, uri: Uri) -> BoxFuture<'static, Result<S::Response, BoxError>>
where
    S: Service<Uri, Error: Into<BoxError>, Future: Send> + Send + 'static,
{
    Box::pin(async move { service.oneshot(uri).await.map_err(Into::into) })
}

type Connecting = BoxFuture<'static, Result<Stream, BoxError>>;

/// Opens connections, and checks a server's certificate against the system's roots.
#[derive(Clone)]
pub struct Connector {
    proxies: Proxies,
    /// Loaded for the first connection that needs it.
    tls: Arc<OnceCell<Arc<ClientConfig>>>,
    /// How it gets to an origin when it is called as a service.
    route: Arc<dyn Fn(Connector, Uri) -> Connecting + Send + Sync>,
}

impl Connector {
    /// One that goes through these proxies.
    pub fn new(proxies: Proxies) -> Self {
        let route = |connector: Self, origin| -> Connecting { Box::pin(connector.connect(origin)) };
        Self { proxies, tls: Arc::default(), route: Arc::new(route) }
    }

    /// Lets `route` choose the way to each origin, with [`at`](Self::at) or
    /// [`through`](Self::through). One timeout covers all that it does.
    pub fn routed<F>(self, route: impl Fn(Self, Uri) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Stream, BoxError>> + Send + 'static,
    {
        let route = move |connector, origin| -> Connecting { Box::pin(route(connector, origin)) };
        Self { route: Arc::new(route), ..self }
    }

    /// Its proxies.
    pub fn proxies(&self) -> &Proxies {
        &self.proxies
    }

    /// Trusts this certificate instead of the system's. It must come before any connection.
    pub fn trust(&self, root: CertificateDer<'static>) -> Result<(), BoxError> {
        self.tls.set(tls_config(vec![root])?).map_err(|_| "the roots are loaded already".into())
    }

    async fn tls(&self) -> Result<Arc<ClientConfig>, BoxError> {
        let system = || tls_config(rustls_native_certs::load_native_certs().certs);
        self.tls.get_or_try_init(|| async move { spawn_blocking(system).await? }).await.cloned()
    }

    /// Adds TLS if the origin has it. The certificate must be for the origin's name, whichever way
    /// the connection took.
    async fn secure(&self, origin: &Uri, transport: Transport) -> Result<Stream, BoxError> {
        if origin.scheme_str() != Some("https") {
            return Ok(MaybeHttpsStream::Http(transport));
        }
        let host = origin.host().unwrap_or_default().trim_matches(['[', ']']);
        let (name, tls) = (ServerName::try_from(host.to_owned())?, self.tls().await?);
        let stream = TlsConnector::from(tls).connect(name, TokioIo::new(transport)).await?;
        Ok(MaybeHttpsStream::Https(TokioIo::new(stream)))
    }

    /// Connects to an origin at one of these addresses, and at no other.
    pub async fn at(&self, origin: &Uri, addresses: Vec<SocketAddr>) -> Result<Stream, BoxError> {
        let resolved = move |_: Name| ready(Ok::<_, Infallible>(addresses.clone().into_iter()));
        let tcp = tuned(HttpConnector::new_with_resolver(service_fn(resolved)));
        let tcp = open(tcp, origin.clone()).await?;
        self.secure(origin, MaybeHttpsStream::Http(tcp)).await
    }

    /// Connects to an origin through a proxy, which is asked for each of `targets` in turn.
    pub async fn through(
        &self,
        proxy: &Proxy,
        origin: &Uri,
        targets: Vec<Uri>,
    ) -> Result<Stream, BoxError> {
        let to_proxy = HttpsConnector::from((tuned(HttpConnector::new()), self.tls().await?));
        let mut tunnel = Tunnel::new(proxy.uri().clone(), to_proxy);
        if let Some(login) = proxy.login() {
            tunnel = tunnel.with_auth(login.clone());
        }
        let connecting = async move {
            let mut failure = BoxError::from("there is no address to ask for");
            for target in targets {
                match open(tunnel.clone(), target).await {
                    Ok(transport) => return self.secure(origin, transport).await,
                    Err(error) => failure = error,
                }
            }
            Err(failure)
        };
        let connecting: BoxFuture<'_, Result<Stream, BoxError>> = Box::pin(connecting);
        proxy.clone().answerable(connecting).await
    }

    async fn connect(self, origin: Uri) -> Result<Stream, BoxError> {
        if let Some(proxy) = self.proxies.to(&origin)? {
            return self.through(&proxy, &origin, vec![origin.clone()]).await;
        }
        let tcp = open(tuned(HttpConnector::new()), origin.clone()).await?;
        self.secure(&origin, MaybeHttpsStream::Http(tcp)).await
    }
}

impl Service<Uri> for Connector {
    type Response = Stream;
    type Error = BoxError;
    type Future = Connecting;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, origin: Uri) -> Self::Future {
        let connecting = timeout(CONNECT_TIMEOUT, (self.route)(self.clone(), origin));
        Box::pin(async { connecting.await.unwrap_or_else(|_| Err("connecting timed out".into())) })
    }
}
