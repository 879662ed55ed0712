//! Weights of `pallet_worker_bond`. These are estimates that err high, until `make weights` writes this file.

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
                Weight::from_parts(250_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(11, 6))
            }
            fn withdraw_bond() -> Weight {
                Weight::from_parts(150_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(6, 4))
            }
            fn release_bond() -> Weight {
                Weight::from_parts(300_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(11, 10))
            }
            fn claim_slash() -> Weight {
                Weight::from_parts(200_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(8, 7))
            }
            fn prove_omission() -> Weight {
                Weight::from_parts(4_000_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(16, 5))
            }
            fn cancel_slash() -> Weight {
                Weight::from_parts(150_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(8, 6))
            }
            fn set_terms() -> Weight {
                Weight::from_parts(6_000_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(132, 4))
            }
            fn expect_bond() -> Weight {
                Weight::from_parts(60_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(1, 1))
            }
            fn pay_slash() -> Weight {
                Weight::from_parts(600_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(18, 17))
            }
            fn prune_batch_end() -> Weight {
                Weight::from_parts(30_000_000, 0)
                    .saturating_add(Self::costs().reads_writes(1, 1))
            }
        }
    };
}

implement!(impl<T: frame_system::Config> WeightInfo for SubstrateWeight<T>);
implement!(impl WeightInfo for ());
