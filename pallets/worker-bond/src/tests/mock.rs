//! A small runtime with both optional pallets, and shorthand for the tests.

use crate as pallet_worker_bond;
use agentkeys_limits::{Action, DAY_MS, Promise, Record, Rival, SessionId, Subject};
use frame_support::pallet_prelude::*;
use frame_support::traits::{ConstU64, Hooks};
use frame_support::{assert_ok, derive_impl, ord_parameter_types, parameter_types};
use pallet_session_policy::{self as policy, Text, WorkerLogs, Workers};
use sp_core::{Pair, ed25519};
use sp_io::hashing::blake2_256;
use sp_runtime::{AccountId32, BuildStorage, Perbill, traits::Dispatchable};

frame_support::construct_runtime!(
    pub enum Test {
        System: frame_system,
        Timestamp: pallet_timestamp,
        Balances: pallet_balances,
        Policies: pallet_session_policy,
        Checkpoints: pallet_checkpoints,
        Bonding: pallet_worker_bond,
    }
);

pub type Account = AccountId32;
pub type E = crate::Error<Test>;
pub type PolicyError = policy::Error<Test>;

pub const ADMIN: Account = Account::new([1; 32]);
pub const MASTER: Account = Account::new([2; 32]);
pub const AUDITOR: Account = Account::new([3; 32]);
pub const FUNDS: u64 = 1_000_000_000;
pub const BOND: u64 = 100_000;
pub const DELAY: u64 = 3 * DAY_MS;
pub const WAIT: u64 = 15 * DAY_MS;
pub const KEEP: u64 = 7 * DAY_MS;

ord_parameter_types! {
    pub const Admin: Account = ADMIN;
}

#[derive_impl(frame_system::config_preludes::TestDefaultConfig)]
impl frame_system::Config for Test {
    type Block = frame_system::mocking::MockBlock<Test>;
    type AccountId = Account;
    type Lookup = sp_runtime::traits::IdentityLookup<Account>;
    type AccountData = pallet_balances::AccountData<u64>;
}

#[derive_impl(pallet_timestamp::config_preludes::TestDefaultConfig)]
impl pallet_timestamp::Config for Test {}

#[derive_impl(pallet_balances::config_preludes::TestDefaultConfig)]
impl pallet_balances::Config for Test {
    type AccountStore = System;
}

#[derive_impl(policy::config_preludes::StandardConfig as policy::DefaultConfig)]
impl policy::Config for Test {
    type Currency = Balances;
    type Time = Timestamp;
    type AdminOrigin = frame_system::EnsureSignedBy<Admin, Account>;
    type WorkerOrigin = policy::EnsureWorker<Test>;
    type SessionDeposit = ConstU64<100>;
    type BatchFee = ConstU64<1_000>;
    type RecordFee = ConstU64<25>;
    type DefaultDailyCap = ConstU64<FUNDS>;
    type DefaultLowMark = ConstU64<1_000>;
    type MaxBatchSubjects = ConstU32<4>;
}

impl pallet_checkpoints::Config for Test {
    type DemandDeposit = ConstU64<500>;
    type AnswerSecs = ConstU64<3_600>;
    type WeightInfo = ();
}

parameter_types! {
    pub const Tenth: Perbill = Perbill::from_percent(10);
    pub const Half: Perbill = Perbill::from_percent(50);
}

impl crate::Config for Test {
    type SlashShare = Tenth;
    type MasterShare = Half;
    type ReporterShare = Tenth;
    type SlashDestination = ();
    type MaxSlashesPerDay = ConstU32<3>;
    type WithdrawalSecs = ConstU64<{ WAIT / 1_000 }>;
    type DefaultMinimum = ConstU64<0>;
    type DefaultSlashDelaySecs = ConstU64<{ DELAY / 1_000 }>;
    type WeightInfo = ();
}

pub fn key(worker: u8) -> ed25519::Pair {
    Pair::from_seed(&[worker; 32])
}

/// Worker 0 is open to all and has a bond, and worker 1 is registered too.
pub fn worker(number: u8) -> Account {
    key(number).public().into()
}

pub fn genesis() -> RuntimeGenesisConfig {
    let (mut genesis, pot) = (RuntimeGenesisConfig::default(), Policies::paymaster_account());
    let funded = [ADMIN, MASTER, AUDITOR, pot, worker(0), worker(1)];
    genesis.balances.balances = funded.map(|who| (who, FUNDS)).into();
    genesis.policies.workers =
        [0, 1].map(|at| (worker(at), ADMIN, "http://a".into(), at == 0)).into();
    genesis.bonding.bonds = vec![(worker(0), BOND)];
    genesis
}

pub fn new_ext() -> sp_io::TestExternalities {
    let mut ext = sp_io::TestExternalities::from(genesis().build_storage().unwrap());
    ext.register_extension(sp_keystore::KeystoreExt::new(
        sp_keystore::testing::MemoryKeystore::new(),
    ));
    ext
}

/// Runs a test, and then checks every invariant.
pub fn run(test: impl FnOnce()) {
    new_ext().execute_with(|| {
        pass(20_000 * DAY_MS);
        test();
        assert_ok!(Bonding::do_try_state());
    });
}

/// Ends the block, and starts the next one this much later.
pub fn pass(millis: u64) {
    System::set_block_number(System::block_number() + 1);
    System::reset_events();
    pallet_timestamp::Now::<Test>::mutate(|now| *now += millis);
    Policies::on_idle(0, Weight::MAX);
    Bonding::on_idle(0, Weight::MAX);
}

pub fn now() -> u64 {
    Timestamp::get()
}

pub fn by(who: Account) -> RuntimeOrigin {
    RuntimeOrigin::signed(who)
}

pub fn why() -> Text<Test> {
    b"http://because".to_vec().try_into().unwrap()
}

/// Makes a call as a transaction does, and says whether that is paid for.
pub fn dispatch(who: Account, call: impl Into<RuntimeCall>) -> Result<Pays, DispatchError> {
    call.into().dispatch(by(who)).map(|done| done.pays_fee).map_err(|failure| failure.error)
}

pub fn claim(who: Account) -> Result<Pays, DispatchError> {
    dispatch(who, crate::Call::claim_slash { worker: worker(0) })
}

pub fn prove(
    who: Account,
    promise: &Promise,
    rival: &Rival<Account>,
) -> Result<Pays, DispatchError> {
    let (promise, rival) = (promise.clone().into(), rival.clone().into());
    dispatch(who, crate::Call::prove_omission { worker: worker(0), promise, rival })
}

pub fn scope() -> Vec<Vec<u8>> {
    vec![b"mail".into()]
}

/// The session that was just created.
pub fn created() -> SessionId {
    let id = |event| match event {
        policy::Event::<Test>::SessionCreated { session_id, .. } => Some(session_id),
        _ => None,
    };
    System::read_events_for_pallet().into_iter().rev().find_map(id).unwrap()
}

pub fn session(owner: Account, limit: u32) -> SessionId {
    assert_ok!(Policies::create_session(by(owner), AUDITOR, scope(), Some(limit), None));
    created()
}

pub fn read(id: SessionId) -> Record<Account> {
    let (subject, action) = (Subject::Session(id), Action::Read { bypassed: false });
    Record {
        subject,
        service: Some(0),
        timestamp: now(),
        count: 1,
        policy: Default::default(),
        action,
    }
}

/// The key with which worker 0 signs now.
pub fn signer() -> Account {
    Workers::<Test>::get(worker(0)).unwrap().key
}

/// Sends worker 0's next batch, and returns what shows its first record.
pub fn submit(records: Vec<Record<Account>>) -> Rival<Account> {
    let log = WorkerLogs::<Test>::get(worker(0));
    assert_ok!(Policies::submit_audit(
        by(signer()),
        log.epoch,
        log.head.len,
        records.clone().try_into().unwrap()
    ));
    Rival::Taken { at: now(), before: log.head.hash, records }
}

/// Worker 0 serves one of `owner`'s sessions out of its scope.
pub fn lie(owner: Account) {
    submit(vec![Record { service: Some(9), ..read(session(owner, 9)) }]);
}

/// Worker 0's receipt, under its first key.
pub fn promise((epoch, seq): (u32, u64), entry: Vec<u8>) -> Promise {
    let mut promise = Promise {
        block: 1,
        epoch,
        seq,
        entry,
        path: vec![],
        key: key(0).public().0,
        signature: [0; 64],
    };
    promise.signature =
        key(0).sign(&promise.message(&System::block_hash(0).0, worker(0).as_ref(), blake2_256)).0;
    promise
}

/// All that an account has, held or not.
pub fn wealth(who: &Account) -> u64 {
    Balances::free_balance(who) + Balances::reserved_balance(who)
}
