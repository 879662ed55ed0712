//! From storage version 1 to 2: every master gets a membership, and its prepayment is reserved.
//!
//! It starts in the block of the upgrade and goes on in idle time, so it fits a parachain's blocks
//! however many masters there are. No call waits for it but a withdrawal from the pot.

use crate::proof::{self, Proof};
use crate::{Config, Masters, Migrating, Pallet, UpgradedAt, WeightInfo};
use frame_support::{pallet_prelude::*, weights::WeightMeter};

/// The most masters that one block enrols.
const MASTERS_PER_BLOCK: usize = 64;

impl<T: Config> Pallet<T> {
    pub(crate) fn start_migration() -> Weight {
        let mut meter = WeightMeter::new();
        meter.consume(proof::at_least(T::DbWeight::get().reads(1), 0));
        if Self::on_chain_storage_version() == 1 {
            meter.consume(T::DbWeight::get().reads_writes(1, 3));
            UpgradedAt::<T>::put(Self::now());
            Migrating::<T>::put(None::<T::AccountId>);
            StorageVersion::new(2).put::<Self>();
            Self::migrate(&mut meter);
        }
        meter.consumed()
    }

    /// Enrols as many of the remaining masters as `meter` allows.
    pub(crate) fn migrate(meter: &mut WeightMeter) {
        if meter.try_consume(proof::at_least(T::DbWeight::get().reads(1), 0)).is_err() {
            return;
        }
        let Some(last) = Migrating::<T>::get() else { return };
        let mut masters = last.map_or_else(Masters::<T>::iter, |last| {
            Masters::<T>::iter_from(Masters::<T>::hashed_key_for(last))
        });
        let step = T::WeightInfo::join().saturating_add(T::DbWeight::get().reads_writes(1, 1));
        let step = step.set_proof_size(Proof::<T>::join());
        for _ in 0..MASTERS_PER_BLOCK {
            if meter.try_consume(step).is_err() {
                return;
            }
            let Some((owner, master)) = masters.next() else { return Migrating::<T>::kill() };
            Self::membership(&owner, &master);
            Migrating::<T>::put(Some(owner));
        }
    }
}
