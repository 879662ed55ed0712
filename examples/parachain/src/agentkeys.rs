//! The pallet's configuration, as docs/runtime-developers.md gives it.

use crate::{AccountId, Balance, Balances, Enclaves, Runtime, RuntimeHoldReason, Timestamp, UNIT};
use frame_support::{derive_impl, parameter_types};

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
