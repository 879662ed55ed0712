//! Weights of `pallet_session_policy`. `make weights` writes this file; do not edit it.
//!
//! Measured on the Wasm runtime by frame-benchmarking-cli 64.0.0, with 20 steps and 20 repeats,
//! on AMD EPYC. Proof sizes assume maps of 1000000 entries.

use core::marker::PhantomData;
use frame_support::traits::Get;
use frame_support::weights::{RuntimeDbWeight, Weight, constants::RocksDbWeight};

/// What each call and hook weighs.
pub trait WeightInfo {
    /// The benchmark `create_session`.
    fn create_session() -> Weight;
    /// The benchmark `set_read_rate_limit`.
    fn set_read_rate_limit() -> Weight;
    /// The benchmark `revoke_session`.
    fn revoke_session() -> Weight;
    /// The benchmark `set_home_worker`.
    fn set_home_worker() -> Weight;
    /// The benchmark `prepay_records`.
    fn prepay_records() -> Weight;
    /// The benchmark `fund_paymaster`.
    fn fund_paymaster() -> Weight;
    /// The benchmark `submit_audit`, with `r` from 64 to 500, with `s` from 1 to 63.
    fn submit_audit(r: u32, s: u32) -> Weight;
    /// The benchmark `open_epoch`.
    fn open_epoch() -> Weight;
    /// The benchmark `register_worker`.
    fn register_worker() -> Weight;
    /// The benchmark `rotate_worker_key`.
    fn rotate_worker_key() -> Weight;
    /// The benchmark `remove_worker`.
    fn remove_worker() -> Weight;
    /// The benchmark `withdraw_from_paymaster`.
    fn withdraw_from_paymaster() -> Weight;
    /// The benchmark `set_sponsorship`.
    fn set_sponsorship() -> Weight;
    /// The benchmark `set_rules`.
    fn set_rules() -> Weight;
    /// The benchmark `override_user`.
    fn override_user() -> Weight;
    /// The benchmark `find_deadline`.
    fn find_deadline() -> Weight;
    /// The benchmark `expire_session`.
    fn expire_session() -> Weight;
    /// The benchmark `close_session`.
    fn close_session() -> Weight;
    /// The benchmark `join`.
    fn join() -> Weight {
        <() as WeightInfo>::join()
    }
    /// The benchmark `create_use_only_session`.
    fn create_use_only_session() -> Weight {
        <() as WeightInfo>::create_use_only_session()
    }
    /// The benchmark `declare_broker`.
    fn declare_broker() -> Weight {
        <() as WeightInfo>::declare_broker()
    }
    /// The benchmark `leave`.
    fn leave() -> Weight {
        <() as WeightInfo>::leave()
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
            fn create_session() -> Weight {
                Weight::from_parts(111_655_000, 3690)
                    .saturating_add(Self::costs().reads_writes(5, 5))
            }
            fn set_read_rate_limit() -> Weight {
                Weight::from_parts(36_024_000, 4674)
                    .saturating_add(Self::costs().reads_writes(3, 2))
            }
            fn revoke_session() -> Weight {
                Weight::from_parts(39_268_000, 4674)
                    .saturating_add(Self::costs().reads_writes(3, 4))
            }
            fn set_home_worker() -> Weight {
                Weight::from_parts(35_733_000, 6680)
                    .saturating_add(Self::costs().reads_writes(4, 1))
            }
            fn prepay_records() -> Weight {
                Weight::from_parts(72_307_000, 3690)
                    .saturating_add(Self::costs().reads_writes(4, 3))
            }
            fn fund_paymaster() -> Weight {
                Weight::from_parts(83_163_000, 3593)
                    .saturating_add(Self::costs().reads_writes(3, 2))
            }
            fn submit_audit(r: u32, s: u32, ) -> Weight {
                Weight::from_parts(18_998_111, 6196)
                    .saturating_add(Self::costs().reads_writes(10, 6))
                    .saturating_add(Weight::from_parts(6_007_497, 0).saturating_mul(r.into()))
                    .saturating_add(Weight::from_parts(29_293_819, 0).saturating_mul(s.into()))
                    .saturating_add(Self::costs().reads(5).saturating_mul(s.into()))
                    .saturating_add(Self::costs().writes(2).saturating_mul(s.into()))
                    .saturating_add(Weight::from_parts(0, 3700).saturating_mul(s.into()))
            }
            fn open_epoch() -> Weight {
                Weight::from_parts(19_058_000, 3570)
                    .saturating_add(Self::costs().reads_writes(2, 1))
            }
            fn register_worker() -> Weight {
                Weight::from_parts(43_354_000, 3835)
                    .saturating_add(Self::costs().reads_writes(4, 3))
            }
            fn rotate_worker_key() -> Weight {
                Weight::from_parts(39_999_000, 6680)
                    .saturating_add(Self::costs().reads_writes(4, 3))
            }
            fn remove_worker() -> Weight {
                Weight::from_parts(35_873_000, 3835)
                    .saturating_add(Self::costs().reads_writes(3, 4))
            }
            fn withdraw_from_paymaster() -> Weight {
                Weight::from_parts(77_014_000, 6196)
                    .saturating_add(Self::costs().reads_writes(5, 3))
            }
            fn set_sponsorship() -> Weight {
                Weight::from_parts(27_411_000, 3593)
                    .saturating_add(Self::costs().reads_writes(3, 2))
            }
            fn set_rules() -> Weight {
                Weight::from_parts(12_358_000, 1517)
                    .saturating_add(Self::costs().reads_writes(1, 1))
            }
            fn override_user() -> Weight {
                Weight::from_parts(19_539_000, 3573)
                    .saturating_add(Self::costs().reads_writes(3, 1))
            }
            fn find_deadline() -> Weight {
                Weight::from_parts(9_574_000, 3505)
                    .saturating_add(Self::costs().reads_writes(2, 0))
            }
            fn expire_session() -> Weight {
                Weight::from_parts(33_890_000, 4674)
                    .saturating_add(Self::costs().reads_writes(3, 4))
            }
            fn join() -> Weight {
                Self::set_home_worker().saturating_add(Self::costs().writes(2))
            }
            fn leave() -> Weight {
                Self::prepay_records().saturating_add(Self::costs().reads_writes(3, 2))
            }
            fn create_use_only_session() -> Weight {
                Self::create_session().saturating_add(Self::costs().reads_writes(1, 1))
            }
            fn declare_broker() -> Weight {
                Self::open_epoch()
            }
            fn close_session() -> Weight {
                Weight::from_parts(70_935_000, 4690)
                    .saturating_add(Self::costs().reads_writes(5, 6))
            }
        }
    };
}

implement!(impl<T: frame_system::Config> WeightInfo for SubstrateWeight<T>);
implement!(impl WeightInfo for ());
