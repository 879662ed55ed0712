//! The log's transactions, which take their nonces among the batches.

use super::Relay;
use crate::Error;
use crate::decision::state::LogFacts;
use crate::link::{batches::Load, logs::Chore};
use std::time::Duration;
use tokio::time::Instant;

impl Relay<'_> {
    fn due(&self, logs: &LogFacts) -> Vec<Chore> {
        let mut due = self
            .engine
            .outbox
            .log()
            .map(|it| Chore::due(it, self.engine.identity.worker, logs))
            .unwrap_or_default();
        due.retain(|chore| !self.given_up.iter().any(|other| other.repeats(*chore)));
        due
    }

    fn due_at_tip(&self) -> Vec<Chore> {
        self.tip.logs.as_ref().map(|logs| self.due(logs)).unwrap_or_default()
    }

    /// Whether the finalized block, or the best that was seen, lacks something.
    pub(super) fn has_chores(&self) -> bool {
        let lacks = self.engine.with_logs(|logs| !self.due(logs).is_empty());
        lacks.is_some_and(|lacks| lacks || !self.due_at_tip().is_empty())
    }

    /// Pauses if the tip has taken one of the first `taken` transactions to no effect, which costs a fee.
    pub(super) fn check_chores(&mut self, taken: usize) {
        let (due, mut sent) = (self.due_at_tip(), self.pending.iter().take(taken));
        if let Some(chore) =
            sent.find_map(|it| it.chore().filter(|it| due.iter().any(|due| due.repeats(*it))))
        {
            tracing::error!(
                ?chore,
                "the chain refused this; check the worker's funds and registration"
            );
            self.chores_at = Instant::now() + self.engine.pace().wait(2, Duration::from_secs(8));
        }
    }

    /// What to send next. One checkpoint and one answer are under way at a time.
    pub(super) fn next_chore(&mut self) -> Result<Option<Load>, Error> {
        if Instant::now() < self.chores_at || self.engine.with_logs(|_| ()).is_none() {
            return Ok(None);
        }
        for chore in self.due_at_tip() {
            let is_early =
                matches!(chore, Chore::Open { epoch, .. } if epoch != self.tip.log.epoch);
            if is_early
                || self.pending.iter().filter_map(|it| it.chore()).any(|it| it.holds_up(chore))
            {
                continue;
            }
            if chore.call(&self.engine.outbox)?.is_some() {
                let after = self.pending.back().map_or(self.tip.cursor(), |last| last.end());
                return Ok(Some(Load::Chore { chore, after }));
            }
            tracing::warn!(?chore, "this database lacks the leaves for this");
            self.given_up.push(chore);
        }
        Ok(None)
    }
}
