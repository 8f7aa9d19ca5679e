//! `merge-crack` and `refined-merge-crack`: all threads share each crack. Each cracks a slice of the
//! piece, and one thread then swaps the blocks that are on the wrong side.
//!
//! In the refined form, each slice but the middle one is in two parts, laid around the middle in the
//! proportion that the pivot is expected to cut. Few rows are then left to swap.
//!
//! ```text
//! plain     [    0    |    1    |    2    ]
//! refined   [ 0 | 1 |    2    |  1  |  0  ]
//! ```
//!
//! Pirk, Petraki, Idreos, Manegold and Kersten, "Database Cracking: Fancy Scan, not Poor Man's
//! Sort!", DaMoN 2014.

use std::ops::Range;

use knapdb_kernels::{Key, KeyRange, RunMut};

use super::{Policy, start};
use crate::published::column::CrackerColumn;
use crate::published::segments::Segments;
use crate::published::{Started, Tools};

/// A crack costs about as much as scanning this many times its rows.
const CRACK_COST_ROWS: usize = 4;
/// Keys that are looked at to estimate how many are below the pivot.
const SAMPLE_KEYS: usize = 1024;

pub(crate) fn plain<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    start(source, source.copied(tools.workers)?, Merging { is_refined: false })
}

pub(crate) fn refined<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    start(source, source.copied(tools.workers)?, Merging { is_refined: true })
}

struct Merging {
    is_refined: bool,
}

impl<K: Key> Policy<K> for Merging {
    const IS_PARALLEL: bool = true;

    fn reorganize(&mut self, column: &mut CrackerColumn<K>, range: KeyRange<K>, tools: Tools) {
        column.crack_ends(range, tools.options.min_piece_rows, |run, pivot| {
            match tools.workers.threads_for(run.len() * CRACK_COST_ROWS) {
                1 => tools.cracker().in_two(run, pivot),
                threads => self.crack(run, pivot, threads, tools).0,
            }
        });
    }
}

impl Merging {
    /// Returns how many keys are below `pivot`, and how many the merge had to swap.
    fn crack<K: Key>(&self, mut run: RunMut<K>, pivot: K, threads: usize, tools: Tools) -> (usize, usize) {
        let share = run.len() / threads;
        let left_rows = if self.is_refined {
            let sample = run.keys.iter().step_by(run.len().div_ceil(SAMPLE_KEYS).max(1));
            share * sample.clone().filter(|&&key| key < pivot).count() / sample.len().max(1)
        } else {
            share
        };
        // Each thread has a left part and a right part, which may be empty. The last has the middle.
        let mut rest = run.slice(..);
        let mut lefts: Vec<_> = (1..threads).map(|_| rest.take_front(left_rows)).collect();
        lefts.push(rest.take_front(rest.len() - (threads - 1) * (share - left_rows)));
        let mut rights = vec![rest.take_front(0)];
        rights.extend((1..threads).map(|_| rest.take_front(share - left_rows)));
        let mut slices: Vec<_> = lefts.into_iter().zip(rights.into_iter().rev()).collect();
        let cracked = tools.workers.map_at_home(&mut slices, |(left, right)| {
            let below = tools.cracker().across(left.slice(..), right.slice(..), pivot);
            [(left.len(), below[0]), (right.len(), below[1])]
        });
        let parts = cracked.iter().map(|parts| parts[0]).chain(cracked.iter().rev().map(|parts| parts[1]));
        merge(run, parts.collect())
    }
}

/// Finishes the crack of `run`, given the length of each cracked part and its keys below the pivot.
fn merge<K: Key>(mut run: RunMut<K>, parts: Vec<(usize, usize)>) -> (usize, usize) {
    let boundary: usize = parts.iter().map(|part| part.1).sum();
    let (mut too_early, mut too_late, mut start) = (Vec::new(), Vec::new(), 0);
    for (len, below) in parts {
        too_early.push(start + below..boundary.min(start + len));
        too_late.push(boundary.max(start)..start + below);
        start += len;
    }
    too_early.retain(|block| !Range::is_empty(block));
    too_late.retain(|block| !Range::is_empty(block));
    let swaps = too_late.iter().map(Range::len).sum();
    while let (Some(early), Some(late)) = (too_early.last_mut(), too_late.last_mut()) {
        let len = early.len().min(late.len());
        (early.end, late.end) = (early.end - len, late.end - len);
        run.swap_blocks(early.end, late.end, len);
        too_early.pop_if(|block| Range::is_empty(block));
        too_late.pop_if(|block| Range::is_empty(block));
    }
    (boundary, swaps)
}

#[cfg(test)]
mod tests {
    use knapdb_kernels::{RowId, Simd};

    use super::*;
    use crate::{Options, Workers};

    /// Cracks random keys, checks the result, and returns the rows that the merge swapped.
    fn swaps(is_refined: bool, len: u32, pivot: u32, threads: usize) -> usize {
        let mut rng = fastrand::Rng::with_seed(len.into());
        let original: Vec<_> = (0..len).map(|_| rng.u32(..100)).collect();
        let (mut keys, mut rows) = (original.clone(), (0..len).map(RowId).collect::<Vec<_>>());
        let tools = Tools { workers: &Workers::single(Simd::PORTABLE), options: Options::default() };
        let (below, swaps) =
            Merging { is_refined }.crack(RunMut { keys: &mut keys, rows: &mut rows }, pivot, threads, tools);
        assert!(
            keys.iter()
                .enumerate()
                .all(|(at, &key)| (key < pivot) == (at < below) && original[rows[at].0 as usize] == key)
        );
        rows.sort_unstable();
        assert!(rows.into_iter().eq((0..len).map(RowId)));
        swaps
    }

    #[test]
    fn the_refined_layout_leaves_less_to_merge() {
        for (len, pivot) in
            [0, 1, 7, 5000].into_iter().flat_map(|len| [0, 1, 50, 100].map(|pivot| (len, pivot)))
        {
            (1..9).for_each(|threads| {
                _ = [false, true].map(|is_refined| swaps(is_refined, len, pivot, threads))
            });
        }
        assert!(swaps(true, 100_000, 30, 4) * 5 < swaps(false, 100_000, 30, 4));
    }
}
