//! The one path of a read, a check and a call: admit, record, answer.
//!
//! `http` has authenticated the request, and brings the [`Grant`] that its token opens. What each
//! kind has of its own is a [`Request`] and its limits, in `read`, `check` and `uses`.

use super::release::{Asks, Recorded, Release};
use super::state::{Live, Tenant};
use super::{Engine, books::Books};
use crate::denial::{Denial, describe};
use crate::{auth::Grant, store::Receipt};
use agentkeys_client::api::{Check, Code};
use agentkeys_limits::Meter;
use agentkeys_screen::Verdict;

pub struct Request<'a> {
    pub grant: &'a Grant,
    /// What the record of a refusal names: the limit, and the service if there is one.
    pub about: (Meter, &'a str),
    /// The text and the cost that the screen judges.
    pub screened: Option<Check>,
    /// Only if the request gets a secret, or the use of one.
    pub secret: Option<Asks>,
}

impl Engine {
    /// The request's own limits are asked under the master's lock, and only for a live session.
    ///
    /// `before_screen` refuses what it can before the screen is put to work. If there was a screen,
    /// `admit` gets what that returned, and the verdict. If a secret goes out, the last record that
    /// `admit` writes must be of that.
    pub(super) async fn serve<E, A>(
        &self,
        Request { grant, about, screened, secret }: Request<'_>,
        before_screen: impl FnOnce(&mut Books, &mut Live) -> Result<E, Denial>,
        admit: impl FnOnce(&mut Books, &mut Live, Option<(E, Verdict)>) -> Result<A, Denial>,
    ) -> Result<(A, Recorded), Denial> {
        // Admit. The screen is slow, so it runs between two turns under the master's lock.
        let mut judged = None;
        if let Some(check) = screened {
            let (decision, written) = self.decide(grant, Some(about), |books, live| {
                Ok((
                    before_screen(books, live)?,
                    books.user.history.get_or_insert_default().clone(),
                ))
            });
            let (early, history) = self.record(decision, written).await?;
            judged = Some((early, self.judge(check, history).await?));
        }
        let (decision, written) = self.decide(grant, Some(about), |books, live| {
            Ok((admit(books, live, judged)?, secret.map(|asks| Release::of(books, asks))))
        });

        // Record.
        let queued = decision.as_ref().ok().and_then(|(_, it)| self.queued(it.as_ref()?, written?));
        let (admitted, release) = self.record(decision, written).await?;

        // Answer.
        let Some(release) = release else { return Ok((admitted, Recorded::default())) };
        Ok((admitted, self.release(grant, release, queued).await?))
    }

    /// Under the master's lock: finds the session, asks its `limits`, and queues what was written.
    fn decide<R>(
        &self,
        grant: &Grant,
        about: Option<(Meter, &str)>,
        limits: impl FnOnce(&mut Books, &mut Live) -> Result<R, Denial>,
    ) -> (Result<R, Denial>, Option<Receipt>) {
        let world = self.world.read();
        let Some(mut tenant) = world.tenants.get(&grant.owner).map(|tenant| tenant.lock()) else {
            let stale = self.check_fresh(&world.terms, self.time()).err();
            return (Err(stale.unwrap_or_else(|| self.elsewhere(&world.terms, None))), None);
        };
        let Tenant { user, sessions } = &mut *tenant;
        let mut books = Books::open(self, &world.terms, user);
        let live = self.check_access(&mut books, sessions.get_mut(&grant.session_id), grant, about);
        (live.and_then(|live| limits(&mut books, live)), books.close())
    }

    /// Gives a decision once what it wrote is on disk, and a flood's refusal once its turn has come.
    /// A refusal that merely adds to a folded count has written nothing, and does not wait.
    async fn record<R>(
        &self,
        decision: Result<R, Denial>,
        written: Option<Receipt>,
    ) -> Result<R, Denial> {
        if let Some(hold) = decision.as_ref().err().and_then(|denial| denial.hold) {
            // Boxed, so that the future of every request stays small.
            Box::pin(tokio::time::sleep(hold)).await;
        }
        match written {
            Some(written) if !self.outbox.durable(written).await => {
                Err(Denial::unavailable("cannot write its outbox"))
            }
            _ => decision,
        }
    }

    /// The services in the scope of a session that may be served. It moves no meter.
    pub fn scope(&self, grant: &Grant) -> Result<Vec<String>, Denial> {
        self.decide(grant, None, |_, live| Ok(live.grant.services.clone())).0
    }

    /// Counts a request in the metrics.
    pub fn count(&self, action: &'static str, denial: Option<&Denial>) {
        let code = denial.map(Denial::code);
        let find = || {
            let outcome = code.map_or("allowed", |code| describe(code).1);
            let labels = [("action", action), ("outcome", outcome)];
            self.metrics.decisions.get_or_create(&labels).clone()
        };
        match (action, code) {
            ("read", None) => self.reads_allowed.get_or_init(find).inc(),
            ("read", Some(Code::RateLimitExceeded)) => self.reads_limited.get_or_init(find).inc(),
            _ => find().inc(),
        };
    }
}
