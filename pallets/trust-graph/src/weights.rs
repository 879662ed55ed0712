//! Weights of `pallet_trust_graph`. `make weights` writes this file; do not edit it.
//!
//! Measured on the Wasm runtime by frame-benchmarking-cli 64.0.0, with 20 steps and 20 repeats,
//! on AMD EPYC. A proof size here is the tool's: that of the largest map, at 1000000 entries.
//! The calls declare the sum over all that they touch.

use core::marker::PhantomData;
use frame_support::traits::Get;
use frame_support::weights::{RuntimeDbWeight, Weight, constants::RocksDbWeight};

/// What each call and hook weighs.
pub trait WeightInfo {
    /// The benchmark `set_trust`.
    fn set_trust() -> Weight;
    /// The benchmark `remove_trust`.
    fn remove_trust() -> Weight;
    /// The benchmark `classify`, with `n` from 1 to 64.
    fn classify(n: u32) -> Weight;
    /// The `MaxEdges` that these were measured with, or nothing if that is the runtime's own.
    fn measured_edges() -> Option<u32> {
        None
    }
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
            fn set_trust() -> Weight {
                Weight::from_parts(91_426_000, 5819)
                    .saturating_add(Self::costs().reads_writes(2, 2))
            }
            fn remove_trust() -> Weight {
                Weight::from_parts(81_741_000, 5819)
                    .saturating_add(Self::costs().reads_writes(2, 2))
            }
            fn measured_edges() -> Option<u32> {
                Some(64)
            }
            fn classify(n: u32, ) -> Weight {
                Weight::from_parts(220_384_197, 314875)
                    .saturating_add(Self::costs().reads_writes(65, 0))
                    .saturating_add(Weight::from_parts(217_144_206, 0).saturating_mul(n.into()))
            }
        }
    };
}

implement!(impl<T: frame_system::Config> WeightInfo for SubstrateWeight<T>);
implement!(impl WeightInfo for ());
