//! A credential read: token, scope, vault, record, and only then the answer.

use super::access::{in_scope, unavailable};
use super::{Engine, books::Books, state::Live};
use crate::auth::Grant;
use crate::denial::{Denial, Gauge};
use crate::store::Cursor;
use agentkeys_client::api::{Code, Credential, MAX_SYNC_AUDIT};
use agentkeys_client::{audit_id, hex32};
use agentkeys_limits::{Action, AuditId, Meter, Miss, Quota, Rate, is_use_only};
use std::time::{Duration, Instant};
use zeroize::Zeroizing;

/// Counts attempts and refuses none.
const LAST_MINUTE: Quota = Quota { limit: u32::MAX, window_secs: 60 };
/// A read with `sync_audit` gives up once no record has become final for this long, or this many
/// blocks if that is longer.
const SYNC_PATIENCE: Duration = Duration::from_secs(60);
const SYNC_BLOCKS: u32 = 10;

/// Whether [`take_token`] would succeed.
pub fn has_token(books: &Books, live: &Live) -> bool {
    let (rate, bucket) = (Rate::per_minute(live.meters.limit), books.engine.reads.get(&live.id));
    books.bypassed() || bucket.is_none_or(|mut copy| copy.take(rate, books.now.meter).is_ok())
}

pub fn out_of_scope(live: &Live) -> Denial {
    let scope = live.grant.services.join(", ");
    let message = format!("That service is not in this session's scope, which is: {scope}.");
    Denial::new(Code::OutOfScope, message)
}

/// Logs why the vault failed, and tells the agent no more than that it did.
pub fn unreadable(error: &crate::Error) -> (Miss, Denial) {
    tracing::error!(%error, "cannot read a credential");
    (Miss::Unreadable, unavailable("cannot read that credential from its database"))
}

/// Takes the session's token. A refusal is counted, and touches no credential.
pub fn take_token(
    books: &mut Books,
    live: &mut Live,
    service: Option<u8>,
) -> Result<Gauge, Denial> {
    let (limit, now) = (live.meters.limit, books.now.meter);
    let rate = Rate::per_minute(limit);
    let gauge = |remaining, reset_secs| Gauge {
        name: "read",
        limit,
        window_secs: 60,
        remaining,
        reset_secs,
    };
    live.attempts.add(LAST_MINUTE, 1, now);
    if books.bypassed() {
        return Ok(gauge(limit, 0));
    }
    match books.engine.reads.check(&live.id, rate, now) {
        Ok(bucket) => Ok(gauge(bucket.tokens(), bucket.next_token(rate, now).secs())),
        Err(wait) => {
            let attempted_rate = live.attempts.used(LAST_MINUTE, now);
            books.fold(Some(live), service, Action::RateLimitExceeded { attempted_rate });
            let id = hex32(&live.id);
            let cause = format_args!("Session {id} has exceeded {limit} reads/minute");
            Err(Denial::limited(Code::RateLimitExceeded, cause, gauge(0, wait.secs())))
        }
    }
}

fn serve(
    books: &mut Books,
    live: &mut Live,
    name: &str,
) -> Result<(Zeroizing<String>, Gauge), Denial> {
    let (service, bypassed) = (in_scope(live, name), books.bypassed());
    let gauge = take_token(books, live, service)?;
    let readable = service.filter(|_| !is_use_only(&live.id));
    let (miss, denial) = match readable.map(|_| books.engine.vault.get(books.user.account, name)) {
        Some(Ok(Some(secret))) => {
            books.record(Some(live), service, Action::Read { bypassed });
            return Ok((secret, gauge));
        }
        None if service.is_some() => {
            let message = "This session is use-only, so its secrets cannot be read. Make the call through `agentkeys run` or /v1/use.";
            (Miss::OutOfScope, Denial::new(Code::OutOfScope, message))
        }
        None => (Miss::OutOfScope, out_of_scope(live)),
        Some(Ok(None)) => {
            let message = format!(
                "The master has stored no credential for {name}. It can, with `agentkeys store`."
            );
            (Miss::NotFound, Denial::new(Code::NotFound, message))
        }
        Some(Err(error)) => unreadable(&error),
    };
    books.record(Some(live), service, Action::ReadMissed { miss, bypassed });
    Err(Denial { gauge: Some(gauge), ..denial })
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

    /// Serves a credential once its record is on disk or, with `sync_audit`, final on chain.
    pub async fn read(
        &self,
        grant: &Grant,
        service: &str,
        sync_audit: bool,
    ) -> Result<(Credential, Gauge), Denial> {
        let ((secret, gauge), receipt) = self
            .decide(grant, (Meter::Read, service), |books, live| serve(books, live, service))
            .await?;
        let (epoch, seq) = receipt.ok_or_else(|| unavailable("did not record the read"))?.first;
        if sync_audit {
            self.await_finality((epoch, seq + 1)).await?;
        }
        let audit_id = audit_id(&AuditId { worker: &self.address, epoch, seq });
        Ok((Credential { service: service.into(), secret, audit_id }, gauge))
    }
}
