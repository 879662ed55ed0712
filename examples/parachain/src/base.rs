//! Blocks, consensus and money. The collators are fixed at genesis, and there is no XCM.

use crate::{Aura, BLOCK_MS, Balance, Balances, Block, PalletInfo, ParachainInfo, Runtime};
use crate::{RuntimeCall, RuntimeEvent, RuntimeFreezeReason, RuntimeHoldReason, RuntimeOrigin};
use crate::{RuntimeTask, System, UNIT, VERSION};
use frame_support::traits::{ConstBool, ConstU8, ConstU16, ConstU32, ConstU64, ConstU128};
use frame_support::weights::constants::{RocksDbWeight, WEIGHT_REF_TIME_PER_SECOND};
use frame_support::weights::{ConstantMultiplier, Weight};
use frame_support::{derive_impl, parameter_types};
use frame_system::limits::BlockWeights;
use sp_runtime::Perbill;
use sp_version::RuntimeVersion;

parameter_types! {
    pub const Version: RuntimeVersion = VERSION;
    /// Two seconds of a relay chain's core, and a proof of 5 MiB.
    pub Weights: BlockWeights = BlockWeights::with_sensible_defaults(
        Weight::from_parts(2 * WEIGHT_REF_TIME_PER_SECOND, 5 * 1024 * 1024),
        Perbill::from_percent(75),
    );
}

#[derive_impl(frame_system::config_preludes::ParaChainDefaultConfig)]
impl frame_system::Config for Runtime {
    type Block = Block;
    type Version = Version;
    type BlockWeights = Weights;
    type BlockHashCount = ConstU32<4_096>;
    type DbWeight = RocksDbWeight;
    type AccountData = pallet_balances::AccountData<Balance>;
    type SS58Prefix = ConstU16<31>;
    type OnSetCode = cumulus_pallet_parachain_system::ParachainSetCode<Self>;
}

/// One block for each six-second slot of the relay chain, and at most three not yet included.
pub type Pace = cumulus_pallet_aura_ext::FixedVelocityConsensusHook<Runtime, 6_000, 1, 3>;

impl cumulus_pallet_parachain_system::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type SelfParaId = ParachainInfo;
    type ConsensusHook = Pace;
    type CheckAssociatedRelayNumber =
        cumulus_pallet_parachain_system::RelayNumberMonotonicallyIncreases;
    type RelayParentOffset = ConstU32<0>;
    type SchedulingSignatureVerifier = ();
    type OnSystemEvent = ();
    type DmpQueue = ();
    type ReservedDmpWeight = ();
    type XcmpMessageHandler = ();
    type ReservedXcmpWeight = ();
    type OutboundXcmpMessageSource = ();
    type WeightInfo = ();
}

impl staging_parachain_info::Config for Runtime {}

impl cumulus_pallet_weight_reclaim::Config for Runtime {
    type WeightInfo = ();
}

impl pallet_timestamp::Config for Runtime {
    type Moment = u64;
    type OnTimestampSet = Aura;
    type MinimumPeriod = ConstU64<0>;
    type WeightInfo = ();
}

impl pallet_aura::Config for Runtime {
    type AuthorityId = sp_consensus_aura::sr25519::AuthorityId;
    type MaxAuthorities = ConstU32<100>;
    type DisabledValidators = ();
    type AllowMultipleBlocksPerSlot = ConstBool<true>;
    type SlotDuration = ConstU64<BLOCK_MS>;
}

impl cumulus_pallet_aura_ext::Config for Runtime {}

impl pallet_balances::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type RuntimeHoldReason = RuntimeHoldReason;
    type RuntimeFreezeReason = RuntimeFreezeReason;
    type Balance = Balance;
    type ExistentialDeposit = ConstU128<{ UNIT / 1_000 }>;
    type AccountStore = System;
    type ReserveIdentifier = [u8; 8];
    type FreezeIdentifier = RuntimeFreezeReason;
    type MaxLocks = ConstU32<16>;
    type MaxReserves = ConstU32<16>;
    type MaxFreezes = frame_support::traits::VariantCountOf<RuntimeFreezeReason>;
    type DustRemoval = ();
    type DoneSlashHandler = ();
    type WeightInfo = ();
}

impl pallet_transaction_payment::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type OnChargeTransaction = pallet_transaction_payment::FungibleAdapter<Balances, ()>;
    /// A token for a second.
    type WeightToFee = ConstantMultiplier<Balance, ConstU128<1_000_000>>;
    type LengthToFee = ConstantMultiplier<Balance, ConstU128<{ UNIT / 10_000_000 }>>;
    type FeeMultiplierUpdate = ();
    type OperationalFeeMultiplier = ConstU8<5>;
    type WeightInfo = ();
}
