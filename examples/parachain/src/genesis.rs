//! The development preset. It gives `SessionPolicy` nothing, as on a chain that gains it in an upgrade.

use crate::{Multisig, RuntimeGenesisConfig, UNIT};
use alloc::{vec, vec::Vec};
use sp_genesis_builder::{DEV_RUNTIME_PRESET, PresetId};
use sp_keyring::Sr25519Keyring::{self, Alice, Bob, Charlie, One, Two};

pub fn preset(name: &PresetId) -> Option<Vec<u8>> {
    if name.as_str() != DEV_RUNTIME_PRESET {
        return None;
    }
    let mut councillors = [Alice, Bob, Charlie].map(Sr25519Keyring::to_account_id);
    councillors.sort();
    let endowed = [Alice, Bob, Charlie, One, Two];

    let mut genesis = RuntimeGenesisConfig::default();
    genesis.parachain_info.parachain_id = 2_000.into();
    genesis.aura.authorities = vec![Alice.public().into()];
    genesis.balances.balances = endowed.map(|key| (key.to_account_id(), 1_000_000 * UNIT)).into();
    genesis.council.members.try_push(Multisig::multi_account_id(&councillors, 2)).ok()?;
    genesis.enclaves.members.try_push(One.to_account_id()).ok()?;
    serde_json::to_vec(&genesis).ok()
}
