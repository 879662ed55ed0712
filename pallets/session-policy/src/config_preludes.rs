//! Defaults for `derive_impl`.

#![allow(missing_docs, reason = "FRAME generates public items that cannot be documented")]

use crate::DefaultConfig;
use agentkeys_limits::{ByClass, Rules};
use frame_support::pallet_prelude::inject_runtime_type;
use frame_support::traits::{ConstU32, ConstU64, Nothing};
use frame_support::{PalletId, derive_impl, parameter_types};

parameter_types! {
    pub const Pot: PalletId = PalletId(*b"ak/paymr");
    pub StockRules: Rules = Rules::default();
    pub const IsolatedShare: sp_runtime::Percent = sp_runtime::Percent::from_percent(25);
    /// Half of the smallest covers a default session's 144,100 reads and its refusals.
    pub const Allowances: ByClass<u32> = ByClass {
        isolated: 400_000,
        known: 800_000,
        partner: 1_600_000,
        federated: 4_000_000,
        unrated: 1_600_000,
    };
}

/// Everything that does not depend on a chain's currency, clock or governance.
pub struct StandardConfig;

#[derive_impl(frame_system::config_preludes::SolochainDefaultConfig, no_aggregated_types)]
impl frame_system::DefaultConfig for StandardConfig {}

#[frame_support::register_default_impl(StandardConfig)]
impl DefaultConfig for StandardConfig {
    #[inject_runtime_type]
    type RuntimeHoldReason = ();
    type ExternalWorkers = Nothing;
    type FeeDestination = ();
    type Trust = ();
    type OnSessionEnd = ();
    type PalletId = Pot;
    type DefaultReadRateLimit = ConstU32<100>;
    type MaxReadRateLimit = ConstU32<10_000>;
    type DefaultTtlSecs = ConstU64<2_592_000>;
    type MaxTtlSecs = ConstU64<31_536_000>;
    type MaxServices = ConstU32<16>;
    type MaxServiceLen = ConstU32<64>;
    type MaxSessions = ConstU32<1_024>;
    type MaxOpenWorkers = ConstU32<64>;
    type MaxTextLen = ConstU32<256>;
    type MaxBatchRecords = ConstU32<500>;
    type MaxBatchSubjects = ConstU32<64>;
    type MaxCleanupsPerBlock = ConstU32<64>;
    type PolicyGraceSecs = ConstU64<120>;
    type HandoverSecs = ConstU64<600>;
    type TombstoneSecs = ConstU64<604_800>;
    type MaxBypassSecs = ConstU64<604_800>;
    type DefaultRules = StockRules;
    type DefaultAllowances = Allowances;
    type DefaultIsolatedShare = IsolatedShare;
    type WeightInfo = ();
}
