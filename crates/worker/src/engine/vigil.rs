//! Time on a host that is not trusted.
//!
//! Only verified blocks move the meters. The enclave's timer can only refuse or delay: it notices
//! that blocks have stopped, or that they are being handed over ever later.

use super::state::Terms;
use crate::{Enclave, denial::Denial, store::Cursor};
use agentkeys_client::api::Code;
use agentkeys_gate::{Clock, ManualClock};
use agentkeys_limits::{Bucket, Rate};
use parking_lot::Mutex;
use std::sync::Arc;

/// The epoch that this process opened, in a block that is final.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub epoch: u32,
    /// That block's time.
    pub time: u64,
    /// The timer before the transaction was signed.
    pub signed_at: Option<u64>,
    /// Whether the last process signed off, so that the chain has every read that it served.
    pub after_sign_off: bool,
}

struct Seen {
    /// The timer at the newest block.
    heard_at: Option<u64>,
    /// The most that the true time can be ahead of the timer. Any block that was made after a
    /// reading of the timer bounds it.
    lead: Option<i128>,
    /// The outbox's end at a reading of the timer. A block with any later record is later too.
    probe: (Cursor, Option<u64>),
    /// What is final, and the last block in which that grew or nothing was waiting.
    landed: (Cursor, u64),
    is_signed_off: bool,
}

pub struct Vigil {
    pub opening: Opening,
    /// The newest finalized block's time.
    pub clock: Arc<ManualClock>,
    enclave: Arc<dyn Enclave>,
    seen: Mutex<Seen>,
}

pub fn timer(enclave: &dyn Enclave) -> Option<u64> {
    enclave.timer().map(|since| since.as_millis() as u64)
}

fn lead(time: u64, timer: Option<u64>) -> Option<i128> {
    timer.map(|timer| i128::from(time) - i128::from(timer))
}

impl Vigil {
    pub fn new(enclave: Arc<dyn Enclave>, opening: Opening) -> Self {
        let (Opening { epoch, time, signed_at, .. }, clock) = (opening, ManualClock::default());
        clock.advance(time);
        let seen = Seen {
            heard_at: signed_at,
            lead: lead(time, signed_at),
            probe: ((epoch, 0), signed_at),
            landed: ((epoch, 0), time),
            is_signed_off: false,
        };
        Self { opening, clock: Arc::new(clock), enclave, seen: Mutex::new(seen) }
    }

    /// Takes in a finalized block, while no request is being decided.
    pub(super) fn see(&self, time: u64, finalized: Cursor, end: Cursor) {
        let (seen, now) = (&mut *self.seen.lock(), timer(&*self.enclave));
        self.clock.advance(time.saturating_sub(self.clock.now()));
        seen.heard_at = now;
        let (probed, probed_at) = seen.probe;
        if finalized > probed {
            seen.lead = seen.lead.min(lead(time, probed_at));
        }
        // A timer that drifts behind must not leave the host room to delay blocks.
        seen.lead = seen.lead.max(lead(time, now));
        if finalized > probed || end == probed {
            seen.probe = (end, now);
        }
        if finalized > seen.landed.0 || finalized >= end {
            seen.landed = (finalized, time);
        }
    }

    /// Refuses once blocks have stopped coming.
    pub(super) fn check_blocks(&self, terms: &Terms) -> Result<(), Denial> {
        let (seen, most) = (self.seen.lock(), terms.stale_ms());
        let silence = timer(&*self.enclave).zip(seen.heard_at).map(|(a, b)| a.saturating_sub(b));
        if let Some(secs) = silence.filter(|silence| *silence > most).map(|ms| ms / 1000) {
            let message = format!(
                "The worker has had no finalized block for {secs} s, so it cannot be sure of the policy. Check its peers."
            );
            return Err(Denial::new(Code::PolicyStale, message));
        }
        Ok(())
    }

    pub(super) fn stop_serving(&self) {
        self.seen.lock().is_signed_off = true;
    }

    /// Refuses once a record might not land.
    pub(super) fn check_records(&self, terms: &Terms) -> Result<(), Denial> {
        let (seen, most) = (self.seen.lock(), terms.stale_ms());
        match () {
            () if seen.is_signed_off => Err(Denial::unavailable("is stopping")),
            () if self.clock.now().saturating_sub(seen.landed.1) > most => {
                Err(Denial::unavailable("has records that the chain is not taking"))
            }
            () => Ok(()),
        }
    }

    /// Whether the timer shows that the newest block is recent, and not only recently handed over.
    pub(super) fn is_current(&self, terms: &Terms) -> bool {
        let shown = lead(self.clock.now(), timer(&*self.enclave));
        let age = self.seen.lock().lead.zip(shown).map(|(most, shown)| most - shown);
        age.is_some_and(|age| age <= terms.stale_ms().into())
    }

    /// An empty bucket, for a session that the last process may have served off the record.
    pub(super) fn forfeited(&self, created_at: u64) -> Option<Bucket> {
        let Opening { time, after_sign_off, .. } = self.opening;
        let one = Rate::per_minute(1);
        let mut bucket = Bucket::full(one, time);
        let _ = bucket.take(one, time);
        (!after_sign_off && created_at <= time).then_some(bucket)
    }
}
