//! A model provider on loopback, in OpenAI's and Anthropic's formats, streamed or not.

use axum::body::{Body, Bytes};
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, serve::ListenerExt};
use futures::{StreamExt, stream};
use serde_json::{Value, json};
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use tokio::{net::TcpListener, sync::watch, task::JoinHandle};

const PIECES: [&str; 3] = ["Hello ", "from the ", "mock."];
/// Of the prompt's tokens, `CACHED` are cached. The two formats count those differently.
const PROMPT: u64 = 10;
const CACHED: u64 = 4;
const OUTPUT: u64 = 90;

/// A request as the provider got it.
#[derive(Clone, Debug)]
pub struct Received {
    /// Its method.
    pub method: Method,
    /// Its path and query.
    pub uri: Uri,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body.
    pub body: Bytes,
}

struct Shared {
    received: Mutex<Vec<Received>>,
    held: watch::Sender<bool>,
}

impl Shared {
    async fn released(&self) {
        let _ = self.held.subscribe().wait_for(|held| !held).await;
    }
}

/// It serves `/v1/chat/completions` and `/v1/messages` to the holder of [`Self::SECRET`]. Any other
/// path gets its own body back, with the status that its header `x-status` asks for.
pub struct Provider {
    /// Its origin.
    pub url: String,
    shared: Arc<Shared>,
    server: JoinHandle<()>,
}

impl Provider {
    /// The key that it takes, as a bearer token or in `x-api-key`.
    pub const SECRET: &str = "sk-mock-not-a-real-secret";
    /// What the model always says.
    pub const TEXT: &str = "Hello from the mock.";
    /// The tokens that it reports for each call.
    pub const COST: u64 = PROMPT + OUTPUT;

    /// Starts on a free port.
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a port");
        let url = format!("http://{}", listener.local_addr().expect("an address"));
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let shared =
            Arc::new(Shared { received: Mutex::default(), held: watch::Sender::new(false) });
        let app = Router::new().fallback(answer).layer(DefaultBodyLimit::disable());
        let app: Router = app.with_state(shared.clone());
        let server = tokio::spawn(async { axum::serve(listener, app).await.expect("a server") });
        Self { url, shared, server }
    }

    /// While it is held, a stream pauses after its first event, and a whole answer waits.
    pub fn hold(&self, held: bool) {
        self.shared.held.send_replace(held);
    }

    /// Every request so far.
    pub fn received(&self) -> Vec<Received> {
        self.shared.received.lock().expect("no handler panics").clone()
    }

    /// How many requests there have been.
    pub fn count(&self) -> usize {
        self.shared.received.lock().expect("no handler panics").len()
    }

    /// Its whole answer in OpenAI's format.
    pub fn completion() -> Value {
        let message = json!({ "role": "assistant", "content": Self::TEXT });
        let choice = json!({ "index": 0, "message": message, "finish_reason": "stop" });
        openai("chat.completion", json!([choice]), true)
    }
}

impl Drop for Provider {
    fn drop(&mut self) {
        self.server.abort();
    }
}

fn openai(object: &str, choices: Value, with_usage: bool) -> Value {
    let usage = with_usage.then(|| {
        json!({
            "prompt_tokens": PROMPT, "completion_tokens": OUTPUT, "total_tokens": Provider::COST,
            "prompt_tokens_details": { "cached_tokens": CACHED },
        })
    });
    json!({
        "id": "chatcmpl-mock", "object": object, "created": 1, "model": "mock",
        "choices": choices, "usage": usage,
    })
}

/// As at OpenAI, a stream reports usage only if it was asked to.
fn openai_events(with_usage: bool) -> Vec<String> {
    let chunk = |delta: Value, finish: Option<&str>| {
        let choice = json!({ "index": 0, "delta": delta, "finish_reason": finish });
        openai("chat.completion.chunk", json!([choice]), false).to_string()
    };
    let text = PIECES.map(|piece| chunk(json!({ "role": "assistant", "content": piece }), None));
    let usage = with_usage.then(|| openai("chat.completion.chunk", json!([]), true).to_string());
    let all = text.into_iter().chain([chunk(json!({}), Some("stop"))]).chain(usage);
    all.chain(["[DONE]".into()]).map(|data| format!("data: {data}\n\n")).collect()
}

fn anthropic(content: Value, stop_reason: Option<&str>, output: u64) -> Value {
    json!({
        "id": "msg_mock", "type": "message", "role": "assistant", "model": "mock",
        "content": content, "stop_reason": stop_reason, "stop_sequence": null,
        "usage": {
            "input_tokens": PROMPT - CACHED, "cache_read_input_tokens": CACHED,
            "cache_creation_input_tokens": 0, "output_tokens": output,
        },
    })
}

fn anthropic_events() -> Vec<String> {
    let start = [
        json!({ "type": "message_start", "message": anthropic(json!([]), None, 1) }),
        json!({ "type": "content_block_start", "index": 0, "content_block": { "type": "text", "text": "" } }),
    ];
    let text = PIECES.map(|piece| {
        json!({ "type": "content_block_delta", "index": 0, "delta": { "type": "text_delta", "text": piece } })
    });
    let end = [
        json!({ "type": "content_block_stop", "index": 0 }),
        json!({ "type": "message_delta", "delta": { "stop_reason": "end_turn", "stop_sequence": null }, "usage": { "output_tokens": OUTPUT } }),
        json!({ "type": "message_stop" }),
    ];
    let event = |data: Value| {
        format!("event: {}\ndata: {data}\n\n", data["type"].as_str().expect("a type"))
    };
    start.into_iter().chain(text).chain(end).map(event).collect()
}

fn streamed(shared: Arc<Shared>, events: Vec<String>) -> Response {
    let events = stream::iter(events).enumerate().then(move |(at, event)| {
        let shared = shared.clone();
        async move {
            if at == 1 {
                shared.released().await;
            }
            Ok::<_, Infallible>(event)
        }
    });
    ([(CONTENT_TYPE, "text/event-stream")], Body::from_stream(events)).into_response()
}

async fn answer(
    State(shared): State<Arc<Shared>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let request = Received { method, uri, headers, body };
    shared.received.lock().expect("no handler panics").push(request.clone());
    let header = |name: &str| request.headers.get(name)?.to_str().ok();
    let is_openai = match request.uri.path() {
        "/v1/chat/completions" => true,
        "/v1/messages" => false,
        _ => {
            let status = header("x-status").and_then(|status| status.parse().ok());
            return (status.unwrap_or(StatusCode::OK), request.body.clone()).into_response();
        }
    };
    let bearer = header("authorization").and_then(|value| value.strip_prefix("Bearer "));
    if bearer.or(header("x-api-key")) != Some(Provider::SECRET) {
        let error = json!({ "error": { "type": "authentication_error", "message": "Wrong key." } });
        return (StatusCode::UNAUTHORIZED, Json(error)).into_response();
    }
    let asked: Value = serde_json::from_slice(&request.body).unwrap_or_default();
    if asked["stream"] == true {
        let with_usage = asked["stream_options"]["include_usage"] == true;
        let events = if is_openai { openai_events(with_usage) } else { anthropic_events() };
        return streamed(shared, events);
    }
    shared.released().await;
    let text = json!([{ "type": "text", "text": Provider::TEXT }]);
    let whole =
        if is_openai { Provider::completion() } else { anthropic(text, Some("end_turn"), OUTPUT) };
    Json(whole).into_response()
}
