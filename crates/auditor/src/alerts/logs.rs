//! Alerts about workers' Merkle logs.

use crate::index::{Condition, Reader};
use crate::{Error, leaves::audit_id, state::Status};
use agentkeys_client::hex32;
use agentkeys_limits::{AuditId, MINUTE_MS};
use std::collections::BTreeMap;
use std::time::Duration;

pub(super) const FRAUD: &str = "fraud";
pub(super) const BEHIND: &str = "log_behind";

/// A fault's alert stays open this long after it was found.
const FRAUD_MS: u64 = 60 * MINUTE_MS;

/// `times` are the chain's and this machine's.
pub(super) fn conditions(
    index: &Reader,
    status: &Status,
    stall: Duration,
    [time, now]: [u64; 2],
) -> Result<Vec<Condition>, Error> {
    let (notation, mut found) = (index.notation()?, BTreeMap::new());
    for fault in index.faults_since(now.saturating_sub(FRAUD_MS))? {
        let AuditId { worker, epoch, seq } = audit_id(fault.finding.log, fault.finding.place);
        let (worker, name) = (notation.address(worker), serde_json::json!(fault.finding.fault));
        let name = name.as_str().unwrap_or_default();
        let message = format!("The leaf {worker}-{epoch}-{seq} shows the fault {name}.");
        found.insert((FRAUD, hex32(&fault.finding.session)), message);
    }
    for covered in index.pending()? {
        let secs = time.saturating_sub(covered.time) / 1000;
        if secs >= stall.as_secs() {
            let cause = status.stuck.get(&covered.log).map(|stuck| stuck.cause.as_str());
            let message = format!(
                "The leaves of block {} are unchecked after {secs} seconds: {}.",
                covered.block,
                cause.unwrap_or("the auditor is catching up")
            );
            found.insert((BEHIND, covered.log.0.to_string()), message);
        }
    }
    let condition = |((kind, subject), message)| Condition { kind, subject, message };
    Ok(found.into_iter().map(condition).collect())
}
