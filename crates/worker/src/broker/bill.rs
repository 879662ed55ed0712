//! What one call costs, which is settled however the call ends.

use super::events::Events;
use super::usage::{Document, Report};
use crate::engine::{Charge, Engine};
use bytes::Bytes;

/// How an answer's usage is found.
pub enum Reader {
    Nothing,
    Document(Document),
    Events(Box<Events>),
}

pub struct Bill<'a> {
    engine: &'a Engine,
    charge: Option<Charge>,
    /// The estimate's `most`: zero unless a model is called.
    most: u32,
    report: Report,
    pub reader: Reader,
    /// Whether the upstream may have the request, and has not turned it down.
    pub may_have_run: bool,
}

impl<'a> Bill<'a> {
    pub fn new(engine: &'a Engine, charge: Charge, most: u32) -> Self {
        let (report, reader) = (Report::default(), Reader::Nothing);
        Self { engine, charge: Some(charge), most, report, reader, may_have_run: false }
    }

    /// Reads a chunk of the answer, and returns what the agent gets of it.
    pub fn read(&mut self, chunk: Bytes) -> Bytes {
        match &mut self.reader {
            Reader::Nothing => {}
            Reader::Document(document) => document.read(&chunk, &mut self.report),
            Reader::Events(events) => return events.read(chunk, &mut self.report),
        }
        chunk
    }

    /// Notes that the answer is whole, and returns what the agent has still to get.
    pub fn end(&mut self) -> Bytes {
        match &mut self.reader {
            Reader::Events(events) => events.end(&mut self.report),
            _ => Bytes::new(),
        }
    }

    /// Nothing if it is not known, which costs the reservation. A model never runs for no tokens.
    fn cost(&self) -> Option<u32> {
        let tokens = self.report.usage.tokens();
        let is_known = (self.report.is_final && tokens > 0) || !self.may_have_run;
        (is_known || tokens >= self.most).then_some(tokens)
    }
}

impl Drop for Bill<'_> {
    fn drop(&mut self) {
        if let Some(charge) = self.charge.take() {
            self.engine.settle(charge, self.cost());
        }
    }
}
