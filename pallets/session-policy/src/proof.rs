//! The most storage proof that each call needs: the sum over all that it reads or writes.
//!
//! The benchmarking tool gives the proof of the largest map alone, and none for a key that is only
//! written. These bounds follow the runtime's own types, and hold whatever its `WeightInfo` says.

use crate::past::{Overrides, SessionPast};
use crate::{BalanceOf, Config, Master, Membership, Tombstone, Worker};
use agentkeys_limits::{Rules, SessionLog, Standing, Uses, WorkerLog};
use frame_support::pallet_prelude::*;
use sp_runtime::SaturatedConversion;

/// A full branch of the trie.
pub(crate) const BRANCH: u64 = 532;
/// The way to one of a million entries: five full branches, a thin one and the leaf.
pub(crate) const PATH: u64 = 3_000;
/// The branches above the maps, and the single values of this pallet, the clock and the system.
const SHARED: u64 = 8_000;
/// What an account's holds may take.
const HOLDS: u64 = 512;

fn sum<const N: usize>(parts: [u64; N]) -> u64 {
    parts.into_iter().fold(0, u64::saturating_add)
}

fn size<V: MaxEncodedLen>() -> u64 {
    V::max_encoded_len().saturated_into()
}

/// One entry of a map.
pub(crate) fn entry<V: MaxEncodedLen>() -> u64 {
    PATH.saturating_add(size::<V>())
}

/// `weight`, with room for `bytes` of entries and the way to them.
pub(crate) fn at_least(weight: Weight, bytes: u64) -> Weight {
    weight.max(Weight::from_parts(0, SHARED.saturating_add(bytes)))
}

/// The bounds, in bytes.
pub(crate) struct Proof<T>(PhantomData<T>);

impl<T: Config> Proof<T> {
    /// The way to an entry of a map whose keys branch twice, such as `SessionsOf` or `Deadlines`.
    const INDEX: u64 = 2 * PATH;

    pub fn session() -> u64 {
        entry::<Tombstone<T>>()
    }

    pub fn master() -> u64 {
        entry::<Master<T::AccountId>>()
    }

    pub fn membership() -> u64 {
        entry::<Membership<T::AccountId, BalanceOf<T>>>()
    }

    pub fn uses() -> u64 {
        Self::INDEX.saturating_add(size::<Uses>())
    }

    fn account() -> u64 {
        entry::<frame_system::AccountInfo<T::Nonce, T::AccountData>>()
    }

    fn deposit() -> u64 {
        sum([Self::account(), PATH, HOLDS])
    }

    fn worker() -> u64 {
        entry::<Worker<T>>()
    }

    fn key() -> u64 {
        entry::<T::AccountId>()
    }

    fn open_workers() -> u64 {
        size::<BoundedVec<T::AccountId, T::MaxOpenWorkers>>()
    }

    /// A worker, and its entry in an outside registry.
    fn is_worker() -> u64 {
        sum([Self::worker(), Self::worker()])
    }

    pub fn join() -> u64 {
        sum([Self::master(), Self::membership(), Self::account(), Self::is_worker()])
    }

    pub fn create_session() -> u64 {
        let stored = sum([Self::session(), entry::<SessionLog>(), Self::INDEX, Self::INDEX]);
        let master = sum([Self::join(), entry::<Standing>(), Self::deposit()]);
        sum([master, Self::open_workers(), PATH, Self::uses(), stored])
    }

    pub fn set_read_rate_limit() -> u64 {
        sum([Self::session(), entry::<SessionLog>(), entry::<SessionPast>()])
    }

    /// Closing a session whose tombstone, log and master have been counted.
    pub fn close_session() -> u64 {
        sum([Self::past_and_uses(), Self::INDEX, Self::INDEX, Self::deposit()])
    }

    /// The entries of a session that both its records and its closing may need.
    pub fn past_and_uses() -> u64 {
        sum([entry::<SessionPast>(), Self::uses()])
    }

    /// Revoking or expiring a session, and closing it at once.
    pub fn end_session() -> u64 {
        let ended = sum([Self::session(), Self::session(), Self::INDEX, Self::master()]);
        sum([ended, entry::<SessionLog>(), Self::close_session()])
    }

    pub fn find_deadline() -> u64 {
        Self::INDEX
    }

    pub fn set_home_worker() -> u64 {
        sum([Self::join(), Self::is_worker(), Self::is_worker(), Self::uses(), PATH])
    }

    /// A payment to or from the pot, with or without a master.
    pub fn payment() -> u64 {
        sum([Self::join(), Self::account()])
    }

    /// Finding out which worker signs, and its log.
    pub fn signer() -> u64 {
        sum([Self::is_worker(), Self::key(), PATH, entry::<WorkerLog>()])
    }

    /// A batch, apart from its subjects.
    pub fn batch() -> u64 {
        sum([Self::signer(), entry::<u64>(), entry::<u64>(), Self::account(), Self::account()])
    }

    /// Any change to the registry.
    pub fn registry() -> u64 {
        let keys = sum([Self::key(), Self::key(), PATH, PATH]);
        sum([Self::worker(), Self::is_worker(), keys, Self::open_workers(), Self::account()])
    }

    /// Setting the rules or the sponsorship.
    pub fn terms() -> u64 {
        sum([Self::account(), size::<Rules>()])
    }

    pub fn override_user() -> u64 {
        sum([entry::<Standing>(), entry::<Overrides>(), Self::account()])
    }
}
