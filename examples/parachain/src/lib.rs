//! A parachain with six-second blocks, no sudo, and `pallet-session-policy`.

#![no_std]
#![recursion_limit = "256"]

extern crate alloc;

mod agentkeys;
mod apis;
mod base;
mod genesis;
mod governance;

use alloc::{borrow::Cow, vec::Vec};
use sp_runtime::{MultiAddress, MultiSignature, generic, traits::BlakeTwo256};
use sp_version::RuntimeVersion;

/// One token in the smallest unit.
const UNIT: Balance = 1_000_000_000_000_000_000;
const BLOCK_MS: u64 = 6_000;

type AccountId = sp_runtime::AccountId32;
type Balance = u128;
type Extensions = cumulus_pallet_weight_reclaim::StorageWeightReclaim<
    Runtime,
    (
        frame_system::AuthorizeCall<Runtime>,
        frame_system::CheckNonZeroSender<Runtime>,
        frame_system::CheckSpecVersion<Runtime>,
        frame_system::CheckTxVersion<Runtime>,
        frame_system::CheckGenesis<Runtime>,
        frame_system::CheckEra<Runtime>,
        frame_system::CheckNonce<Runtime>,
        frame_system::CheckWeight<Runtime>,
        pallet_transaction_payment::ChargeTransactionPayment<Runtime>,
        frame_metadata_hash_extension::CheckMetadataHash<Runtime>,
    ),
>;
type Address = MultiAddress<AccountId, ()>;
type Extrinsic = generic::UncheckedExtrinsic<Address, RuntimeCall, MultiSignature, Extensions>;
type Block = generic::Block<generic::Header<u32, BlakeTwo256>, Extrinsic>;
type Executive = frame_executive::Executive<
    Runtime,
    Block,
    frame_system::ChainContext<Runtime>,
    Runtime,
    AllPalletsWithSystem,
>;

#[sp_version::runtime_version]
pub const VERSION: RuntimeVersion = RuntimeVersion {
    spec_name: Cow::Borrowed("example-parachain"),
    impl_name: Cow::Borrowed("example-parachain"),
    authoring_version: 1,
    spec_version: 1,
    impl_version: 1,
    apis: apis::RUNTIME_API_VERSIONS,
    transaction_version: 1,
    system_version: 1,
};

sp_runtime::impl_opaque_keys! {
    pub struct SessionKeys {
        pub aura: Aura,
    }
}

frame_support::construct_runtime!(
    pub enum Runtime {
        System: frame_system = 0,
        ParachainSystem: cumulus_pallet_parachain_system = 1,
        ParachainInfo: staging_parachain_info = 2,
        Timestamp: pallet_timestamp = 3,
        WeightReclaim: cumulus_pallet_weight_reclaim = 4,
        Balances: pallet_balances = 10,
        TransactionPayment: pallet_transaction_payment = 11,
        Aura: pallet_aura = 20,
        AuraExt: cumulus_pallet_aura_ext = 21,
        Utility: pallet_utility = 30,
        Multisig: pallet_multisig = 31,
        Council: pallet_membership::<Instance1> = 32,
        Whitelist: pallet_whitelist = 33,
        Enclaves: pallet_membership::<Instance2> = 40,
        SessionPolicy: pallet_session_policy = 77,
        Checkpoints: pallet_checkpoints = 78,
        WorkerBond: pallet_worker_bond = 79,
    }
);

cumulus_pallet_parachain_system::register_validate_block! {
    Runtime = Runtime,
    BlockExecutor = cumulus_pallet_aura_ext::BlockExecutor::<Runtime, Executive>,
}
