//! A runtime that shares no type with the other mock: wide accounts and balances, 32-bit block
//! numbers, time from 12-second blocks, no trust graph, and an enclave registry for its workers.

use crate::{self as pallet_session_policy, Event};
use agentkeys_limits::{Action, Class, PolicyVersion, Record, Subject};
use frame_support::traits::{ConstU128, IsInVec, SortedMembers, UnixTime};
use frame_support::{assert_noop, assert_ok, derive_impl, parameter_types};
use frame_system::{EnsureRootWithSuccess, EnsureSignedBy};
use sp_runtime::{AccountId32, BuildStorage, DispatchError::BadOrigin, traits::IdentityLookup};

frame_support::construct_runtime!(
    pub enum Foreign {
        System: frame_system,
        Tokens: pallet_balances,
        Keys: pallet_session_policy,
    }
);

const ENCLAVE: AccountId32 = AccountId32::new([1; 32]);
const MASTER: AccountId32 = AccountId32::new([2; 32]);
const RICH: u128 = 1 << 100;

parameter_types! {
    pub static Attested: Vec<AccountId32> = vec![ENCLAVE];
    pub static DbCosts: frame_support::weights::RuntimeDbWeight = Default::default();
    pub const Council: AccountId32 = AccountId32::new([9; 32]);
}

pub struct Host;

impl SortedMembers<AccountId32> for Host {
    fn sorted_members() -> Vec<AccountId32> {
        Attested::get()
    }
}

impl UnixTime for Host {
    fn now() -> core::time::Duration {
        core::time::Duration::from_secs(12) * System::block_number()
    }
}

#[derive_impl(frame_system::config_preludes::TestDefaultConfig)]
impl frame_system::Config for Foreign {
    type Block = frame_system::mocking::MockBlockU32<Foreign>;
    type AccountId = AccountId32;
    type Lookup = IdentityLookup<AccountId32>;
    type AccountData = pallet_balances::AccountData<u128>;
    type DbWeight = DbCosts;
}

#[derive_impl(pallet_balances::config_preludes::TestDefaultConfig)]
impl pallet_balances::Config for Foreign {
    type Balance = u128;
    type AccountStore = System;
}

#[derive_impl(crate::config_preludes::StandardConfig)]
impl crate::Config for Foreign {
    type Currency = Tokens;
    type Time = Host;
    type AdminOrigin = EnsureRootWithSuccess<AccountId32, Council>;
    type WorkerOrigin = EnsureSignedBy<Host, AccountId32>;
    type ExternalWorkers = IsInVec<Attested>;
    type SessionDeposit = ConstU128<{ 1 << 70 }>;
    type BatchFee = ConstU128<{ 1 << 66 }>;
    type RecordFee = ConstU128<{ 1 << 65 }>;
    type DefaultDailyCap = ConstU128<RICH>;
    type DefaultLowMark = ConstU128<0>;
}

pub fn new_ext() -> sp_io::TestExternalities {
    let mut genesis = RuntimeGenesisConfig::default();
    genesis.tokens.balances = vec![(MASTER, RICH), (Keys::paymaster_account(), RICH)];
    genesis.build_storage().unwrap().into()
}

#[test]
fn a_key_that_was_rotated_away_is_out_although_the_outside_registry_admits_it() {
    new_ext().execute_with(|| {
        let keys = [1, 3, 4].map(|byte| AccountId32::new([byte; 32]));
        let open =
            |at: usize, epoch| Keys::open_epoch(RuntimeOrigin::signed(keys[at].clone()), epoch);
        let url = b"http://a".to_vec().try_into().unwrap();
        assert_ok!(Keys::register_worker(RuntimeOrigin::root(), ENCLAVE, ENCLAVE, url, false));
        for key in &keys[1..] {
            assert_ok!(Keys::rotate_worker_key(RuntimeOrigin::root(), ENCLAVE, key.clone()));
        }
        Attested::set(keys.to_vec());
        assert_noop!(open(0, 1), BadOrigin);
        assert_noop!(open(1, 1), BadOrigin);
        assert_ok!(open(2, 1));
        assert_ok!(Keys::remove_worker(RuntimeOrigin::root(), ENCLAVE));
        assert_noop!(open(0, 2), BadOrigin);
    });
}

#[test]
fn a_worker_that_the_outside_registry_drops_is_no_home_although_it_is_registered_here() {
    new_ext().execute_with(|| {
        let (other, by_master) = (AccountId32::new([3; 32]), || RuntimeOrigin::signed(MASTER));
        let url = b"http://a".to_vec().try_into().unwrap();
        assert_ok!(Keys::register_worker(RuntimeOrigin::root(), ENCLAVE, ENCLAVE, url, true));
        assert_ok!(Keys::create_session(
            by_master(),
            Council::get(),
            vec![b"a".into()],
            None,
            None
        ));
        let home = || Keys::effective_policy(Keys::sessions_of(MASTER)[0]).unwrap().worker;
        let may_submit = || Keys::worker_standing(ENCLAVE).unwrap().may_submit;
        assert_eq!((home(), may_submit()), (Some(ENCLAVE), true));

        Attested::set(vec![other.clone()]);
        assert_eq!((home(), may_submit()), (None, false));
        assert_ok!(Keys::set_home_worker(by_master(), other.clone()));
        assert_eq!(home(), Some(other));
        assert_noop!(
            Keys::set_home_worker(by_master(), ENCLAVE),
            crate::Error::<Foreign>::UnknownWorker
        );
    });
}

#[test]
fn an_outside_registrys_enclave_is_a_worker_until_that_registry_drops_it() {
    new_ext().execute_with(|| {
        System::set_block_number(1);
        assert_ok!(Keys::set_home_worker(RuntimeOrigin::signed(MASTER), ENCLAVE));
        assert_ok!(Keys::create_session(
            RuntimeOrigin::signed(MASTER),
            Council::get(),
            vec![b"mail".into()],
            None,
            Some(24)
        ));
        let id = Keys::sessions_of(MASTER)[0];
        let (subject, action) = (Subject::Session(id), Action::Read { bypassed: false });
        let read = Record {
            subject,
            service: Some(0),
            timestamp: 12_000,
            count: 1,
            policy: PolicyVersion::default(),
            action,
        };
        let submit = |seq| {
            Keys::submit_audit(
                RuntimeOrigin::signed(ENCLAVE),
                0,
                seq,
                vec![read.clone()].try_into().unwrap(),
            )
        };

        assert_ok!(submit(0));
        let paid = Event::AuditBatchPaid {
            worker: ENCLAVE,
            records: 1,
            sponsored_records: 1,
            paymaster_fee: 3 << 65,
            worker_fee: 0,
        };
        System::assert_last_event(paid.into());
        assert_eq!(Keys::budget_left(MASTER, None).class, Class::Unrated);
        Attested::set(vec![]);
        assert_noop!(submit(1), BadOrigin);
        System::set_block_number(3);
        assert_eq!(Keys::effective_policy(id), None);
        assert_ok!(Keys::do_try_state());
    });
}
