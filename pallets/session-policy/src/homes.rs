//! Each master's home worker, its moves, and whose records about it count.

use crate::SessionUses;
use crate::sessions::millis;
use crate::{Brokers, Config, Error, Event, FormerHomes, Master, Masters, OpenWorkers, Pallet};
use agentkeys_limits::{Action, Handover, Home, default_home};
use frame_support::pallet_prelude::*;

/// How many former homes a master remembers, beside the one of its latest move.
pub(crate) const MAX_FORMER_HOMES: u32 = 4;

/// Moves that a later one has followed, oldest first, and one for each worker.
pub(crate) type Departures<A> = BoundedVec<Handover<A>, ConstU32<MAX_FORMER_HOMES>>;

impl<T: Config> Pallet<T> {
    /// Whether the worker that was left may still have records on their way.
    fn is_awaited(handover: &Handover<T::AccountId>, now: u64) -> bool {
        let patience = millis(T::TombstoneSecs::get());
        handover.released.is_none() && now < handover.deadline.saturating_add(patience)
    }

    /// Whether `action` at `time` belongs to the stay of `worker` that `handover` ended.
    pub(crate) fn was_before(
        handover: &Handover<T::AccountId>,
        worker: &T::AccountId,
        (action, time): (&Action<T::AccountId>, u64),
        now: u64,
    ) -> bool {
        handover.from == *worker
            && match action {
                // One from an earlier stay must not end this one.
                Action::Released { .. } => {
                    handover.released.is_none()
                        && time.saturating_add(Self::grace()) >= handover.moved_at
                }
                // Only the new worker knows when a session has no more records to come.
                Action::Closed => false,
                _ => {
                    time <= handover.moved_at.saturating_add(Self::grace())
                        && Self::is_awaited(handover, now)
                }
            }
    }

    /// Whether `worker` was the master's home, now or before its latest move, when it took `action`.
    pub(crate) fn was_home(
        home: &Home<T::AccountId>,
        worker: &T::AccountId,
        (action, time): (&Action<T::AccountId>, u64),
        now: u64,
    ) -> bool {
        let handover = home.handover.as_ref();
        if home.worker != *worker {
            return handover.is_some_and(|it| Self::was_before(it, worker, (action, time), now));
        }
        home.is_settled(now)
            && handover.is_none_or(|it| time.saturating_add(Self::grace()) >= it.moved_at)
            && !matches!(action, Action::Released { .. })
    }

    /// Keeps a move that the next is about to replace, if its worker may still send records.
    fn remember(owner: &T::AccountId, handover: Handover<T::AccountId>, now: u64) {
        if !Self::is_awaited(&handover, now) {
            return;
        }
        FormerHomes::<T>::mutate(owner, |former| {
            former.retain(|it| it.from != handover.from && Self::is_awaited(it, now));
            // Where there is no room, the oldest goes.
            let _ = former.force_insert_keep_right(former.len(), handover);
        });
    }

    /// Refuses a home that might serve a use-only session's secrets.
    pub(crate) fn ensure_brokered(home: Option<&Home<T::AccountId>>) -> Result<(), Error<T>> {
        ensure!(
            home.is_some_and(|home| Brokers::<T>::contains_key(&home.worker)),
            Error::WorkerCannotBroker
        );
        Ok(())
    }

    /// Spreads masters that have chosen no worker over the open ones.
    pub(crate) fn give_default_home(owner: &T::AccountId, master: &mut Master<T::AccountId>) {
        if master.home.is_some() {
            return;
        }
        let pool = OpenWorkers::<T>::get();
        if let Some(worker) = default_home(owner, &pool, sp_io::hashing::blake2_256).cloned() {
            master.home = Some(Home { worker: worker.clone(), handover: None });
            Self::deposit_event(Event::HomeWorkerSet { owner: owner.clone(), worker });
        }
    }

    pub(crate) fn do_set_home_worker(owner: T::AccountId, worker: T::AccountId) -> DispatchResult {
        ensure!(Self::is_worker(&worker), Error::<T>::UnknownWorker);
        let now = Self::now();
        let mut master = Self::join(&owner, now)?;
        let stays = master.home.as_ref().is_some_and(|home| home.worker == worker);
        ensure!(stays || Self::is_bonded(&worker), Error::<T>::WorkerUnderBonded);
        let handover = match master.home {
            None => None,
            Some(home) if home.worker == worker => home.handover,
            Some(home) => {
                ensure!(home.is_settled(now), Error::<T>::HandoverInProgress);
                if let Some(earlier) = home.handover {
                    Self::remember(&owner, earlier, now);
                }
                // A worker that was removed or dropped can close nothing, so nobody waits for it.
                let wait = if Self::is_worker(&home.worker) { T::HandoverSecs::get() } else { 0 };
                let deadline = now.saturating_add(millis(wait));
                Some(Handover { from: home.worker, moved_at: now, deadline, released: None })
            }
        };
        master.home = Some(Home { worker: worker.clone(), handover });
        if SessionUses::<T>::iter_key_prefix(&owner).next().is_some() {
            Self::ensure_brokered(master.home.as_ref())?;
        }
        if Self::has_terms(&owner) {
            Self::ensure_enforced(master.home.as_ref())?;
        }
        if crate::CheckpointedSessions::<T>::contains_key(&owner) {
            Self::ensure_logged(master.home.as_ref())?;
        }
        master.class = None;
        Masters::<T>::insert(&owner, master);
        Self::deposit_event(Event::HomeWorkerSet { owner, worker });
        Ok(())
    }
}
