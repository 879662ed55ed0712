//! A small runtime, and shorthand for the tests.

pub use crate::limits::*;
pub use crate::{self as pallet_session_policy, *};
pub use frame_support::{assert_noop, assert_ok};
pub use sp_runtime::DispatchError::BadOrigin;

use frame_support::pallet_prelude::*;
use frame_support::traits::{ConstU64, SortedMembers};
use frame_support::{derive_impl, parameter_types};
use sp_runtime::BuildStorage;

frame_support::construct_runtime!(
    pub enum Test {
        System: frame_system,
        Timestamp: pallet_timestamp,
        Balances: pallet_balances,
        Policies: pallet_session_policy,
    }
);

pub type E = Error<Test>;

pub const ADMIN: u64 = 1;
pub const MASTER: u64 = 2;
pub const OTHER: u64 = 3;
pub const WORKER: u64 = 4;
pub const SECOND_WORKER: u64 = 5;
/// Has no funds.
pub const AGENT: u64 = 99;
pub const FUNDS: u64 = 1_000_000;
pub const DEPOSIT: u64 = 100;
pub const BATCH_FEE: u64 = 40;
pub const RECORD_FEE: u64 = 3;
pub const START: u64 = 20_000 * DAY_MS;
pub const GRACE: u64 = 120_000;

parameter_types! {
    pub static HardCap: u32 = 10_000;
    pub static DbCosts: frame_support::weights::RuntimeDbWeight = Default::default();
    pub static Isolated: Vec<u64> = vec![];
    pub static Ended: Vec<SessionId> = vec![];
}

pub struct Outside;

impl SortedMembers<u64> for Outside {
    fn sorted_members() -> Vec<u64> {
        vec![ADMIN]
    }
}

impl Trust<u64, Weight> for Outside {
    fn class(_: &u64, account: &u64) -> Class {
        if Isolated::get().contains(account) { Class::Isolated } else { Class::Known }
    }

    fn weight(accounts: u32) -> Weight {
        Weight::from_parts(accounts.into(), 0)
    }
}

impl OnSessionEnd<u64> for Outside {
    fn on_session_end(id: &SessionId, _: &u64, _: &u64) {
        Ended::mutate(|ended| ended.push(*id));
    }

    fn weight() -> Weight {
        Weight::zero()
    }
}

#[derive_impl(frame_system::config_preludes::TestDefaultConfig)]
impl frame_system::Config for Test {
    type Block = frame_system::mocking::MockBlock<Test>;
    type AccountData = pallet_balances::AccountData<u64>;
    type DbWeight = DbCosts;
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
    type AdminOrigin = frame_system::EnsureSignedBy<Outside, u64>;
    type WorkerOrigin = EnsureWorker<Test>;
    type Trust = Outside;
    type OnSessionEnd = Outside;
    type SessionDeposit = ConstU64<DEPOSIT>;
    type BatchFee = ConstU64<BATCH_FEE>;
    type RecordFee = ConstU64<RECORD_FEE>;
    type DefaultDailyCap = ConstU64<FUNDS>;
    type DefaultLowMark = ConstU64<1_000>;
    type MaxReadRateLimit = HardCap;
    type MaxSessions = ConstU32<8>;
    type MaxOpenWorkers = ConstU32<4>;
    type MaxBatchSubjects = ConstU32<4>;
    type MaxCleanupsPerBlock = ConstU32<3>;
}

pub fn genesis() -> RuntimeGenesisConfig {
    let mut genesis = RuntimeGenesisConfig::default();
    genesis.balances.balances = (1..20).chain([pot()]).map(|who| (who, FUNDS)).collect();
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

pub fn pot() -> u64 {
    Policies::paymaster_account()
}

pub fn by(who: u64) -> RuntimeOrigin {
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

pub fn session_of(owner: u64, limit: Option<u32>, ttl: Option<u64>) -> SessionId {
    assert_ok!(Policies::create_session(by(owner), AGENT, names(&["mail", "maps"]), limit, ttl));
    let Some(Event::SessionCreated { session_id, .. }) = events().pop() else { panic!("no event") };
    session_id
}

pub fn session() -> SessionId {
    session_of(MASTER, None, None)
}

pub fn record(subject: Subject<u64>, action: Action<u64>) -> Record<u64> {
    Record {
        subject,
        service: None,
        timestamp: now(),
        count: 1,
        policy: PolicyVersion::default(),
        action,
    }
}

pub fn read(id: SessionId) -> Record<u64> {
    Record { service: Some(0), ..record(Subject::Session(id), Action::Read { bypassed: false }) }
}

pub fn submit_at(
    worker: u64,
    first_seq: u64,
    records: Vec<Record<u64>>,
) -> DispatchResultWithPostInfo {
    let call = Call::submit_audit { epoch: 0, first_seq, records: records.try_into().unwrap() };
    sp_runtime::traits::Dispatchable::dispatch(RuntimeCall::Policies(call), by(worker))
}

/// Submits a worker's next records in a block of their own, and returns the events.
pub fn submit_as(worker: u64, records: Vec<Record<u64>>) -> Vec<Event<Test>> {
    pass(0);
    events();
    assert_ok!(submit_at(
        worker,
        WorkerLogs::<Test>::get(Policies::worker_of(&worker)).head.len,
        records
    ));
    events()
}

pub fn submit(records: Vec<Record<u64>>) -> Vec<Event<Test>> {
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

pub fn overrule(user: u64, change: Override) -> DispatchResult {
    Policies::override_user(by(ADMIN), user, change, text("because"))
}
