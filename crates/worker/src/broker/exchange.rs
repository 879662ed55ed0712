//! One call, from its admission to the last byte of its answer.

use super::agent::{Agent, Reply};
use super::bill::{Bill, Reader};
use super::mask::{Hold, Mask};
use super::{Broker, events::Events, guard::Barred, headers, request::Call};
use crate::denial::{Denial, Gauge};
use crate::engine::{Engine, Estimate};
use crate::{auth::Grant, store::Bound};
use agentkeys_client::api::Code;
use axum::body::{Body, HttpBody};
use axum::http::{header, response::Parts};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::client::legacy;
use std::{error::Error, time::Duration};

/// An answer of a declared length up to this is passed on in one piece.
const WHOLE_BYTES: u64 = 64 * 1024;

/// What the agent gets once the call is settled, so that its next call finds the cost counted.
enum Last {
    Whole(Response),
    Chunk(Bytes),
}

fn failed(what: &str) -> Denial {
    Denial::new(Code::UpstreamFailed, format!("The upstream {what}."))
}

fn late(what: &str, limit: Duration) -> Denial {
    let message = format!("The upstream {what} {} seconds.", limit.as_secs());
    Denial::new(Code::UpstreamTimeout, message)
}

/// Only the cause of a failed connection is quoted, since no secret had been sent by then.
fn unanswered(error: &legacy::Error) -> Denial {
    let causes = std::iter::successors(error.source(), |cause| (*cause).source());
    match causes.last().filter(|_| error.is_connect()) {
        Some(cause) if cause.is::<Barred>() => Denial::new(Code::OutOfScope, cause.to_string()),
        Some(cause) => failed(&format!("cannot be reached: {cause}")),
        None => failed("closed the connection, or did not answer in HTTP"),
    }
}

struct Exchange<'a> {
    broker: &'a Broker,
    agent: Agent,
    bill: Bill<'a>,
    mask: Mask,
}

impl Exchange<'_> {
    async fn run(&mut self, call: &mut Call, bound: Bound, gauge: Gauge) -> Result<Last, Denial> {
        let (request, limit) = (call.outward(&bound)?, self.broker.times.first_byte);
        drop(bound);
        self.bill.may_have_run = true;
        let answer = self.agent.wait(limit, self.broker.client.request(request)).await;
        let answer = answer.ok_or_else(|| late("did not answer within", limit))?;
        let (sent, body) = answer
            .map_err(|error| {
                self.bill.may_have_run = !error.is_connect();
                unanswered(&error)
            })?
            .into_parts();
        self.bill.may_have_run = sent.status.is_success();
        if sent.status.is_informational() {
            return Err(failed("tried to switch protocols"));
        }
        if headers::is_encoded(&sent.headers) && !body.is_end_stream() {
            return Err(failed(
                "compressed its answer though it was asked not to, so the secret could hide in it",
            ));
        }

        // A new head, so that the upstream's reason phrase stays behind.
        let (mut head, ()) = Response::new(()).into_parts();
        (head.status, head.headers) = (sent.status, headers::inward(&sent.headers, &self.mask));
        gauge.append_to(&mut head.headers);
        let streams = call.model.as_ref().is_some_and(|model| model.streams);
        let is_events = headers::is_of_type(&sent.headers, "text/event-stream")
            || (streams && sent.status.is_success() && !headers::is_of_type(&sent.headers, "json"));
        if body.size_hint().exact().is_none() || (is_events && call.hides_usage) {
            head.headers.remove(header::CONTENT_LENGTH);
        }
        self.bill.reader = match (call.may_cost, is_events) {
            (false, _) => Reader::Nothing,
            (true, false) => Reader::Document(Default::default()),
            (true, true) => Reader::Events(Box::new(Events::new(call.hides_usage))),
        };
        drop(sent);
        match body.size_hint().exact() {
            Some(..=WHOLE_BYTES) if !is_events => self.whole(head, body).await,
            _ => self.stream(head, body, is_events).await,
        }
    }

    /// The next chunk that the agent gets, not yet masked. Trailers stay behind.
    async fn next(&mut self, body: &mut Incoming) -> Result<Option<Bytes>, Denial> {
        let limit = self.broker.times.idle;
        let frame = self.agent.wait(limit, body.frame()).await;
        let frame = frame.ok_or_else(|| late("was silent for", limit))?.transpose();
        let frame = frame.map_err(|_| failed("broke off its answer"))?;
        Ok(frame.map(|frame| self.bill.read(frame.into_data().unwrap_or_default())))
    }

    async fn whole(&mut self, head: Parts, mut body: Incoming) -> Result<Last, Denial> {
        let mut bytes = Vec::new();
        while !body.is_end_stream()
            && let Some(chunk) = self.next(&mut body).await?
        {
            bytes.extend_from_slice(&chunk);
        }
        let bytes = self.mask.covered(&bytes).unwrap_or(bytes);
        Ok(Last::Whole(Response::from_parts(head, Body::from(bytes))))
    }

    async fn stream(
        &mut self,
        head: Parts,
        mut body: Incoming,
        is_events: bool,
    ) -> Result<Last, Denial> {
        let is_sized = body.size_hint().exact().is_some();
        self.agent.begin(head);
        while let Some(chunk) = self.next(&mut body).await? {
            // Nobody waits for half a line of an event, or for the middle of a file.
            let is_awaited = match chunk.last() {
                None => continue,
                Some(last) if is_events => b"\r\n".contains(last),
                Some(_) => !is_sized,
            };
            let hold = if is_awaited { Hold::Suspect } else { Hold::Always };
            self.agent.send(self.mask.pass(chunk, hold)).await;
        }
        Ok(Last::Chunk(self.mask.pass(self.bill.end(), Hold::Nothing)))
    }
}

impl Broker {
    /// Has the engine admit a call, sends it, and answers through `reply`. It needs a task of its
    /// own, because an agent that hangs up still pays.
    pub async fn carry(&self, engine: &Engine, grant: &Grant, mut call: Call, reply: Reply) {
        let (estimate, text) = match &mut call.model {
            Some(model) => (model.estimate, model.text.take()),
            None => (Estimate::default(), None),
        };
        let admission =
            engine.begin_use(grant, &call.target.service, estimate, text, call.asks).await;
        engine.count("use", admission.as_ref().err());
        let (bound, charge, gauge) = match admission {
            Ok(admitted) => admitted,
            Err(denial) => return drop(reply.send(denial.into_response())),
        };
        let linger = call.linger(&self.times);
        let agent = Agent::new(reply, &charge.begun, self.times.stall, linger);
        let (cut, mask) = (charge.cut.clone(), Mask::new(&bound.secret, &bound.binding.auth));
        let mut exchange =
            Exchange { broker: self, agent, bill: Bill::new(engine, charge, estimate.most), mask };
        let outcome = tokio::select! {
            biased;
            () = cut.cancelled() => Err(engine.scope(grant).err().unwrap_or_else(|| {
                Denial::new(Code::SessionRevoked, "The session ended during the call.")
            })),
            outcome = exchange.run(&mut call, bound, gauge) => outcome,
            () = tokio::time::sleep(self.times.total) => Err(late("took over", self.times.total)),
        };
        let Exchange { agent, bill, .. } = exchange;
        drop(bill);
        match outcome {
            Ok(Last::Whole(response)) => agent.answer(response),
            Ok(Last::Chunk(last)) => agent.end(last).await,
            Err(denial) => agent.answer(denial.into_response()),
        }
    }
}
