//! Weights of `pallet_checkpoints`. `make weights` writes this file; do not edit it.
//!
//! Measured on the Wasm runtime by frame-benchmarking-cli 64.0.0, with 20 steps and 20 repeats,
//! on AMD EPYC. A proof size here is the tool's: that of the largest map, at 1000000 entries.
//! The calls declare the sum over all that they touch.

use core::marker::PhantomData;
use frame_support::traits::Get;
use frame_support::weights::{RuntimeDbWeight, Weight, constants::RocksDbWeight};

/// What each call and hook weighs.
pub trait WeightInfo {
    /// The benchmark `create_session`.
    fn create_session() -> Weight;
    /// The benchmark `open_log`.
    fn open_log() -> Weight;
    /// The benchmark `checkpoint`.
    fn checkpoint() -> Weight;
    /// The benchmark `prove_fault`.
    fn prove_fault() -> Weight;
    /// The benchmark `demand_leaves`.
    fn demand_leaves() -> Weight;
    /// The benchmark `answer_demand`.
    fn answer_demand() -> Weight;
    /// The benchmark `expire_demand`.
    fn expire_demand() -> Weight;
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
            fn create_session() -> Weight {
                Weight::from_parts(647_314_000, 3690)
                    .saturating_add(Self::costs().reads_writes(13, 13))
            }
            fn open_log() -> Weight {
                Weight::from_parts(203_392_000, 5273)
                    .saturating_add(Self::costs().reads_writes(12, 7))
            }
            fn checkpoint() -> Weight {
                Weight::from_parts(245_005_000, 5273)
                    .saturating_add(Self::costs().reads_writes(11, 4))
            }
            fn prove_fault() -> Weight {
                Weight::from_parts(597_410_000, 6042)
                    .saturating_add(Self::costs().reads_writes(21, 5))
            }
            fn demand_leaves() -> Weight {
                Weight::from_parts(164_976_000, 5285)
                    .saturating_add(Self::costs().reads_writes(6, 4))
            }
            fn answer_demand() -> Weight {
                Weight::from_parts(414_357_000, 6196)
                    .saturating_add(Self::costs().reads_writes(10, 7))
            }
            fn expire_demand() -> Weight {
                Weight::from_parts(174_100_000, 5285)
                    .saturating_add(Self::costs().reads_writes(7, 5))
            }
        }
    };
}

implement!(impl<T: frame_system::Config> WeightInfo for SubstrateWeight<T>);
implement!(impl WeightInfo for ());
