//! Full indexes: the first query sorts a copy of the column, and all queries search it, at once.
//!
//! `sort` compares, `radix-sort` is an in-place MSD radix sort that ends in insertion sort, and
//! `btree` adds a bulk-loaded B+-tree: the baselines of Schuhknecht, Jindal and Dittrich, "The
//! Uncracked Pieces in Database Cracking", PVLDB 2013.
//!
//! `partitioned-sort` range-partitions on all threads, which then radix-sort the partitions: P-RPRS
//! of Alvarez, Schuhknecht, Dittrich and Richter, "Main Memory Adaptive Indexing for Multi-core
//! Systems", DaMoN 2014.

use knapdb_kernels::{Key, KeyRange, OutOfMemory, Pairs, Storage, comparison_sort, radix_sort};
use parking_lot::Mutex;

use super::column::CrackerColumn;
use super::cracking::coarse::COARSE_BITS;
use super::found::Found;
use super::segments::Segments;
use super::tree::Tree;
use super::{Method, Started, Tools};
use crate::{PieceView, Status, Workers};

pub(crate) fn sort<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    let mut pairs = tools.alone(|tools| source.copied(tools.workers))?.storage;
    comparison_sort(pairs.run_mut())?;
    Ok(Box::new(Sorted { pairs, tree: None }))
}

pub(crate) fn radix<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    Ok(Box::new(Sorted { pairs: radix_sorted(source, tools)?, tree: None }))
}

pub(crate) fn btree<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    let (pairs, mut tree) = (radix_sorted(source, tools)?, Tree::new(source.rows()));
    tree.load(pairs.run().keys, usize::MAX);
    Ok(Box::new(Sorted { pairs, tree: Some(tree) }))
}

pub(crate) fn partitioned<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    Ok(Box::new(Sorted { pairs: sorted_in_parallel(source, tools.workers)?, tree: None }))
}

fn radix_sorted<K: Key>(source: &Segments<K>, tools: Tools) -> Result<Pairs<K>, OutOfMemory> {
    let mut pairs = tools.alone(|tools| source.copied(tools.workers))?.storage;
    radix_sort(pairs.run_mut(), source.domain);
    Ok(pairs)
}

pub(crate) fn sorted_in_parallel<K: Key>(
    source: &Segments<K>,
    workers: &Workers,
) -> Result<Pairs<K>, OutOfMemory> {
    let CrackerColumn { mut storage, bounds } = source.partitioned(COARSE_BITS, workers)?;
    let mut rest = storage.run_mut();
    let tasks: Vec<_> = bounds
        .pieces(bounds.domain)
        .map(|piece| (Mutex::new(rest.take_front(piece.rows())), piece.keys))
        .collect();
    workers.map(workers.threads(), &tasks, |(run, keys)| radix_sort(run.lock().slice(..), *keys));
    Ok(storage)
}

pub(crate) struct Sorted<K: Key> {
    pub(crate) pairs: Pairs<K>,
    pub(crate) tree: Option<Tree<K>>,
}

impl<K: Key> Sorted<K> {
    fn whole(&self) -> PieceView<'_, K> {
        PieceView { bounds: KeyRange::ALL, is_sorted: true, run: self.pairs.run() }
    }
}

impl<K: Key> Method<K> for Sorted<K> {
    fn find(&self, ranges: &[KeyRange<K>], _tools: Tools, found: &mut Found) -> Option<usize> {
        let Some(tree) = &self.tree else {
            found.add(self.whole(), ranges);
            return None;
        };
        let run = self.pairs.run();
        for &range in ranges {
            let positions =
                tree.search(run.keys, |key| key < range.low)..tree.search(run.keys, |key| key <= range.high);
            found.add(PieceView::unsorted(range, run.slice(positions)), ranges);
        }
        None
    }

    fn step(&self, _tools: Tools) -> Result<(), OutOfMemory> {
        Ok(())
    }

    fn status(&self) -> Status {
        let tree_bytes = self.tree.as_ref().map_or(0, |tree| tree.loaded() * size_of::<K>());
        Status { pieces: 1, bytes: self.pairs.bytes() + tree_bytes, ..Status::NOTHING_TO_BUILD }
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> Option<usize> {
        visit(self.whole());
        None
    }
}
