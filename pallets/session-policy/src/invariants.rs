//! What must hold of the configuration, and of the state after every block.

#![cfg(any(feature = "std", feature = "try-runtime"))]

#[cfg(any(test, feature = "try-runtime"))]
use crate::{
    ActiveRules, AgentSessions, BalanceOf, ClosedSessions, Deadlines, FormerHomes, HoldReason,
    Indexing, LateReplays, Master, MasterPurses, MasterTotals, Masters, Memberships, Migrating,
    OpenWorkers, PaymasterDay, SessionLogs, SessionPasts, SessionPurses, SessionRules, SessionUses,
    Sessions, SessionsOf, Tombstones, Worker, WorkerKeys, Workers,
};
use crate::{Config, Pallet};
use frame_support::pallet_prelude::*;

#[cfg(feature = "std")]
impl<T: Config> Pallet<T> {
    pub(crate) fn check_config() {
        use frame_support::dispatch::DispatchClass::Normal;

        let (limit, ttl) = (T::DefaultReadRateLimit::get(), T::DefaultTtlSecs::get());
        assert!(
            (1..=T::MaxReadRateLimit::get()).contains(&limit),
            "DefaultReadRateLimit is out of range"
        );
        assert!((1..=T::MaxTtlSecs::get()).contains(&ttl), "DefaultTtlSecs is out of range");
        assert!(
            (1..=256).contains(&T::MaxServices::get()),
            "a record names its service in one byte"
        );
        assert!(T::MaxServiceLen::get() > 0 && T::MaxSessions::get() > 0, "no session can exist");
        assert!(T::MaxCleanupsPerBlock::get() > 0, "no session would ever expire");
        assert!(!T::RecordFee::get().is_zero(), "RecordFee must be above zero");
        assert!(T::DefaultRules::get().is_valid(), "DefaultRules has a zero");
        let grace = T::PolicyGraceSecs::get();
        assert!(T::HandoverSecs::get() >= grace, "two workers could serve one master at once");
        assert!(T::TombstoneSecs::get() >= grace, "a tombstone would go before its last reads");

        let (records, subjects) = (T::MaxBatchRecords::get(), T::MaxBatchSubjects::get());
        assert!((1..=records).contains(&subjects), "MaxBatchSubjects is out of range");
        let subjects = crate::work::max_subjects::<T>();
        let worst = crate::work::Work::worst::<T>(records, subjects, subjects, subjects);
        let (length, worst) = (worst.length::<T>(), worst.in_block::<T>());
        let longest = *T::BlockLength::get().max.get(Normal);
        assert!(length <= longest.into(), "the largest batch has {length} bytes, over {longest}");
        let room = T::BlockWeights::get().get(Normal).max_extrinsic.unwrap_or(Weight::MAX);
        assert!(
            worst.all_lte(room),
            "the largest batch weighs {worst} with its length and extensions, and an extrinsic may weigh {room}"
        );
    }
}

#[cfg(any(test, feature = "try-runtime"))]
impl<T: Config> Pallet<T> {
    pub(crate) fn do_try_state() -> DispatchResult {
        let mut indexed = 0usize;
        for (owner, master) in Masters::<T>::iter() {
            indexed = indexed.saturating_add(Self::check_master(&owner, &master)?);
        }
        let stored = Sessions::<T>::iter_keys().chain(Tombstones::<T>::iter_keys()).count();
        ensure!(stored == indexed, "a session is missing from its master's index");
        ensure!(SessionsOf::<T>::iter_keys().count() == indexed, "an index has no master");
        let is_closed = |(_, id): &(_, _)| ClosedSessions::<T>::contains_key(id);
        let closed = Deadlines::<T>::iter_keys().filter(is_closed).count();
        ensure!(ClosedSessions::<T>::iter_keys().count() == closed, "a note has no deadline");
        let deadlines = Deadlines::<T>::iter_keys().count();
        ensure!(deadlines == indexed.saturating_add(closed), "a deadline has no session");
        let is_granted = |(agent, id)| Sessions::<T>::get(id).is_some_and(|it| it.agent == agent);
        ensure!(AgentSessions::<T>::iter_keys().all(is_granted), "an agent's index is wrong");
        let is_whole =
            AgentSessions::<T>::iter_keys().count() == Sessions::<T>::iter_keys().count();
        ensure!(is_whole || Indexing::<T>::exists(), "a session is missing from its agent's index");
        let has_master = FormerHomes::<T>::iter_keys().all(Masters::<T>::contains_key);
        ensure!(has_master, "a former home has no master");
        let exists = |id| Sessions::<T>::contains_key(id) || Tombstones::<T>::contains_key(id);
        ensure!(SessionLogs::<T>::iter_keys().all(exists), "a log has no session");
        ensure!(SessionPasts::<T>::iter_keys().all(exists), "a past has no session");
        ensure!(LateReplays::<T>::iter_keys().all(exists), "a replay has no session");
        let owned = |(owner, id)| SessionsOf::<T>::contains_key(owner, id);
        ensure!(SessionUses::<T>::iter_keys().all(owned), "a cap has no session");
        let is_live = |(owner, id)| Sessions::<T>::get(id).is_some_and(|it| it.owner == owner);
        ensure!(SessionRules::<T>::iter_keys().all(is_live), "rules have no session");
        let is_known = |id| exists(id) || ClosedSessions::<T>::contains_key(id);
        ensure!(SessionPurses::<T>::iter_keys().all(is_known), "a purse has no session");
        let mut approved = crate::SessionApprovals::<T>::iter_keys();
        ensure!(approved.all(is_known), "an approval has no session");
        let has_master = MasterPurses::<T>::iter_keys().all(Masters::<T>::contains_key);
        ensure!(has_master, "a purse has no master");
        ensure!(crate::SessionVersions::<T>::iter_keys().all(exists), "a version has no session");
        Self::check_totals()?;
        let (open, benched) = (OpenWorkers::<T>::get(), crate::BenchedWorkers::<T>::get());
        let is_benched = |it| Workers::<T>::contains_key(it) && !Self::is_bonded(it);
        ensure!(open.iter().all(Self::is_bonded), "an open worker lacks its bond");
        ensure!(benched.iter().all(is_benched), "a benched worker is gone, or has its bond");

        let keyed =
            |(worker, entry): (_, Worker<T>)| WorkerKeys::<T>::get(entry.key) == Some(worker);
        ensure!(Workers::<T>::iter().all(keyed), "a worker's key is not indexed");
        let workers = Workers::<T>::iter_keys().count();
        ensure!(WorkerKeys::<T>::iter_keys().count() == workers, "a key has no worker");
        ensure!(
            OpenWorkers::<T>::get().iter().all(Workers::<T>::contains_key),
            "an open worker is gone"
        );

        let today = PaymasterDay::<T>::get();
        ensure!(today.isolated <= today.spent, "the isolated slice exceeds the day's spending");
        ensure!(ActiveRules::<T>::get().is_valid(), "the rules have a zero");
        Ok(())
    }

    /// Checks one master's counters, deposits and budget, and returns its number of sessions.
    fn check_master(
        owner: &T::AccountId,
        master: &Master<T::AccountId>,
    ) -> Result<usize, DispatchError> {
        use frame_support::traits::fungible::InspectHold;
        use sp_runtime::Saturating;

        let (mut count, mut deposits, mut spent) = (0usize, BalanceOf::<T>::zero(), 0u32);
        let now = Self::now();
        for (id, agent) in SessionsOf::<T>::iter_prefix(owner) {
            let (deadline, session) = match (Sessions::<T>::get(id), Tombstones::<T>::get(id)) {
                (Some(session), None) => (session.expires_at, session),
                (None, Some(tombstone)) => (tombstone.deadline, tombstone.session),
                _ => return Err("an indexed session is not exactly one of live and ended".into()),
            };
            ensure!(session.owner == *owner && session.agent == agent, "an index is wrong");
            ensure!(
                session.read_rate_limit > 0 && !session.services.is_empty(),
                "a session is void"
            );
            ensure!(
                Deadlines::<T>::contains_key((deadline.to_be_bytes(), id)),
                "a deadline is lost"
            );
            let capped = SessionUses::<T>::contains_key(owner, id);
            ensure!(
                capped == agentkeys_limits::is_use_only(&id),
                "a cap is missing or out of place"
            );
            count.saturating_inc();
            deposits.saturating_accrue(session.deposit);
            spent.saturating_accrue(SessionLogs::<T>::get(id).spent.today(now));
        }
        let is_live =
            |id: &_| agentkeys_limits::is_checkpointed(id) && Sessions::<T>::contains_key(id);
        let checkpointed = SessionsOf::<T>::iter_key_prefix(owner).filter(is_live).count();
        let counted = usize::try_from(crate::CheckpointedSessions::<T>::get(owner));
        ensure!(counted == Ok(checkpointed), "a counter of checkpointed sessions is wrong");
        ensure!(usize::try_from(master.sessions) == Ok(count), "a session counter is wrong");
        ensure!(master.created >= master.sessions.into(), "more sessions exist than were created");
        let held = T::Currency::balance_on_hold(&HoldReason::Session.into(), owner);
        // Governance may have slashed some of it.
        ensure!(held <= deposits, "more is held than the deposits");
        ensure!(spent <= master.budget.spent.today(now), "sessions spent more than their master");
        let membership = Memberships::<T>::get(owner);
        ensure!(membership.is_some() || Migrating::<T>::exists(), "a master has no membership");
        if membership.is_some_and(|membership| membership.since.is_none()) {
            let gone = master.home.is_none() && count == 0 && master.budget.prepaid == 0;
            ensure!(gone, "a master that left has a home, a session or a prepayment");
        } else {
            ensure!(
                frame_system::Pallet::<T>::consumers(owner) > 0,
                "a master's account is not pinned"
            );
        }
        Ok(count)
    }

    /// Checks the totals against the memberships, and that the pot holds every prepayment.
    fn check_totals() -> DispatchResult {
        use sp_runtime::Saturating;

        let (mut masters, mut prepaid) = (0u32, BalanceOf::<T>::zero());
        for (owner, membership) in Memberships::<T>::iter() {
            let master = Masters::<T>::get(owner).ok_or("a membership has no master")?;
            ensure!(
                membership.prepaid.is_zero() == (master.budget.prepaid == 0),
                "prepaid records and their money do not run out together"
            );
            masters.saturating_accrue(membership.since.is_some().into());
            prepaid.saturating_accrue(membership.prepaid);
        }
        let totals = MasterTotals::<T>::get();
        ensure!((totals.masters, totals.prepaid) == (masters, prepaid), "the totals are wrong");
        ensure!(prepaid <= Self::pot_funds(), "the pot holds less than is prepaid; fund it");
        Ok(())
    }
}
