//! Change: keeping totals and summaries right as rows are deleted.
//!
//! Pieces and summaries never change. Each deletion is filed under its bucket, and a [`Patch`] holds
//! one aggregate of each piece of a bucket without the first so many of its deletions. A sum of
//! integers is patched by subtraction. An extreme that was deleted, or a sum of floats, is worked
//! out again from the rows that the piece has left.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use knapdb_kernels::{Key, KeyRange, RowId, Totals};
use parking_lot::{Mutex, RwLock};

use super::grid::{Cut, Grid};
use super::patch::{Bucket, Numbered, OfKeys, Patch, Removal, Tally, View, merged};
use super::probe::Probe;
use crate::budget::{Cost, Pace};
use crate::{Aggregates, Deleted, Keys};

/// Deletions that are filed in one step.
const FILING_ROWS: usize = 4096;

pub(super) struct Amendments<K> {
    newest: Mutex<Arc<Deleted>>,
    /// The length of `newest`, and how much of its log is filed.
    expected: AtomicUsize,
    filed: AtomicUsize,
    filing: Mutex<()>,
    buckets: Vec<RwLock<Bucket<K>>>,
    /// Buckets whose patches may be behind, and how many they are.
    stale: Mutex<BTreeSet<usize>>,
    stale_count: AtomicUsize,
    bytes: AtomicUsize,
    filing_cost: Cost,
    patching_cost: Cost,
}

impl<K: Key> Amendments<K> {
    pub(super) fn new(buckets: usize) -> Self {
        let bucket =
            |_| RwLock::new(Bucket { removals: Vec::new(), logged: 0, keys: None, measures: Vec::new() });
        let (newest, expected, filed, filing, stale, stale_count, bytes, filing_cost, patching_cost) =
            Default::default();
        let buckets = (0..buckets).map(bucket).collect();
        Self {
            newest,
            expected,
            filed,
            filing,
            buckets,
            stale,
            stale_count,
            bytes,
            filing_cost,
            patching_cost,
        }
    }

    pub(super) fn expect(&self, deleted: &Arc<Deleted>) {
        if deleted.len() > self.expected.load(Ordering::Acquire) {
            let mut newest = self.newest.lock();
            if deleted.len() > newest.len() {
                *newest = Arc::clone(deleted);
                self.expected.store(deleted.len(), Ordering::Release);
            }
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        self.is_filed(self.expected.load(Ordering::Acquire)) && self.stale_count.load(Ordering::Acquire) == 0
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    fn is_filed(&self, deletions: usize) -> bool {
        self.filed.load(Ordering::Acquire) >= deletions
    }

    fn change_stale<R>(&self, change: impl FnOnce(&mut BTreeSet<usize>) -> R) -> R {
        let mut stale = self.stale.lock();
        let result = change(&mut stale);
        self.stale_count.store(stale.len(), Ordering::Release);
        result
    }

    /// Files one step's deletions. False if another thread is filing.
    fn file(&self, deleted: &Deleted, keys: &dyn Keys<K>, grid: &Grid<K>) -> bool {
        let Some(_filing) = self.filing.try_lock() else { return false };
        let start = self.filed.load(Ordering::Acquire).min(deleted.len());
        let places = start..deleted.len().min(start + FILING_ROWS);
        let removal = |(place, row)| Some(Removal { place: place as u32, row, key: keys.get(row)? });
        // All keys are read first, so that a panic in reading files nothing.
        let removals: Vec<_> =
            places.clone().zip(deleted.logged(places.clone())).filter_map(removal).collect();
        for &removal in &removals {
            let Bucket { removals, logged, .. } = &mut *self.buckets[grid.fanout.bucket(removal.key)].write();
            let before = removals.capacity();
            removals.push(removal);
            *logged = removal.place as usize + 1;
            self.bytes.fetch_add((removals.capacity() - before) * size_of::<Removal<K>>(), Ordering::Relaxed);
        }
        self.change_stale(|stale| {
            stale.extend(removals.iter().map(|removal| grid.fanout.bucket(removal.key)))
        });
        self.filed.fetch_max(places.end, Ordering::Release);
        true
    }

    /// Files all that is expected, and then patches a bucket a step, as far as the pace allows.
    pub(super) fn advance(&self, probe: &Probe<K>, keys: &dyn Keys<K>, summaries: &[Numbered], pace: &Pace) {
        let deleted = Arc::clone(&self.newest.lock());
        while !self.is_filed(deleted.len()) {
            let file = || self.file(&deleted, keys, probe.grid);
            if !pace.admits(&self.filing_cost, FILING_ROWS) || !self.filing_cost.time(FILING_ROWS, file) {
                return;
            }
        }
        let view = View { simd: pace.workers.simd(), probe, deleted: &deleted };
        while self.stale_count.load(Ordering::Acquire) > 0
            && pace.admits(&self.patching_cost, 1)
            && let Some(bucket) = self.change_stale(BTreeSet::pop_first)
        {
            let mut allowance = usize::MAX;
            self.patching_cost.time(1, || {
                self.fold(view, &OfKeys, bucket, 0..1, &mut allowance);
                summaries
                    .iter()
                    .for_each(|summary| _ = self.fold(view, summary, bucket, 0..1, &mut allowance));
            });
        }
    }

    /// The aggregate of the live rows of some pieces of `bucket`. It patches them if they are
    /// behind, unless that would fetch more rows than `allowance`.
    fn fold<T: Tally<K>>(
        &self,
        view: View<K>,
        tally: &T,
        bucket: usize,
        pieces: Range<usize>,
        allowance: &mut usize,
    ) -> Option<T::Value> {
        let fold = |patch: &Patch<T::Value>| match &patch.pieces[pieces.clone()] {
            all if all.len() == patch.pieces.len() => patch.whole,
            some => merged(tally, some),
        };
        let held = self.buckets[bucket].read();
        let (removals, old) = (held.seen_by(view.deleted).len(), tally.patch(&held));
        let applied = old.map_or(0, |old| old.removals);
        match old {
            _ if removals == 0 => return Some(tally.original(view, bucket, pieces)),
            Some(old) if applied == removals => return Some(fold(old)),
            _ => *allowance = allowance.checked_sub(applied.abs_diff(removals))?,
        }
        let (old, mut changed) =
            (old.cloned(), held.removals[applied.min(removals)..applied.max(removals)].to_vec());
        drop(held);

        let rule = view.probe.grid.pieces_of(bucket);
        let originals =
            || (0..rule.buckets()).map(|piece| tally.original(view, bucket, piece..piece + 1)).collect();
        let mut values: Vec<_> = old.map_or_else(originals, |old| old.pieces.to_vec());
        changed.sort_unstable_by_key(|removal| removal.key);
        for removed in changed.chunk_by(|a, b| rule.bucket(a.key) == rule.bucket(b.key)) {
            let piece = rule.bucket(removed[0].key);
            // An older snapshot needs rows put back, which only counting again can do.
            values[piece] =
                match (applied < removals).then(|| tally.without(view, values[piece], removed)).flatten() {
                    Some(value) => value,
                    None => {
                        *allowance = allowance
                            .checked_sub(OfKeys.original(view, bucket, piece..piece + 1).count as usize)?;
                        tally.recount(view, bucket, rule.keys(piece))
                    }
                };
        }
        let patch = Patch { removals, whole: merged(tally, &values), pieces: values.into() };
        let mut held = self.buckets[bucket].write();
        match tally.patch(&held) {
            Some(kept) if kept.removals >= removals => return Some(fold(&patch)),
            Some(_) => {}
            None => _ = self.bytes.fetch_add(size_of_val(&patch.pieces[..]), Ordering::Relaxed),
        }
        tally.keep(&mut held, patch.clone());
        Some(fold(&patch))
    }

    /// Adds the live rows of an edge, which is within one piece, to `totals` and perhaps to `rows`.
    fn add_edge(&self, view: View<K>, edge: KeyRange<K>, totals: &mut Totals, rows: Option<&mut Vec<RowId>>) {
        let bucket = view.probe.grid.fanout.bucket(edge.low);
        let is_inside = |removal: &Removal<K>| edge.contains(removal.key);
        let removed: Vec<_> =
            self.buckets[bucket].read().seen_by(view.deleted).iter().copied().filter(is_inside).collect();
        let left = OfKeys.without(view, view.probe.totals_within(view.simd, bucket, edge), &removed);
        totals.merge(left.unwrap_or_else(|| OfKeys.recount(view, bucket, edge)));
        if let Some(rows) = rows {
            let mut found = view.probe.rows_within(view.simd, bucket, edge);
            match removed[..] {
                [] => {}
                [only] => found.retain(|&row| row != only.row),
                _ => view.deleted.drop_from(&mut found),
            }
            if rows.is_empty() { *rows = found } else { rows.append(&mut found) }
        }
    }

    /// Adds the live rows of `cut` to an empty `answer`, but for the measures of the edge rows,
    /// which it returns. `None` if that would fetch more than `allowance` rows; steps then do so.
    pub(super) fn aggregate(
        &self,
        (view, keys): (View<K>, &dyn Keys<K>),
        cut: &Cut<K>,
        summaries: &[Numbered],
        mut allowance: usize,
        answer: &mut Aggregates,
    ) -> Option<Vec<RowId>> {
        let (grid, deletions) = (view.probe.grid, view.deleted.len());
        if !self.is_filed(deletions) && self.is_filed(deletions.saturating_sub(FILING_ROWS)) {
            self.file(view.deleted, keys, grid);
        }
        self.is_filed(deletions).then_some(())?;
        let (width, mut edge_rows) = (grid.pieces_per_bucket(), Vec::new());
        let mut add_pieces = |bucket: usize, pieces: Range<usize>| {
            answer.keys.merge(self.fold(view, &OfKeys, bucket, pieces.clone(), &mut allowance)?);
            for (folded, summary) in answer.measures.iter_mut().zip(summaries) {
                folded.merge(self.fold(view, summary, bucket, pieces.clone(), &mut allowance)?);
            }
            Some(())
        };
        for numbers in &cut.pieces {
            for bucket in numbers.start / width..numbers.end.div_ceil(width) {
                let (first, count) = (bucket * width, grid.pieces_of(bucket).buckets());
                let pieces = numbers.start.saturating_sub(first)..count.min(numbers.end - first);
                if !pieces.is_empty() && add_pieces(bucket, pieces).is_none() {
                    self.change_stale(|stale| stale.extend(0..self.buckets.len()));
                    return None;
                }
            }
        }
        for &edge in &cut.edges {
            self.add_edge(view, edge, &mut answer.keys, (!summaries.is_empty()).then_some(&mut edge_rows));
        }
        Some(edge_rows)
    }
}
