//! The last steps before a secret is read or used: its record is final if it must be, and signed if
//! that was asked for.

use super::{Engine, books::Books, notary::Ticket};
use crate::store::{self, Cursor};
use crate::{auth::Grant, denial::Denial};
use agentkeys_client::api::{Code, MAX_SYNC_AUDIT};
use agentkeys_client::receipt::{Leaf, Receipt};
use agentkeys_client::{Account, audit_id};
use agentkeys_limits::{AuditId, Record};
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

/// What an agent is told of the record. It is empty for a check, which has no record of its own.
#[derive(Default)]
pub struct Recorded {
    pub audit_id: String,
    pub receipt: Option<Receipt>,
}

/// A decision to let a secret out, as it stood under the master's lock.
pub struct Release {
    asks: Asks,
    /// Its record, and how many the decision wrote before that.
    last: Option<(u64, Record<Account>)>,
    block: u64,
    is_current: bool,
}

impl Release {
    pub fn of(books: &Books, asks: Asks) -> Self {
        let is_current = books.engine.vigil.as_ref().is_none_or(|it| it.is_current(books.terms));
        let block = books.terms.chain.as_ref().map_or(0, |chain| chain.block);
        Self { asks, last: books.last(), block, is_current }
    }
}

/// A release's record, as the outbox numbered it.
pub(super) struct Queued {
    epoch: u32,
    seq: u64,
    /// A place for its receipt.
    ticket: Option<Ticket>,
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

    /// This comes before the wait for the disk, so that all the receipts of a commit share one
    /// signature.
    pub(super) fn queued(&self, release: &Release, written: store::Receipt) -> Option<Queued> {
        let ((place, record), (epoch, first)) = (release.last?, written.first);
        let leaf = Leaf { block: release.block, epoch, seq: first + place, record };
        let ticket = release.asks.receipt.then(|| self.notary.enter(written.commit, leaf));
        Some(Queued { epoch, seq: first + place, ticket })
    }

    /// Lets out a secret whose record is on disk.
    pub(super) async fn release(
        &self,
        grant: &Grant,
        Release { asks, is_current, .. }: Release,
        queued: Option<Queued>,
    ) -> Result<Recorded, Denial> {
        let Queued { epoch, seq, ticket } =
            queued.ok_or_else(|| Denial::unavailable("made no record"))?;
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
        Ok(Recorded { audit_id, receipt })
    }
}
