//! Who may be served at all, before any meter is asked.

use super::state::{Live, Terms, User};
use super::{Engine, books::Books, scope::in_scope};
use crate::auth::{Caller, Grant};
use crate::denial::{Denial, Gauge};
use agentkeys_client::{Account, api::Code, hex32};
use agentkeys_limits::{Action, DAY_MS, Meter, Reason, SessionId, Wait};

fn banned() -> Denial {
    Denial::new(Code::Banned, "An admin has banned this account. Ask them to lift the ban.")
}

fn ended(id: &SessionId, expires_at: u64, time: u64) -> Denial {
    let (code, how) = if time >= expires_at {
        (Code::SessionExpired, "has expired")
    } else {
        (Code::SessionRevoked, "was revoked")
    };
    Denial::new(code, format!("Session {} {how}. Ask the master for a new one.", hex32(id)))
}

fn unfunded(allowance: u32, time: u64) -> Denial {
    let gauge = Gauge::spent("audit", allowance, 86_400, Wait::from_millis(DAY_MS - time % DAY_MS));
    let cause = format_args!(
        "Today's sponsored audit records are spent; the master can buy more with `agentkeys paymaster prepay`"
    );
    Denial::limited(Code::AuditBudgetExhausted, cause, gauge)
}

impl Engine {
    pub(super) fn check_fresh(&self, terms: &Terms, time: u64) -> Result<(), Denial> {
        let Some(chain) = &terms.chain else { return Err(Self::starting()) };
        if let Some(vigil) = &self.vigil {
            return vigil.check_blocks(terms);
        }
        match time.saturating_sub(chain.time) {
            age if age <= terms.stale_ms() => Ok(()),
            age => Err(Denial::new(
                Code::PolicyStale,
                format!(
                    "The worker's newest finalized block is {} s old, so it cannot be sure of the policy. Check the node.",
                    age / 1000
                ),
            )),
        }
    }

    pub fn starting() -> Denial {
        Denial::new(
            Code::PolicyStale,
            "The worker is starting and has not caught up with the chain. Try again shortly.",
        )
    }

    /// Fails closed: the policy must be fresh, and a record must be sure to reach the chain.
    fn check_health(&self, terms: &Terms, time: u64) -> Result<(), Denial> {
        self.check_fresh(terms, time)?;
        if let Some(vigil) = &self.vigil {
            vigil.check_records(terms)?;
        }
        let depth = self.outbox.depth();
        Err(Denial::unavailable(match () {
            () if self.outbox.is_failing() => "cannot write its outbox",
            () if !terms.registered => "no longer has a registered key",
            () if depth >= terms.outbox_limit() => "has a full outbox",
            () if depth >= terms.affordable => {
                "is too low on funds to be sure that its records land"
            }
            () => return Ok(()),
        }))
    }

    pub fn health(&self) -> Result<(), Denial> {
        self.check_health(&self.world.read().terms, self.time())
    }

    fn is_home(&self, user: &User) -> bool {
        user.home.is_some_and(|home| home.worker == self.identity.worker)
    }

    /// Why this worker does not serve a master.
    pub(super) fn elsewhere(&self, terms: &Terms, user: Option<&User>) -> Denial {
        if user.is_some_and(|user| self.is_home(user)) {
            return Denial::new(
                Code::PolicyStale,
                "The master is moving here, and its old worker has not handed over yet. Try again shortly.",
            );
        }
        let home = user.and_then(|user| terms.chain.as_ref()?.workers.get(&user.home?.worker));
        let mut denial = Denial::new(Code::WrongWorker, match home {
            Some(home) => format!("This master's home worker is at {}. Ask there.", home.url),
            None => "This master has no home worker in the registry. Create a session, or choose one with `agentkeys home set`.".into(),
        });
        denial.refusal.worker_url = home.map(|home| home.url.clone());
        denial
    }

    /// Lets through a live session of a master that is served here. A request `about` a meter must
    /// also be able to leave a record, and a ban, a spent budget or an ended session leaves one.
    pub(super) fn check_access<'a>(
        &self,
        books: &mut Books,
        live: Option<&'a mut Live>,
        grant: &Grant,
        about: Option<(Meter, &str)>,
    ) -> Result<&'a mut Live, Denial> {
        let (terms, time) = (books.terms, books.now.time);
        self.check_health(terms, time)?;
        if !books.user.serving {
            return Err(self.elsewhere(terms, Some(books.user)));
        }
        if about.is_some() {
            self.check_share(terms, books.user, books.now.meter)?;
        }
        let (live, reason, denial) = match live.filter(|it| !it.ended && time < it.grant.expires_at)
        {
            None => (None, Reason::SessionEnded, ended(&grant.session_id, grant.expires_at, time)),
            Some(live) if books.is_banned(live) => (Some(live), Reason::Banned, banned()),
            Some(live) if about.is_some() && books.funding(Some(live)).is_none() => {
                (Some(live), Reason::AuditBudgetExhausted, unfunded(books.allowance(), time))
            }
            Some(live) => return Ok(live),
        };
        if let Some((meter, service)) = about {
            let service = live.as_deref().and_then(|live| in_scope(live, service));
            books.fold(live, service, Action::Refused { meter, reason, shadow: false });
        }
        Err(denial)
    }

    /// Admits a master to its credentials. It is at home here, or else this says where.
    pub fn admit_master(&self, owner: Account) -> Result<Result<(), Denial>, Denial> {
        let world = self.world.read();
        self.check_fresh(&world.terms, self.time())?;
        let tenant = world.tenants.get(&owner).map(|tenant| tenant.lock());
        match tenant.as_ref().map(|tenant| &tenant.user) {
            Some(user) if user.standing.banned => Err(banned()),
            Some(user) if self.is_home(user) => Ok(Ok(())),
            // One that has left may collect its secrets, so that must not be old news.
            _ if self.vigil.as_ref().is_some_and(|vigil| !vigil.is_current(&world.terms)) => {
                let message = "The worker cannot be sure that its newest block is recent.";
                Err(Denial::new(Code::PolicyStale, message))
            }
            user => Ok(Err(self.elsewhere(&world.terms, user))),
        }
    }

    /// Whether a master may use the part of the vault that strangers may not.
    pub fn trusts(&self, master: &Account) -> bool {
        self.world.read().terms.trusts(master)
    }

    /// Whether a caller may hold a token of this worker's. A master that moved away may, for as
    /// long as it has credentials here to collect.
    pub fn admit(&self, caller: &Caller) -> Result<(), Denial> {
        match caller {
            Caller::Agent(grant) => self.scope(grant).map(drop),
            Caller::Master(owner) => self.admit_master(*owner)?.or_else(|elsewhere| {
                if self.vault.services(*owner).is_ok_and(|left| !left.is_empty()) {
                    Ok(())
                } else {
                    Err(elsewhere)
                }
            }),
        }
    }

    /// The session with this id, if `agent` is its agent.
    pub fn grant(&self, session_id: SessionId, agent: Account) -> Result<Option<Grant>, Denial> {
        let world = self.world.read();
        self.check_fresh(&world.terms, self.time())?;
        let listing = world.directory.get(&session_id).filter(|listing| listing.agent == agent);
        Ok(listing.map(|listing| Grant {
            session_id,
            owner: listing.owner,
            expires_at: listing.expires_at,
        }))
    }
}
