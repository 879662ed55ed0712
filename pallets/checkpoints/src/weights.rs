//! Weights of `pallet_checkpoints`. These are estimates that err high, until `make weights` writes this file.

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
                Weight::from_parts(900_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(18, 15))
            }
            fn open_log() -> Weight {
                Weight::from_parts(200_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(12, 8))
            }
            fn checkpoint() -> Weight {
                Weight::from_parts(400_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(14, 6))
            }
            fn prove_fault() -> Weight {
                Weight::from_parts(1_500_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(24, 4))
            }
            fn demand_leaves() -> Weight {
                Weight::from_parts(200_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(5, 4))
            }
            fn answer_demand() -> Weight {
                Weight::from_parts(1_500_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(7, 6))
            }
            fn expire_demand() -> Weight {
                Weight::from_parts(250_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(7, 5))
            }
        }
    };
}

implement!(impl<T: frame_system::Config> WeightInfo for SubstrateWeight<T>);
implement!(impl WeightInfo for ());
