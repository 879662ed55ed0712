//! Weights of `pallet_session_policy`. `make weights` writes this file; do not edit it.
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
    /// The benchmark `create_use_only_session`.
    fn create_use_only_session() -> Weight {
        <() as WeightInfo>::create_use_only_session()
    }
    /// The benchmark `create_session_with_terms`.
    fn create_session_with_terms() -> Weight {
        <() as WeightInfo>::create_session_with_terms()
    }
    /// The benchmark `update_session`.
    fn update_session() -> Weight {
        <() as WeightInfo>::update_session()
    }
    /// The benchmark `set_budget`.
    fn set_budget() -> Weight {
        <() as WeightInfo>::set_budget()
    }
    /// The benchmark `revoke_all_sessions`.
    fn revoke_all_sessions() -> Weight {
        <() as WeightInfo>::revoke_all_sessions()
    }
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
    /// The benchmark `join`.
    fn join() -> Weight {
        <() as WeightInfo>::join()
    }
    /// The benchmark `leave`.
    fn leave() -> Weight {
        <() as WeightInfo>::leave()
    }
    /// The benchmark `submit_audit`, with `r` from 64 to 500, with `s` from 1 to 63.
    fn submit_audit(r: u32, s: u32) -> Weight;
    /// The benchmark `open_epoch`.
    fn open_epoch() -> Weight;
    /// The benchmark `declare_broker`.
    fn declare_broker() -> Weight {
        <() as WeightInfo>::declare_broker()
    }
    /// The benchmark `declare_enforcer`.
    fn declare_enforcer() -> Weight {
        <() as WeightInfo>::declare_enforcer()
    }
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
                Weight::from_parts(245_275_000, 3690)
                    .saturating_add(Self::costs().reads_writes(6, 6))
            }
            fn create_use_only_session() -> Weight {
                Weight::from_parts(275_280_000, 3690)
                    .saturating_add(Self::costs().reads_writes(7, 7))
            }
            fn create_session_with_terms() -> Weight {
                Weight::from_parts(612_742_000, 3690)
                    .saturating_add(Self::costs().reads_writes(10, 10))
            }
            fn update_session() -> Weight {
                Weight::from_parts(617_850_000, 4674)
                    .saturating_add(Self::costs().reads_writes(11, 10))
            }
            fn set_budget() -> Weight {
                Weight::from_parts(122_963_000, 3690)
                    .saturating_add(Self::costs().reads_writes(7, 2))
            }
            fn revoke_all_sessions() -> Weight {
                Weight::from_parts(56_664_000, 3690)
                    .saturating_add(Self::costs().reads_writes(2, 1))
            }
            fn set_read_rate_limit() -> Weight {
                Weight::from_parts(169_843_000, 4674)
                    .saturating_add(Self::costs().reads_writes(8, 4))
            }
            fn revoke_session() -> Weight {
                Weight::from_parts(106_159_000, 4674)
                    .saturating_add(Self::costs().reads_writes(4, 6))
            }
            fn set_home_worker() -> Weight {
                Weight::from_parts(268_780_000, 11802)
                    .saturating_add(Self::costs().reads_writes(17, 2))
            }
            fn prepay_records() -> Weight {
                Weight::from_parts(181_000_000, 3690)
                    .saturating_add(Self::costs().reads_writes(7, 5))
            }
            fn fund_paymaster() -> Weight {
                Weight::from_parts(139_558_000, 3593)
                    .saturating_add(Self::costs().reads_writes(3, 2))
            }
            fn join() -> Weight {
                Weight::from_parts(67_260_000, 3835)
                    .saturating_add(Self::costs().reads_writes(4, 2))
            }
            fn leave() -> Weight {
                Weight::from_parts(207_479_000, 3690)
                    .saturating_add(Self::costs().reads_writes(7, 7))
            }
            fn submit_audit(r: u32, s: u32, ) -> Weight {
                Weight::from_parts(587_340_371, 6196)
                    .saturating_add(Self::costs().reads_writes(17, 11))
                    .saturating_add(Weight::from_parts(7_567_279, 0).saturating_mul(r.into()))
                    .saturating_add(Weight::from_parts(47_478_457, 0).saturating_mul(s.into()))
                    .saturating_add(Self::costs().reads(5).saturating_mul(s.into()))
                    .saturating_add(Self::costs().writes(2).saturating_mul(s.into()))
                    .saturating_add(Weight::from_parts(0, 3700).saturating_mul(s.into()))
            }
            fn open_epoch() -> Weight {
                Weight::from_parts(69_563_000, 3835)
                    .saturating_add(Self::costs().reads_writes(6, 2))
            }
            fn declare_broker() -> Weight {
                Weight::from_parts(42_133_000, 3835)
                    .saturating_add(Self::costs().reads_writes(3, 1))
            }
            fn declare_enforcer() -> Weight {
                Weight::from_parts(61_802_000, 3835)
                    .saturating_add(Self::costs().reads_writes(4, 2))
            }
            fn register_worker() -> Weight {
                Weight::from_parts(152_236_000, 3835)
                    .saturating_add(Self::costs().reads_writes(10, 7))
            }
            fn rotate_worker_key() -> Weight {
                Weight::from_parts(122_082_000, 6680)
                    .saturating_add(Self::costs().reads_writes(5, 6))
            }
            fn remove_worker() -> Weight {
                Weight::from_parts(142_803_000, 3835)
                    .saturating_add(Self::costs().reads_writes(7, 11))
            }
            fn withdraw_from_paymaster() -> Weight {
                Weight::from_parts(170_153_000, 6196)
                    .saturating_add(Self::costs().reads_writes(7, 3))
            }
            fn set_sponsorship() -> Weight {
                Weight::from_parts(78_447_000, 3593)
                    .saturating_add(Self::costs().reads_writes(3, 2))
            }
            fn set_rules() -> Weight {
                Weight::from_parts(22_283_000, 1517)
                    .saturating_add(Self::costs().reads_writes(1, 1))
            }
            fn override_user() -> Weight {
                Weight::from_parts(58_447_000, 3739)
                    .saturating_add(Self::costs().reads_writes(4, 2))
            }
            fn find_deadline() -> Weight {
                Weight::from_parts(22_794_000, 3505)
                    .saturating_add(Self::costs().reads_writes(2, 0))
            }
            fn expire_session() -> Weight {
                Weight::from_parts(89_013_000, 4674)
                    .saturating_add(Self::costs().reads_writes(3, 6))
            }
            fn close_session() -> Weight {
                Weight::from_parts(165_527_000, 4690)
                    .saturating_add(Self::costs().reads_writes(5, 9))
            }
        }
    };
}

implement!(impl<T: frame_system::Config> WeightInfo for SubstrateWeight<T>);
implement!(impl WeightInfo for ());
