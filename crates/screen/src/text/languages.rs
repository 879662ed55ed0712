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
    for word in words {
        let mut run = 0;
        for letter in word.bytes().chain([0]) {
            run = (run * LETTERS + usize::from(letter & 31)) % RUNS;
            costs.iter_mut().zip(spelling[run]).for_each(|(sum, cost)| *sum += u32::from(cost));
        }
        let hash = hash::text(word);
        let rows =
            (0..PROBES).map(|probe| filters[hash::push(hash, probe) as usize % filters.len()]);
        let have_it = rows.fold(u64::MAX, |all, row| all & u64::from_le_bytes(row));
        for (_, fit) in fits.iter_mut().enumerate().filter(|(bit, _)| (have_it >> bit) & 1 == 1) {
            fit.words += usize::from(word.len() > 1);
            fit.letters += word.len() - 1;
        }
    }
    let fits = fits.into_iter().zip(costs).map(|(fit, c)| Fit { cost: c as f32 / STEPS, ..fit });
    let doubt = |fit: &Fit| fit.cost - fit.letters as f32;
    fits.min_by(|a, b| doubt(a).total_cmp(&doubt(b))).unwrap_or_default()
}
