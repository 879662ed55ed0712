//! The limits that checks and calls share: the master's standing, then a quota or the peer rate.

use super::{books::Books, state::Live};
use crate::denial::{Denial, Gauge};
use agentkeys_client::api::Code;
use agentkeys_limits::{Action, Cause, Class, Meter, Reason, Restriction, Wait};
use std::time::Instant;

/// A request that its meter has let through.
pub struct Metered {
    pub gauge: Gauge,
    pub class: Option<Class>,
    /// In shadow mode, the refusal that it was spared.
    pub would_refuse: Option<Code>,
}

fn period(secs: u32) -> String {
    match secs {
        60 => "a minute".into(),
        3_600 => "an hour".into(),
        86_400 => "a day".into(),
        secs => format!("in {secs} seconds"),
    }
}

fn under_review() -> Denial {
    Denial::new(
        Code::UnderReview,
        "This account is under review after repeated violations. Only an admin can clear it. Reads still work.",
    )
}

/// Counts a violation. In shadow mode nobody climbs.
pub fn violate(books: &mut Books, cause: Cause) {
    let rules = books.terms.rules().ladder;
    if !books.terms.settings.shadow
        && books.user.meters.ladder.violate(&rules, cause, books.now.time)
    {
        let (ladder, pardons) = (books.user.meters.ladder, books.user.meters.pardons);
        books.engine.metrics.violations.get_or_create(&[("level", ladder.level)]).inc();
        books.record(None, None, Action::Escalated { ladder, cause, pardons });
    }
}

fn peer_message(books: &mut Books, live: &Live) -> (Class, Result<u32, Wait>) {
    let (engine, agent, now, started) =
        (books.engine, &live.grant.agent, books.now.meter, Instant::now());
    let decision = loop {
        match engine.peers.check(agent, now) {
            Some(decision) => break decision,
            None => {
                engine.peers.classify(agent, books.terms.class(agent), &books.terms.peer_rates, now)
            }
        };
    };
    engine.metrics.trust_lookup.observe(started.elapsed().as_secs_f64());
    decision
}

/// Asks the user's standing and the action's meter, and describes the limit in `metered`.
fn meter(
    books: &mut Books,
    live: &Live,
    action: Meter,
    metered: &mut Metered,
) -> Result<(), (Reason, Denial)> {
    let (now, quota) = (books.now, books.terms.quota(books.user, action));
    let gauge = &mut metered.gauge;
    let blocked =
        |gauge: &Gauge, wait: Wait| Gauge { remaining: 0, reset_secs: wait.secs(), ..*gauge };
    match books.user.meters.ladder.restriction(now.time) {
        _ if books.bypassed() => return Ok(()),
        Some(Restriction::UnderReview) => return Err((Reason::UnderReview, under_review())),
        Some(Restriction::TimedOut(wait)) => {
            let refill = quota.and_then(|(at, quota)| {
                books.user.meters.windows[at].peek(quota, 1, now.meter).err()
            });
            let cause = format_args!(
                "This account is timed out after repeated violations, though reads still work"
            );
            let gauge = blocked(gauge, refill.map_or(wait, |refill| refill.max(wait)));
            return Err((Reason::TimedOut, Denial::limited(Code::TimedOut, cause, gauge)));
        }
        None => {}
    }

    let Some((at, quota)) = quota else {
        let (class, taken) = peer_message(books, live);
        gauge.remaining = taken.map_err(|wait| {
            books.engine.metrics.limited.get_or_create(&[("class", class.as_str())]).inc();
            let (class, limit) = (class.as_str(), gauge.limit);
            let cause =
                format_args!("An agent of class {class} may send {limit} peer messages a second");
            (
                Reason::PeerLimitExceeded,
                Denial::limited(Code::RateLimitExceeded, cause, blocked(gauge, wait)),
            )
        })?;
        return Ok(());
    };
    let refill = match books.user.meters.windows[at].take(quota, 1, now.meter) {
        Ok(remaining) => {
            gauge.remaining = remaining;
            books.save(None);
            return Ok(());
        }
        Err(refill) => refill,
    };
    violate(books, Cause::Quota);
    let (wait, consequence) = match books.user.meters.ladder.restriction(now.time) {
        Some(Restriction::UnderReview) => return Err((Reason::QuotaExceeded, under_review())),
        Some(Restriction::TimedOut(wait)) => {
            (wait.max(refill), "Because this keeps happening, the account is timed out")
        }
        None => (refill, "This is a warning: going over again leads to a timeout"),
    };
    let (limit, what, period) = (
        quota.limit,
        action.as_str().replace('_', " ").replace("api", "API"),
        period(quota.window_secs),
    );
    let plural = if limit == 1 { "" } else { "s" };
    let cause = format_args!(
        "You have reached the limit of {limit} {what}{plural} {period}. {consequence}"
    );
    Err((Reason::QuotaExceeded, Denial::limited(Code::QuotaExceeded, cause, blocked(gauge, wait))))
}

/// Whether [`take_quota`] would let one more `action` that has a quota through.
pub fn has_quota(books: &mut Books, action: Meter) -> bool {
    let (now, quota) = (books.now, books.terms.quota(books.user, action));
    let (excused, meters) =
        (books.terms.settings.shadow || books.bypassed(), &mut books.user.meters);
    excused
        || (meters.ladder.restriction(now.time).is_none()
            && quota.is_none_or(|(at, quota)| meters.windows[at].peek(quota, 1, now.meter).is_ok()))
}

/// Counts one `action` against its limit. A refusal is recorded.
pub fn take_quota(books: &mut Books, live: &mut Live, action: Meter) -> Result<Metered, Denial> {
    let class = books.terms.class(&live.grant.agent);
    let (limit, window_secs, class) = match books.terms.quota(books.user, action) {
        Some((_, quota)) => (quota.limit, quota.window_secs, None),
        None => (books.terms.peer_rates.get(class).per_second, 1, Some(class)),
    };
    let gauge = Gauge {
        name: action.as_str(),
        limit,
        window_secs,
        remaining: limit,
        reset_secs: window_secs.into(),
    };
    let mut metered = Metered { gauge, class, would_refuse: None };
    if let Err((reason, denial)) = meter(books, live, action, &mut metered) {
        let shadow = books.terms.settings.shadow;
        books.fold(Some(live), None, Action::Refused { meter: action, reason, shadow });
        if !shadow {
            return Err(denial);
        }
        (metered.would_refuse, metered.gauge.remaining) = (Some(denial.code()), 0);
    }
    Ok(metered)
}
