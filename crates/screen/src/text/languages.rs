//! How 64 languages in Latin letters are spelt, and their commoner words.
//! `tools/screen/languages.py` writes the table and describes its format.

use crate::hash;

const LANGUAGES: usize = 64;
/// The edge of a word, and a to z.
const LETTERS: usize = 27;
const RUNS: usize = LETTERS.pow(3);
const PROBES: u64 = 4;
/// Costs are counted in this many steps to a nat.
const STEPS: f32 = 16.0;

static TABLE: &[u8] = include_bytes!("../../data/languages.bin");

/// How well some words fit one language.
#[derive(Clone, Copy, Default)]
pub struct Fit {
    /// Those that the language has, unless they are single letters.
    pub words: usize,
    /// The letters of those words, after the first.
    pub letters: usize,
    /// How surprising the spelling of all of them is, in nats.
    pub cost: f32,
}

/// The fit to the likeliest language. Real text takes its words from one, and invented words
/// match a few from several. The words are of the letters a to z.
pub fn best_fit(words: &[&str]) -> Fit {
    let (spelling, filters) = TABLE.split_at(RUNS * LANGUAGES);
    let (spelling, filters) = (spelling.as_chunks::<LANGUAGES>().0, filters.as_chunks().0);
    let (mut fits, mut costs) = ([Fit::default(); LANGUAGES], [0u32; LANGUAGES]);
    // Looking everything up first lets the reads of this large table overlap.
    let mut runs = Vec::with_capacity(words.iter().map(|word| word.len() + 1).sum());
    let mut speakers = Vec::with_capacity(words.len());
    for word in words {
        let mut run = 0;
        for letter in word.bytes().chain([0]) {
            run = (run * LETTERS + usize::from(letter & 31)) % RUNS;
            runs.push(&spelling[run]);
        }
        let hash = hash::text(word);
        let rows =
            (0..PROBES).map(|probe| filters[hash::push(hash, probe) as usize % filters.len()]);
        speakers.push(rows.fold(u64::MAX, |all, row| all & u64::from_le_bytes(row)));
    }
    // The costs of 256 runs fit in 16 bits, of which a register holds twice as many.
    for runs in runs.chunks(256) {
        let mut sums = [0u16; LANGUAGES];
        for run in runs {
            sums.iter_mut().zip(*run).for_each(|(sum, &cost)| *sum = sum.wrapping_add(cost.into()));
        }
        costs.iter_mut().zip(sums).for_each(|(cost, sum)| *cost += u32::from(sum));
    }
    for (word, mut have_it) in words.iter().zip(speakers).filter(|(word, _)| word.len() > 1) {
        while have_it != 0 {
            let fit = &mut fits[have_it.trailing_zeros() as usize];
            fit.words += 1;
            fit.letters += word.len() - 1;
            have_it &= have_it - 1;
        }
    }
    let fits = fits.into_iter().zip(costs).map(|(fit, c)| Fit { cost: c as f32 / STEPS, ..fit });
    let doubt = |fit: &Fit| fit.cost - fit.letters as f32;
    fits.min_by(|a, b| doubt(a).total_cmp(&doubt(b))).unwrap_or_default()
}
