//! The smallest FRAME off-chain worker that enforces a session's policy.
//!
//! The node's operator queues read requests in persistent off-chain storage. After each block this
//! worker holds them to their sessions' limits, writes an answer beside each, and submits the
//! audit records, which the paymaster pays for.
//!
//! | key | value, in SCALE |
//! |---|---|
//! | `agentkeys/request/N`, for N = 0, 1, 2… in decimal | `(SessionId, Vec<u8>)`: a session and a service |
//! | `agentkeys/answer/N` | an [`Answer`] |
//!
//! To run it, put an sr25519 key of type `akow` in the node's keystore, register and fund that key
//! as a worker, and have a master choose it with `set_home_worker`. It holds no credentials and
//! leaves out budgets, moves and closing ended sessions: `agentkeys-worker` is the full consumer.

#![cfg_attr(not(feature = "std"), no_std)]
#![deny(clippy::unwrap_used, clippy::panic, clippy::indexing_slicing)]

extern crate alloc;

mod worker;

pub use pallet::*;
pub use worker::Answer;

/// The keystore key that signs audit batches.
#[allow(missing_docs, reason = "the macro generates public items that cannot be documented")]
pub mod crypto {
    use sp_runtime::app_crypto::{app_crypto, sr25519};
    use sp_runtime::{KeyTypeId, MultiSignature, MultiSigner};

    app_crypto!(sr25519, KeyTypeId(*b"akow"));

    /// Signs for a runtime whose signatures are `MultiSignature`.
    pub struct WorkerKey;

    impl frame_system::offchain::AppCrypto<MultiSigner, MultiSignature> for WorkerKey {
        type RuntimeAppPublic = Public;
        type GenericPublic = sr25519::Public;
        type GenericSignature = sr25519::Signature;
    }
}

#[frame_support::pallet]
#[allow(missing_docs, reason = "FRAME generates public items that cannot be documented")]
pub mod pallet {
    use frame_support::pallet_prelude::*;
    use frame_system::offchain::{AppCrypto, CreateSignedTransaction};
    use frame_system::pallet_prelude::*;

    #[pallet::pallet]
    pub struct Pallet<T>(_);

    #[pallet::config]
    pub trait Config:
        frame_system::Config
        + pallet_session_policy::Config
        + CreateSignedTransaction<pallet_session_policy::Call<Self>>
    {
        /// The key that signs batches.
        type WorkerKey: AppCrypto<Self::Public, Self::Signature>;
    }

    #[pallet::hooks]
    impl<T: Config> Hooks<BlockNumberFor<T>> for Pallet<T> {
        fn offchain_worker(_: BlockNumberFor<T>) {
            crate::worker::run::<T>();
        }
    }
}
