//! A check of any other action: its quota or rate, then the screen.

use super::path::Request;
use super::quotas::{Metered, take_quota};
use super::screening::{spend, weigh};
use super::{Engine, books::Books, state::Live};
use crate::auth::Grant;
use crate::denial::{Denial, Gauge};
use agentkeys_client::api::{Admission, Check, Code};
use agentkeys_limits::{Action, Meter};
use agentkeys_screen::Verdict;

/// Records what the screen saw, and then the admission if there is one.
fn admit(
    books: &mut Books,
    live: &mut Live,
    (action, cost): (Meter, Option<u32>),
    judged: Option<(Metered, Verdict)>,
) -> Result<(Admission, Gauge), Denial> {
    let (Metered { gauge, class, mut would_refuse }, mut verdict) = match judged {
        Some(judged) => judged,
        None => (take_quota(books, live, action)?, Verdict::default()),
    };
    spend(books, cost, &mut verdict);
    let (flags, bypassed) = (weigh(books, live, &verdict)?, books.bypassed());
    if verdict.refuse && !bypassed {
        would_refuse.get_or_insert(Code::AbuseDetected);
    }
    if would_refuse.is_none() {
        books.fold(Some(live), None, Action::Admitted { meter: action, bypassed });
        if action != Meter::PeerMessage {
            books.save(Some(live));
        }
    }
    let mut admission = Admission::new(gauge.remaining);
    (admission.class, admission.flags, admission.would_refuse) = (class, flags, would_refuse);
    Ok((admission, gauge))
}

impl Engine {
    /// Admits one action or refuses it. What it used of a quota is on disk before the answer.
    pub async fn check(&self, grant: &Grant, check: Check) -> Result<(Admission, Gauge), Denial> {
        let (action, cost) = (check.action, check.cost);
        if !matches!(action, Meter::PeerMessage | Meter::Message | Meter::ToolCall | Meter::ApiCall)
        {
            return Err(Denial::new(
                Code::BadRequest,
                "The action must be peer_message, message, tool_call or api_call.",
            ));
        }
        let screened = (check.text.is_some() || cost.is_some()).then_some(check);
        let request = Request { grant, about: (action, ""), screened, secret: None };
        let served = self.serve(
            request,
            |books, live| take_quota(books, live, action),
            |books, live, judged| admit(books, live, (action, cost), judged),
        );
        Ok(served.await?.0)
    }
}
