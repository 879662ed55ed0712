//! The Merkle tree of RFC 6962: its hashes, and proofs of inclusion and of consistency.
//!
//! SHA-256 is a parameter, because a runtime gets it from its host. Whoever builds a proof supplies
//! `node(level, index)`: the hash over the `index`th run of `2^level` leaves.

use alloc::vec::Vec;
use codec::{Decode, Encode};
use core::{ops::Range, slice::Iter};

/// The hash of a leaf or of a subtree.
pub type Hash = [u8; 32];
/// SHA-256.
pub type Sha256 = fn(&[u8]) -> Hash;

/// The most hashes in any proof.
pub const MAX_PROOF: usize = 128;

/// The hash of the leaf that holds `entry`.
pub fn leaf_hash(entry: &[u8], sha256: Sha256) -> Hash {
    sha256(&[&[0], entry].concat())
}

/// The hash over two subtrees.
pub fn node_hash(left: &Hash, right: &Hash, sha256: Sha256) -> Hash {
    let mut bytes = [1; 65];
    let (first, second) = bytes[1..].split_at_mut(32);
    first.copy_from_slice(left);
    second.copy_from_slice(right);
    sha256(&bytes)
}

/// The two subtrees of `span`, unless it is one leaf.
fn halves(span: &Range<u64>) -> Option<(Range<u64>, Range<u64>)> {
    let level = span.end.checked_sub(span.start)?.checked_sub(1)?.checked_ilog2()?;
    let middle = span.start.checked_add(1 << level)?;
    Some((span.start..middle, middle..span.end))
}

/// The right edge of a tree, which is all that appending needs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Frontier {
    size: u64,
    /// The hashes of the complete subtrees, largest first.
    peaks: Vec<Hash>,
}

impl Frontier {
    /// The edge of the tree of `size` leaves.
    pub fn at<E>(size: u64, mut node: impl FnMut(u32, u64) -> Result<Hash, E>) -> Result<Self, E> {
        let levels = (0..u64::BITS).rev().filter(|level| (size >> level) & 1 == 1);
        let peaks = levels.map(|level| node(level, (size >> level) ^ 1));
        Ok(Self { size, peaks: peaks.collect::<Result<_, _>>()? })
    }

    /// How many leaves the tree has.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Appends a leaf's hash. `completed` is told the level, index and hash of it, and then of each
    /// subtree that it completes.
    pub fn push(&mut self, leaf: Hash, sha256: Sha256, mut completed: impl FnMut(u32, u64, &Hash)) {
        let mut hash = leaf;
        completed(0, self.size, &hash);
        for level in 1..=self.size.trailing_ones().min(63) {
            hash = node_hash(&self.peaks.pop().unwrap_or_default(), &hash, sha256);
            completed(level, self.size >> level, &hash);
        }
        self.peaks.push(hash);
        self.size = self.size.saturating_add(1);
    }

    /// The tree's root.
    pub fn root(&self, sha256: Sha256) -> Hash {
        let peaks = self.peaks.iter().rev().copied();
        peaks.reduce(|right, left| node_hash(&left, &right, sha256)).unwrap_or_else(|| sha256(&[]))
    }
}

struct Prover<F> {
    node: F,
    sha256: Sha256,
    proof: Vec<Hash>,
}

impl<E, F: FnMut(u32, u64) -> Result<Hash, E>> Prover<F> {
    fn hash(&mut self, span: Range<u64>) -> Result<Hash, E> {
        let width = span.end.saturating_sub(span.start).max(1);
        match halves(&span).filter(|_| !width.is_power_of_two()) {
            Some((left, right)) => {
                Ok(node_hash(&self.hash(left)?, &self.hash(right)?, self.sha256))
            }
            None => (self.node)(width.ilog2(), span.start >> width.ilog2()),
        }
    }

    fn add(&mut self, span: Range<u64>) -> Result<(), E> {
        self.hash(span).map(|hash| self.proof.push(hash))
    }

    fn range(&mut self, span: Range<u64>, places: &Range<u64>) -> Result<(), E> {
        match halves(&span) {
            None => Ok(()),
            Some((left, right)) if places.end <= left.end => {
                self.range(left, places).and_then(|()| self.add(right))
            }
            Some((left, right)) if places.start >= left.end => {
                self.range(right, places).and_then(|()| self.add(left))
            }
            Some((left, right)) => {
                self.range(left, places).and_then(|()| self.range(right, places))
            }
        }
    }

    fn consistency(&mut self, span: Range<u64>, old: u64) -> Result<(), E> {
        match halves(&span).filter(|_| old < span.end) {
            None if span.start == 0 => Ok(()),
            None => self.add(span),
            Some((left, right)) if old <= left.end => {
                self.consistency(left, old).and_then(|()| self.add(right))
            }
            Some((left, right)) => self.consistency(right, old).and_then(|()| self.add(left)),
        }
    }
}

/// Proves the leaves at `places` in the tree of `size`. For one leaf that is RFC 6962's audit path.
pub fn prove_range<E>(
    size: u64,
    places: Range<u64>,
    node: impl FnMut(u32, u64) -> Result<Hash, E>,
    sha256: Sha256,
) -> Result<Vec<Hash>, E> {
    let mut prover = Prover { node, sha256, proof: Vec::new() };
    prover.range(0..size, &places).map(|()| prover.proof)
}

/// Proves that the tree of `size` leaves extends that of `old`.
pub fn prove_consistency<E>(
    old: u64,
    size: u64,
    node: impl FnMut(u32, u64) -> Result<Hash, E>,
    sha256: Sha256,
) -> Result<Vec<Hash>, E> {
    let mut prover = Prover { node, sha256, proof: Vec::new() };
    if old > 0 {
        prover.consistency(0..size, old)?;
    }
    Ok(prover.proof)
}

struct Climber<'a> {
    places: Range<u64>,
    leaves: Iter<'a, Hash>,
    proof: Iter<'a, Hash>,
    sha256: Sha256,
    /// The leaf whose own path is wanted, and that path.
    wanted: (u64, Vec<Hash>),
}

impl Climber<'_> {
    fn climb(&mut self, span: Range<u64>) -> Option<Hash> {
        let Some((left, right)) = halves(&span) else { return self.leaves.next().copied() };
        let middle = left.end;
        let (left, right) = if self.places.end <= middle {
            (self.climb(left)?, *self.proof.next()?)
        } else if self.places.start >= middle {
            let right = self.climb(right)?;
            (*self.proof.next()?, right)
        } else {
            (self.climb(left)?, self.climb(right)?)
        };
        if span.contains(&self.wanted.0) {
            self.wanted.1.push(if self.wanted.0 < middle { right } else { left });
        }
        Some(node_hash(&left, &right, self.sha256))
    }
}

/// The audit path of the leaf at `place`, which is among the `leaves` from `first` on. Nothing unless
/// `proof` shows those in the tree of that size and root.
pub fn path_within(
    (size, root): (u64, &Hash),
    (first, leaves): (u64, &[Hash]),
    proof: &[Hash],
    place: u64,
    sha256: Sha256,
) -> Option<Vec<Hash>> {
    let end = first.checked_add(leaves.len().try_into().ok()?).filter(|end| *end <= size)?;
    let places = Some(first..end).filter(|places| places.contains(&place))?;
    let (leaves, proof, wanted) = (leaves.iter(), proof.iter(), (place, Vec::new()));
    let mut climber = Climber { places, leaves, proof, sha256, wanted };
    (climber.climb(0..size)? == *root && climber.proof.len() == 0).then_some(climber.wanted.1)
}

/// Whether the tree of that size and root has these hashes of leaves from `first` on.
pub fn includes(
    tree: (u64, &Hash),
    (first, leaves): (u64, &[Hash]),
    proof: &[Hash],
    sha256: Sha256,
) -> bool {
    path_within(tree, (first, leaves), proof, first, sha256).is_some()
}

/// The hash of `span` in the old tree and in the new one.
fn both(
    span: Range<u64>,
    old: (u64, &Hash),
    proof: &mut Iter<Hash>,
    sha256: Sha256,
) -> Option<(Hash, Hash)> {
    let Some((left, right)) = halves(&span).filter(|_| old.0 < span.end) else {
        let hash = if span.start == 0 { old.1 } else { proof.next()? };
        return Some((*hash, *hash));
    };
    let is_left = old.0 <= left.end;
    let (then, now) = both(if is_left { left } else { right }, old, proof, sha256)?;
    let beside = proof.next()?;
    Some(match is_left {
        true => (then, node_hash(&now, beside, sha256)),
        false => (node_hash(beside, &then, sha256), node_hash(beside, &now, sha256)),
    })
}

/// Whether the tree `new` begins with the tree `old`. Each is a size and a root.
pub fn extends(new: (u64, &Hash), old: (u64, &Hash), proof: &[Hash], sha256: Sha256) -> bool {
    if old.0 == 0 {
        return proof.is_empty();
    }
    let mut proof = proof.iter();
    old.0 <= new.0
        && both(0..new.0, old, &mut proof, sha256) == Some((*old.1, *new.1))
        && proof.len() == 0
}
