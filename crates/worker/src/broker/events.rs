//! The usage in a stream of server-sent events.

use super::usage::{Report, Usage};
use bytes::Bytes;
use serde::{Deserialize, de::IgnoredAny};
use sse_core::{SseDecoder, SseEvent};
use std::num::NonZeroUsize;

/// A longer event is passed on unread. The last of a Responses stream repeats the whole answer.
const MAX_EVENT_BYTES: NonZeroUsize = NonZeroUsize::new(1 << 20).unwrap();
/// A longer event is not the one that reports usage alone, so it need not wait for its end.
const MAX_HIDDEN_BYTES: usize = 16 * 1024;

#[derive(Deserialize)]
struct Event {
    #[serde(rename = "type")]
    kind: Option<String>,
    usage: Option<Usage>,
    choices: Option<Vec<IgnoredAny>>,
    message: Option<Nested>,
    response: Option<Nested>,
}

#[derive(Deserialize)]
struct Nested {
    usage: Option<Usage>,
}

pub struct Events {
    decoder: SseDecoder,
    /// Whether the agent did not ask for the event that reports usage, and so does not get it.
    hides_usage: bool,
    /// The start of an event that may be that one.
    held: Vec<u8>,
    /// Whether some of the current event has been passed on.
    begun: bool,
    /// Whether the usage so far is all that there is, should the stream end in good order.
    counts_output: bool,
}

impl Events {
    pub fn new(hides_usage: bool) -> Self {
        let decoder = SseDecoder::with_limit(MAX_EVENT_BYTES);
        Self { decoder, hides_usage, held: Vec::new(), begun: false, counts_output: false }
    }

    /// Returns whether the event reports usage and nothing else.
    fn note(&mut self, data: &str, report: &mut Report) -> bool {
        let event = data.contains("\"usage\"").then(|| serde_json::from_str::<Event>(data).ok());
        let Some(Event { kind, usage, choices, message, response }) = event.flatten() else {
            return false;
        };
        let is_alone = usage.is_some() && choices.is_some_and(|choices| choices.is_empty());
        // Anthropic's first event has the input, and only a token or so of the output.
        let opening = message.and_then(|message| message.usage);
        let running = usage.or(response.and_then(|response| response.usage));
        opening.into_iter().chain(running).for_each(|usage| report.usage.merge(usage));
        if running.is_some() {
            let last = ["message_delta", "response.completed", "response.incomplete"];
            report.is_final = is_alone || kind.is_some_and(|kind| last.contains(&kind.as_str()));
            self.counts_output = true;
        }
        is_alone
    }

    /// Reads a chunk, and returns what the agent gets of it.
    pub fn read(&mut self, chunk: Bytes, report: &mut Report) -> Bytes {
        let (mut rest, mut passed) = (&chunk[..], Vec::new());
        while !rest.is_empty() {
            let before = rest;
            let event = self.decoder.next(&mut rest);
            let is_usage = match &event {
                Some(Ok(SseEvent::Message(message))) => Some(self.note(&message.data, report)),
                _ => None,
            };
            if !self.hides_usage {
                continue;
            }
            self.held.extend(&before[..before.len() - rest.len()]);
            // Comments keep a connection alive, so they do not wait for an event.
            while let Some(b':' | b'\r' | b'\n') = self.held.first()
                && let Some(end) = memchr::memchr2(b'\r', b'\n', &self.held)
                && self.held.len() <= MAX_HIDDEN_BYTES
            {
                passed.extend(self.held.drain(..=end));
            }
            if is_usage == Some(true) && !self.begun {
                self.held.clear();
            } else if is_usage.is_some() || self.begun || self.held.len() > MAX_HIDDEN_BYTES {
                passed.append(&mut self.held);
                self.begun = is_usage.is_none();
            }
        }
        if self.hides_usage { passed.into() } else { chunk }
    }

    /// Notes that the stream has ended in good order, and returns what was waiting.
    pub fn end(&mut self, report: &mut Report) -> Bytes {
        // Some servers leave out the blank line after their last event.
        if let Some(Ok(SseEvent::Message(message))) = self.decoder.next(&mut &b"\n\n"[..]) {
            self.note(&message.data, report);
        }
        report.is_final |= self.counts_output;
        std::mem::take(&mut self.held).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WORD: &str = "data: {\"choices\":[{\"delta\":{}}],\"usage\":null}\n\n";
    const USAGE: &str = "data: {\"choices\":[],\"usage\":{\"total_tokens\":100}}\n\n";

    fn read(stream: &str, size: usize, hides_usage: bool) -> (String, u32, bool) {
        let (mut events, mut report) = (Events::new(hides_usage), Report::default());
        let mut passed = Vec::new();
        for chunk in stream.as_bytes().chunks(size) {
            passed.extend(events.read(Bytes::copy_from_slice(chunk), &mut report));
        }
        (String::from_utf8(passed).unwrap(), report.usage.tokens(), report.is_final)
    }

    #[test]
    fn only_the_usage_that_the_agent_did_not_ask_for_is_kept_from_it() {
        let long = format!("data: {}\n\n", "a".repeat(2 * MAX_HIDDEN_BYTES));
        let stream = format!("{WORD}{long}: ping\n\n{USAGE}data: [DONE]\n\n: ping\n");
        for size in [1, 2, 50, stream.len()] {
            assert_eq!(read(&stream, size, false), (stream.clone(), 100, true));
            assert_eq!(read(&stream, size, true), (stream.replace(USAGE, ""), 100, true));
            let (passed, tokens, _) = read(&stream.replace('\n', "\r\n"), size, true);
            assert!(
                tokens == 100 && !passed.contains("total") && passed.contains("\ndata: [DONE]")
            );
        }
    }

    #[test]
    fn usage_is_final_only_once_it_counts_the_whole_answer() {
        let start = r#"{"type":"message_start","message":{"usage":{"input_tokens":30,"cache_read_input_tokens":40,"output_tokens":1}}}"#;
        let delta = r#"{"type":"message_delta","usage":{"input_tokens":30,"output_tokens":30}}"#;
        let created = r#"{"type":"response.created","response":{"usage":null}}"#;
        let done = r#"{"type":"response.completed","response":{"usage":{"total_tokens":100}}}"#;
        let running = r#"{"choices":[{}],"usage":{"total_tokens":5}}"#;
        for (events, expected) in [
            (&[start][..], (71, false)),
            (&[start, delta], (100, true)),
            (&[created], (0, false)),
            (&[created, done], (100, true)),
            (&[running], (5, false)),
        ] {
            let stream: Vec<_> =
                events.iter().map(|data| format!("event: e\ndata: {data}\n\n")).collect();
            let (_, tokens, is_final) = read(&stream.concat(), 9, false);
            assert_eq!((tokens, is_final), expected, "{events:?}");
        }
    }
}
