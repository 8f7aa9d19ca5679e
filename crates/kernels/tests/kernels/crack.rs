//! Cracking by each kernel, and sorting.

use fastrand::Rng;
use knapdb_kernels::*;

use crate::{assert_same_pairs, columns, near, row_ids};

/// Lets `reorder` at a copy of `original`, checks that no pair was lost, and returns the keys.
fn reordered<K: Key, R>(original: &[K], reorder: impl FnOnce(RunMut<K>) -> R) -> (Vec<K>, R) {
    let (mut keys, mut rows) = (original.to_vec(), row_ids(original.len()));
    let result = reorder(RunMut { keys: &mut keys, rows: &mut rows });
    assert_same_pairs(original, &keys, &rows);
    (keys, result)
}

#[track_caller]
fn assert_cracked<K: Key>(keys: &[K], pivot: K, below: usize) {
    assert!(keys.iter().enumerate().all(|(at, &key)| (key < pivot) == (at < below)));
}

fn crack_every_way<K: Key>(cracker: Cracker, original: &[K], pivot: K, rng: &mut Rng) {
    let (keys, below) = reordered(original, |run| cracker.in_two(run, pivot));
    assert_cracked(&keys, pivot, below);

    let mut pivots = [pivot, near(rng, original)];
    pivots.sort_unstable();
    let (keys, belows) = reordered(original, |run| cracker.in_three(run, pivots, rng.bool()));
    (0..2).for_each(|end| assert_cracked(&keys, pivots[end], belows[end]));

    let cut = rng.usize(..=original.len());
    let (keys, belows) = reordered(original, |mut run| cracker.across(run.take_front(cut), run, pivot));
    assert_cracked(&keys[..cut], pivot, belows[0]);
    assert_cracked(&keys[cut..], pivot, belows[1]);

    let mut open = 0..original.len();
    let (keys, ()) = reordered(original, |mut run| {
        while !open.is_empty() {
            let (limits, before) = ([(); 2].map(|()| rng.usize(1..=run.len() / 2 + 1)), open.len());
            let swaps = cracker.resume(run.slice(..), pivot, &mut open, limits);
            assert!((1..=limits[0]).contains(&(before - open.len())) && swaps <= limits[1]);
        }
    });
    assert_cracked(&keys, pivot, open.start);
}

fn cracks_agree<K: Key>() {
    let scalar = CrackKernel::ALL.map(|kernel| Cracker { simd: Simd::PORTABLE, kernel });
    let vector = Simd::available().into_iter().map(|simd| Cracker { simd, kernel: CrackKernel::Simd });
    let crackers: Vec<_> = vector.chain(scalar).collect();
    for (mut rng, original) in columns::<K>() {
        for pivot in [K::MIN, K::MAX, near(&mut rng, &original), near(&mut rng, &original)] {
            crackers.iter().for_each(|&cracker| crack_every_way(cracker, &original, pivot, &mut rng));
        }
    }
}

#[test]
fn cracking_splits_at_the_pivot_and_loses_nothing() {
    cracks_agree::<u32>();
    cracks_agree::<u64>();
}

fn sorts_agree<K: Key>() {
    for (_, original) in columns::<K>() {
        assert!(reordered(&original, |run| comparison_sort(run).unwrap()).0.is_sorted());
        assert!(reordered(&original, |run| radix_sort(run, KeyRange::ALL)).0.is_sorted());
    }
}

#[test]
fn sorting_orders_keys_and_loses_nothing() {
    sorts_agree::<u32>();
    sorts_agree::<u64>();
}
