//! The pallets' events.

use crate::chain::{BOND, CHECKPOINTS, POLICY, TRUST};
use crate::error::{Error, node};
use crate::{Account, Block};
use agentkeys_limits::{
    Action, AuditId, Breach, Entry, Fault, Head, Ladder, Money, MoneyBudget, Override,
    PolicyVersion, SessionId, SkipReason, tree::Hash,
};
use scale_decode::DecodeAsType;
use subxt::{ArcMetadata, SubstrateConfig, events::Events};

/// Declares the enum together with the list of its names, so that the two cannot drift apart.
macro_rules! events {
    ($($name:ident { $($field:ident: $kind:ty),* })*) => {
        /// An event of one of the pallets, with the fields that consumers use. The pallets document them.
        #[derive(Clone, Debug, PartialEq, Eq, DecodeAsType)]
        #[allow(missing_docs)]
        #[non_exhaustive]
        pub enum Event {
            $($name { $($field: $kind),* }),*
        }

        const KNOWN: &[&str] = &[$(stringify!($name)),*];
    };
}

const OURS: [&str; 4] = [POLICY, TRUST, CHECKPOINTS, BOND];

type Id = AuditId<Account>;

events! {
    SessionCreated { session_id: SessionId, owner: Account, agent: Account, read_rate_limit: u32, expires_at: u64 }
    ReadRateLimitSet { session_id: SessionId, read_rate_limit: u32 }
    SessionRevoked { session_id: SessionId, owner: Account }
    SessionExpired { session_id: SessionId, owner: Account }
    SessionClosed { session_id: SessionId, owner: Account, head: Head }
    HomeWorkerSet { owner: Account, worker: Account }
    HomeWorkerReleased { owner: Account, worker: Account }
    WorkerRegistered { worker: Account, operator: Account }
    WorkerKeyRotated { worker: Account, key: Account }
    WorkerRemoved { worker: Account }
    EpochOpened { worker: Account, epoch: u32 }
    CredentialRead {
        session_id: SessionId, service: Vec<u8>, timestamp: u64, owner: Account, agent: Account,
        audit_id: Id, policy: PolicyVersion, bypassed: bool
    }
    RateLimitExceeded {
        session_id: SessionId, service: Vec<u8>, timestamp: u64, attempted_rate: u32, count: u32,
        owner: Account, agent: Account, audit_id: Id, policy: PolicyVersion
    }
    ActionAudited {
        owner: Account, session: Option<(SessionId, Account)>, action: Action<Account>, service: Vec<u8>,
        timestamp: u64, count: u32, audit_id: Id, policy: PolicyVersion
    }
    RecordSkipped { audit_id: Id, reason: SkipReason }
    LimitBreached { session_id: SessionId, owner: Account, audit_id: Id, breach: Breach }
    StandingChanged { user: Account, ladder: Ladder }
    AuditBatchPaid { worker: Account, records: u32, sponsored_records: u32, paymaster_fee: u128, worker_fee: u128 }
    PaymasterFunded { from: Account, amount: u128 }
    PaymasterWithdrawn { admin: Account, to: Account, amount: u128 }
    PaymasterLow { balance: u128 }
    RecordsPrepaid { owner: Account, records: u32, amount: u128 }
    SponsorshipSet { admin: Account, reason: Vec<u8> }
    RulesSet { admin: Account, reason: Vec<u8> }
    UserOverridden { admin: Account, user: Account, change: Override, reason: Vec<u8> }
    TrustSet { from: Account, to: Account, score: u32 }
    TrustRemoved { from: Account, to: Account }
    MasterLeft { owner: Account, refund: u128, head: Head }
    SessionUseOnly { session_id: SessionId, daily_cost: Option<u32> }
    BrokerDeclared { worker: Account }
    UseAudited {
        session_id: SessionId, service: Vec<u8>, timestamp: u64, owner: Account, agent: Account,
        audit_id: Id, policy: PolicyVersion, action: Action<Account>
    }
    PrepaymentDrawn { owner: Account, records: u64, left: u64 }
    SessionUpdated { session_id: SessionId, owner: Account, version: u32, services: Vec<Vec<u8>>, expires_at: u64 }
    SessionTermsSet {
        session_id: SessionId, owner: Account, version: u32, daily_cost: Option<u32>, budget: Option<MoneyBudget>,
        rules: Vec<Vec<u8>>
    }
    MasterBudgetSet { owner: Account, budget: Option<MoneyBudget> }
    AllSessionsRevoked { owner: Account }
    EnforcerDeclared { worker: Account, level: u32 }
    CallAudited {
        session_id: SessionId, service: Vec<u8>, timestamp: u64, count: u32, owner: Account, agent: Account,
        audit_id: Id, policy: PolicyVersion, action: Action<Account>
    }
    BudgetReached { owner: Account, session_id: Option<SessionId>, percent: u8, spent: Money, budget: MoneyBudget }
    FaultProved { audit_id: Id, session_id: Option<SessionId>, owner: Option<Account>, fault: Fault, reporter: Account }
    EpochLost { worker: Account, epoch: u32 }
    LogOpened { worker: Account, epoch: u32, key: [u8; 32] }
    Checkpointed { worker: Account, epoch: u32, first: u64, size: u64, root: Hash, paymaster_fee: u128, worker_fee: u128 }
    LeavesDemanded { worker: Account, id: u64, by: Account, epoch: u32, first: u64, count: u32, due: u64 }
    DemandAnswered { worker: Account, id: u64, epoch: u32, first: u64, size: u64, root: Hash, entries: Vec<Vec<u8>>, proof: Vec<Hash> }
    DemandExpired { worker: Account, id: u64 }
    BondAdded { worker: Account, backer: Account, amount: u128 }
    BondWithdrawing { worker: Account, backer: Account, amount: u128, free_at: u64 }
    BondReleased { worker: Account, backer: Account, amount: u128 }
    SlashPending {
        worker: Account, id: u32, audit_id: Id, fault: Fault, owner: Option<Account>, reporter: Account,
        amount: u128, due: u64
    }
    SlashPaid { worker: Account, id: u32, owner: Option<Account>, amount: u128, to_owner: u128, to_reporter: u128 }
    SlashCancelled { admin: Account, worker: Account, id: u32, reason: Vec<u8> }
    BondExpected { owner: Account, amount: u128 }
    BondTermsSet { admin: Account, minimum: u128, slash_delay_secs: u64, reason: Vec<u8> }
}

impl Event {
    /// The item that this event added to a hash chain in `block`, if it is an audit record's.
    pub fn entry(&self, block: u64) -> Option<Entry<Account>> {
        let (audit_id, owner, session, service, timestamp, count, policy, action) = match self
            .clone()
        {
            Self::CredentialRead {
                session_id,
                service,
                timestamp,
                owner,
                agent,
                audit_id,
                policy,
                bypassed,
            } => (
                audit_id,
                owner,
                Some((session_id, agent)),
                service,
                timestamp,
                1,
                policy,
                Action::Read { bypassed },
            ),
            Self::RateLimitExceeded {
                session_id,
                service,
                timestamp,
                attempted_rate,
                count,
                owner,
                agent,
                audit_id,
                policy,
            } => {
                let action = Action::RateLimitExceeded { attempted_rate };
                (
                    audit_id,
                    owner,
                    Some((session_id, agent)),
                    service,
                    timestamp,
                    count,
                    policy,
                    action,
                )
            }
            Self::UseAudited {
                session_id,
                service,
                timestamp,
                owner,
                agent,
                audit_id,
                policy,
                action,
            } => {
                (audit_id, owner, Some((session_id, agent)), service, timestamp, 1, policy, action)
            }
            Self::CallAudited {
                session_id,
                service,
                timestamp,
                count,
                owner,
                agent,
                audit_id,
                policy,
                action,
            } => (
                audit_id,
                owner,
                Some((session_id, agent)),
                service,
                timestamp,
                count,
                policy,
                action,
            ),
            Self::ActionAudited {
                owner,
                session,
                action,
                service,
                timestamp,
                count,
                audit_id,
                policy,
            } => (audit_id, owner, session, service, timestamp, count, policy, action),
            _ => return None,
        };
        Some(Entry { audit_id, block, owner, session, service, timestamp, count, policy, action })
    }
}

/// An event of one of the pallets that this release cannot decode.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownEvent {
    /// Its pallet.
    pub pallet: String,
    /// Its name in the runtime's metadata.
    pub name: String,
    /// Its fields, in SCALE.
    pub bytes: Vec<u8>,
}

#[derive(DecodeAsType)]
enum Pallets {
    SessionPolicy(Event),
    TrustGraph(Event),
    Checkpoints(Event),
    WorkerBond(Event),
}

/// Decodes one of our events. Those of other pallets, and any that a later runtime adds, give nothing.
pub(crate) fn decode(
    event: &subxt::events::Event<'_, SubstrateConfig>,
) -> Result<Option<Event>, Error> {
    if !OURS.contains(&event.pallet_name()) || !KNOWN.contains(&event.event_name()) {
        return Ok(None);
    }
    let (Pallets::SessionPolicy(event)
    | Pallets::TrustGraph(event)
    | Pallets::Checkpoints(event)
    | Pallets::WorkerBond(event)) = event.decode_as().map_err(node)?;
    Ok(Some(event))
}

impl Block {
    /// The pallets' events, each with its index among all of the block's.
    pub async fn events(&self) -> Result<Vec<(u32, Event)>, Error> {
        self.events_where(|_| true).await
    }

    /// The same without the audit records, which are nearly all of a busy block.
    pub async fn policy_events(&self) -> Result<Vec<(u32, Event)>, Error> {
        self.events_where(|name| {
            !["CredentialRead", "RateLimitExceeded", "ActionAudited", "UseAudited", "CallAudited"]
                .contains(&name)
        })
        .await
    }

    /// As [`events`](Self::events), with those that this release cannot decode in their places. If
    /// the block's own metadata cannot tell where an event ends, the last is all of `System.Events`.
    pub async fn all_events(&self) -> Result<Vec<(u32, Result<Event, UnknownEvent>)>, Error> {
        let (events, _) = self.raised().await?;
        let unknown = |pallet: &str, name: &str, bytes: &[u8]| UnknownEvent {
            pallet: pallet.into(),
            name: name.into(),
            bytes: bytes.into(),
        };
        let decoding = tokio::task::spawn_blocking(move || {
            let ours = (0..).zip(events.iter()).filter_map(|(index, event)| {
                let Ok(event) = event else {
                    return Some((index, Err(unknown("System", "Events", events.bytes()))));
                };
                let (pallet, name) = (event.pallet_name(), event.event_name());
                OURS.contains(&pallet).then(|| {
                    let known = decode(&event).ok().flatten();
                    (index, known.ok_or_else(|| unknown(pallet, name, event.field_bytes())))
                })
            });
            ours.collect::<Vec<_>>()
        });
        decoding.await.map_err(node)
    }

    /// Every pallet's events, and the metadata of the runtime that raised them.
    pub(crate) async fn raised(&self) -> Result<(Events<SubstrateConfig>, ArcMetadata), Error> {
        let events = self.at.events().fetch().await.map_err(node)?;
        if !self.upgraded {
            return Ok((events, self.at.metadata()));
        }
        let before = self.previous().await?.at;
        Ok((before.events().from_bytes(events.bytes().to_vec()), before.metadata()))
    }

    async fn events_where(&self, wanted: fn(&str) -> bool) -> Result<Vec<(u32, Event)>, Error> {
        let (events, _) = self.raised().await?;
        // A full block takes long enough to decode that it must not hold up other tasks.
        let decoding = tokio::task::spawn_blocking(move || {
            let mut ours = Vec::new();
            for event in events.iter() {
                let event = event.map_err(node)?;
                if wanted(event.event_name()) {
                    ours.extend(decode(&event)?.map(|decoded| (event.index(), decoded)));
                }
            }
            Ok(ours)
        });
        decoding.await.map_err(node)?
    }
}
