//! Who is root, and the list of enclaves that root keeps.
//!
//! The one member of `Council` is a multisig account. What it whitelists and dispatches runs as
//! root, as a referendum's call would.

use crate::{AccountId, Balances, Council, OriginCaller, Runtime, RuntimeCall, RuntimeEvent};
use crate::{System, UNIT};
use frame_support::instances::{Instance1, Instance2};
use frame_support::traits::{ConstU32, ConstU128};
use frame_system::{EnsureRoot, EnsureSignedBy};

impl pallet_utility::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type RuntimeCall = RuntimeCall;
    type PalletsOrigin = OriginCaller;
    type WeightInfo = ();
}

impl pallet_multisig::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type RuntimeCall = RuntimeCall;
    type Currency = Balances;
    type DepositBase = ConstU128<UNIT>;
    type DepositFactor = ConstU128<{ UNIT / 10 }>;
    type MaxSignatories = ConstU32<16>;
    type BlockNumberProvider = System;
    type WeightInfo = ();
}

impl pallet_whitelist::Config for Runtime {
    type RuntimeEvent = RuntimeEvent;
    type RuntimeCall = RuntimeCall;
    type WhitelistOrigin = EnsureSignedBy<Council, AccountId>;
    type DispatchWhitelistedOrigin = EnsureSignedBy<Council, AccountId>;
    type Preimages = ();
    type DeferredDispatchExpiration = ConstU32<0>;
    type BlockNumberProvider = System;
    type WeightInfo = ();
}

/// A list of accounts that only root changes.
macro_rules! list {
    ($instance:ty) => {
        impl pallet_membership::Config<$instance> for Runtime {
            type RuntimeEvent = RuntimeEvent;
            type AddOrigin = EnsureRoot<AccountId>;
            type RemoveOrigin = EnsureRoot<AccountId>;
            type SwapOrigin = EnsureRoot<AccountId>;
            type ResetOrigin = EnsureRoot<AccountId>;
            type PrimeOrigin = EnsureRoot<AccountId>;
            type MembershipInitialized = ();
            type MembershipChanged = ();
            type MaxMembers = ConstU32<64>;
            type WeightInfo = ();
        }
    };
}

list!(Instance1);
list!(Instance2);
