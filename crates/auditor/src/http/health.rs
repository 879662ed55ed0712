//! How the auditor is doing.

use crate::api::{Health, Progress};
use crate::index::{FORMAT, Reader};
use crate::{Error, settings::Thresholds, state::Status};

pub(super) fn build(index: &Reader, status: &Status, limits: &Thresholds) -> Result<Health, Error> {
    let (notation, mut logs) = (index.notation()?, index.mirrored()?);
    for log in &mut logs {
        let id = (log.worker.parse()?, log.epoch);
        log.cause = status.stuck.get(&id).map(|stuck| stuck.cause.clone());
        log.worker = notation.address(id.0);
    }
    Ok(Health {
        format: FORMAT,
        genesis: index.genesis()?,
        block: index.tip()?,
        finalized: status.finalized,
        connected: status.connected,
        gaps: index.gaps()?,
        logs: Some(logs),
        notation,
        progress: Progress {
            stalled: status.is_stalled(limits),
            idle_secs: status.advanced_at.elapsed().as_secs(),
            stall_secs: status.stall_after(limits).as_secs(),
            unknown_events: index.unknown_events()?,
            unknown_events_from: index.unknown_events_from()?,
        },
    })
}
