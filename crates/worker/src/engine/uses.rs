//! Metering a call that the worker makes for an agent: every limit first, the cost afterwards.
//!
//! What is reserved for a call is on disk before the call is made, and stands as its cost unless a
//! better figure arrives. So neither a crash nor a provider's silence makes a call free.

use super::bucket::{has_token, take_token};
use super::path::Request;
use super::quotas::{has_quota, take_quota};
use super::release::{Asks, Recorded};
use super::scope::{Why, in_scope, missed, out_of_scope, unreadable};
use super::state::{Live, Open, Tenant};
use super::{Engine, books::Books, screening::weigh};
use crate::auth::Grant;
use crate::denial::{Denial, Gauge};
use crate::store::Bound;
use agentkeys_client::api::{Check, Code};
use agentkeys_limits::{Action, DAY_MS, Meter, Miss, Reason, Wait};
use agentkeys_screen::Verdict;
use std::{num::NonZeroU64, sync::atomic::Ordering::Relaxed};
use tokio_util::sync::CancellationToken;

/// What a call may cost, in a provider's tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Estimate {
    /// The call is refused unless this fits under the session's cap.
    pub least: u32,
    /// This is reserved, or all that is left if that is less.
    pub most: u32,
}

/// A call that has begun. It must be [settled](Engine::settle).
#[must_use]
pub struct Charge {
    /// Cancelled when the session may no longer be served here.
    pub cut: CancellationToken,
    /// The record of its beginning.
    pub begun: Recorded,
    grant: Grant,
    number: NonZeroU64,
}

/// What to reserve for a call, if the session's cap has room for it.
fn reserve(books: &mut Books, live: &mut Live, service: u8, cost: Estimate) -> Result<u32, Denial> {
    let Some(cap) = live.uses.daily_cost else { return Ok(cost.most) };
    let (time, needed) = (books.now.time, cost.least.max(1));
    let left = cap.saturating_sub(live.uses.spent.today(time));
    let free = live.uses.open.iter().fold(left, |free, open| free.saturating_sub(open.reserved));
    if needed <= free {
        return Ok(cost.most.min(free));
    }
    let (wait, why) = if needed <= left {
        (1_000, "that is set aside for calls under way".into())
    } else {
        (DAY_MS - time % DAY_MS, format!("this call needs {needed}; a lower max_tokens needs less"))
    };
    let (meter, reason) = (Meter::ApiCall, Reason::QuotaExceeded);
    books.fold(Some(live), Some(service), Action::Refused { meter, reason, shadow: false });
    let cause = format_args!("The session has {left} of its daily cost of {cap} left, and {why}");
    let gauge = Gauge::spent("cost", cap, 86_400, Wait::from_millis(wait));
    Err(Denial::limited(Code::QuotaExceeded, cause, gauge))
}

/// Refuses a call that cannot be made. As with a read, that takes a token and is recorded.
fn miss(books: &mut Books, live: &mut Live, service: Option<u8>, why: Why) -> Denial {
    match take_token(books, live, service) {
        Ok(gauge) => missed(books, live, service, gauge, why),
        Err(denial) => denial,
    }
}

fn bound(books: &Books, name: &str) -> Result<Bound, Why> {
    match books.engine.vault.bound(books.user.account, name) {
        Ok(Some(bound)) => Ok(bound),
        Ok(None) => {
            let message = format!(
                "The master has bound no credential for {name} to an upstream. It can, with `agentkeys store {name} --upstream URL`."
            );
            Err((Miss::NotFound, Denial::new(Code::NotFound, message)))
        }
        Err(error) => Err(unreadable(&error)),
    }
}

/// Asks every limit and charges none. Returns the service's place in the scope, and what to reserve.
fn clear(
    books: &mut Books,
    live: &mut Live,
    name: &str,
    cost: Estimate,
) -> Result<(u8, u32), Denial> {
    // A record that the runtime cannot decode would block the outbox for every master.
    if books.terms.chain.as_ref().is_some_and(|chain| chain.is_broker.is_none()) {
        let message = "This chain's runtime cannot record calls; it needs a later session policy pallet. Until it is upgraded, read the secret instead.";
        return Err(Denial::new(Code::BadRequest, message));
    }
    let Some(service) = in_scope(live, name) else {
        return Err(miss(books, live, None, out_of_scope(live)));
    };
    // Where a limit would refuse, asking it in earnest records that and takes nothing.
    if !has_token(books, live) {
        take_token(books, live, Some(service))?;
    }
    let reserved = reserve(books, live, service, cost)?;
    if !has_quota(books, Meter::ApiCall) {
        take_quota(books, live, Meter::ApiCall)?;
    }
    Ok((service, reserved))
}

fn end(books: &mut Books, live: &mut Live, open: Open, cost: Option<u32>) {
    let (cost, estimated) = (cost.unwrap_or(open.reserved), cost.is_none());
    live.uses.spent.add(cost, books.now.time);
    // Dated so, it still lands if the master has moved away since.
    let action = Action::Used { cost, reserved: open.reserved, estimated };
    books.record_use(live, open.service, open.began_at, action);
}

fn end_all(books: &mut Books, live: &mut Live, which: fn(&Open) -> bool) {
    while let Some(at) = live.uses.open.iter().position(which) {
        let open = live.uses.open.remove(at);
        end(books, live, open, None);
    }
}

/// Charges the calls that were under way when an earlier process ended.
pub fn recover(books: &mut Books, live: &mut Live) {
    end_all(books, live, |open| open.number.is_none());
}

/// Stops a session's calls, and charges each what it reserved.
pub fn cut_off(books: &mut Books, live: &mut Live) {
    if let Some(cut) = live.uses.cut.take() {
        cut.cancel();
    }
    end_all(books, live, |_| true);
}

impl Engine {
    /// Admits one call, which is on disk when this returns. `text` is screened.
    pub async fn begin_use(
        &self,
        grant: &Grant,
        name: &str,
        cost: Estimate,
        text: Option<String>,
        asks: Asks,
    ) -> Result<(Bound, Charge, Gauge), Denial> {
        let screened = text.map(|text| {
            let mut check = Check::new(Meter::ApiCall);
            check.text = Some(text);
            check
        });
        let request =
            Request { grant, about: (Meter::ApiCall, name), screened, secret: Some(asks) };
        let number = NonZeroU64::MIN.saturating_add(self.calls.fetch_add(1, Relaxed));
        let admit = |books: &mut Books, live: &mut Live, judged: Option<(_, Verdict)>| {
            let (service, reserved) = clear(books, live, name, cost)?;
            let bound = bound(books, name).map_err(|why| miss(books, live, Some(service), why))?;
            judged.map(|(_, verdict)| weigh(books, live, &verdict)).transpose()?;
            // The screen may just have timed the user out, so the quota goes before the token.
            take_quota(books, live, Meter::ApiCall)?;
            let gauge = take_token(books, live, Some(service))?;
            let (began_at, bypassed) = (books.now.time, books.bypassed());
            live.uses.open.push(Open { number: Some(number), service, reserved, began_at });
            books.record_use(live, service, began_at, Action::UseBegun { reserved, bypassed });
            books.save(Some(live));
            Ok((bound, live.uses.cut.get_or_insert_default().clone(), gauge))
        };
        match self.serve(request, |books, live| clear(books, live, name, cost), admit).await {
            Ok(((bound, cut, gauge), begun)) => {
                Ok((bound, Charge { cut, begun, grant: *grant, number }, gauge))
            }
            Err(denial) => {
                // It may have begun in memory, and then failed to reach the disk or the chain.
                if matches!(denial.code(), Code::AuditUnavailable | Code::PolicyStale) {
                    self.end_use(grant, number, Some(0));
                }
                Err(denial)
            }
        }
    }

    fn end_use(&self, grant: &Grant, number: NonZeroU64, cost: Option<u32>) -> Option<()> {
        let world = self.world.read();
        let Tenant { user, sessions } = &mut *world.tenants.get(&grant.owner)?.lock();
        let live = sessions.get_mut(&grant.session_id)?;
        let at = live.uses.open.iter().position(|open| open.number == Some(number))?;
        let (open, mut books) = (live.uses.open.remove(at), Books::open(self, &world.terms, user));
        end(&mut books, live, open, cost);
        books.close().map(drop)
    }

    /// Charges a call its `cost`, or what it reserved if that is unknown. One that was cut off has
    /// been charged already.
    pub fn settle(&self, charge: Charge, cost: Option<u32>) {
        self.end_use(&charge.grant, charge.number, cost);
    }
}
