//! A session's limits and what is left of them. Looking moves nothing.

use super::{Books, desk, family, money::budgets, state::Live};
use agentkeys_client::{api::Status, hex32};
use agentkeys_limits::{Bucket, Rate, is_use_only};

pub fn of(books: &Books, live: &Live, master: String) -> Status {
    let (rate, now) = (Rate::per_minute(live.meters.limit), books.now);
    let mut bucket = live.meters.bucket.unwrap_or(Bucket::full(rate, now.meter));
    bucket.refill(rate, now.meter);
    let budget = |of_master| budgets(books, live).find(|state| state.of_master == of_master);
    let daily_cost = live.uses.daily_cost;
    let status = Status {
        session_id: hex32(&live.id),
        master,
        services: live.grant.scope(),
        use_only: is_use_only(&live.id),
        expires_at: live.grant.expires_at,
        read_rate_limit: live.meters.limit,
        reads_left: bucket
            .tokens()
            .min(books.left_in_log(live).map_or(0, |left| left.saturating_add(1))),
        daily_cost,
        cost_left: daily_cost.map(|cap| cap.saturating_sub(live.uses.spent.today(now.time))),
        budget: budget(false),
        master_budget: budget(true),
        rules: live.rules.texts().map(String::from).collect(),
        child: None,
        waiting: desk::held(books, live),
    };
    family::narrow(books, live, status)
}
