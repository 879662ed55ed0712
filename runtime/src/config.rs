//! Each pallet's configuration.

use crate::{AccountId, Aura, BLOCK_MS, Balance, Balances, Block, OriginCaller, PalletInfo};
use crate::{Runtime, RuntimeCall, RuntimeEvent, RuntimeFreezeReason, RuntimeHoldReason};
use crate::{RuntimeOrigin, RuntimeTask, System, Timestamp, TrustGraph, UNIT, VERSION};
use frame_support::traits::{
    ConstBool, ConstU8, ConstU16, ConstU32, ConstU64, ConstU128, EnsureOrigin, VariantCountOf,
};
use frame_support::weights::constants::{RocksDbWeight, WEIGHT_REF_TIME_PER_MILLIS};
use frame_support::weights::{ConstantMultiplier, IdentityFee, Weight};
use frame_support::{derive_impl, parameter_types};
use frame_system::{RawOrigin, limits::BlockWeights};
use sp_runtime::{Perbill, traits::BlakeTwo256};
use sp_version::RuntimeVersion;

const MILLI: Balance = UNIT / 1_000;
const MICRO: Balance = MILLI / 1_000;

parameter_types! {
    pub const Version: RuntimeVersion = VERSION;
    /// Half of each slot is for execution. A solo chain has no limit on proofs.
    pub Weights: BlockWeights = BlockWeights::with_sensible_defaults(
        Weight::from_parts(BLOCK_MS / 2 * WEIGHT_REF_TIME_PER_MILLIS, u64::MAX),
        Perbill::from_percent(75),
    );
}

#[derive_impl(frame_system::config_preludes::SolochainDefaultConfig)]
impl frame_system::Config for Runtime {
    type Block = Block;
    type Version = Version;
    type BlockWeights = Weights;
    type BlockHashCount = ConstU32<4_096>;
    type DbWeight = RocksDbWeight;
    type AccountData = pallet_balances::AccountData<Balance>;
    type SS58Prefix = ConstU16<42>;
}

impl pallet_timestamp::Config for Runtime {
    type Moment = u64;
    type OnTimestampSet = Aura;
    type MinimumPeriod = ConstU64<{ BLOCK_MS / 2 }>;
    type WeightInfo = ();
}

impl pallet_aura::Config for Runtime {
    type AuthorityId = sp_consensus_aura::sr25519::AuthorityId;
    type MaxAuthorities = ConstU32<32>;
    type DisabledValidators = ();
    type AllowMultipleBlocksPerSlot = ConstBool<false>;
    type SlotDuration = ConstU64<BLOCK_MS>;
}

impl pallet_grandpa::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type MaxAuthorities = ConstU32<32>;
    type MaxNominators = ConstU32<0>;
    type MaxSetIdSessionEntries = ConstU64<0>;
    type KeyOwnerProof = sp_core::Void;
    type EquivocationReportSystem = ();
    type WeightInfo = ();
}

impl pallet_balances::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type RuntimeHoldReason = RuntimeHoldReason;
    type RuntimeFreezeReason = RuntimeFreezeReason;
    type Balance = Balance;
    type ExistentialDeposit = ConstU128<MILLI>;
    type AccountStore = System;
    type ReserveIdentifier = [u8; 8];
    type FreezeIdentifier = RuntimeFreezeReason;
    type MaxLocks = ConstU32<100>;
    type MaxReserves = ConstU32<100>;
    type MaxFreezes = VariantCountOf<RuntimeFreezeReason>;
    type DustRemoval = ();
    type DoneSlashHandler = ();
    type WeightInfo = ();
}

impl pallet_transaction_payment::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type OnChargeTransaction = pallet_transaction_payment::FungibleAdapter<Balances, ()>;
    type WeightToFee = IdentityFee<Balance>;
    type LengthToFee = ConstantMultiplier<Balance, ConstU128<{ MICRO / 10 }>>;
    type FeeMultiplierUpdate = ();
    type OperationalFeeMultiplier = ConstU8<5>;
    type WeightInfo = ();
}

impl pallet_sudo::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type RuntimeCall = RuntimeCall;
    type WeightInfo = ();
}

impl pallet_utility::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type RuntimeCall = RuntimeCall;
    type PalletsOrigin = OriginCaller;
    type WeightInfo = ();
}

/// A proxy here may make any call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, scale_info::TypeInfo)]
#[derive(codec::Encode, codec::Decode, codec::DecodeWithMemTracking, codec::MaxEncodedLen)]
pub enum ProxyType {
    #[default]
    Any,
}

impl frame_support::traits::InstanceFilter<RuntimeCall> for ProxyType {
    fn filter(&self, _: &RuntimeCall) -> bool {
        true
    }

    fn is_superset(&self, _: &Self) -> bool {
        true
    }
}

impl pallet_proxy::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type RuntimeCall = RuntimeCall;
    type Currency = Balances;
    type ProxyType = ProxyType;
    type ProxyDepositBase = ConstU128<{ 100 * MILLI }>;
    type ProxyDepositFactor = ConstU128<{ 10 * MILLI }>;
    type MaxProxies = ConstU32<32>;
    type MaxPending = ConstU32<32>;
    type CallHasher = BlakeTwo256;
    type AnnouncementDepositBase = ConstU128<{ 100 * MILLI }>;
    type AnnouncementDepositFactor = ConstU128<{ 10 * MILLI }>;
    type BlockNumberProvider = System;
    type WeightInfo = ();
}

/// The holder of the sudo key, whether it signs a call itself or sends it as root.
pub struct EnsureAdmin;

impl EnsureOrigin<RuntimeOrigin> for EnsureAdmin {
    type Success = AccountId;

    fn try_origin(origin: RuntimeOrigin) -> Result<AccountId, RuntimeOrigin> {
        match (origin.clone().into(), pallet_sudo::Key::<Runtime>::get()) {
            (Ok(RawOrigin::Root), Some(admin)) => Ok(admin),
            (Ok(RawOrigin::Signed(who)), Some(admin)) if who == admin => Ok(admin),
            _ => Err(origin),
        }
    }

    #[cfg(feature = "runtime-benchmarks")]
    fn try_successful_origin() -> Result<RuntimeOrigin, ()> {
        pallet_sudo::Key::<Runtime>::put(AccountId::new([1; 32]));
        Ok(RawOrigin::Root.into())
    }
}

#[derive_impl(pallet_session_policy::config_preludes::StandardConfig)]
impl pallet_session_policy::Config for Runtime {
    type Currency = Balances;
    type Time = Timestamp;
    type AdminOrigin = EnsureAdmin;
    type WorkerOrigin = pallet_session_policy::EnsureWorker<Runtime>;
    type Trust = TrustGraph;
    type SessionDeposit = ConstU128<{ 100 * MILLI }>;
    type BatchFee = ConstU128<{ 1_500 * MICRO }>;
    type RecordFee = ConstU128<{ 25 * MICRO }>;
    type DefaultDailyCap = ConstU128<{ 10_000 * UNIT }>;
    type DefaultLowMark = ConstU128<{ 10_000 * UNIT }>;
    type WeightInfo = pallet_session_policy::SubstrateWeight<Runtime>;
}

impl pallet_trust_graph::Config for Runtime {
    type Currency = Balances;
    type RuntimeHoldReason = RuntimeHoldReason;
    type EdgeDeposit = ConstU128<{ 10 * MILLI }>;
    type MaxEdges = ConstU32<64>;
    type WeightInfo = pallet_trust_graph::SubstrateWeight<Runtime>;
}

impl pallet_checkpoints::Config for Runtime {
    type DemandDeposit = ConstU128<{ UNIT / 10 }>;
    type AnswerSecs = ConstU64<3_600>;
    type WeightInfo = pallet_checkpoints::SubstrateWeight<Runtime>;
}

parameter_types! {
    pub const Tenth: Perbill = Perbill::from_percent(10);
    pub const Half: Perbill = Perbill::from_percent(50);
}

impl pallet_worker_bond::Config for Runtime {
    type SlashShare = Tenth;
    type MasterShare = Half;
    type ReporterShare = Tenth;
    type SlashDestination = ();
    type MaxSlashesPerDay = ConstU32<3>;
    type WithdrawalSecs = ConstU64<{ 15 * 86_400 }>;
    type DefaultMinimum = ConstU128<0>;
    type DefaultSlashDelaySecs = ConstU64<{ 3 * 86_400 }>;
    type WeightInfo = pallet_worker_bond::SubstrateWeight<Runtime>;
}

impl pallet_example_offchain::Config for Runtime {
    type WorkerKey = pallet_example_offchain::crypto::WorkerKey;
}
