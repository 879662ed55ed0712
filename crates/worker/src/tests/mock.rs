//! An upstream on loopback whose every byte the test writes, and an agent that calls it.

use super::{Agent, Answer, Rig};
use crate::broker::Times;
use crate::http::Routes;
use agentkeys_limits::Action;
use axum::body::Body;
use axum::http::Request;
use axum::response::Response;
use http_body_util::BodyExt;
use serde_json::{Value, json};
use std::sync::Arc;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

pub const SECRET: &str = "sk-Live/1234+5678";

/// Reads one request, whose body has a declared length.
pub async fn request_on(stream: &mut (impl AsyncRead + Unpin)) -> String {
    let mut bytes = Vec::new();
    while !bytes.ends_with(b"\r\n\r\n") {
        bytes.push(stream.read_u8().await.unwrap());
    }
    let head = String::from_utf8(bytes).unwrap();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    stream.read_exact(&mut body).await.unwrap();
    head + &String::from_utf8_lossy(&body)
}

/// The upstream's end of one call.
pub struct Upstream {
    pub request: String,
    pub stream: TcpStream,
}

impl Upstream {
    pub async fn write(&mut self, text: &str) {
        self.stream.write_all(text.as_bytes()).await.unwrap();
    }

    /// `head` is the status, and any header lines after it.
    pub async fn answer(mut self, head: &str, body: &str) -> String {
        let framing = format!("connection: close\r\ncontent-length: {}", body.len());
        self.write(&format!("HTTP/1.1 {head}\r\n{framing}\r\n\r\n{body}")).await;
        self.request
    }

    pub async fn begin(&mut self, kind: &str) {
        let framing = "connection: close\r\ntransfer-encoding: chunked";
        self.write(&format!("HTTP/1.1 200 OK\r\ncontent-type: {kind}\r\n{framing}\r\n\r\n")).await;
    }

    /// An empty chunk is the last.
    pub async fn chunk(&mut self, text: &str) {
        self.write(&format!("{:x}\r\n{text}\r\n", text.len())).await;
    }

    pub async fn is_hung_up_on(&mut self) -> bool {
        self.stream.read_u8().await.is_err()
    }
}

pub struct Scene {
    pub rig: Rig,
    pub agent: Agent,
    pub listener: TcpListener,
}

impl Scene {
    /// `mail` is bound to `/base` on the listener.
    pub async fn new(auth: &str) -> Self {
        let loopback = "127.0.0.0/8".parse().unwrap();
        let scene = Self::unbound(vec![loopback]).await;
        let upstream = format!("http://127.0.0.1:{}/base", scene.port());
        assert_eq!(scene.bind(&upstream, auth).await.status, 204);
        scene
    }

    pub async fn unbound(allowed: Vec<ipnet::IpNet>) -> Self {
        let mut rig = Rig::with(|settings| settings.allowed_upstream_networks = allowed);
        let agent = rig.grant(1_000).await;
        Self { rig, agent, listener: TcpListener::bind("127.0.0.1:0").await.unwrap() }
    }

    pub fn port(&self) -> u16 {
        self.listener.local_addr().unwrap().port()
    }

    pub fn times(&mut self) -> &mut Times {
        &mut Arc::get_mut(self.rig.app.as_mut().unwrap()).unwrap().broker.times
    }

    pub async fn store(&self, body: Value) -> Answer {
        let master = self.rig.login(&self.rig.master, None).await.token();
        self.rig.send("PUT", "/v1/credentials/mail", &master, body).await
    }

    pub async fn bind(&self, upstream: &str, auth: &str) -> Answer {
        self.store(json!({ "secret": SECRET, "upstream": upstream, "auth": auth })).await
    }

    /// Starts a call. `line` is its method and what follows the service in its URL.
    pub fn call(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: impl Into<Body>,
    ) -> JoinHandle<Response> {
        let (method, rest) = line.split_once(' ').unwrap();
        let mut request = Request::builder()
            .method(method)
            .uri(format!("/v1/use/mail{rest}"))
            .header("authorization", format!("Bearer {}", self.agent.token));
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let request = request.body(body.into()).unwrap();
        let (routes, peer) = (Routes::new(self.rig.app.clone().unwrap()), self.rig.peer);
        tokio::spawn(async move { routes.answer(peer, request).await })
    }

    pub async fn accept(&self) -> Upstream {
        let accepting =
            tokio::time::timeout(std::time::Duration::from_secs(60), self.listener.accept());
        let (mut stream, _) = accepting.await.expect("a call").unwrap();
        stream.set_nodelay(true).unwrap();
        Upstream { request: request_on(&mut stream).await, stream }
    }

    pub fn was_never_called(self) -> bool {
        self.listener.into_std().unwrap().accept().is_err()
    }

    /// The next call to be settled: its cost, and whether that is its reservation.
    pub async fn cost(&mut self) -> (u32, bool) {
        for _ in 0..10_000 {
            for action in self.rig.actions().await {
                if let Action::Used { cost, estimated, .. } = action {
                    return (cost, estimated);
                }
            }
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
        panic!("no call was settled");
    }
}

pub async fn whole(call: JoinHandle<Response>) -> Answer {
    let (head, body) = call.await.unwrap().into_parts();
    let bytes = body.collect().await.unwrap().to_bytes();
    let body =
        serde_json::from_slice(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into());
    Answer { status: head.status.as_u16(), headers: head.headers, body }
}

/// A body's next chunk, which is empty at its end. Nothing if it was broken off.
pub async fn next(body: &mut Body) -> Option<String> {
    let Some(frame) = body.frame().await else { return Some(String::new()) };
    Some(String::from_utf8_lossy(frame.ok()?.data_ref()?).into())
}
