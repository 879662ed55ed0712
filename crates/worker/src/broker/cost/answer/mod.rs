//! Counts an answer's tokens as it passes.

mod aws;
mod events;
mod scanner;
mod seen;

use super::{Basis, Cost, Work, content_type, estimate::tokens};
use agentkeys_client::api::Split;
use axum::http::HeaderMap;
use bytes::Bytes;
use {aws::Frames, events::Events, scanner::Scanner, seen::Seen};

enum Reader {
    /// Until the first byte that is not blank, since many servers declare the wrong type.
    Undecided,
    Nothing,
    /// One JSON value, or one after another.
    Json,
    Events(Events),
    Frames(Box<Frames>),
}

/// Reads a 2xx answer.
pub struct Tally {
    /// Nothing unless the request was a model's.
    basis: Option<Basis>,
    reader: Reader,
    scanner: Scanner,
    seen: Seen,
    is_stream: bool,
    /// Whether one JSON value is all of it.
    is_single: bool,
    hides_usage: bool,
    length: usize,
}

impl Tally {
    /// `hides_usage` says that the worker asked for a stream's usage, and the agent did not.
    pub fn new(work: &Work, answer: &HeaderMap, hides_usage: bool) -> Self {
        let call = if let Work::Model(call) = work { Some(call) } else { None };
        let kind = content_type(answer).to_ascii_lowercase();
        let is = |words: &[&str]| words.iter().any(|word| kind.contains(word));
        let is_file = is(&["audio/", "image/", "video/"]);
        let is_stream = is(&["event-stream", "eventstream", "ndjson", "jsonl"])
            || (call.is_some_and(|call| call.streams) && !is(&["json"]) && !is_file);
        // A transcript in plain text is all the model's own.
        let is_transcript = call.is_some_and(|call| !call.basis.is_text) && is(&["text/"]);
        let reader = match () {
            () if is(&["amazon.eventstream"]) => Reader::Frames(Box::default()),
            () if is_file || (is_transcript && !is_stream) => Reader::Nothing,
            () => Reader::Undecided,
        };
        Self {
            basis: call.map(|call| call.basis),
            reader,
            scanner: Scanner::default(),
            seen: Seen::new(answer),
            is_stream,
            is_single: !is_stream && !call.is_some_and(|call| call.streams),
            hides_usage: hides_usage && is_stream,
            length: 0,
        }
    }

    /// Whether the answer has events, which must be passed on promptly.
    pub fn is_stream(&self) -> bool {
        self.is_stream
    }

    /// Whether its events do not end in a line break.
    pub fn is_binary(&self) -> bool {
        matches!(self.reader, Reader::Frames(_))
    }

    /// Reads a chunk, and returns what the agent gets of it.
    pub fn read(&mut self, chunk: Bytes) -> Bytes {
        self.length = self.length.saturating_add(chunk.len());
        let mut start = 0;
        if let Reader::Undecided = self.reader {
            let Some(first) = chunk.iter().position(u8::is_ascii_graphic) else { return chunk };
            start = first;
            self.reader = match chunk[first] {
                b'{' | b'[' => Reader::Json,
                _ if self.is_stream || self.basis.is_some() => {
                    Reader::Events(Events::new(self.hides_usage))
                }
                _ => Reader::Nothing,
            };
        }
        let (scanner, seen) = (&mut self.scanner, &mut self.seen);
        match &mut self.reader {
            Reader::Undecided | Reader::Nothing => {}
            Reader::Json => scanner.read(&chunk, seen),
            Reader::Frames(frames) => frames.read(&chunk, scanner, seen),
            Reader::Events(events) => {
                events.read(&chunk[start..], scanner, seen);
                if self.hides_usage {
                    events.passed.splice(..0, chunk[..start].iter().copied());
                    return std::mem::take(&mut events.passed).into();
                }
            }
        }
        chunk
    }

    /// Notes that the answer has ended in good order, and returns what the agent has still to get.
    pub fn end(&mut self) -> Bytes {
        self.seen.is_final |= self.may_be_whole();
        let Reader::Events(events) = &mut self.reader else { return Bytes::new() };
        // Some servers leave out the blank line after their last event.
        events.end_event(&mut self.scanner);
        std::mem::take(&mut events.passed).into()
    }

    fn may_be_whole(&self) -> bool {
        self.seen.counts_output && self.scanner.is_between_values()
    }

    /// What the call costs if no more of its answer comes.
    pub fn cost(&self) -> Cost {
        let (reported, is_pending) = (self.seen.tokens(), self.pending().is_some());
        // A model never runs for no tokens.
        let is_final = self.seen.is_final || (self.is_single && self.may_be_whole());
        let is_exact = reported > 0 && is_final && !is_pending;
        if is_exact || (self.basis.is_none() && reported == 0) {
            return Cost { tokens: reported, estimated: false };
        }
        let (basis, written) = (self.basis.unwrap_or_default(), tokens(self.seen.unreported));
        let so_far = if reported > 0 { reported } else { basis.input };
        let output = match () {
            () if self.basis.is_none() => written,
            () if is_pending || (!basis.is_text && reported == 0) => basis.output,
            () if !self.seen.is_known => tokens(self.length).min(basis.output),
            () if basis.is_limited => written.min(basis.output),
            () => written,
        };
        Cost { tokens: so_far.saturating_add(output).max(1), estimated: true }
    }

    /// The kinds of those tokens, as far as they are known.
    pub fn split(&self) -> Split {
        match self.basis.filter(|_| self.seen.tokens() == 0) {
            Some(Basis { input, .. }) => Split { input, ..Split::default() },
            None => self.seen.split(),
        }
    }

    /// The id of a background Response that has not finished. It is safe in a path.
    pub fn pending(&self) -> Option<&str> {
        // A stream of any other Response ends with its connection.
        let goes_on = self.basis?.background? || !self.is_stream;
        let id = self.seen.id.as_str();
        (goes_on && self.seen.is_unfinished && !id.is_empty()).then_some(id)
    }
}
