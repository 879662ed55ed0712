//! The end of a session: first a tombstone, then nothing but a link in its master's chain.

use crate::proof::{self, Proof};
use crate::sessions::millis;
use crate::{AgentSessions, ClosedSessions, LateReplays, SessionPurses, SessionRules, WeightInfo};
use crate::{Config, Deadlines, Event, HoldReason, Masters, OnSessionEnd, Pallet, Session};
use crate::{SessionLogs, SessionPasts, SessionUses, Sessions, SessionsOf, Tombstone, Tombstones};
use agentkeys_limits::{Link, SessionId, is_checkpointed};
use frame_support::traits::{fungible::MutateHold, tokens::Precision};
use frame_support::{pallet_prelude::*, weights::WeightMeter};
use sp_io::hashing::blake2_256;
use sp_runtime::SaturatedConversion;

/// What shows a read of a closed session to be a breach.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, MaxEncodedLen, TypeInfo)]
pub(crate) struct Closed<A> {
    pub owner: A,
    /// The last time at which any worker could have served it.
    pub served_until: u64,
    /// The worker that said that it had no more records, and its epoch then.
    pub by: (A, u32),
}

impl<T: Config> Pallet<T> {
    pub(crate) fn block() -> u64 {
        frame_system::Pallet::<T>::block_number().saturated_into()
    }

    /// `weight`, and what can follow the end of a session: closing it at once, and the hook.
    pub(crate) fn ending(weight: Weight) -> Weight {
        // The purse and the approvals go with the tombstone's deadline. A checkpointed session also
        // has its master's count, or then its versions.
        let weight = weight.saturating_add(T::DbWeight::get().reads_writes(1, 3));
        let weight = weight.saturating_add(T::WeightInfo::close_session());
        proof::at_least(weight, Proof::<T>::end_session()).saturating_add(T::OnSessionEnd::weight())
    }

    pub(crate) fn end_session(session_id: SessionId, session: Session<T>, ended_at: u64) {
        Sessions::<T>::remove(session_id);
        AgentSessions::<T>::remove(&session.agent, session_id);
        SessionRules::<T>::remove(&session.owner, session_id);
        Deadlines::<T>::remove((session.expires_at.to_be_bytes(), session_id));
        if is_checkpointed(&session_id) {
            Self::uncount_checkpointed(&session.owner);
        }
        T::OnSessionEnd::on_session_end(&session_id, &session.owner, &session.agent);

        let has_worker = Masters::<T>::get(&session.owner).is_some_and(|m| m.home.is_some());
        let deadline = Self::now().saturating_add(millis(T::TombstoneSecs::get()));
        Deadlines::<T>::insert((deadline.to_be_bytes(), session_id), ());
        Tombstones::<T>::insert(session_id, Tombstone { session, ended_at, deadline });
        if !has_worker {
            Self::close_session(session_id, None);
        }
    }

    /// Removes a tombstone and all that hangs on it. If that is `by` a worker's word, a note of it
    /// stays until the tombstone's deadline.
    pub(crate) fn close_session(session_id: SessionId, by: Option<(T::AccountId, u32)>) {
        let Some(Tombstone { session, deadline, ended_at }) = Tombstones::<T>::take(session_id)
        else {
            return;
        };
        let (owner, head) = (session.owner, SessionLogs::<T>::take(session_id).head);
        if let Some(by) = by {
            // A worker may not have heard that a change brought the end forward.
            let last = if session.version > 0 { u64::MAX } else { session.expires_at };
            let served_until = ended_at.saturating_add(Self::grace()).min(last.saturating_sub(1));
            ClosedSessions::<T>::insert(
                session_id,
                Closed { owner: owner.clone(), served_until, by },
            );
        } else {
            Deadlines::<T>::remove((deadline.to_be_bytes(), session_id));
        }
        if is_checkpointed(&session_id) {
            crate::SessionVersions::<T>::remove(session_id);
        }
        LateReplays::<T>::remove(session_id);
        SessionPasts::<T>::remove(session_id);
        SessionUses::<T>::remove(&owner, session_id);
        SessionsOf::<T>::remove(&owner, session_id);
        Masters::<T>::mutate_extant(&owner, |master| {
            let link = Link::Closed { session_id, owner: &owner, head, block: Self::block() };
            master.head.link(&link, blake2_256);
            master.sessions = master.sessions.saturating_sub(1);
        });
        // A hold that governance has slashed must not keep the session from going.
        let reason = HoldReason::Session.into();
        let _ = T::Currency::release(&reason, &owner, session.deposit, Precision::BestEffort);
        Self::deposit_event(Event::SessionClosed { session_id, owner, head });
    }

    /// Expires the session, closes the tombstone or drops the note whose deadline has come.
    pub(crate) fn meet_deadline(key: ([u8; 8], SessionId)) {
        let session_id = key.1;
        Deadlines::<T>::remove(key);
        let Some(session) = Sessions::<T>::get(session_id) else {
            ClosedSessions::<T>::remove(session_id);
            // Not at the closing, since a batch has no room for another entry of each session.
            SessionPurses::<T>::remove(session_id);
            crate::SessionApprovals::<T>::remove(session_id);
            return Self::close_session(session_id, None);
        };
        Self::deposit_event(Event::SessionExpired { session_id, owner: session.owner.clone() });
        let ended_at = session.expires_at;
        Self::end_session(session_id, session, ended_at);
    }

    pub(crate) fn next_due() -> Option<([u8; 8], SessionId)> {
        Deadlines::<T>::iter_keys().next().filter(|(at, _)| u64::from_be_bytes(*at) <= Self::now())
    }

    /// Meets due deadlines, earliest first. No check of a lifetime waits for this.
    pub(crate) fn clean_up(meter: &mut WeightMeter) {
        let find = proof::at_least(T::WeightInfo::find_deadline(), Proof::<T>::find_deadline());
        let step = Self::ending(T::WeightInfo::expire_session());
        for _ in 0..T::MaxCleanupsPerBlock::get() {
            if meter.try_consume(find).is_err() {
                break;
            }
            match Self::next_due() {
                Some(key) if meter.try_consume(step).is_ok() => Self::meet_deadline(key),
                _ => break,
            }
        }
    }
}
