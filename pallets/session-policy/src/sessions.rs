//! Creating, changing and revoking sessions.

use crate::{AgentSessions, Grant, Indexing, ManageSessions, SessionLeft, WeightInfo};
use crate::{Config, Deadlines, Error, Event, GenesisConfig, GenesisSession, HoldReason};
use crate::{InspectSession, Masters, Pallet, Policy, Service, Services, Session, SessionLogs};
use crate::{SessionPasts, SessionUses, Sessions, SessionsOf, Standings};
use crate::{masters::joining, past::SessionPast, proof::Proof, terms::is_withdrawn};
use agentkeys_limits::{Bucket, DAY_MS, Rate};
use agentkeys_limits::{PolicyVersion, SessionId, SessionLog, Standing, Uses};
use agentkeys_limits::{is_service_name, is_use_only, mark_checkpointed, mark_use_only};
use alloc::vec::Vec;
use frame_support::pallet_prelude::*;
use frame_support::storage::with_storage_layer;
use frame_support::traits::{UnixTime, fungible::MutateHold};
use sp_runtime::SaturatedConversion;

/// The most sessions that `sessions_of_agent` gives at once.
const PAGE: usize = 1_024;

pub(crate) fn millis(secs: u64) -> u64 {
    secs.saturating_mul(1000)
}

/// The weight of creating a session. That of a master that has been reset starts with a log.
pub(crate) fn creating<T: Config>(call: Weight) -> Weight {
    joining::<T>(call.saturating_add(T::DbWeight::get().writes(1)), Proof::<T>::create_session())
}

impl<T: Config> Pallet<T> {
    #[doc(hidden)]
    pub fn now() -> u64 {
        T::Time::now().as_millis().saturated_into()
    }

    /// How late a worker may learn of a change, in milliseconds.
    pub(crate) fn grace() -> u64 {
        millis(T::PolicyGraceSecs::get())
    }

    /// The start and end of a session that is created now.
    pub(crate) fn lifetime(ttl_secs: Option<u64>) -> Result<(u64, u64), Error<T>> {
        let ttl = ttl_secs.unwrap_or_else(T::DefaultTtlSecs::get);
        ensure!(ttl > 0, Error::ZeroLifetime);
        ensure!(ttl <= T::MaxTtlSecs::get(), Error::LifetimeTooLong);
        let now = Self::now();
        Ok((now, now.saturating_add(millis(ttl))))
    }

    /// Every path that sets a limit goes through here.
    pub(crate) fn checked_limit(limit: Option<u32>) -> Result<u32, Error<T>> {
        let limit = limit.unwrap_or_else(T::DefaultReadRateLimit::get);
        ensure!(limit > 0, Error::ZeroRateLimit);
        ensure!(limit <= T::MaxReadRateLimit::get(), Error::RateLimitAboveHardCap);
        Ok(limit)
    }

    pub(crate) fn checked_services(names: Vec<Vec<u8>>) -> Result<Services<T>, Error<T>> {
        ensure!(!names.is_empty(), Error::NoServices);
        let mut services = Services::<T>::new();
        for name in names {
            let name = Service::<T>::try_from(name).map_err(|_| Error::ServiceNameTooLong)?;
            ensure!(
                core::str::from_utf8(&name).is_ok_and(is_service_name),
                Error::InvalidServiceName
            );
            ensure!(!services.contains(&name), Error::DuplicateService);
            services.try_push(name).map_err(|_| Error::TooManyServices)?;
        }
        Ok(services)
    }

    /// A session that has not ended, whether or not its end has been processed.
    pub(crate) fn live(session_id: &SessionId) -> Result<Session<T>, Error<T>> {
        let session = Sessions::<T>::get(session_id);
        let is_live = |it: &Session<T>| Self::now() < it.expires_at && !Self::is_revoked(it);
        session.filter(is_live).ok_or(Error::UnknownSession)
    }

    pub(crate) fn owned(
        who: &T::AccountId,
        session_id: &SessionId,
    ) -> Result<Session<T>, Error<T>> {
        let session = Self::live(session_id)?;
        ensure!(session.owner == *who, Error::NotOwner);
        Ok(session)
    }

    pub(crate) fn do_create_session(
        owner: T::AccountId,
        agent: T::AccountId,
        services: Vec<Vec<u8>>,
        read_rate_limit: Option<u32>,
        lifetime: (u64, u64),
        use_only: Option<Uses>,
    ) -> Result<SessionId, DispatchError> {
        Self::create(owner, agent, services, read_rate_limit, lifetime, (use_only, false))
    }

    pub(crate) fn create(
        owner: T::AccountId,
        agent: T::AccountId,
        services: Vec<Vec<u8>>,
        read_rate_limit: Option<u32>,
        (created_at, expires_at): (u64, u64),
        (use_only, is_checkpointed): (Option<Uses>, bool),
    ) -> Result<SessionId, DispatchError> {
        let read_rate_limit = Self::checked_limit(read_rate_limit)?;
        let services = Self::checked_services(services)?;
        let Standing { banned, resets, .. } = Standings::<T>::get(&owner);
        ensure!(!banned, Error::<T>::Banned);
        let mut master = Self::join(&owner, created_at)?;
        ensure!(master.sessions < T::MaxSessions::get(), Error::<T>::TooManySessions);
        let deposit = T::SessionDeposit::get();
        T::Currency::hold(&HoldReason::Session.into(), &owner, deposit)
            .map_err(|_| Error::<T>::CannotAffordDeposit)?;

        // The counter makes the id unique. The rest keeps it from naming another grant on a fork.
        let seed = (b"agentkeys/session", &owner, master.created, &agent, &services, created_at);
        let mut session_id = seed.using_encoded(sp_io::hashing::blake2_256);
        master.sessions = master.sessions.saturating_add(1);
        master.created = master.created.saturating_add(1);
        Self::give_default_home(&owner, &mut master);
        mark_checkpointed(&mut session_id, is_checkpointed);
        if is_checkpointed {
            Self::count_checkpointed(&owner, master.home.as_ref())?;
        }
        if let Some(uses) = use_only {
            ensure!(uses.daily_cost != Some(0), Error::<T>::ZeroAmount);
            Self::ensure_brokered(master.home.as_ref())?;
            mark_use_only(&mut session_id);
            SessionUses::<T>::insert(&owner, session_id, uses);
        }

        let session = Session::<T> {
            owner: owner.clone(),
            agent: agent.clone(),
            services: services.clone(),
            read_rate_limit,
            expires_at,
            created_at,
            version: 0,
            deposit,
        };
        Masters::<T>::insert(&owner, master);
        Sessions::<T>::insert(session_id, session);
        if resets > 0 {
            // Resets from before the session refill nothing.
            let mut log = SessionLog::default();
            log.replay.resets = resets;
            SessionLogs::<T>::insert(session_id, log);
        }
        SessionsOf::<T>::insert(&owner, session_id, &agent);
        AgentSessions::<T>::insert(&agent, session_id, ());
        Deadlines::<T>::insert((expires_at.to_be_bytes(), session_id), ());
        Self::deposit_event(Event::SessionCreated {
            session_id,
            owner,
            agent,
            read_rate_limit,
            services,
            expires_at,
        });
        if let Some(Uses { daily_cost, .. }) = use_only {
            Self::deposit_event(Event::SessionUseOnly { session_id, daily_cost });
        }
        Ok(session_id)
    }

    pub(crate) fn do_set_read_rate_limit(
        who: &T::AccountId,
        session_id: SessionId,
        read_rate_limit: Option<u32>,
    ) -> DispatchResult {
        let mut session = Self::owned(who, &session_id)?;
        Self::supersede(session_id, &mut session, Self::checked_limit(read_rate_limit)?);
        Sessions::<T>::insert(session_id, session);
        Ok(())
    }

    /// Raises the version of a session that the caller stores, and gives it a limit.
    pub(crate) fn supersede(session_id: SessionId, session: &mut Session<T>, read_rate_limit: u32) {
        Self::keep_version(&session_id, session);
        SessionLogs::<T>::mutate(session_id, |log| {
            let (replay, now) = (&mut log.replay, Self::now());
            let mut past = SessionPast::load::<T>(&session_id, session.version, replay.superseded);
            past.add_limit(session.read_rate_limit, now);
            SessionPasts::<T>::insert(session_id, past);
            replay.supersede(session.read_rate_limit, now);
        });
        let version = session.version.saturating_add(1);
        (session.read_rate_limit, session.version) = (read_rate_limit, version);
        Self::deposit_event(Event::ReadRateLimitSet { session_id, read_rate_limit, version });
    }

    pub(crate) fn do_revoke_session(who: &T::AccountId, session_id: SessionId) -> DispatchResult {
        let session = Self::owned(who, &session_id)?;
        Self::deposit_event(Event::SessionRevoked { session_id, owner: who.clone() });
        Self::end_session(session_id, session, Self::now());
        Ok(())
    }

    pub(crate) fn granted_to(agent: &T::AccountId, after: Option<SessionId>) -> Vec<SessionId> {
        let is_live = |id: &SessionId| Self::live(id).is_ok();
        if Indexing::<T>::exists() {
            let own =
                SessionsOf::<T>::iter().filter(|(_, id, to)| to == agent && Some(*id) > after);
            let mut ids: Vec<_> = own.map(|(_, id, _)| id).filter(is_live).collect();
            ids.sort_unstable();
            ids.truncate(PAGE);
            return ids;
        }
        let start = AgentSessions::<T>::hashed_key_for(agent, after.unwrap_or_default());
        AgentSessions::<T>::iter_key_prefix_from(agent, start).filter(is_live).take(PAGE).collect()
    }

    pub(crate) fn left_of(session_id: &SessionId) -> Option<SessionLeft> {
        let (session, now) = (Self::live(session_id).ok()?, Self::now());
        let read_rate_limit = session.read_rate_limit.min(T::MaxReadRateLimit::get());
        let rate = Rate::per_minute(read_rate_limit);
        let replay = SessionLogs::<T>::get(session_id).replay;
        let was_reset = Standings::<T>::get(&session.owner).resets > replay.resets;
        let mut bucket = replay.bucket.filter(|_| !was_reset).unwrap_or(Bucket::full(rate, now));
        let uses = SessionUses::<T>::get(&session.owner, session_id).unwrap_or_default();
        Some(SessionLeft {
            read_rate_limit,
            reads: bucket.take(rate, now).map_or(0, |left| left.saturating_add(1)),
            daily_cost: uses.daily_cost,
            cost_left: uses.daily_cost.map(|cap| cap.saturating_sub(uses.spent.today(now))),
            resets_at: (now / DAY_MS).saturating_add(1).saturating_mul(DAY_MS),
        })
    }

    pub(crate) fn build_genesis(genesis: &GenesisConfig<T>) -> DispatchResult {
        for (worker, operator, url, open) in genesis.workers.iter().cloned() {
            let url = url.into_bytes().try_into().map_err(|_| Error::<T>::InvalidUrl)?;
            Self::do_register_worker(worker, operator, url, open)?;
        }
        genesis.sessions.iter().cloned().try_for_each(|session| {
            let GenesisSession { owner, agent, services, read_rate_limit, expires_at } = session;
            ensure!(expires_at > 0, Error::<T>::ZeroLifetime);
            let services = services.into_iter().map(Into::into).collect();
            Self::do_create_session(owner, agent, services, read_rate_limit, (0, expires_at), None)
                .map(drop)
        })
    }
}

impl<T: Config> InspectSession<T::AccountId> for Pallet<T> {
    fn policy(session_id: &SessionId) -> Option<Policy<T::AccountId>> {
        let session = Self::live(session_id).ok()?;
        let standing = Standings::<T>::get(&session.owner);
        let home = Masters::<T>::get(&session.owner).and_then(|master| master.home);
        let home =
            home.filter(|home| home.is_settled(Self::now()) && Self::is_worker(&home.worker));
        let readable = session.services.into_iter().filter(|_| !is_use_only(session_id));
        Some(Policy {
            services: readable
                .map(|it| if is_withdrawn(&it) { Vec::new() } else { it.into() })
                .collect(),
            read_rate_limit: session.read_rate_limit.min(T::MaxReadRateLimit::get()),
            expires_at: session.expires_at,
            version: PolicyVersion { session: session.version, resets: standing.resets },
            worker: home.map(|home| home.worker),
            banned: standing.banned || Standings::<T>::get(&session.agent).banned,
            owner: session.owner,
            agent: session.agent,
        })
    }
}

impl<T: Config> ManageSessions<T::AccountId> for Pallet<T> {
    fn grant(owner: &T::AccountId, grant: Grant<T::AccountId>) -> Result<SessionId, DispatchError> {
        let Grant { agent, services, read_rate_limit: limit, ttl_secs, use_only } = grant;
        let lifetime = Self::lifetime(ttl_secs)?;
        with_storage_layer(|| {
            Self::do_create_session(owner.clone(), agent, services, limit, lifetime, use_only)
        })
    }

    fn revoke(owner: &T::AccountId, session_id: &SessionId) -> DispatchResult {
        Self::do_revoke_session(owner, *session_id)
    }

    fn grant_weight() -> Weight {
        creating::<T>(T::WeightInfo::create_session().max(T::WeightInfo::create_use_only_session()))
    }

    fn revoke_weight() -> Weight {
        Self::ending(T::WeightInfo::revoke_session())
    }
}
