//! A credential read: token, scope, vault, record, and only then the answer.

use super::access::{in_scope, unavailable};
use super::release::{Asks, Recorded};
use super::{Engine, books::Books, state::Live};
use crate::auth::Grant;
use crate::denial::{Denial, Gauge};
use agentkeys_client::api::{Code, Served};
use agentkeys_client::hex32;
use agentkeys_limits::{Action, Meter, Miss, Quota, Rate, is_use_only};
use zeroize::Zeroizing;

/// Counts attempts and refuses none.
const LAST_MINUTE: Quota = Quota { limit: u32::MAX, window_secs: 60 };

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
        Ok(bucket) => {
            live.meters.is_forfeited &= bucket.tokens() + 1 < limit;
            books.engine.floods.served(&live.id, now);
            Ok(gauge(bucket.tokens(), bucket.next_token(rate, now).secs()))
        }
        Err(wait) => {
            let attempted_rate = live.attempts.used(LAST_MINUTE, now);
            books.fold(Some(live), service, Action::RateLimitExceeded { attempted_rate });
            let id = hex32(&live.id);
            let cause = format_args!("Session {id} has exceeded {limit} reads/minute");
            let denial = Denial::limited(Code::RateLimitExceeded, cause, gauge(0, wait.secs()));
            let excess = attempted_rate.saturating_sub(limit);
            Err(Denial { hold: books.engine.floods.hold(&live.id, excess, now), ..denial })
        }
    }
}

fn serve(
    books: &mut Books,
    live: &mut Live,
    name: &str,
) -> Result<(Zeroizing<Vec<u8>>, Gauge), Denial> {
    let (service, bypassed) = (in_scope(live, name), books.bypassed());
    let gauge = take_token(books, live, service)?;
    let readable = service.filter(|_| !is_use_only(&live.id));
    let read = |name| crate::catalogue::read(&books.engine.vault, books.user.account, name);
    let (miss, denial) = match readable.map(|_| read(name)) {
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
    /// Serves a credential once its record is on disk or, with `sync_audit`, final on chain.
    pub async fn read(
        &self,
        grant: &Grant,
        service: &str,
        asks: Asks,
    ) -> Result<(Served, Gauge), Denial> {
        let serve = |books: &mut Books, live: &mut Live| serve(books, live, service);
        let ((secret, gauge), Recorded { audit_id, receipt }) =
            self.release(grant, (Meter::Read, service), asks, serve).await?;
        let mut served = Served::new(service.into(), secret, audit_id);
        served.receipt = receipt;
        Ok((served, gauge))
    }
}
