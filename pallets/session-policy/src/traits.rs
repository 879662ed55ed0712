//! What other pallets and the runtime plug into.

use crate::{Config, Policy, WorkerKeys};
use agentkeys_limits::SessionId;
use frame_support::pallet_prelude::*;
use frame_system::RawOrigin;

/// Lets another pallet look at a session without depending on this one's storage.
pub trait InspectSession<AccountId> {
    /// The policy in force, or nothing if the session does not exist or has ended.
    fn policy(session_id: &SessionId) -> Option<Policy<AccountId>>;
}

/// Lets another pallet hear that a session was revoked or expired.
pub trait OnSessionEnd<AccountId> {
    /// Called once for each session.
    fn on_session_end(session_id: &SessionId, owner: &AccountId, agent: &AccountId);

    /// The most that one call weighs.
    fn weight() -> Weight;
}

impl<AccountId> OnSessionEnd<AccountId> for () {
    fn on_session_end(_: &SessionId, _: &AccountId, _: &AccountId) {}

    fn weight() -> Weight {
        Weight::zero()
    }
}

/// An origin signed by the current key of a worker in this pallet's registry.
pub struct EnsureWorker<T>(PhantomData<T>);

impl<T: Config> EnsureOrigin<T::RuntimeOrigin> for EnsureWorker<T> {
    type Success = T::AccountId;

    fn try_origin(origin: T::RuntimeOrigin) -> Result<T::AccountId, T::RuntimeOrigin> {
        match origin.clone().into() {
            Ok(RawOrigin::Signed(key)) if WorkerKeys::<T>::contains_key(&key) => Ok(key),
            _ => Err(origin),
        }
    }

    #[cfg(feature = "runtime-benchmarks")]
    fn try_successful_origin() -> Result<T::RuntimeOrigin, ()> {
        let key: T::AccountId = frame_benchmarking::account("worker", 0, 0);
        WorkerKeys::<T>::insert(&key, &key);
        Ok(RawOrigin::Signed(key).into())
    }
}
