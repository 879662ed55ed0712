//! Seeded property tests, and small damage to a valid input.

use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

/// `PROPTEST_CASES` replaces `cases`: the `proptest!` macro reads it last.
pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Default::default()
    }
}

/// One piece of damage.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "only `mutate` looks inside")]
pub enum Mutation {
    Flip { at: Index, bit: u8 },
    Truncate { at: Index },
    Splice { from: Index, copied: usize, to: Index, dropped: usize },
}

/// One or two pieces of damage.
pub fn mutations() -> impl Strategy<Value = Vec<Mutation>> {
    let at = any::<Index>;
    let flip = (at(), 0u8..8).prop_map(|(at, bit)| Mutation::Flip { at, bit });
    let truncate = at().prop_map(|at| Mutation::Truncate { at });
    let splice = (at(), 0usize..40, at(), 0usize..40)
        .prop_map(|(from, copied, to, dropped)| Mutation::Splice { from, copied, to, dropped });
    vec(prop_oneof![3 => flip, 1 => truncate, 2 => splice], 1..3)
}

/// A damaged copy of `input`.
pub fn mutate(input: &[u8], mutations: &[Mutation]) -> Vec<u8> {
    let mut bytes = input.to_vec();
    for mutation in mutations {
        let size = bytes.len();
        match *mutation {
            _ if size == 0 => {}
            Mutation::Flip { at, bit } => bytes[at.index(size)] ^= 1u8 << bit,
            Mutation::Truncate { at } => bytes.truncate(at.index(size)),
            Mutation::Splice { from, copied, to, dropped } => {
                let (from, to) = (from.index(size), to.index(size));
                let piece = &bytes[from..size.min(from + copied)];
                bytes = [&bytes[..to], piece, &bytes[size.min(to + dropped)..]].concat();
            }
        }
    }
    bytes
}
