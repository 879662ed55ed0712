//! Asking a boot node for its proof of finality. smoldot's client shows nobody the proofs that it
//! gets, so this is a short connection of our own, made of smoldot's parts.

use super::spec::BootNode;
use futures::{AsyncRead, AsyncWrite, future::Either};
use smoldot::libp2p::connection::established::{Config, Event, RequestError};
use smoldot::libp2p::connection::{NoiseKey, single_stream_handshake::Handshake};
use smoldot::libp2p::{websocket, with_buffers::WithBuffers};
use std::time::{Duration, Instant};
use std::{io, pin::pin};
use tokio::{net::TcpStream, time::sleep_until};
use tokio_util::compat::TokioAsyncReadCompatExt;

/// As long as a node gives itself to answer.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
/// Twice what a node puts in one proof.
const MAX_PROOF_BYTES: usize = 16 << 20;

pub(super) async fn in_time<T>(work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    let late = |_| format!("no answer in {} seconds", TIMEOUT.as_secs());
    tokio::time::timeout(TIMEOUT, work).await.map_err(late)?
}

pub(super) async fn dial(node: &BootNode) -> io::Result<impl AsyncRead + AsyncWrite + use<>> {
    let socket = TcpStream::connect((node.host.as_str(), node.port)).await?;
    socket.set_nodelay(true)?;
    if !node.is_websocket {
        return Ok(Either::Left(socket.compat()));
    }
    let host = &format!("{}:{}", node.host, node.port);
    let config = websocket::Config { tcp_socket: socket.compat(), host, url: "/" };
    websocket::websocket_client_handshake(config).await.map(Either::Right)
}

/// Sends one request, and returns its answer.
pub(super) async fn ask(
    node: &BootNode,
    key: &NoiseKey,
    protocol: &str,
    request: &[u8],
) -> Result<Vec<u8>, String> {
    let mut socket = pin!(WithBuffers::new(dial(node)));
    let timer = |when: Instant| sleep_until(when.into());
    let mut handshake = Handshake::noise_yamux(key, &rand::random(), true);
    let connection = loop {
        handshake = match handshake {
            Handshake::Success { remote_peer_id, .. } if remote_peer_id != node.id => {
                return Err(format!("the node there has another peer id, {remote_peer_id}"));
            }
            Handshake::Success { connection, .. } => break connection,
            Handshake::Healthy(step) => {
                socket.as_mut().wait_read_write_again(timer).await;
                let buffers = socket.as_mut().read_write_access(Instant::now());
                let mut buffers = buffers.map_err(|error| error.to_string())?;
                let before = (buffers.read_bytes, buffers.write_bytes_queued);
                let next = step.read_write(&mut buffers);
                if before != (buffers.read_bytes, buffers.write_bytes_queued) {
                    buffers.wake_up_asap();
                }
                next.map_err(|error| format!("the handshake failed: {error}"))?
            }
        };
    };
    let deadline = Instant::now() + TIMEOUT * 2;
    let mut connection = connection.into_connection(Config {
        max_inbound_substreams: 16,
        substreams_capacity: 4,
        max_protocol_name_len: 256,
        ping_protocol: "/ipfs/ping/1.0.0".into(),
        first_out_ping: deadline,
        ping_interval: TIMEOUT,
        ping_timeout: TIMEOUT,
        randomness_seed: rand::random(),
    });
    connection.add_request(protocol.into(), Some(request.into()), deadline, MAX_PROOF_BYTES, ());
    loop {
        {
            let buffers = socket.as_mut().read_write_access(Instant::now());
            let mut buffers = buffers.map_err(|error| error.to_string())?;
            let (before, event) = (
                (buffers.read_bytes, buffers.write_bytes_queued),
                connection.read_write(&mut buffers),
            );
            let (next, event) = event.map_err(|error| format!("the connection failed: {error}"))?;
            connection = next;
            if event.is_some() || before != (buffers.read_bytes, buffers.write_bytes_queued) {
                buffers.wake_up_asap();
            }
            match event {
                Some(Event::Response { response, .. }) => return response.map_err(refusal),
                Some(Event::InboundNegotiated { id, .. }) => connection.reject_inbound(id),
                _ => {}
            }
        }
        socket.as_mut().wait_read_write_again(timer).await;
        // A peer that never stops sending must not keep the deadline from firing.
        tokio::task::yield_now().await;
    }
}

fn refusal(error: RequestError) -> String {
    match error {
        // The protocol's name holds the genesis hash.
        RequestError::ProtocolNotAvailable => "it is on another chain".into(),
        error => format!("it gave no proof of finality: {error}"),
    }
}
