//! The tree against RFC 6962's own recursive definitions.

use super::mock::run;
use agentkeys_limits::tree::{self, Frontier, Hash};
use sp_io::hashing::sha2_256;

fn split(all: &[Vec<u8>]) -> (&[Vec<u8>], &[Vec<u8>]) {
    all.split_at(all.len().next_power_of_two() / 2)
}

fn root(all: &[Vec<u8>]) -> Hash {
    match all {
        [one] => sha2_256(&[&[0], &one[..]].concat()),
        _ => sha2_256(&[&[1][..], &root(split(all).0), &root(split(all).1)].concat()),
    }
}

fn path(at: usize, all: &[Vec<u8>]) -> Vec<Hash> {
    match split(all) {
        _ if all.len() == 1 => vec![],
        (left, right) if at < left.len() => [path(at, left), vec![root(right)]].concat(),
        (left, right) => [path(at - left.len(), right), vec![root(left)]].concat(),
    }
}

fn subproof(old: usize, all: &[Vec<u8>], is_known: bool) -> Vec<Hash> {
    match split(all) {
        _ if old == all.len() => Vec::from_iter((!is_known).then(|| root(all))),
        (left, right) if old <= left.len() => {
            [subproof(old, left, is_known), vec![root(right)]].concat()
        }
        (left, right) => [subproof(old - left.len(), right, false), vec![root(left)]].concat(),
    }
}

/// `proof` with one hash changed, with one fewer, and with one more.
fn spoilt(proof: &[Hash]) -> Vec<Vec<Hash>> {
    let changed = (0..proof.len()).map(|at| [&proof[..at], &[[9; 32]], &proof[at + 1..]].concat());
    let shorter = proof.split_last().map(|(_, rest)| rest.to_vec());
    changed.chain(shorter).chain([[proof, &[[9; 32]]].concat()]).collect()
}

#[test]
fn roots_and_proofs_are_those_of_the_rfc_and_no_other_passes() {
    assert_eq!(Frontier::default().root(sha2_256), sha2_256(b""));
    run(|mut book| {
        for size in 1..=19u64 {
            book.push(vec![size as u8; size as usize % 3]);
            let (all, new) = (&book.entries[..], (size, &book.root()));
            assert_eq!(*new.1, root(all));
            assert_eq!(Frontier::at(size, book.node()).unwrap().root(sha2_256), root(all));
            for at in 0..size {
                let leaf = (at, &[tree::leaf_hash(&all[at as usize], sha2_256)][..]);
                let proof = tree::prove_range(size, at..at + 1, book.node(), sha2_256).unwrap();
                assert_eq!(proof, path(at as usize, all));
                assert!(tree::includes(new, leaf, &proof, sha2_256));
                assert!(spoilt(&proof).iter().all(|it| !tree::includes(new, leaf, it, sha2_256)));
                assert!(!tree::includes(new, (size, leaf.1), &proof, sha2_256));

                let old = (at + 1, &root(&all[..=at as usize]));
                let proof = tree::prove_consistency(old.0, size, book.node(), sha2_256).unwrap();
                assert_eq!(proof, subproof(old.0 as usize, all, true));
                assert!(tree::extends(new, old, &proof, sha2_256));
                assert!(spoilt(&proof).iter().all(|it| !tree::extends(new, old, it, sha2_256)));
                assert!(!tree::extends(new, (old.0, &[9; 32]), &proof, sha2_256));
            }
        }
    });
}

#[test]
fn the_proof_of_a_range_gives_the_path_of_each_leaf_in_it() {
    run(|mut book| {
        (0..13).for_each(|byte| _ = book.push(vec![byte]));
        let hashes = Vec::from_iter(book.entries.iter().map(|it| tree::leaf_hash(it, sha2_256)));
        for (first, end) in (0..13).flat_map(|first| (first + 1..=13).map(move |end| (first, end)))
        {
            let proof = tree::prove_range(13, first..end, book.node(), sha2_256).unwrap();
            let leaves = (first, &hashes[first as usize..end as usize]);
            for at in 0..13 {
                let found = tree::path_within((13, &book.root()), leaves, &proof, at, sha2_256);
                assert_eq!(
                    found,
                    (first..end).contains(&at).then(|| path(at as usize, &book.entries))
                );
            }
        }
    });
}
