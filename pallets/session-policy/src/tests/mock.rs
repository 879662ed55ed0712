//! A small runtime with 20-byte accounts, and shorthand for the tests.

use crate as pallet_session_policy;
use crate::{ActiveSponsorship, Call, Config, EnsureWorker, Error, Event, OnSessionEnd};
use crate::{Sponsorship, Text, WorkerLogs};
use agentkeys_limits::{Action, Breach, Class, DAY_MS, Override, PolicyVersion, Record, SessionId};
use agentkeys_limits::{CallTerms, Money, MoneyBudget, Period, SkipReason, Subject, Trust};
use frame_support::dispatch::GetDispatchInfo;
use frame_support::pallet_prelude::*;
use frame_support::traits::{ConstU64, SortedMembers};
use frame_support::{assert_ok, derive_impl, parameter_types};
use frame_system::limits::BlockWeights;
use sp_runtime::{BuildStorage, traits::Dispatchable};

frame_support::construct_runtime!(
    pub enum Test {
        System: frame_system,
        Timestamp: pallet_timestamp,
        Balances: pallet_balances,
        Policies: pallet_session_policy,
    }
);

pub type E = Error<Test>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
pub struct Account([u8; 20]);

impl core::fmt::Display for Account {
    fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
        write!(out, "{self:?}")
    }
}

pub const fn account(number: u8) -> Account {
    Account([number; 20])
}

pub const ADMIN: Account = account(1);
pub const MASTER: Account = account(2);
pub const OTHER: Account = account(3);
pub const WORKER: Account = account(4);
pub const SECOND_WORKER: Account = account(5);
/// Has no funds.
pub const AGENT: Account = account(99);
pub const FUNDS: u64 = 1_000_000_000;
pub const DEPOSIT: u64 = 100;
pub const BATCH_FEE: u64 = 15_000;
pub const RECORD_FEE: u64 = 250;
pub const START: u64 = 20_000 * DAY_MS;
pub const GRACE: u64 = 120_000;

parameter_types! {
    pub static HardCap: u32 = 10_000;
    pub static DbCosts: frame_support::weights::RuntimeDbWeight = frame_support::weights::constants::RocksDbWeight::get();
    pub static Blocks: BlockWeights = BlockWeights::default();
    pub static MaxSubjects: u32 = 4;
    pub static MaxSessions: u32 = 8;
    pub static HasGraph: bool = true;
    pub static Isolated: Vec<Account> = vec![];
    pub static Ended: Vec<SessionId> = vec![];
}

pub struct Outside;

impl SortedMembers<Account> for Outside {
    fn sorted_members() -> Vec<Account> {
        vec![ADMIN]
    }
}

impl Trust<Account, Weight> for Outside {
    fn class(_: &Account, account: &Account) -> Class {
        match Isolated::get().contains(account) {
            _ if !HasGraph::get() => Class::Unrated,
            true => Class::Isolated,
            false => Class::Known,
        }
    }

    fn weight(accounts: u32) -> Weight {
        Weight::from_parts(accounts.into(), 0)
    }
}

impl OnSessionEnd<Account> for Outside {
    fn on_session_end(id: &SessionId, _: &Account, _: &Account) {
        Ended::mutate(|ended| ended.push(*id));
    }

    fn weight() -> Weight {
        Weight::zero()
    }
}

#[derive_impl(frame_system::config_preludes::TestDefaultConfig)]
impl frame_system::Config for Test {
    type Block = frame_system::mocking::MockBlock<Test>;
    type AccountId = Account;
    type Lookup = sp_runtime::traits::IdentityLookup<Account>;
    type AccountData = pallet_balances::AccountData<u64>;
    type DbWeight = DbCosts;
    type BlockWeights = Blocks;
}

#[derive_impl(pallet_timestamp::config_preludes::TestDefaultConfig)]
impl pallet_timestamp::Config for Test {}

#[derive_impl(pallet_balances::config_preludes::TestDefaultConfig)]
impl pallet_balances::Config for Test {
    type AccountStore = System;
}

#[derive_impl(crate::config_preludes::StandardConfig as crate::DefaultConfig)]
impl Config for Test {
    type Currency = Balances;
    type Time = Timestamp;
    type AdminOrigin = frame_system::EnsureSignedBy<Outside, Account>;
    type WorkerOrigin = EnsureWorker<Test>;
    type Trust = Outside;
    type OnSessionEnd = Outside;
    type SessionDeposit = ConstU64<DEPOSIT>;
    type BatchFee = ConstU64<BATCH_FEE>;
    type RecordFee = ConstU64<RECORD_FEE>;
    type DefaultDailyCap = ConstU64<FUNDS>;
    type DefaultLowMark = ConstU64<1_000>;
    type MaxReadRateLimit = HardCap;
    type MaxSessions = MaxSessions;
    type MaxOpenWorkers = ConstU32<4>;
    type MaxBatchSubjects = MaxSubjects;
    type MaxCleanupsPerBlock = ConstU32<3>;
}

/// Gives blocks two seconds and so much proof, as a parachain's.
pub fn limit_proofs(bytes: u64) {
    let (block, normal) =
        (Weight::from_parts(2_000_000_000_000, bytes), sp_runtime::Perbill::from_percent(75));
    Blocks::set(BlockWeights::with_sensible_defaults(block, normal));
}

pub fn genesis() -> RuntimeGenesisConfig {
    let mut genesis = RuntimeGenesisConfig::default();
    genesis.balances.balances =
        (1..90).map(account).chain([pot()]).map(|who| (who, FUNDS)).collect();
    genesis.policies.workers = vec![
        (WORKER, ADMIN, "http://one".into(), true),
        (SECOND_WORKER, ADMIN, "http://two".into(), false),
    ];
    genesis
}

pub fn new_ext() -> sp_io::TestExternalities {
    genesis().build_storage().unwrap().into()
}

/// Runs a test, and then checks every invariant.
pub fn run(test: impl FnOnce()) {
    new_ext().execute_with(|| {
        pass(START);
        test();
        assert_ok!(Policies::do_try_state());
    });
}

/// Ends the block, and starts the next one this much later.
pub fn pass(millis: u64) {
    System::set_block_number(System::block_number() + 1);
    pallet_timestamp::Now::<Test>::mutate(|now| *now += millis);
    Policies::on_idle(0, Weight::MAX);
}

pub fn now() -> u64 {
    Timestamp::get()
}

pub fn pot() -> Account {
    Policies::paymaster_account()
}

pub fn by(who: Account) -> RuntimeOrigin {
    RuntimeOrigin::signed(who)
}

pub fn text(text: &str) -> Text<Test> {
    text.as_bytes().to_vec().try_into().unwrap()
}

pub fn names(names: &[&str]) -> Vec<Vec<u8>> {
    names.iter().map(|name| name.as_bytes().to_vec()).collect()
}

/// The pallet's events since this was last asked.
pub fn events() -> Vec<Event<Test>> {
    let events = System::read_events_for_pallet();
    System::reset_events();
    events
}

pub fn session_of(owner: Account, limit: Option<u32>, ttl: Option<u64>) -> SessionId {
    assert_ok!(Policies::create_session(by(owner), AGENT, names(&["mail", "maps"]), limit, ttl));
    let Some(Event::SessionCreated { session_id, .. }) = events().pop() else { panic!("no event") };
    session_id
}

pub fn session() -> SessionId {
    session_of(MASTER, None, None)
}

pub fn record(subject: Subject<Account>, action: Action<Account>) -> Record<Account> {
    Record {
        subject,
        service: None,
        timestamp: now(),
        count: 1,
        policy: PolicyVersion::default(),
        action,
    }
}

pub fn read(id: SessionId) -> Record<Account> {
    Record { service: Some(0), ..record(Subject::Session(id), Action::Read { bypassed: false }) }
}

pub fn begun(id: SessionId, reserved: u32) -> Record<Account> {
    Record { action: Action::UseBegun { reserved, bypassed: false }, ..read(id) }
}

pub fn used(id: SessionId, cost: u32, reserved: u32) -> Record<Account> {
    Record { action: Action::Used { cost, reserved, estimated: false }, ..read(id) }
}

/// A use-only session of `MASTER`, which either worker may serve.
pub fn capped(limit: u32, daily_cost: u32) -> SessionId {
    [WORKER, SECOND_WORKER]
        .into_iter()
        .for_each(|worker| Policies::declare_broker(by(worker)).unwrap());
    let grant = crate::Grant::new(AGENT, names(&["ai"])).read_rate_limit(limit);
    <Policies as crate::ManageSessions<_>>::grant(&MASTER, grant.use_only(Some(daily_cost)))
        .unwrap()
}

pub fn budget(amount: u64, period: Period) -> Option<MoneyBudget> {
    Some(MoneyBudget { amount: Money(amount), period })
}

/// A session of `owner` over `ai` and `git`, which either worker may serve. Its version is 1.
pub fn bound(owner: Account, terms: CallTerms) -> SessionId {
    for worker in [WORKER, SECOND_WORKER] {
        assert_ok!(Policies::declare_enforcer(by(worker), 1));
    }
    let (scope, limit) = (names(&["ai", "git"]), Some(1_000));
    assert_ok!(Policies::create_session_with_terms(by(owner), AGENT, scope, limit, None, terms));
    let Some(Event::SessionTermsSet { session_id, .. }) = events().pop() else {
        panic!("no event")
    };
    session_id
}

/// The two records of a call under a live session's present policy.
pub fn priced(id: SessionId, held: u64, spend: u64) -> Vec<Record<Account>> {
    let (policy, rule) = (Policies::effective_policy(id).unwrap().version, None);
    let (held, spend, reserved) = (Money(held), Money(spend), 1);
    let begun = Action::CallBegun { reserved, bypassed: false, rule, held };
    let ended = Action::CallEnded {
        cost: 1,
        reserved,
        estimated: false,
        rule,
        held,
        spend,
        digest: [0; 32],
    };
    [begun, ended].map(|action| Record { policy, action, ..read(id) }).into()
}

/// Submits a batch, and checks that it does no more than it declared.
pub fn submit_at(
    worker: Account,
    first_seq: u64,
    records: Vec<Record<Account>>,
) -> DispatchResultWithPostInfo {
    let epoch = WorkerLogs::<Test>::get(Policies::worker_of(&worker)).epoch;
    let call = Call::submit_audit { epoch, first_seq, records: records.try_into().unwrap() };
    let declared = call.get_dispatch_info().call_weight;
    let done = RuntimeCall::Policies(call).dispatch(by(worker))?;
    assert!(done.actual_weight.unwrap().all_lte(declared), "{done:?} is kept of {declared:?}");
    Ok(done)
}

/// Submits a worker's next records in a block of their own, and returns the events.
pub fn submit_as(worker: Account, records: Vec<Record<Account>>) -> Vec<Event<Test>> {
    pass(0);
    events();
    assert_ok!(submit_at(
        worker,
        WorkerLogs::<Test>::get(Policies::worker_of(&worker)).head.len,
        records
    ));
    events()
}

pub fn submit(records: Vec<Record<Account>>) -> Vec<Event<Test>> {
    submit_as(WORKER, records)
}

pub fn skipped(events: &[Event<Test>]) -> Vec<SkipReason> {
    let reason = |event: &_| {
        if let Event::RecordSkipped { reason, .. } = event { Some(*reason) } else { None }
    };
    events.iter().filter_map(reason).collect()
}

pub fn breaches(events: &[Event<Test>]) -> Vec<Breach> {
    let breach = |event: &_| {
        if let Event::LimitBreached { breach, .. } = event { Some(*breach) } else { None }
    };
    events.iter().filter_map(breach).collect()
}

pub fn overrule(user: Account, change: Override) -> DispatchResult {
    Policies::override_user(by(ADMIN), user, change, text("because"))
}

pub fn sponsor(change: impl FnOnce(&mut Sponsorship<u64>)) {
    let mut terms = ActiveSponsorship::<Test>::get();
    change(&mut terms);
    assert_ok!(Policies::set_sponsorship(by(ADMIN), terms, text("test")));
}

/// How many records of a batch were sponsored, and what the pot and the worker paid.
pub fn bill(events: &[Event<Test>]) -> (u32, u64, u64) {
    let bill = |event: &_| match event {
        &Event::AuditBatchPaid { sponsored_records, paymaster_fee, worker_fee, .. } => {
            Some((sponsored_records, paymaster_fee, worker_fee))
        }
        _ => None,
    };
    events.iter().find_map(bill).unwrap()
}
