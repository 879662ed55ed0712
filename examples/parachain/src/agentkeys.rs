//! The pallets' configuration, as docs/runtime-developers.md gives it.

use crate::{AccountId, Balance, Balances, Enclaves, Runtime, RuntimeHoldReason, Timestamp, UNIT};
use frame_support::traits::{ConstU32, ConstU64, ConstU128};
use frame_support::{derive_impl, parameter_types};
use sp_runtime::Perbill;

parameter_types! {
    /// The account that events name when root acts as the admin.
    pub const Governance: AccountId = AccountId::new([0; 32]);
    pub const SessionDeposit: Balance = UNIT / 10;
    pub const BatchFee: Balance = 15 * UNIT / 10_000;
    pub const RecordFee: Balance = UNIT / 40_000;
    pub const DailyCap: Balance = 10_000 * UNIT;
}

#[derive_impl(pallet_session_policy::config_preludes::StandardConfig)]
impl pallet_session_policy::Config for Runtime {
    type Currency = Balances;
    type Time = Timestamp;
    type AdminOrigin = frame_system::EnsureRootWithSuccess<AccountId, Governance>;
    type WorkerOrigin = frame_system::EnsureSignedBy<Enclaves, AccountId>;
    type ExternalWorkers = Enclaves;
    type SessionDeposit = SessionDeposit;
    type BatchFee = BatchFee;
    type RecordFee = RecordFee;
    type DefaultDailyCap = DailyCap;
    type DefaultLowMark = DailyCap;
    type WeightInfo = pallet_session_policy::SubstrateWeight<Runtime>;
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
