//! The worker's port, which a standby's routes and each turn's take in succession.

use crate::http::{self, Bounds, Routes};
use crate::{Error, Settings};
use parking_lot::Mutex;
use std::{io, net::SocketAddr};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

pub struct Door {
    address: SocketAddr,
    /// Held between two sets of routes, so that connections wait and are not refused.
    socket: Mutex<Option<std::net::TcpListener>>,
    tls: Option<TlsAcceptor>,
    bounds: Bounds,
    shutdown: CancellationToken,
}

/// Routes that are served until this is dropped, or the worker stops.
pub struct Opened {
    /// Ends with the connections that are still open.
    pub server: JoinHandle<TaskTracker>,
    _stop: DropGuard,
}

fn unusable(address: SocketAddr, error: &io::Error) -> Error {
    Error::Settings(format!("cannot listen on {address}: {error}"))
}

impl Door {
    pub fn new(
        listener: TcpListener,
        settings: &Settings,
        shutdown: CancellationToken,
    ) -> Result<Self, Error> {
        let socket = listener.into_std().map_err(|error| unusable(settings.listen, &error))?;
        Ok(Self {
            address: settings.listen,
            socket: Mutex::new(Some(socket)),
            tls: settings.tls.as_ref().map(http::acceptor).transpose()?,
            bounds: Bounds::new(settings.max_connections.get() as usize),
            shutdown,
        })
    }

    fn listener(&self) -> io::Result<TcpListener> {
        let mut held = self.socket.lock();
        let socket = held.take().map_or_else(|| std::net::TcpListener::bind(self.address), Ok)?;
        socket.set_nonblocking(true)?;
        TcpListener::from_std(held.insert(socket).try_clone()?)
    }

    pub fn open(&self, routes: Routes) -> Result<Opened, Error> {
        let listener = self.listener().map_err(|error| unusable(self.address, &error))?;
        let stop = self.shutdown.child_token();
        let server = http::serve(listener, self.tls.clone(), self.bounds, routes, stop.clone());
        Ok(Opened { server: tokio::spawn(server), _stop: stop.drop_guard() })
    }

    /// Refuses connections as soon as no routes are served.
    pub fn close(&self) {
        *self.socket.lock() = None;
    }
}
