//! What the engine holds. `…Meters` types are saved, so their fields are part of the stored format.

use super::folds::Folds;
use crate::store::{MeterKey, Store};
use crate::{Error, Settings, denial::Wording};
use agentkeys_client::{Account, Constants, Graph, Pace, Paymaster, Session, Worker};
use agentkeys_limits::{
    Bucket, Budget, ByClass, Claim, Class, Home, Ladder, Meter, PeerRate, Quota, Rules, SessionId,
    Spend, Standing, Subject, Window, is_today,
};
use codec::{Decode, DecodeAll, Encode};
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use std::{collections::VecDeque, num::NonZeroU64, sync::Arc};
use tokio_util::sync::CancellationToken;

/// The most records that may wait on an untrusted host, whatever `max_outbox` says.
const MAX_UNFINAL: u64 = 4_000;

#[derive(Default, Encode, Decode)]
pub struct SessionMeters {
    /// A copy of the gate's bucket, made when saving. Nothing means full.
    pub bucket: Option<Bucket>,
    /// The limit that the bucket runs at; zero until the session is first served.
    pub limit: u32,
    /// The user's resets that the bucket has had.
    pub resets: u32,
    /// The agent's class as last applied.
    pub class: Option<Class>,
    pub folds: Folds,
    /// Whether the session's last record has been written.
    pub closed: bool,
    /// Whether the bucket was emptied at this process's start, and has not been full since. Until
    /// it has, the chain's copy holds more than it should.
    #[codec(skip)]
    pub is_forfeited: bool,
}

#[derive(Default, Encode, Decode)]
pub struct UserMeters {
    /// Messages, tool calls, API calls and declared cost.
    pub windows: [Window; 4],
    /// Flagged requests since the last violation.
    pub flagged: Window,
    pub ladder: Ladder,
    pub resets: u32,
    pub pardons: u32,
    pub class: Option<Class>,
    pub folds: Folds,
    /// The time of the latest move, to or from here, that has been dealt with.
    pub moved_at: u64,
}

/// A call that is under way.
#[derive(Clone, Copy, Encode, Decode)]
pub struct Open {
    /// Nothing for a call that an earlier process began.
    #[codec(skip)]
    pub number: Option<NonZeroU64>,
    pub service: u8,
    pub reserved: u32,
    pub began_at: u64,
}

/// A session's calls.
#[derive(Default, Encode, Decode)]
pub struct UseMeters {
    pub spent: Spend,
    pub open: Vec<Open>,
    #[codec(skip)]
    pub daily_cost: Option<u32>,
    #[codec(skip)]
    pub cut: Option<CancellationToken>,
}

/// The numbers of a master's records that may not be final yet, in order.
#[derive(Default)]
pub struct Waiting {
    numbers: VecDeque<u64>,
    /// When the log last said that the master is over its share.
    pub logged_at: Option<u64>,
}

impl Waiting {
    pub fn add(&mut self, first: u64, count: usize) {
        self.numbers.extend((first..).take(count));
    }

    /// Forgets the numbers before `landed`, and returns how many are left.
    pub fn after(&mut self, landed: u64) -> u64 {
        self.numbers.drain(..self.numbers.partition_point(|number| *number < landed));
        if self.numbers.is_empty() {
            self.numbers.shrink_to_fit();
        }
        self.numbers.len() as u64
    }
}

pub struct Live {
    pub id: SessionId,
    pub grant: Session,
    pub ended: bool,
    pub meters: SessionMeters,
    pub uses: UseMeters,
    pub spent: Spend,
    pub attempts: Window,
    /// What it was last told when its bucket was empty.
    pub last_refusal: Option<Wording>,
}

pub struct User {
    pub account: Account,
    /// When it became a master.
    pub since: u64,
    pub home: Option<Home<Account>>,
    /// Whether this worker is the home, and any move here is complete.
    pub serving: bool,
    pub standing: Standing,
    pub budget: Budget,
    pub meters: UserMeters,
    pub history: Option<Arc<Mutex<agentkeys_screen::History>>>,
    pub waiting: Waiting,
}

/// A master and its sessions.
pub struct Tenant {
    pub user: User,
    pub sessions: HashMap<SessionId, Live>,
}

/// What one finalized block says about everybody.
#[derive(Clone, Debug)]
pub struct ChainFacts {
    pub block: u64,
    pub time: u64,
    pub constants: Constants,
    pub rules: Rules,
    pub paymaster: Paymaster,
    /// How many masters the day began with; nothing on a runtime that rations no cap.
    pub masters_at_dawn: Option<u32>,
    /// Whether the worker has declared that it makes calls; nothing on a runtime that has none.
    pub is_broker: Option<bool>,
    /// The worker's own funds.
    pub balance: u128,
    pub workers: std::collections::HashMap<Account, Worker>,
}

/// What applies to every tenant.
pub struct Terms {
    pub settings: Settings,
    /// Nothing until the first block is applied.
    pub chain: Option<ChainFacts>,
    /// The setting of that name, or less on an untrusted host.
    pub max_outbox: u64,
    pub peer_rates: ByClass<PeerRate>,
    /// The most records that may wait before the worker could not pay for them itself.
    pub affordable: u64,
    /// How many records may wait beyond `max_outbox`, for what the last run left. It only shrinks.
    pub overdraft: u64,
    pub pace: Pace,
    pub registered: bool,
    pub standings: HashMap<Account, Standing>,
    pub graph: Option<Graph>,
    /// The scores that the operator sees; everybody else's is zero.
    pub scores: std::collections::HashMap<Account, u32>,
}

impl Terms {
    /// How old the newest finalized block may be. Past the chain's grace, a read under an old
    /// policy would count as a breach.
    pub fn stale_ms(&self) -> u64 {
        let grace = self.chain.as_ref().map_or(0, |chain| chain.constants.policy_grace_secs);
        self.settings.stale_ms(self.pace).min(grace.saturating_mul(1000))
    }

    pub fn class(&self, account: &Account) -> Class {
        let score = self.scores.get(account).copied().unwrap_or(0);
        if self.graph.is_some() { Class::of(score) } else { Class::Unrated }
    }

    /// Whether the operator vouches for a master: in its settings, or through the trust graph.
    pub fn trusts(&self, master: &Account) -> bool {
        self.settings.trusted_masters.contains(master)
            || !matches!(self.class(master), Class::Isolated | Class::Unrated)
    }

    pub fn rules(&self) -> Rules {
        self.chain.as_ref().map(|chain| chain.rules).unwrap_or_default()
    }

    /// A master's free records today: none once its claim on the pot's cap is spent.
    pub fn allowance(&self, user: &User, time: u64) -> u32 {
        let Some(chain) = &self.chain else { return 0 };
        let (terms, today) = (&chain.paymaster.sponsorship, &chain.paymaster.today);
        let price = chain.constants.batch_fee.saturating_add(chain.constants.record_fee);
        let spent =
            |amount: u128| if is_today(today.day, time) { amount } else { 0 }.saturating_add(price);
        let class = user.meters.class.unwrap_or(Class::Isolated);
        let claim = match chain.masters_at_dawn.filter(|_| class == Class::Unrated) {
            Some(masters) => {
                let ration = Claim::ration(terms.daily_cap, price, masters);
                Claim::unrated(user.since, user.budget.spent.today(time), ration, time)
            }
            None => Claim::of(class),
        };
        let (total, isolated) = (spent(today.spent), spent(today.isolated));
        let open = claim.is_under_cap(terms.daily_cap, terms.isolated_share, total, isolated);
        if open { terms.allowances.get(class) } else { 0 }
    }

    /// The window that `meter` counts in, and its quota. Reads and peer messages have none.
    pub fn quota(&self, user: &User, meter: Meter) -> Option<(usize, Quota)> {
        let window =
            [Meter::Message, Meter::ToolCall, Meter::ApiCall].iter().position(|m| *m == meter)?;
        Some((window, self.quotas(user)[window]))
    }

    /// The user's quotas in the order of [`UserMeters::windows`].
    pub fn quotas(&self, user: &User) -> [Quota; 4] {
        let quotas = user.standing.quotas.unwrap_or_else(|| self.rules().quotas);
        let cost =
            Quota { limit: self.settings.screen.cost_attack.daily_budget, window_secs: 86_400 };
        [quotas.message, quotas.tool_call, quotas.api_call, cost]
    }
}

/// Whose a session is, for logins.
#[derive(Clone, Copy)]
pub struct Listing {
    pub owner: Account,
    pub agent: Account,
    pub expires_at: u64,
}

pub struct World {
    pub terms: Terms,
    pub tenants: HashMap<Account, Mutex<Tenant>>,
    /// Every session, and the latest to have gone, so that their agents are told what happened.
    pub directory: HashMap<SessionId, Listing>,
    pub gone: VecDeque<SessionId>,
    /// The masters that are moving here and cannot be served yet.
    pub arriving: HashSet<Account>,
    /// What was on disk at the start, until the first update claims it.
    pub saved_sessions: HashMap<SessionId, SessionMeters>,
    pub saved_uses: HashMap<SessionId, UseMeters>,
    pub saved_users: HashMap<Account, UserMeters>,
    pub saved_records: Vec<(u64, Subject<Account>)>,
}

/// A saved meter, or a new one if the host may have written it.
fn believed<T: Decode + Default>(store: &Store, state: Option<&[u8]>) -> Result<T, Error> {
    let Some(mut state) = state else { return Ok(T::default()) };
    T::decode_all(&mut state).map_err(|error| store.damaged(error))
}

impl World {
    /// On an untrusted host it takes only the meters' keys from the disk, so that the rows of
    /// sessions that have gone are still removed.
    pub fn load(store: &Store, settings: Settings, trusts_host: bool) -> Result<Self, Error> {
        let (mut saved_sessions, mut saved_users) = (HashMap::new(), HashMap::new());
        let mut saved_uses = HashMap::new();
        for (key, state) in store.meters()? {
            let state = trusts_host.then_some(&state[..]);
            match key {
                MeterKey::Session(id) => drop(saved_sessions.insert(id, believed(store, state)?)),
                MeterKey::Uses(id) => drop(saved_uses.insert(id, believed(store, state)?)),
                MeterKey::User(who) => drop(saved_users.insert(who, believed(store, state)?)),
                MeterKey::Mac => {}
            }
        }
        let most = u64::from(settings.max_outbox.get());
        let (saved_records, max_outbox) = if trusts_host {
            (store.waiting_subjects()?, most)
        } else {
            (Vec::new(), most.min(MAX_UNFINAL))
        };
        let terms = Terms {
            settings,
            chain: None,
            max_outbox,
            peer_rates: Rules::default().peers,
            affordable: 0,
            overdraft: u64::from(u32::MAX),
            pace: Pace::default(),
            registered: false,
            standings: HashMap::new(),
            graph: None,
            scores: Default::default(),
        };
        let (tenants, directory, gone, arriving) = Default::default();
        Ok(Self {
            terms,
            tenants,
            directory,
            gone,
            arriving,
            saved_sessions,
            saved_uses,
            saved_users,
            saved_records,
        })
    }
}
