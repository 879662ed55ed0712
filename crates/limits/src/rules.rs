//! The policy that an admin sets on chain: the tables for everybody, and one user's standing.

use crate::{Class, Ladder, LadderRules, Meter, Rate};
use codec::{Decode, DecodeWithMemTracking, Encode, MaxEncodedLen};
use scale_info::TypeInfo;

/// One value for each trust class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct ByClass<T> {
    /// For [`Class::Isolated`].
    pub isolated: T,
    /// For [`Class::Known`].
    pub known: T,
    /// For [`Class::Partner`].
    pub partner: T,
    /// For [`Class::Federated`].
    pub federated: T,
    /// For [`Class::Unrated`].
    pub unrated: T,
}

impl<T: Copy> ByClass<T> {
    /// Builds the table from each class's value.
    pub fn from_fn(mut value: impl FnMut(Class) -> T) -> Self {
        let [isolated, known, partner, federated, unrated] = Class::ALL.map(&mut value);
        Self { isolated, known, partner, federated, unrated }
    }

    /// The value for `class`.
    #[inline]
    pub fn get(&self, class: Class) -> T {
        match class {
            Class::Isolated => self.isolated,
            Class::Known => self.known,
            Class::Partner => self.partner,
            Class::Federated => self.federated,
            Class::Unrated => self.unrated,
        }
    }
}

/// The `peer_message` limit of one class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct PeerRate {
    /// The sustained rate.
    pub per_second: u32,
    /// The bucket's capacity.
    pub burst: u32,
}

impl PeerRate {
    /// Peer buckets refill in steps of this many milliseconds.
    pub const STEP_MS: u64 = 100;

    /// The same limit as a bucket's rate.
    pub fn rate(self) -> Rate {
        Rate::new(self.burst, self.per_second.saturating_mul(60))
    }
}

/// At most `limit` uses in any `window_secs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct Quota {
    /// The uses allowed.
    pub limit: u32,
    /// The length of the window.
    pub window_secs: u32,
}

impl Quota {
    /// The length of the window in milliseconds.
    pub fn window_ms(self) -> u64 {
        u64::from(self.window_secs).saturating_mul(1000)
    }
}

/// A user's three quotas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct Quotas {
    /// For [`Meter::Message`].
    pub message: Quota,
    /// For [`Meter::ToolCall`].
    pub tool_call: Quota,
    /// For [`Meter::ApiCall`].
    pub api_call: Quota,
}

impl Quotas {
    /// The quota that `meter` counts against. Reads and peer messages have buckets instead.
    pub fn get(&self, meter: Meter) -> Option<Quota> {
        match meter {
            Meter::Message => Some(self.message),
            Meter::ToolCall => Some(self.tool_call),
            Meter::ApiCall => Some(self.api_call),
            Meter::Read | Meter::PeerMessage => None,
        }
    }

    /// Whether every limit and window is above zero.
    pub fn is_valid(&self) -> bool {
        [self.message, self.tool_call, self.api_call]
            .iter()
            .all(|q| q.limit > 0 && q.window_secs > 0)
    }
}

/// The limits that apply to every user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct Rules {
    /// `peer_message` limits by the agent's class.
    pub peers: ByClass<PeerRate>,
    /// Quotas for users who have none of their own.
    pub quotas: Quotas,
    /// The escalation ladder.
    pub ladder: LadderRules,
}

impl Rules {
    /// Whether every rate, burst, limit, window and the lapse are above zero.
    pub fn is_valid(&self) -> bool {
        let peers = Class::ALL.map(|class| self.peers.get(class));
        peers.iter().all(|peer| peer.per_second > 0 && peer.burst > 0)
            && self.quotas.is_valid()
            && self.ladder.lapse_secs > 0
    }
}

impl Default for Rules {
    fn default() -> Self {
        let peer = |per_second, burst| PeerRate { per_second, burst };
        let quota = |limit, window_secs| Quota { limit, window_secs };
        Self {
            peers: ByClass {
                isolated: peer(10, 2),
                known: peer(50, 10),
                partner: peer(100, 20),
                federated: peer(200, 50),
                unrated: peer(100, 20),
            },
            quotas: Quotas {
                message: quota(10, 60),
                tool_call: quota(100, 3_600),
                api_call: quota(1_000, 86_400),
            },
            ladder: LadderRules {
                timeout_secs: [60, 300, 3_600],
                burst_secs: 30,
                lapse_secs: 86_400,
            },
        }
    }
}

/// Where one user stands: the ladder as last audited, and every admin override.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub struct Standing {
    /// The user's place on the ladder.
    pub ladder: Ladder,
    /// A ban stops every action.
    pub banned: bool,
    /// Limits do not apply before this time.
    pub bypass_until: u64,
    /// Quotas that replace the default ones.
    pub quotas: Option<Quotas>,
    /// How often an admin has refilled the user's buckets and quotas.
    pub resets: u32,
    /// How often an admin has cleared the ladder. A step taken before the latest is void.
    pub pardons: u32,
}

/// What an admin does to one user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize),
    serde(rename_all = "snake_case", tag = "change")
)]
#[non_exhaustive]
pub enum Override {
    /// Lifts the user's limits for a while. Everything is still audited.
    Bypass {
        /// For how long.
        secs: u64,
    },
    /// Refills the user's buckets and quotas, clears the ladder and ends any bypass.
    Reset,
    /// Stops every action, and new sessions.
    Ban,
    /// Lifts a ban.
    Unban,
    /// Ends a review and clears the ladder.
    ClearReview,
    /// Gives the user quotas of their own, or takes them away.
    SetQuotas {
        /// The quotas, or nothing for the defaults.
        quotas: Option<Quotas>,
    },
}
