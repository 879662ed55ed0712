//! Keeps an answer for the screen, if it is a tool's result: that of an MCP server behind the worker,
//! or one that the agent says it will hand to its model.

use crate::engine::{MAX_PASSAGE_BYTES, Passage};
use agentkeys_client::api::TOOL_HEADER;
use axum::http::HeaderMap;

/// `jsonrpc` is looked for this near to either end of a body.
const EDGE_BYTES: usize = 512;

#[derive(serde::Deserialize)]
struct Request {
    method: String,
    params: Params,
}

#[derive(serde::Deserialize)]
struct Params {
    name: Option<String>,
}

pub struct Tap {
    tool: String,
    bytes: Vec<u8>,
}

impl Tap {
    pub fn of_mcp(body: &[u8]) -> Option<Self> {
        let edge = body.len().min(EDGE_BYTES);
        let mut edges = [&body[..edge], &body[body.len() - edge..]].into_iter();
        edges.find_map(|edge| memchr::memmem::find(edge, b"\"jsonrpc\""))?;
        let Request { method, params } = serde_json::from_slice(body).ok()?;
        let is_read = ["tools/call", "resources/read"].contains(&method.as_str());
        is_read.then(|| Self { tool: params.name.unwrap_or(method), bytes: Vec::new() })
    }

    pub fn if_asked(sent: &HeaderMap) -> Option<Self> {
        let tool = String::from_utf8_lossy(sent.get(TOOL_HEADER)?.as_bytes()).into();
        Some(Self { tool, bytes: Vec::new() })
    }

    /// Takes the next bytes that the agent gets, so none of the secret.
    pub fn take(&mut self, chunk: &[u8]) {
        let room = MAX_PASSAGE_BYTES + 1 - self.bytes.len();
        self.bytes.extend(&chunk[..chunk.len().min(room)]);
    }

    /// Nothing unless the answer was text.
    pub fn into_passage(self) -> Option<Passage> {
        let text = String::from_utf8_lossy(&self.bytes);
        // Each byte that is not UTF-8 has become three.
        (text.len() < self.bytes.len() * 5 / 4).then(|| Passage::of_tool(&self.tool, text.into()))
    }
}
