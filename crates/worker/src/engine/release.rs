//! The last steps before a secret is read or used: its record is durable, final if it must be, and
//! signed if that was asked for.

use super::access::unavailable;
use super::{Engine, books::Books, state::Live};
use crate::{auth::Grant, denial::Denial, store::Cursor};
use agentkeys_client::api::{Code, MAX_SYNC_AUDIT};
use agentkeys_client::audit_id;
use agentkeys_client::receipt::{Leaf, Receipt};
use agentkeys_limits::{AuditId, Meter};
use std::time::{Duration, Instant};

/// A wait for finality ends once no record has become final for this long, or this many blocks if
/// that is longer.
const SYNC_PATIENCE: Duration = Duration::from_secs(60);
const SYNC_BLOCKS: u32 = 10;

/// What an agent may ask for beside the secret.
#[derive(Clone, Copy, Debug, Default)]
pub struct Asks {
    /// That the secret waits until its record is final.
    pub sync_audit: bool,
    pub receipt: bool,
}

/// What an agent is told of the record.
pub struct Recorded {
    pub audit_id: String,
    pub receipt: Option<Receipt>,
}

impl Engine {
    async fn await_finality(&self, cursor: Cursor) -> Result<(), Denial> {
        let (began, patience) = (Instant::now(), self.pace().wait(SYNC_BLOCKS, SYNC_PATIENCE));
        let waiting = self.outbox.final_up_to(cursor, patience);
        if tokio::time::timeout(MAX_SYNC_AUDIT, waiting).await.unwrap_or(false) {
            return Ok(());
        }
        let waited = match began.elapsed().as_secs() / 60 {
            ..2 => "a minute".into(),
            minutes => format!("{minutes} minutes"),
        };
        Err(Denial::new(
            Code::AuditUnavailable,
            format!(
                "The read's record was not final within {waited}, so the secret is withheld. Check the node."
            ),
        ))
    }

    /// Whether the chain shows nothing of this worker's running. If it lost its disk now, it would
    /// start from the same numbers, and its receipts would accuse it.
    fn has_left_no_trace(&self) -> bool {
        self.outbox.finalized() == (0, 0)
            && self.world.read().terms.chain.as_ref().is_none_or(|it| it.is_broker != Some(true))
    }

    /// Makes a decision that releases a secret. The last record that `decide` writes is of that.
    pub(super) async fn release<R>(
        &self,
        grant: &Grant,
        meter: (Meter, &str),
        asks: Asks,
        decide: impl FnOnce(&mut Books, &mut Live) -> Result<R, Denial>,
    ) -> Result<(R, Recorded), Denial> {
        let (decision, queued) = self.enter(grant, Some(meter), |books, live| {
            let released = decide(books, live)?;
            let is_current = self.vigil.as_ref().is_none_or(|vigil| vigil.is_current(books.terms));
            let block = books.terms.chain.as_ref().map_or(0, |chain| chain.block);
            Ok((released, books.last(), block, is_current))
        })?;
        let (released, last, block, is_current) = match decision {
            Ok(admitted) => admitted,
            Err(denial) => return Err(self.refuse(denial, queued).await),
        };
        let (queued, (place, record)) =
            queued.zip(last).ok_or_else(|| unavailable("made no record"))?;
        let (epoch, seq) = (queued.first.0, queued.first.1 + place);
        let ticket = asks
            .receipt
            .then(|| self.notary.enter(queued.commit, Leaf { block, epoch, seq, record }));
        self.on_disk(Some(queued)).await?;
        if asks.sync_audit || !is_current || (asks.receipt && self.has_left_no_trace()) {
            // Boxed, so that the future of a read that does not wait stays small.
            Box::pin(self.await_finality((epoch, seq + 1))).await?;
        }
        if !is_current {
            // The block that has the record is later than the request, so it hides no revocation.
            self.scope(grant)?;
        }
        let receipt = ticket.and_then(|it| self.notary.sign(it, &self.identity, &self.address));
        let audit_id = audit_id(&AuditId { worker: &self.address, epoch, seq });
        Ok((released, Recorded { audit_id, receipt }))
    }
}
