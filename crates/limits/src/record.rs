//! What a worker reports to the chain.
//!
//! Variant indices are part of the stored format: new variants go at the end.

use crate::{Approval, Cause, Class, Ladder, Money, SessionId};
use codec::{Decode, DecodeWithMemTracking, Encode, MaxEncodedLen};
use scale_info::TypeInfo;

/// What a record is about.
#[derive(Clone, Copy, Debug, PartialOrd, Ord, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
pub enum Subject<A> {
    /// One session.
    Session(SessionId),
    /// A master as a whole.
    User(A),
}

/// The policy that the worker applied. It learns of changes late, and this says how late.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct PolicyVersion {
    /// The session's version, which each change of limit raises.
    #[codec(compact)]
    pub session: u32,
    /// The user's [`resets`](crate::Standing::resets).
    #[codec(compact)]
    pub resets: u32,
}

/// A kind of request that is metered.
#[derive(Clone, Copy, Debug, Hash, PartialOrd, Ord, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
#[non_exhaustive]
pub enum Meter {
    /// A credential read.
    Read,
    /// A message to another agent.
    PeerMessage,
    /// A message on the user's behalf.
    Message,
    /// A tool call.
    ToolCall,
    /// An API call.
    ApiCall,
}

impl Meter {
    /// Every meter.
    pub const ALL: [Self; 5] =
        [Self::Read, Self::PeerMessage, Self::Message, Self::ToolCall, Self::ApiCall];

    /// The name in JSON, metrics and messages.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::PeerMessage => "peer_message",
            Self::Message => "message",
            Self::ToolCall => "tool_call",
            Self::ApiCall => "api_call",
        }
    }
}

/// Why a read that spent its token returned nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
#[non_exhaustive]
pub enum Miss {
    /// The service is not in the session's scope.
    OutOfScope,
    /// The master has stored no credential for it.
    NotFound,
    /// The stored credential could not be read or decrypted.
    Unreadable,
}

/// Why a request was refused, other than by a session's read limit.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
#[non_exhaustive]
pub enum Reason {
    /// The agent's peer bucket was empty.
    PeerLimitExceeded,
    /// The user's quota was used up.
    QuotaExceeded,
    /// The user was timed out.
    TimedOut,
    /// The user was under review.
    UnderReview,
    /// The user or the agent was banned.
    Banned,
    /// The master's audit budget was spent.
    AuditBudgetExhausted,
    /// The session had been revoked or had expired.
    SessionEnded,
}

/// What the screen saw in a request.
#[derive(Clone, Copy, Debug, Hash, PartialOrd, Ord, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
#[non_exhaustive]
pub enum Flag {
    /// The same message again and again.
    Spam,
    /// Text in no language.
    Gibberish,
    /// An attempt to override a model's instructions.
    PromptInjection,
    /// An outsized request or a spent cost budget.
    CostAttack,
}

/// What happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
#[non_exhaustive]
pub enum Action<A> {
    /// A credential was served.
    Read {
        /// An admin's bypass stood in for the token.
        bypassed: bool,
    },
    /// Reads were refused because the session's bucket was empty.
    RateLimitExceeded {
        /// The session's attempts, served and refused, in the last minute.
        attempted_rate: u32,
    },
    /// A read spent its token and returned nothing.
    ReadMissed {
        /// Why.
        miss: Miss,
        /// An admin's bypass stood in for the token.
        bypassed: bool,
    },
    /// Requests were refused.
    Refused {
        /// What was asked.
        meter: Meter,
        /// Why it was refused.
        reason: Reason,
        /// The worker was in shadow mode, and admitted them all the same.
        shadow: bool,
    },
    /// Requests other than reads were admitted.
    Admitted {
        /// What was asked.
        meter: Meter,
        /// An admin's bypass was in force.
        bypassed: bool,
    },
    /// The screen flagged requests.
    Flagged {
        /// What it saw.
        flag: Flag,
        /// Whether they were refused for it.
        refused: bool,
    },
    /// A user climbed the ladder.
    Escalated {
        /// The new place on it.
        ladder: Ladder,
        /// What the violation was.
        cause: Cause,
        /// The user's [`pardons`](crate::Standing::pardons) as the worker knew them.
        pardons: u32,
    },
    /// The worker applied a new trust class to a master or one of its agents.
    ClassChanged {
        /// Whose class changed.
        account: A,
        /// The old class.
        from: Class,
        /// The new class.
        to: Class,
    },
    /// The worker has no more records for an ended session.
    Closed,
    /// The worker has no more records for a master that moved away.
    Released {
        /// See [`Handover::released`](crate::Handover::released).
        used: [u32; 4],
    },
    /// The worker is about to make a call with a credential. It takes a token, as a read does.
    UseBegun {
        /// What the worker set aside for the call's cost.
        reserved: u32,
        /// An admin's bypass stood in for the token.
        bypassed: bool,
    },
    /// Such a call ended. The record has the date on which it began.
    Used {
        /// The tokens that the provider reported.
        cost: u32,
        /// What had been set aside for it.
        reserved: u32,
        /// No report arrived, and the cost is what was reserved.
        estimated: bool,
    },
    /// As `UseBegun`, where the master has set rules, a budget or prices.
    CallBegun {
        /// The tokens that the worker set aside for the call's cost.
        reserved: u32,
        /// An admin's bypass stood in for the token.
        bypassed: bool,
        /// The place of the rule that admitted it, among the rules of the policy applied.
        rule: Option<u8>,
        /// The money that the worker set aside.
        held: Money,
    },
    /// Such a call ended. The record has the date and the policy under which it began.
    CallEnded {
        /// The tokens that the provider reported.
        cost: u32,
        /// The tokens that had been set aside for it.
        reserved: u32,
        /// No full report arrived.
        estimated: bool,
        /// The rule that admitted it.
        rule: Option<u8>,
        /// The money that had been set aside.
        held: Money,
        /// What it cost at the master's prices.
        spend: Money,
        /// The salted hash of its line in the log that the worker keeps for the master.
        digest: [u8; 32],
    },
    /// Calls were refused by the session's rules.
    NotAllowed {
        /// Or else because a budget was in force, and their model had no price.
        unpriced: bool,
    },
    /// Calls were refused because a budget had too little left.
    OverBudget {
        /// It was the master's budget, and not the session's.
        of_master: bool,
        /// The budget's amount as the worker knew it.
        amount: Money,
    },
    /// The master approved a call that waited under an `ask` rule. Its `CallBegun` comes later.
    Approved {
        /// The evidence.
        approval: Approval,
    },
}

impl<A> Action<A> {
    /// Whether it begins a call.
    #[doc(hidden)]
    pub fn begins_call(&self) -> bool {
        matches!(self, Self::UseBegun { .. } | Self::CallBegun { .. })
    }

    /// Whether the chain needs the budgets in money to take it.
    #[doc(hidden)]
    pub fn is_about_money(&self) -> bool {
        matches!(self, Self::CallBegun { .. } | Self::CallEnded { .. } | Self::OverBudget { .. })
    }
}

/// One decision of a worker, or `count` like ones folded together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
pub struct Record<A> {
    /// What it is about.
    pub subject: Subject<A>,
    /// The service, as a position in the session's scope. A record cannot hold a name, so an
    /// agent cannot publish a secret by asking for it as one.
    pub service: Option<u8>,
    /// When it happened, in Unix milliseconds; for a folded record, the latest time.
    pub timestamp: u64,
    /// How many decisions it stands for. A read is always one.
    #[codec(compact)]
    pub count: u32,
    /// The policy applied.
    pub policy: PolicyVersion,
    /// What happened.
    pub action: Action<A>,
}

/// Why a record counted for nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, DecodeWithMemTracking, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(feature = "serde", derive(serde::Serialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum SkipReason {
    /// Its session or master does not exist.
    UnknownSubject,
    /// The worker was not the master's home at the time.
    NotHomeWorker,
    /// Its action does not fit its subject or its count.
    Malformed,
}
