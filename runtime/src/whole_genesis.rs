//! The genesis of every pallet, as a chain specification has it.
//!
//! Programs may spell out all the fields of `RuntimeGenesisConfig`, so it can gain none. A pallet
//! that joins the runtime has its genesis here instead.

use crate::{Runtime, RuntimeGenesisConfig};
use alloc::format;
use frame_support::traits::BuildGenesisConfig;

#[derive(serde::Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Whole {
    system: crate::SystemConfig,
    aura: crate::AuraConfig,
    grandpa: crate::GrandpaConfig,
    balances: crate::BalancesConfig,
    transaction_payment: crate::TransactionPaymentConfig,
    sudo: crate::SudoConfig,
    session_policy: crate::SessionPolicyConfig,
    #[serde(default)]
    checkpoints: pallet_checkpoints::GenesisConfig<Runtime>,
    #[serde(default)]
    worker_bond: pallet_worker_bond::GenesisConfig<Runtime>,
}

pub(crate) fn build(json: &[u8]) -> sp_genesis_builder::Result {
    let Whole {
        system,
        aura,
        grandpa,
        balances,
        transaction_payment,
        sudo,
        session_policy,
        checkpoints,
        worker_bond,
    } = serde_json::from_slice(json).map_err(|why| format!("the genesis is invalid: {why}"))?;
    RuntimeGenesisConfig {
        system,
        aura,
        grandpa,
        balances,
        transaction_payment,
        sudo,
        session_policy,
    }
    .build();
    checkpoints.build();
    worker_bond.build();
    Ok(())
}
