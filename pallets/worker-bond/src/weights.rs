//! Weights of `pallet_worker_bond`. `make weights` writes this file; do not edit it.
//!
//! Measured on the Wasm runtime by frame-benchmarking-cli 64.0.0, with 20 steps and 20 repeats,
//! on AMD EPYC. A proof size here is the tool's: that of the largest map, at 1000000 entries.
//! The calls declare the sum over all that they touch.

use core::marker::PhantomData;
use frame_support::traits::Get;
use frame_support::weights::{RuntimeDbWeight, Weight, constants::RocksDbWeight};

/// What each call and hook weighs.
pub trait WeightInfo {
    /// The benchmark `add_bond`.
    fn add_bond() -> Weight;
    /// The benchmark `withdraw_bond`.
    fn withdraw_bond() -> Weight;
    /// The benchmark `release_bond`.
    fn release_bond() -> Weight;
    /// The benchmark `claim_slash`.
    fn claim_slash() -> Weight;
    /// The benchmark `prove_omission`.
    fn prove_omission() -> Weight;
    /// The benchmark `cancel_slash`.
    fn cancel_slash() -> Weight;
    /// The benchmark `set_terms`.
    fn set_terms() -> Weight;
    /// The benchmark `expect_bond`.
    fn expect_bond() -> Weight;
    /// The benchmark `pay_slash`.
    fn pay_slash() -> Weight;
    /// The benchmark `prune_batch_end`.
    fn prune_batch_end() -> Weight;
}

/// The measured weights, with the runtime's own database costs. `()` has RocksDB's.
pub struct SubstrateWeight<T>(PhantomData<T>);

/// Names the database costs that the measurements are combined with.
trait Database {
    fn costs() -> RuntimeDbWeight;
}

impl<T: frame_system::Config> Database for SubstrateWeight<T> {
    fn costs() -> RuntimeDbWeight {
        T::DbWeight::get()
    }
}

impl Database for () {
    fn costs() -> RuntimeDbWeight {
        RocksDbWeight::get()
    }
}

macro_rules! implement {
    ($($header:tt)*) => {
        $($header)* {
            fn add_bond() -> Weight {
                Weight::from_parts(228_541_000, 3835)
                    .saturating_add(Self::costs().reads_writes(9, 6))
            }
            fn withdraw_bond() -> Weight {
                Weight::from_parts(112_177_000, 3834)
                    .saturating_add(Self::costs().reads_writes(7, 4))
            }
            fn release_bond() -> Weight {
                Weight::from_parts(206_808_000, 6042)
                    .saturating_add(Self::costs().reads_writes(10, 4))
            }
            fn claim_slash() -> Weight {
                Weight::from_parts(160_369_000, 6042)
                    .saturating_add(Self::costs().reads_writes(9, 7))
            }
            fn prove_omission() -> Weight {
                Weight::from_parts(1_026_058_000, 6042)
                    .saturating_add(Self::costs().reads_writes(14, 3))
            }
            fn cancel_slash() -> Weight {
                Weight::from_parts(158_776_000, 3834)
                    .saturating_add(Self::costs().reads_writes(8, 6))
            }
            fn set_terms() -> Weight {
                Weight::from_parts(926_970_000, 163998)
                    .saturating_add(Self::costs().reads_writes(131, 4))
            }
            fn expect_bond() -> Weight {
                Weight::from_parts(67_190_000, 3690)
                    .saturating_add(Self::costs().reads_writes(1, 1))
            }
            fn pay_slash() -> Weight {
                Weight::from_parts(484_482_000, 16608)
                    .saturating_add(Self::costs().reads_writes(17, 14))
            }
            fn prune_batch_end() -> Weight {
                Weight::from_parts(15_383_000, 3505)
                    .saturating_add(Self::costs().reads_writes(2, 1))
            }
        }
    };
}

implement!(impl<T: frame_system::Config> WeightInfo for SubstrateWeight<T>);
implement!(impl WeightInfo for ());
