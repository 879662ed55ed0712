//! Which faults a run has, and in what order.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
use std::fmt::Debug;

/// A family of faults that come one after another. Each kind has its number in a hundred faults of
/// all families, which is lower for the kinds that take long.
pub trait Family: Copy + Debug + Send + 'static {
    const SHARES: &[(Self, usize)];
}

/// One family's faults, and the source of their timing.
pub struct Lane<F> {
    pub faults: Vec<F>,
    pub random: StdRng,
}

impl<F: Family> Lane<F> {
    /// It has each kind once, and then more in their proportions until there are `count`.
    fn new(count: usize, seeds: &mut StdRng) -> Self {
        let mut random = StdRng::seed_from_u64(seeds.r#gen());
        let rest = F::SHARES.iter().flat_map(|&(kind, share)| vec![kind; share - 1]);
        let mut rest: Vec<F> = rest.collect();
        rest.shuffle(&mut random);
        let hundred = F::SHARES.iter().map(|(kind, _)| *kind).chain(rest);
        let mut faults: Vec<F> = hundred.cycle().take(count).collect();
        faults.shuffle(&mut random);
        Self { faults, random }
    }
}

/// Deals `count` faults to three lanes. Without a count, each kind comes once.
pub fn deal<A: Family, B: Family, C: Family>(
    seed: u64,
    count: Option<usize>,
) -> (Lane<A>, Lane<B>, Lane<C>) {
    fn share<F: Family>() -> usize {
        F::SHARES.iter().map(|(_, share)| share).sum()
    }
    let (seeds, all) =
        (&mut StdRng::seed_from_u64(seed), share::<A>() + share::<B>() + share::<C>());
    let [a, b, c] = count.map_or([A::SHARES.len(), B::SHARES.len(), C::SHARES.len()], |count| {
        let [b, c] = [share::<B>(), share::<C>()].map(|share| count * share / all);
        [count - b - c, b, c]
    });
    (Lane::new(a, seeds), Lane::new(b, seeds), Lane::new(c, seeds))
}
