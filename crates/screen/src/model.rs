//! The trained weights and their file format.
//!
//! A file is the magic, a version, the injection and gibberish weights, the vocabulary and a
//! checksum, all little-endian. Any change to the features needs a new version.

use crate::{Error, hash, text::Vocabulary};
use std::{fs::File, io::Read, path::Path};

const MAGIC: &[u8; 8] = b"AKSCREEN";
const VERSION: u32 = 1;
/// Bounds the read when the settings name the wrong file.
const MAX_FILE_BYTES: u64 = 64 << 20;
/// Weights are stored as multiples of this, so no file can hold a NaN.
const WEIGHT_STEP: f32 = 1.0 / 1024.0;

/// How many weights a classifier has.
pub const SLOTS: usize = 1 << 17;
/// The slot of the weight that is added to every score.
pub const BIAS: usize = 0;

/// Where a feature's weight lives. Never at [`BIAS`].
pub fn slot(feature: u64) -> usize {
    ((feature >> 20) as usize % SLOTS).max(1)
}

/// One linear classifier over hashed features.
pub struct Weights(Vec<i16>);

impl Weights {
    pub fn quantise(weights: &[f32]) -> Self {
        Self(weights.iter().map(|w| (w / WEIGHT_STEP).round() as i16).collect())
    }

    pub fn at(&self, slot: usize) -> f32 {
        self.0.get(slot).map_or(0.0, |&w| f32::from(w) * WEIGHT_STEP)
    }

    fn split_from(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (table, rest) = bytes.split_at_checked(SLOTS * 2)?;
        let weights = table.as_chunks().0.iter().map(|&w| i16::from_le_bytes(w));
        Some((Self(weights.collect()), rest))
    }
}

/// Everything that training produces.
pub struct Model {
    pub injection: Weights,
    pub gibberish: Weights,
    pub vocabulary: Vocabulary,
}

impl Model {
    pub fn built_in() -> Result<Self, Error> {
        Self::decode(include_bytes!("../data/model.bin"))
    }

    pub fn read(path: &Path) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|source| Error::ReadModel { path: path.into(), source })?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(Error::LargeModel);
        }
        Self::decode(&bytes)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(VERSION.to_le_bytes());
        let weights = self.injection.0.iter().chain(&self.gibberish.0);
        bytes.extend(weights.flat_map(|w| w.to_le_bytes()));
        bytes.extend(self.vocabulary.keys().into_iter().flat_map(u32::to_le_bytes));
        bytes.extend(checksum(&bytes));
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let rest = bytes.strip_prefix(MAGIC).ok_or(Error::NotAModel)?;
        let found = u32::from_le_bytes(*rest.first_chunk().ok_or(Error::DamagedModel)?);
        if found != VERSION {
            return Err(Error::ModelVersion { found, supported: VERSION });
        }
        Self::decode_body(bytes).ok_or(Error::DamagedModel)
    }

    fn decode_body(bytes: &[u8]) -> Option<Self> {
        let (covered, sum) = bytes.split_last_chunk()?;
        let body = covered.get(MAGIC.len() + size_of_val(&VERSION)..)?;
        let (injection, rest) = Weights::split_from(body)?;
        let (gibberish, rest) = Weights::split_from(rest)?;
        let (keys, stray) = rest.as_chunks();
        (stray.is_empty() && *sum == checksum(covered)).then(|| Self {
            injection,
            gibberish,
            vocabulary: Vocabulary::from_keys(keys.iter().map(|&key| u32::from_le_bytes(key))),
        })
    }
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    hash::of(bytes.iter().copied()).to_le_bytes()
}
