//! What the pallet announces. Variants are numbered by position, so a new one goes last.
//!
//! FRAME copies this section into `mod pallet` in `lib.rs`, so it uses that module's imports.

#[frame_support::pallet_macros::pallet_section]
mod events {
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
        /// A worker served what the policy did not allow. `audit_id` names the worker.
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
        /// A batch used `records` of a master's prepaid records, and it has `left`.
        PrepaymentDrawn { owner: T::AccountId, records: u64, left: u64 },
        /// A master changed a session, which now has this scope and this end.
        SessionUpdated {
            session_id: SessionId,
            owner: T::AccountId,
            version: u32,
            services: Services<T>,
            expires_at: u64,
        },
        /// A session has these terms from `version` on. A record names a rule by its place here.
        SessionTermsSet {
            session_id: SessionId,
            owner: T::AccountId,
            version: u32,
            daily_cost: Option<u32>,
            budget: Option<MoneyBudget>,
            rules: RuleList,
        },
        /// A master set or lifted the budget over all its sessions.
        MasterBudgetSet { owner: T::AccountId, budget: Option<MoneyBudget> },
        /// A master stopped all its sessions. Each has its `SessionRevoked` in the next blocks.
        AllSessionsRevoked { owner: T::AccountId },
        /// A worker enforces rules and budgets.
        EnforcerDeclared { worker: T::AccountId, level: u32 },
        /// A worker began, ended or refused calls under rules, a budget or prices: `action` is
        /// `CallBegun`, `CallEnded`, `NotAllowed`, `OverBudget` or `Approved`.
        CallAudited {
            session_id: SessionId,
            service: Service<T>,
            timestamp: u64,
            count: u32,
            owner: T::AccountId,
            agent: T::AccountId,
            audit_id: AuditId<T::AccountId>,
            policy: PolicyVersion,
            action: Action<T::AccountId>,
        },
        /// A session's budget, or with none the master's, has reached 80 or 100 `percent` in this
        /// period. One that refuses a call counts as 100, whatever is `spent`.
        BudgetReached {
            owner: T::AccountId,
            session_id: Option<SessionId>,
            percent: u8,
            spent: Money,
            budget: MoneyBudget,
        },
        /// `reporter` proved a fault of the worker in `audit_id`. One that the replay also knows has
        /// raised `LimitBreached` too.
        FaultProved {
            audit_id: AuditId<T::AccountId>,
            session_id: Option<SessionId>,
            owner: Option<T::AccountId>,
            fault: Fault,
            reporter: T::AccountId,
        },
        /// A worker gave up a Merkle log, or closed an epoch before a record that it had signed for.
        EpochLost { worker: T::AccountId, epoch: u32 },
    }
}
