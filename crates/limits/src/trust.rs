//! Trust scores in fixed point, and the classes that they earn.

use codec::{Decode, DecodeWithMemTracking, Encode, MaxEncodedLen};
use scale_info::TypeInfo;

/// A score of 1. Scores are parts per million.
pub const FULL_TRUST: u32 = 1_000_000;

/// How far an operator trusts an account.
#[derive(Clone, Copy, Debug, Hash, PartialOrd, Ord, PartialEq, Eq)]
#[derive(Encode, Decode, DecodeWithMemTracking, MaxEncodedLen, TypeInfo)]
#[cfg_attr(feature = "by-name", derive(scale_decode::DecodeAsType, scale_encode::EncodeAsType))]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Class {
    /// A score under 0.1.
    Isolated,
    /// From 0.1 to under 0.4.
    Known,
    /// From 0.4 to under 0.7.
    Partner,
    /// 0.7 and up.
    Federated,
    /// Everybody, on a chain that has no trust graph.
    Unrated,
}

impl Class {
    /// Every class.
    pub const ALL: [Self; 5] =
        [Self::Isolated, Self::Known, Self::Partner, Self::Federated, Self::Unrated];

    /// The class that `score` earns.
    pub fn of(score: u32) -> Self {
        match score {
            ..100_000 => Self::Isolated,
            100_000..400_000 => Self::Known,
            400_000..700_000 => Self::Partner,
            700_000.. => Self::Federated,
        }
    }

    /// The name in JSON, metrics and messages.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Isolated => "isolated",
            Self::Known => "known",
            Self::Partner => "partner",
            Self::Federated => "federated",
            Self::Unrated => "unrated",
        }
    }
}

/// The score of `account` as `viewer` sees it: 70% of the direct edge and 30% of the mean product
/// along two-hop paths, rounded down. A viewer trusts itself fully.
///
/// `viewer_edges` are the viewer's own edges, and `edge_from(via)` is the edge from `via` to
/// `account`. Only paths that start at the viewer count, so what strangers say of each other
/// earns nothing.
pub fn trust_score<A: PartialEq>(
    viewer: &A,
    account: &A,
    viewer_edges: &[(A, u32)],
    mut edge_from: impl FnMut(&A) -> Option<u32>,
) -> u32 {
    if viewer == account {
        return FULL_TRUST;
    }
    let full = u128::from(FULL_TRUST);
    let (mut direct, mut products, mut paths) = (0u128, 0u128, 0u128);
    for (via, first) in viewer_edges.iter().filter(|(via, _)| via != viewer) {
        if via == account {
            direct = u128::from(*first);
        } else if let Some(second) = edge_from(via) {
            products = products.saturating_add(u128::from(*first).saturating_mul(second.into()));
            paths = paths.saturating_add(1);
        }
    }
    let transitive = products.saturating_mul(3).checked_div(paths.saturating_mul(full));
    let score = direct.saturating_mul(7).saturating_add(transitive.unwrap_or(0)) / 10;
    u32::try_from(score.min(full)).unwrap_or(FULL_TRUST)
}

/// Where a runtime gets classes from. `W` is its weight type, and `()` means no trust graph.
pub trait Trust<A, W> {
    /// The class of `account` as `viewer` sees it.
    fn class(viewer: &A, account: &A) -> Class;

    /// The most that it costs to classify this many accounts for one viewer.
    fn weight(accounts: u32) -> W;
}

impl<A, W: Default> Trust<A, W> for () {
    fn class(_: &A, _: &A) -> Class {
        Class::Unrated
    }

    fn weight(_: u32) -> W {
        W::default()
    }
}
