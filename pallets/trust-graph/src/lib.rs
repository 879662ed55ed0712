#![doc = include_str!("../README.md")]
#![cfg_attr(not(feature = "std"), no_std)]
#![deny(clippy::unwrap_used, clippy::panic, clippy::indexing_slicing)]
#![cfg_attr(not(test), deny(clippy::arithmetic_side_effects))]

extern crate alloc;

#[cfg(feature = "runtime-benchmarks")]
mod benchmarking;
mod graph;
#[cfg(test)]
mod tests;
mod weights;

pub use pallet::*;
pub use weights::{SubstrateWeight, WeightInfo};

#[frame_support::pallet]
#[allow(missing_docs, reason = "FRAME generates public items that cannot be documented")]
#[allow(clippy::arithmetic_side_effects, reason = "in code that FRAME generates")]
pub mod pallet {
    use super::WeightInfo;
    use agentkeys_limits::Class;
    use frame_support::pallet_prelude::*;
    use frame_support::traits::fungible::{Inspect, Mutate, MutateHold};
    use frame_system::pallet_prelude::*;

    /// An amount of the pallet's currency.
    pub type BalanceOf<T> =
        <<T as Config>::Currency as Inspect<<T as frame_system::Config>::AccountId>>::Balance;

    #[pallet::pallet]
    #[pallet::storage_version(STORAGE_VERSION)]
    pub struct Pallet<T>(_);

    const STORAGE_VERSION: StorageVersion = StorageVersion::new(1);

    #[pallet::config]
    pub trait Config: frame_system::Config {
        /// Deposits are held in it.
        type Currency: Mutate<Self::AccountId>
            + MutateHold<Self::AccountId, Reason = Self::RuntimeHoldReason>;
        /// The runtime's hold reasons.
        type RuntimeHoldReason: From<HoldReason>;
        /// Held for each edge.
        #[pallet::constant]
        type EdgeDeposit: Get<BalanceOf<Self>>;
        /// The most edges from one account. A score reads this many accounts' edges.
        #[pallet::constant]
        type MaxEdges: Get<u32>;
        /// Weights.
        type WeightInfo: WeightInfo;
    }

    /// Why this pallet holds funds.
    #[pallet::composite_enum]
    pub enum HoldReason {
        /// The deposit for an account's edges.
        Edges,
    }

    /// Each account's outgoing edges, sorted by target, with scores in parts per million. Nothing
    /// is kept per target, so strangers can fill nothing of anybody else's.
    #[pallet::storage]
    pub type Edges<T: Config> = StorageMap<
        _,
        Blake2_128Concat,
        T::AccountId,
        BoundedVec<(T::AccountId, u32), T::MaxEdges>,
        ValueQuery,
    >;

    #[pallet::event]
    #[pallet::generate_deposit(pub(crate) fn deposit_event)]
    pub enum Event<T: Config> {
        /// An edge was added or changed. The score is in parts per million.
        TrustSet { from: T::AccountId, to: T::AccountId, score: u32 },
        /// An edge was removed.
        TrustRemoved { from: T::AccountId, to: T::AccountId },
    }

    #[pallet::error]
    pub enum Error<T> {
        /// An account cannot vouch for itself.
        SelfEdge,
        /// A score is at most 1,000,000 parts per million.
        ScoreAboveOne,
        /// The account already has `MaxEdges` edges. Remove one.
        TooManyEdges,
        /// There is no such edge.
        UnknownEdge,
        /// The account cannot afford the deposit. Send it funds.
        CannotAffordDeposit,
    }

    #[pallet::hooks]
    impl<T: Config> Hooks<BlockNumberFor<T>> for Pallet<T> {
        fn integrity_test() {
            assert!(T::MaxEdges::get() > 0, "no edge can exist");
        }

        #[cfg(feature = "try-runtime")]
        fn try_state(_: BlockNumberFor<T>) -> Result<(), sp_runtime::TryRuntimeError> {
            Self::do_try_state()
        }
    }

    #[pallet::view_functions]
    impl<T: Config> Pallet<T> {
        /// The score of `account` as `viewer` sees it, in parts per million, and its class.
        pub fn rating(viewer: T::AccountId, account: T::AccountId) -> (u32, Class) {
            let score = Self::score(&viewer, &account);
            (score, Class::of(score))
        }
    }

    #[pallet::call]
    impl<T: Config> Pallet<T> {
        /// Adds or changes the caller's edge to `to`. The score is in parts per million.
        #[pallet::call_index(0)]
        #[pallet::weight(Pallet::<T>::with_proof(T::WeightInfo::set_trust()))]
        pub fn set_trust(origin: OriginFor<T>, to: T::AccountId, score: u32) -> DispatchResult {
            Self::do_set_trust(ensure_signed(origin)?, to, score)
        }

        /// Removes the caller's edge to `to`, and returns its deposit.
        #[pallet::call_index(1)]
        #[pallet::weight(Pallet::<T>::with_proof(T::WeightInfo::remove_trust()))]
        pub fn remove_trust(origin: OriginFor<T>, to: T::AccountId) -> DispatchResult {
            Self::do_remove_trust(ensure_signed(origin)?, to)
        }
    }
}
