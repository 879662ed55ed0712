//! Every call, and classification, on accounts that have the most edges.

#![allow(clippy::arithmetic_side_effects, clippy::unwrap_used)]

use crate::{Call, Config, Edges, Pallet};
use agentkeys_limits::{Class, FULL_TRUST, Trust};
use alloc::vec::Vec;
use frame_benchmarking::v2::*;
use frame_support::pallet_prelude::*;
use frame_support::traits::fungible::{Inspect, Mutate};
use frame_system::RawOrigin;

fn targets<T: Config>(name: &'static str) -> Vec<T::AccountId> {
    (0..T::MaxEdges::get()).map(|i| account(name, i, 0)).collect()
}

fn vouch<T: Config>(from: &T::AccountId, targets: &[T::AccountId]) {
    let each = T::EdgeDeposit::get() + T::Currency::minimum_balance();
    T::Currency::set_balance(from, each * (T::MaxEdges::get() + 1).into());
    for to in targets {
        Pallet::<T>::do_set_trust(from.clone(), to.clone(), FULL_TRUST).unwrap();
    }
}

#[benchmarks]
mod benchmarks {
    use super::*;

    #[benchmark]
    fn set_trust() {
        let (from, mut others) = (whitelisted_caller(), targets::<T>("peer"));
        let to = others.remove(0);
        vouch::<T>(&from, &others);
        #[extrinsic_call]
        _(RawOrigin::Signed(from.clone()), to, FULL_TRUST);
        assert!(Edges::<T>::get(from).is_full());
    }

    #[benchmark]
    fn remove_trust() {
        let (from, mut others) = (whitelisted_caller(), targets::<T>("peer"));
        vouch::<T>(&from, &others);
        #[extrinsic_call]
        _(RawOrigin::Signed(from.clone()), others.remove(0));
        assert!(!Edges::<T>::get(from).is_full());
    }

    #[benchmark]
    fn classify(n: Linear<1, { T::MaxEdges::get() }>) {
        let viewer = account("viewer", 0, 0);
        let (peers, far) = (targets::<T>("peer"), targets::<T>("far"));
        vouch::<T>(&viewer, &peers);
        let mut edges: Vec<_> = far.iter().map(|to| (to.clone(), FULL_TRUST)).collect();
        edges.sort();
        for peer in &peers {
            Edges::<T>::insert(peer, BoundedVec::truncate_from(edges.clone()));
        }
        let mut classes = Vec::new();
        #[block]
        {
            classes.extend(far.iter().take(n as usize).map(|to| Pallet::<T>::class(&viewer, to)));
        }
        assert_eq!(classes, alloc::vec![Class::Known; n as usize]);
    }

    impl_benchmark_test_suite!(Pallet, crate::tests::new_ext(), crate::tests::Test);
}
