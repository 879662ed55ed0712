#![doc = include_str!("../README.md")]
#![cfg_attr(not(feature = "std"), no_std)]
#![deny(clippy::unwrap_used, clippy::panic, clippy::indexing_slicing)]
#![cfg_attr(not(test), deny(clippy::arithmetic_side_effects))]

extern crate alloc;

mod admin;
mod audit;
#[cfg(feature = "runtime-benchmarks")]
mod benchmarking;
mod cleanup;
pub mod config_preludes;
mod invariants;
mod ledger;
mod masters;
mod migration;
mod past;
mod paymaster;
mod proof;
mod sessions;
mod tab;
#[cfg(test)]
mod tests;
mod traits;
mod types;
mod weights;
mod work;
mod workers;

pub use agentkeys_limits as limits;
pub use pallet::*;
pub use traits::{EnsureWorker, InspectSession, OnSessionEnd};
pub use types::*;
pub use weights::{SubstrateWeight, WeightInfo};

#[frame_support::pallet]
#[allow(missing_docs, reason = "FRAME generates public items that cannot be documented")]
#[allow(clippy::arithmetic_side_effects, reason = "in code that FRAME generates")]
pub mod pallet {
    use super::*;
    use alloc::vec::Vec;
    use frame_support::traits::fungible::{Balanced, Credit, Mutate, MutateHold};
    use frame_support::traits::{Contains, OnUnbalanced, UnixTime};
    use frame_support::{PalletId, pallet_prelude::*};
    use frame_system::pallet_prelude::*;
    use limits::*;
    use masters::joining;
    use proof::{Proof, at_least};
    use sessions::creating;

    #[pallet::pallet]
    #[pallet::storage_version(STORAGE_VERSION)]
    pub struct Pallet<T>(_);

    const STORAGE_VERSION: StorageVersion = StorageVersion::new(2);

    #[pallet::config(with_default)]
    pub trait Config: frame_system::Config {
        /// Deposits are held in it and fees are paid in it.
        #[pallet::no_default]
        type Currency: Mutate<Self::AccountId>
            + MutateHold<Self::AccountId, Reason = Self::RuntimeHoldReason>
            + Balanced<Self::AccountId>;
        /// The runtime's hold reasons.
        #[pallet::no_default_bounds]
        type RuntimeHoldReason: From<HoldReason>;
        /// The chain's clock.
        #[pallet::no_default]
        type Time: UnixTime;
        /// Who manages workers, the paymaster and overrides. Events name the account.
        #[pallet::no_default]
        type AdminOrigin: EnsureOrigin<Self::RuntimeOrigin, Success = Self::AccountId>;
        /// Who may submit records: [`EnsureWorker`], or an enclave registry's origin.
        #[pallet::no_default]
        type WorkerOrigin: EnsureOrigin<Self::RuntimeOrigin, Success = Self::AccountId>;
        /// Workers that masters may choose although this pallet's registry lacks them.
        type ExternalWorkers: Contains<Self::AccountId>;
        /// Where audit fees go. `()` burns them.
        #[pallet::no_default_bounds]
        type FeeDestination: OnUnbalanced<Credit<Self::AccountId, Self::Currency>>;
        /// Classifies masters for their budgets.
        type Trust: Trust<Self::AccountId, Weight>;
        /// Told when a session ends.
        type OnSessionEnd: OnSessionEnd<Self::AccountId>;
        /// The paymaster's account derives from it.
        #[pallet::constant]
        type PalletId: Get<PalletId>;
        /// Held for each session until it is cleaned up.
        #[pallet::constant]
        #[pallet::no_default]
        type SessionDeposit: Get<BalanceOf<Self>>;
        /// With `RecordFee`, the price of a batch of one read. Others cost in proportion to weight.
        #[pallet::constant]
        #[pallet::no_default]
        type BatchFee: Get<BalanceOf<Self>>;
        /// The price of a prepaid record.
        #[pallet::constant]
        #[pallet::no_default]
        type RecordFee: Get<BalanceOf<Self>>;
        /// The most that the paymaster spends a day, until the admin sets it.
        #[pallet::no_default]
        type DefaultDailyCap: Get<BalanceOf<Self>>;
        /// The balance under which the paymaster is low, until the admin sets it.
        #[pallet::no_default]
        type DefaultLowMark: Get<BalanceOf<Self>>;
        /// Reads a minute for a session that names no limit.
        #[pallet::constant]
        type DefaultReadRateLimit: Get<u32>;
        /// The hard cap on reads a minute. Lowering it binds existing sessions.
        #[pallet::constant]
        type MaxReadRateLimit: Get<u32>;
        /// The lifetime of a session that names none.
        #[pallet::constant]
        type DefaultTtlSecs: Get<u64>;
        /// The longest lifetime.
        #[pallet::constant]
        type MaxTtlSecs: Get<u64>;
        /// The most services in one session's scope; at most 256.
        #[pallet::constant]
        type MaxServices: Get<u32>;
        /// The longest service name, in bytes.
        #[pallet::constant]
        type MaxServiceLen: Get<u32>;
        /// The most sessions of one master, ended ones included until they are cleaned up.
        #[pallet::constant]
        type MaxSessions: Get<u32>;
        /// The most workers that are open to all.
        #[pallet::constant]
        type MaxOpenWorkers: Get<u32>;
        /// The longest URL or reason, in bytes.
        #[pallet::constant]
        type MaxTextLen: Get<u32>;
        /// The most records in a batch.
        #[pallet::constant]
        type MaxBatchRecords: Get<u32>;
        /// The most sessions and users that one batch may be about.
        #[pallet::constant]
        type MaxBatchSubjects: Get<u32>;
        /// The most sessions expired or cleaned up in a block's idle time.
        #[pallet::constant]
        type MaxCleanupsPerBlock: Get<u32>;
        /// How long after a change a worker may still act on the old policy.
        #[pallet::constant]
        type PolicyGraceSecs: Get<u64>;
        /// How long a new home worker waits for the old one to close its records.
        #[pallet::constant]
        type HandoverSecs: Get<u64>;
        /// How long a worker's last records are awaited after a session, a bypass or a move ends.
        #[pallet::constant]
        type TombstoneSecs: Get<u64>;
        /// The longest bypass.
        #[pallet::constant]
        type MaxBypassSecs: Get<u64>;
        /// Peer limits, quotas and the ladder, until the admin sets them.
        type DefaultRules: Get<Rules>;
        /// Sponsored records a day for a master of each class, until the admin sets them.
        type DefaultAllowances: Get<ByClass<u32>>;
        /// The part of the daily cap that isolated masters share, until the admin sets it.
        type DefaultIsolatedShare: Get<sp_runtime::Percent>;
        /// Weights.
        type WeightInfo: WeightInfo;
    }

    /// Why this pallet holds funds.
    #[pallet::composite_enum]
    pub enum HoldReason {
        /// The deposit for a session.
        Session,
    }

    /// Sessions that have not ended.
    #[pallet::storage]
    pub type Sessions<T: Config> = StorageMap<_, Blake2_128Concat, SessionId, Session<T>>;

    /// Ended sessions whose last records may still be on their way.
    #[pallet::storage]
    pub type Tombstones<T: Config> = StorageMap<_, Blake2_128Concat, SessionId, Tombstone<T>>;

    /// Each master's sessions and tombstones, with their agents.
    #[pallet::storage]
    pub type SessionsOf<T: Config> =
        StorageDoubleMap<_, Blake2_128Concat, T::AccountId, Identity, SessionId, T::AccountId>;

    /// Each session's hash chain, use of the budget and replayed bucket.
    #[pallet::storage]
    pub type SessionLogs<T: Config> =
        StorageMap<_, Blake2_128Concat, SessionId, SessionLog, ValueQuery>;

    /// A session's earlier limits, and the replay for a worker that its master has left.
    #[pallet::storage]
    pub(crate) type SessionPasts<T> = StorageMap<_, Blake2_128Concat, SessionId, past::SessionPast>;

    /// The cap and the calls of each use-only session, by master.
    #[pallet::storage]
    pub type SessionUses<T: Config> =
        StorageDoubleMap<_, Blake2_128Concat, T::AccountId, Identity, SessionId, Uses>;

    /// When each session expires or each tombstone goes. The time is big-endian and unhashed, so
    /// the earliest comes first.
    #[pallet::storage]
    pub(crate) type Deadlines<T: Config> = StorageMap<_, Identity, ([u8; 8], SessionId), ()>;

    /// Each master's home, budget and lasting hash chain.
    #[pallet::storage]
    pub type Masters<T: Config> =
        StorageMap<_, Blake2_128Concat, T::AccountId, Master<T::AccountId>>;

    /// Each master's age and prepayment.
    #[pallet::storage]
    pub type Memberships<T: Config> =
        StorageMap<_, Blake2_128Concat, T::AccountId, Membership<T::AccountId, BalanceOf<T>>>;

    /// How many masters there are, and what is reserved for them.
    #[pallet::storage]
    pub type MasterTotals<T: Config> = StorageValue<_, Totals<BalanceOf<T>>, ValueQuery>;

    /// The standing of each user who has climbed the ladder or has an override.
    #[pallet::storage]
    pub type Standings<T: Config> =
        StorageMap<_, Blake2_128Concat, T::AccountId, Standing, ValueQuery>;

    /// When each user's bypasses and resets were.
    #[pallet::storage]
    pub(crate) type PastOverrides<T: Config> =
        StorageMap<_, Blake2_128Concat, T::AccountId, past::Overrides>;

    /// The registry of workers, by the key that each was first registered with.
    #[pallet::storage]
    pub type Workers<T: Config> = StorageMap<_, Blake2_128Concat, T::AccountId, Worker<T>>;

    /// The worker that each current signing key belongs to.
    #[pallet::storage]
    pub(crate) type WorkerKeys<T: Config> =
        StorageMap<_, Blake2_128Concat, T::AccountId, T::AccountId>;

    /// The workers that have declared that they make calls for agents and honour use-only sessions.
    #[pallet::storage]
    pub type Brokers<T: Config> = StorageMap<_, Blake2_128Concat, T::AccountId, ()>;

    /// Keys that were rotated away. They stay out even if an outside registry admits them.
    #[pallet::storage]
    pub(crate) type RetiredKeys<T: Config> = StorageMap<_, Blake2_128Concat, T::AccountId, ()>;

    /// The workers that a master who has chosen none may be given.
    #[pallet::storage]
    pub type OpenWorkers<T: Config> =
        StorageValue<_, BoundedVec<T::AccountId, T::MaxOpenWorkers>, ValueQuery>;

    /// How far each worker's records have been taken. It outlasts the worker's registration, so
    /// that no audit id is ever used twice.
    #[pallet::storage]
    pub type WorkerLogs<T: Config> =
        StorageMap<_, Blake2_128Concat, T::AccountId, WorkerLog, ValueQuery>;

    /// The latest time that each worker's log has reached. No read counts as made more than the
    /// grace before it.
    #[pallet::storage]
    pub type WorkerClocks<T: Config> =
        StorageMap<_, Blake2_128Concat, T::AccountId, u64, ValueQuery>;

    /// The block of each worker's latest part-filled batch.
    #[pallet::storage]
    pub(crate) type LastPartBatch<T: Config> =
        StorageMap<_, Blake2_128Concat, T::AccountId, BlockNumberFor<T>>;

    /// Peer limits, quotas and the ladder, if the admin has set them.
    #[pallet::storage]
    pub type ActiveRules<T: Config> = StorageValue<_, Rules, ValueQuery, T::DefaultRules>;

    /// What the paymaster sponsors.
    #[pallet::storage]
    pub type ActiveSponsorship<T: Config> =
        StorageValue<_, Sponsorship<BalanceOf<T>>, ValueQuery, DefaultSponsorship<T>>;

    /// What the paymaster has spent today.
    #[pallet::storage]
    pub type PaymasterDay<T: Config> = StorageValue<_, Outlay<BalanceOf<T>>, ValueQuery>;

    /// The hard cap as the replay last saw it, and since when.
    #[pallet::storage]
    pub(crate) type SeenHardCap<T: Config> = StorageValue<_, (u32, u64)>;

    /// When storage version 1 ended, and so the latest time of any change that it did not date.
    #[pallet::storage]
    pub(crate) type UpgradedAt<T> = StorageValue<_, u64, ValueQuery>;

    /// There while masters of storage version 1 are being enrolled: the latest that was.
    #[pallet::storage]
    pub(crate) type Migrating<T: Config> = StorageValue<_, Option<T::AccountId>>;

    #[pallet::genesis_config]
    #[derive(frame_support::DefaultNoBound)]
    pub struct GenesisConfig<T: Config> {
        /// Workers: key, operator, URL, and whether it is open to all.
        pub workers: Vec<(T::AccountId, T::AccountId, alloc::string::String, bool)>,
        /// Sessions. They are validated like any other, and their deposits are held.
        pub sessions: Vec<GenesisSession<T::AccountId>>,
    }

    #[pallet::genesis_build]
    impl<T: Config> BuildGenesisConfig for GenesisConfig<T> {
        fn build(&self) {
            let built = Pallet::<T>::build_genesis(self);
            assert!(built.is_ok(), "invalid session policy genesis: {built:?}");
        }
    }

    #[pallet::event]
    #[pallet::generate_deposit(pub(crate) fn deposit_event)]
    pub enum Event<T: Config> {
        /// A master granted a session. The limit has the default filled in.
        SessionCreated {
            session_id: SessionId,
            owner: T::AccountId,
            agent: T::AccountId,
            read_rate_limit: u32,
            services: Services<T>,
            expires_at: u64,
        },
        /// A session has a new limit.
        ReadRateLimitSet { session_id: SessionId, read_rate_limit: u32, version: u32 },
        /// A master ended a session.
        SessionRevoked { session_id: SessionId, owner: T::AccountId },
        /// A session reached the end of its lifetime.
        SessionExpired { session_id: SessionId, owner: T::AccountId },
        /// An ended session was cleaned up: its deposit went back, and `head` into its master's chain.
        SessionClosed { session_id: SessionId, owner: T::AccountId, head: Head },
        /// A master chose a home worker, or was given one.
        HomeWorkerSet { owner: T::AccountId, worker: T::AccountId },
        /// The worker that a master left has closed its records.
        HomeWorkerReleased { owner: T::AccountId, worker: T::AccountId },
        /// A worker was registered, or its entry changed.
        WorkerRegistered { worker: T::AccountId, operator: T::AccountId, url: Text<T>, open: bool },
        /// A worker signs with a new key.
        WorkerKeyRotated { worker: T::AccountId, key: T::AccountId },
        /// A worker left the registry.
        WorkerRemoved { worker: T::AccountId },
        /// A worker began numbering afresh. `closed` is the end of its previous epoch's chain.
        EpochOpened { worker: T::AccountId, epoch: u32, closed: Head },
        /// A worker served a credential.
        CredentialRead {
            session_id: SessionId,
            service: Service<T>,
            timestamp: u64,
            owner: T::AccountId,
            agent: T::AccountId,
            audit_id: AuditId<T::AccountId>,
            policy: PolicyVersion,
            bypassed: bool,
        },
        /// A worker refused `count` reads because the session's bucket was empty.
        RateLimitExceeded {
            session_id: SessionId,
            service: Service<T>,
            timestamp: u64,
            attempted_rate: u32,
            count: u32,
            owner: T::AccountId,
            agent: T::AccountId,
            audit_id: AuditId<T::AccountId>,
            policy: PolicyVersion,
        },
        /// Any other decision of a worker. `session` holds the session and its agent.
        ActionAudited {
            owner: T::AccountId,
            session: Option<(SessionId, T::AccountId)>,
            action: Action<T::AccountId>,
            service: Service<T>,
            timestamp: u64,
            count: u32,
            audit_id: AuditId<T::AccountId>,
            policy: PolicyVersion,
        },
        /// A record used up its number and counted for nothing. The worker paid for it.
        RecordSkipped { audit_id: AuditId<T::AccountId>, reason: SkipReason },
        /// A worker served a read that the policy did not allow.
        LimitBreached {
            session_id: SessionId,
            owner: T::AccountId,
            audit_id: AuditId<T::AccountId>,
            breach: Breach,
        },
        /// A user climbed the ladder.
        StandingChanged { user: T::AccountId, ladder: Ladder },
        /// A batch was taken, and this is who paid for it.
        AuditBatchPaid {
            worker: T::AccountId,
            records: u32,
            sponsored_records: u32,
            paymaster_fee: BalanceOf<T>,
            worker_fee: BalanceOf<T>,
        },
        /// Somebody added to the pot.
        PaymasterFunded { from: T::AccountId, amount: BalanceOf<T> },
        /// The admin took from the pot.
        PaymasterWithdrawn { admin: T::AccountId, to: T::AccountId, amount: BalanceOf<T> },
        /// The pot fell under its low mark. It is said once for each fall.
        PaymasterLow { balance: BalanceOf<T> },
        /// A master bought records beyond its daily allowance.
        RecordsPrepaid { owner: T::AccountId, records: u32, amount: BalanceOf<T> },
        /// The admin changed what the paymaster sponsors.
        SponsorshipSet {
            admin: T::AccountId,
            sponsorship: Sponsorship<BalanceOf<T>>,
            reason: Text<T>,
        },
        /// The admin changed the peer limits, the default quotas or the ladder.
        RulesSet { admin: T::AccountId, rules: Rules, reason: Text<T> },
        /// The admin overrode the policy for one user.
        UserOverridden {
            admin: T::AccountId,
            user: T::AccountId,
            change: Override,
            reason: Text<T>,
        },
        /// A master left, and got back what it had prepaid. `head` is the end of its log.
        MasterLeft { owner: T::AccountId, refund: BalanceOf<T>, head: Head },
        /// The session that was just created may use its secrets and not read them.
        SessionUseOnly { session_id: SessionId, daily_cost: Option<u32> },
        /// A worker makes calls for agents, and honours use-only sessions.
        BrokerDeclared { worker: T::AccountId },
        /// A worker began or ended a call: `action` is `UseBegun` or `Used`.
        UseAudited {
            session_id: SessionId,
            service: Service<T>,
            timestamp: u64,
            owner: T::AccountId,
            agent: T::AccountId,
            audit_id: AuditId<T::AccountId>,
            policy: PolicyVersion,
            action: Action<T::AccountId>,
        },
    }

    #[pallet::error]
    pub enum Error<T> {
        /// The read rate limit is above the hard cap, `MaxReadRateLimit`.
        RateLimitAboveHardCap,
        /// The read rate limit must be at least 1. To stop a session, revoke it.
        ZeroRateLimit,
        /// A session needs at least one service.
        NoServices,
        /// A service is named twice.
        DuplicateService,
        /// A service name is longer than `MaxServiceLen` bytes.
        ServiceNameTooLong,
        /// A service name must be UTF-8 without control characters or outer spaces, and not empty, `.` or `..`.
        InvalidServiceName,
        /// There are more services than `MaxServices`.
        TooManyServices,
        /// The lifetime must be at least a second.
        ZeroLifetime,
        /// The lifetime is longer than `MaxTtlSecs`.
        LifetimeTooLong,
        /// The master already has `MaxSessions` sessions. Revoke some.
        TooManySessions,
        /// Only the master that created the session may do this.
        NotOwner,
        /// The account cannot afford the deposit. Send it funds.
        CannotAffordDeposit,
        /// There is no such session, or it has ended.
        UnknownSession,
        /// The account is banned.
        Banned,
        /// There is no such worker.
        UnknownWorker,
        /// The URL must start with `http://` or `https://` and be printable ASCII.
        InvalidUrl,
        /// `MaxOpenWorkers` workers are open to all already.
        TooManyOpenWorkers,
        /// The key belongs to a worker already.
        KeyInUse,
        /// The master's last move has not finished. Wait for its old worker, or for `HandoverSecs`.
        HandoverInProgress,
        /// The batch has no records.
        EmptyBatch,
        /// The batch is about more than `MaxBatchSubjects` sessions and users.
        TooManySubjects,
        /// The batch is not in the worker's current epoch, or a new epoch is not later than it.
        WrongEpoch,
        /// The batch starts after the number expected next.
        SequenceGap,
        /// Every record in the batch has been taken before.
        StaleBatch,
        /// The worker cannot pay its share of the batch.
        WorkerCannotPay,
        /// The amount must be above zero.
        ZeroAmount,
        /// A reason is required.
        EmptyReason,
        /// A bypass lasts from one second to `MaxBypassSecs`.
        InvalidBypass,
        /// Every rate, burst, limit and window must be above zero.
        InvalidRules,
        /// The user is not banned.
        NotBanned,
        /// The user is not under review.
        NotUnderReview,
        /// The account is not a master, or has left already.
        NotMaster,
        /// The master still has sessions. Revoke them, and wait for its worker to close them.
        SessionsRemain,
        /// The pot holds less than the prepayment. It must be funded first.
        PaymasterShort,
        /// That would take from the masters' prepayments.
        FundsReserved,
        /// The worker has not declared that it can make calls for agents, so it would hand their secrets out. Its operator must upgrade it and start it.
        WorkerCannotBroker,
    }

    #[pallet::hooks]
    impl<T: Config> Hooks<BlockNumberFor<T>> for Pallet<T> {
        fn on_idle(_: BlockNumberFor<T>, limit: Weight) -> Weight {
            let mut meter = frame_support::weights::WeightMeter::with_limit(limit);
            Self::migrate(&mut meter);
            Self::clean_up(&mut meter);
            meter.consumed()
        }

        fn on_runtime_upgrade() -> Weight {
            Self::start_migration()
        }

        #[cfg(feature = "std")]
        fn integrity_test() {
            Self::check_config();
        }

        #[cfg(feature = "try-runtime")]
        fn try_state(_: BlockNumberFor<T>) -> Result<(), sp_runtime::TryRuntimeError> {
            Self::do_try_state()
        }
    }

    #[pallet::extra_constants]
    impl<T: Config> Pallet<T> {
        /// The account that holds the paymaster's pot.
        #[pallet::constant_name(PaymasterAccount)]
        pub fn paymaster_account() -> T::AccountId {
            sp_runtime::traits::AccountIdConversion::into_account_truncating(&T::PalletId::get())
        }
    }

    #[pallet::view_functions]
    impl<T: Config> Pallet<T> {
        /// The policy in force for a session, or nothing if it has ended.
        pub fn effective_policy(session_id: SessionId) -> Option<Policy<T::AccountId>> {
            <Self as InspectSession<_>>::policy(&session_id)
        }

        /// A master's sessions that have not ended.
        pub fn sessions_of(owner: T::AccountId) -> Vec<SessionId> {
            SessionsOf::<T>::iter_key_prefix(owner).filter(|id| Self::live(id).is_ok()).collect()
        }

        /// The records that the paymaster will still sponsor today for a master, or for one of
        /// its sessions.
        pub fn budget_left(owner: T::AccountId, session_id: Option<SessionId>) -> BudgetLeft {
            Self::budget_of(&owner, session_id)
        }

        /// The pot, today's spending and the prices.
        pub fn paymaster_state() -> PaymasterState<T::AccountId, BalanceOf<T>> {
            Self::paymaster()
        }
    }

    #[pallet::call]
    impl<T: Config> Pallet<T> {
        /// Grants `agent` a session over `services`, and holds a deposit. The agent needs no funds.
        #[pallet::call_index(0)]
        #[pallet::weight(creating::<T>(T::WeightInfo::create_session()))]
        pub fn create_session(
            origin: OriginFor<T>,
            agent: T::AccountId,
            services: Vec<Vec<u8>>,
            read_rate_limit: Option<u32>,
            ttl_secs: Option<u64>,
        ) -> DispatchResult {
            let owner = ensure_signed(origin)?;
            let lifetime = Self::lifetime(ttl_secs)?;
            Self::do_create_session(owner, agent, services, read_rate_limit, lifetime, None)
        }

        /// Changes a session's limit; `None` restores the default. No tokens are minted.
        #[pallet::call_index(1)]
        #[pallet::weight(at_least(T::WeightInfo::set_read_rate_limit(), Proof::<T>::set_read_rate_limit()))]
        pub fn set_read_rate_limit(
            origin: OriginFor<T>,
            session_id: SessionId,
            read_rate_limit: Option<u32>,
        ) -> DispatchResult {
            Self::do_set_read_rate_limit(&ensure_signed(origin)?, session_id, read_rate_limit)
        }

        /// Ends a session. The deposit comes back once its last records are in.
        #[pallet::call_index(2)]
        #[pallet::weight(Pallet::<T>::ending(T::WeightInfo::revoke_session()))]
        pub fn revoke_session(origin: OriginFor<T>, session_id: SessionId) -> DispatchResult {
            Self::do_revoke_session(&ensure_signed(origin)?, session_id)
        }

        /// Chooses the worker that holds the caller's credentials.
        #[pallet::call_index(3)]
        #[pallet::weight(joining::<T>(T::WeightInfo::set_home_worker(), Proof::<T>::set_home_worker()))]
        pub fn set_home_worker(origin: OriginFor<T>, worker: T::AccountId) -> DispatchResult {
            Self::do_set_home_worker(ensure_signed(origin)?, worker)
        }

        /// Buys sponsored records for use beyond the daily allowance, at `RecordFee` each.
        #[pallet::call_index(4)]
        #[pallet::weight(joining::<T>(T::WeightInfo::prepay_records(), Proof::<T>::payment()))]
        pub fn prepay_records(origin: OriginFor<T>, records: u32) -> DispatchResult {
            Self::do_prepay_records(ensure_signed(origin)?, records)
        }

        /// Adds to the paymaster's pot.
        #[pallet::call_index(5)]
        #[pallet::weight(at_least(T::WeightInfo::fund_paymaster(), Proof::<T>::payment()))]
        pub fn fund_paymaster(origin: OriginFor<T>, amount: BalanceOf<T>) -> DispatchResult {
            Self::do_fund_paymaster(ensure_signed(origin)?, amount)
        }

        /// Stops being a master: frees the account, and refunds unused prepaid records.
        #[pallet::call_index(6)]
        #[pallet::weight(at_least(T::WeightInfo::leave(), Proof::<T>::payment()))]
        pub fn leave(origin: OriginFor<T>) -> DispatchResult {
            Self::do_leave(ensure_signed(origin)?)
        }

        /// Grants a session whose secrets the worker uses for `agent`, and never shows it. Its calls
        /// may cost `daily_cost` of a provider's tokens in a UTC day.
        #[pallet::call_index(7)]
        #[pallet::weight(creating::<T>(T::WeightInfo::create_use_only_session()))]
        pub fn create_use_only_session(
            origin: OriginFor<T>,
            agent: T::AccountId,
            services: Vec<Vec<u8>>,
            read_rate_limit: Option<u32>,
            ttl_secs: Option<u64>,
            daily_cost: Option<u32>,
        ) -> DispatchResult {
            let (owner, uses) = (ensure_signed(origin)?, Some(Uses::capped(daily_cost)));
            let lifetime = Self::lifetime(ttl_secs)?;
            Self::do_create_session(owner, agent, services, read_rate_limit, lifetime, uses)
        }

        /// Takes a worker's records, numbered from `first_seq`. Numbers taken before are ignored.
        /// On success the transaction fee is waived and the batch is priced instead.
        #[pallet::call_index(10)]
        #[pallet::weight(Pallet::<T>::batch_weight(records))]
        pub fn submit_audit(
            origin: OriginFor<T>,
            epoch: u32,
            first_seq: u64,
            records: BoundedVec<Record<T::AccountId>, T::MaxBatchRecords>,
        ) -> DispatchResultWithPostInfo {
            Self::do_submit_audit(
                T::WorkerOrigin::ensure_origin(origin)?,
                epoch,
                first_seq,
                &records,
            )
        }

        /// Starts a worker's numbering afresh, in a later epoch.
        #[pallet::call_index(11)]
        #[pallet::weight(at_least(T::WeightInfo::open_epoch(), Proof::<T>::signer()))]
        pub fn open_epoch(origin: OriginFor<T>, epoch: u32) -> DispatchResult {
            Self::do_open_epoch(T::WorkerOrigin::ensure_origin(origin)?, epoch)
        }

        /// Says that a worker makes calls for agents, and serves no secret of a use-only session.
        #[pallet::call_index(12)]
        #[pallet::weight(at_least(T::WeightInfo::declare_broker(), Proof::<T>::signer()))]
        pub fn declare_broker(origin: OriginFor<T>) -> DispatchResult {
            Self::do_declare_broker(T::WorkerOrigin::ensure_origin(origin)?)
        }

        /// Adds a worker to the registry, or changes its entry. Trust is seen from `operator`.
        #[pallet::call_index(20)]
        #[pallet::weight(at_least(T::WeightInfo::register_worker(), Proof::<T>::registry()))]
        pub fn register_worker(
            origin: OriginFor<T>,
            worker: T::AccountId,
            operator: T::AccountId,
            url: Text<T>,
            open: bool,
        ) -> DispatchResult {
            T::AdminOrigin::ensure_origin(origin)?;
            Self::do_register_worker(worker, operator, url, open)
        }

        /// Gives a worker a new signing key. It keeps its name, its masters and its numbering.
        #[pallet::call_index(21)]
        #[pallet::weight(at_least(T::WeightInfo::rotate_worker_key(), Proof::<T>::registry()))]
        pub fn rotate_worker_key(
            origin: OriginFor<T>,
            worker: T::AccountId,
            key: T::AccountId,
        ) -> DispatchResult {
            T::AdminOrigin::ensure_origin(origin)?;
            Self::do_rotate_worker_key(worker, key)
        }

        /// Removes a worker. Its masters can choose another at once.
        #[pallet::call_index(22)]
        #[pallet::weight(at_least(T::WeightInfo::remove_worker(), Proof::<T>::registry()))]
        pub fn remove_worker(origin: OriginFor<T>, worker: T::AccountId) -> DispatchResult {
            T::AdminOrigin::ensure_origin(origin)?;
            Self::do_remove_worker(worker)
        }

        /// Takes from the paymaster's pot.
        #[pallet::call_index(23)]
        #[pallet::weight(at_least(T::WeightInfo::withdraw_from_paymaster(), Proof::<T>::payment()))]
        pub fn withdraw_from_paymaster(
            origin: OriginFor<T>,
            to: T::AccountId,
            amount: BalanceOf<T>,
        ) -> DispatchResult {
            Self::do_withdraw(T::AdminOrigin::ensure_origin(origin)?, to, amount)
        }

        /// Changes the daily cap, the low mark and the masters' allowances.
        #[pallet::call_index(24)]
        #[pallet::weight(at_least(T::WeightInfo::set_sponsorship(), Proof::<T>::terms()))]
        pub fn set_sponsorship(
            origin: OriginFor<T>,
            sponsorship: Sponsorship<BalanceOf<T>>,
            reason: Text<T>,
        ) -> DispatchResult {
            Self::do_set_sponsorship(Self::admin(origin, &reason)?, sponsorship, reason)
        }

        /// Changes the peer limits, the default quotas and the ladder.
        #[pallet::call_index(25)]
        #[pallet::weight(at_least(T::WeightInfo::set_rules(), Proof::<T>::terms()))]
        pub fn set_rules(origin: OriginFor<T>, rules: Rules, reason: Text<T>) -> DispatchResult {
            Self::do_set_rules(Self::admin(origin, &reason)?, rules, reason)
        }

        /// Bypasses, resets, bans or unbans a user, clears a review or sets the user's quotas.
        #[pallet::call_index(26)]
        #[pallet::weight(at_least(T::WeightInfo::override_user(), Proof::<T>::override_user()))]
        pub fn override_user(
            origin: OriginFor<T>,
            user: T::AccountId,
            change: Override,
            reason: Text<T>,
        ) -> DispatchResult {
            Self::do_override_user(Self::admin(origin, &reason)?, user, change, reason)
        }
    }
}
