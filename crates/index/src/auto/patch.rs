//! A bucket's deletions, and the aggregates of its pieces without them.

use std::ops::Range;
use std::sync::Arc;

use knapdb_kernels::{Key, KeyRange, RowId, Simd, Totals};

use super::probe::Probe;
use super::summary::Summary;
use crate::{Deleted, Folded};

pub(super) struct Bucket<K> {
    /// In the order of the log.
    pub(super) removals: Vec<Removal<K>>,
    /// The length of the log up to the last of them.
    pub(super) logged: usize,
    pub(super) keys: Option<Patch<Totals>>,
    /// By the number of the summary.
    pub(super) measures: Vec<Option<Patch<Folded>>>,
}

#[derive(Clone, Copy)]
pub(super) struct Removal<K> {
    pub(super) place: u32,
    pub(super) row: RowId,
    pub(super) key: K,
}

#[derive(Clone)]
pub(super) struct Patch<T> {
    pub(super) removals: usize,
    pub(super) pieces: Arc<[T]>,
    pub(super) whole: T,
}

/// The refined buckets, as one snapshot sees them.
#[derive(Clone, Copy)]
pub(super) struct View<'a, K: Key> {
    pub(super) simd: Simd,
    pub(super) probe: &'a Probe<'a, K>,
    pub(super) deleted: &'a Deleted,
}

/// One aggregate that is kept for each piece.
pub(super) trait Tally<K: Key> {
    type Value: Copy;

    fn empty(&self) -> Self::Value;
    fn merge(value: &mut Self::Value, other: Self::Value);
    fn patch<'a>(&self, bucket: &'a Bucket<K>) -> Option<&'a Patch<Self::Value>>;
    fn keep(&self, bucket: &mut Bucket<K>, patch: Patch<Self::Value>);
    /// That of some pieces of a bucket, deleted rows included.
    fn original(&self, view: View<K>, bucket: usize, pieces: Range<usize>) -> Self::Value;
    fn without(&self, view: View<K>, value: Self::Value, removed: &[Removal<K>]) -> Option<Self::Value>;
    /// That of the live rows in `range`, which is within `bucket`.
    fn recount(&self, view: View<K>, bucket: usize, range: KeyRange<K>) -> Self::Value;
}

pub(super) struct OfKeys;

impl<K: Key> Tally<K> for OfKeys {
    type Value = Totals;

    fn empty(&self) -> Totals {
        Totals::default()
    }

    fn merge(value: &mut Totals, other: Totals) {
        value.merge(other);
    }

    fn patch<'a>(&self, bucket: &'a Bucket<K>) -> Option<&'a Patch<Totals>> {
        bucket.keys.as_ref()
    }

    fn keep(&self, bucket: &mut Bucket<K>, patch: Patch<Totals>) {
        bucket.keys = Some(patch);
    }

    fn original(&self, view: View<K>, bucket: usize, pieces: Range<usize>) -> Totals {
        let rule = view.probe.grid.pieces_of(bucket);
        view.probe.totals_within(
            view.simd,
            bucket,
            KeyRange::new(rule.keys(pieces.start).low, rule.keys(pieces.end - 1).high),
        )
    }

    fn without(&self, _view: View<K>, value: Totals, removed: &[Removal<K>]) -> Option<Totals> {
        let mut totals = Totals::default();
        removed.iter().for_each(|removal| totals.merge(Totals::repeated(removal.key, 1)));
        value.without(totals)
    }

    fn recount(&self, view: View<K>, bucket: usize, range: KeyRange<K>) -> Totals {
        let mut totals = Totals::default();
        view.probe.for_each_run_near(bucket, range, |keys, rows| {
            for (&key, &row) in keys.iter().zip(rows) {
                totals.merge(Totals::repeated(
                    key,
                    (range.contains(key) && !view.deleted.contains(row)).into(),
                ));
            }
        });
        totals
    }
}

/// A finished summary, and its number.
pub(super) type Numbered<'a> = (usize, &'a Summary);

impl<K: Key> Tally<K> for Numbered<'_> {
    type Value = Folded;

    fn empty(&self) -> Folded {
        self.1.measure.empty()
    }

    fn merge(value: &mut Folded, other: Folded) {
        value.merge(other);
    }

    fn patch<'a>(&self, bucket: &'a Bucket<K>) -> Option<&'a Patch<Folded>> {
        bucket.measures.get(self.0)?.as_ref()
    }

    fn keep(&self, bucket: &mut Bucket<K>, patch: Patch<Folded>) {
        bucket.measures.resize(bucket.measures.len().max(self.0 + 1), None);
        bucket.measures[self.0] = Some(patch);
    }

    fn original(&self, view: View<K>, bucket: usize, pieces: Range<usize>) -> Folded {
        let first = bucket * view.probe.grid.pieces_per_bucket();
        self.1
            .fold(
                view.simd,
                view.probe.grid,
                std::slice::from_ref(&(first + pieces.start..first + pieces.end)),
            )
            .0
    }

    fn without(&self, view: View<K>, value: Folded, removed: &[Removal<K>]) -> Option<Folded> {
        let rows: Vec<_> = removed.iter().map(|removal| removal.row).collect();
        value.without(self.1.measure.of_rows(view.simd, &rows))
    }

    fn recount(&self, view: View<K>, bucket: usize, range: KeyRange<K>) -> Folded {
        let mut rows = view.probe.rows_within(view.simd, bucket, range);
        view.deleted.drop_from(&mut rows);
        self.1.measure.of_rows(view.simd, &rows)
    }
}

impl<K> Bucket<K> {
    /// The removals that `deleted` has.
    pub(super) fn seen_by(&self, deleted: &Deleted) -> &[Removal<K>] {
        match self.logged <= deleted.len() {
            true => &self.removals,
            false => {
                &self.removals
                    [..self.removals.partition_point(|removal| (removal.place as usize) < deleted.len())]
            }
        }
    }
}

pub(super) fn merged<K: Key, T: Tally<K>>(tally: &T, values: &[T::Value]) -> T::Value {
    let mut all = tally.empty();
    values.iter().for_each(|&value| T::merge(&mut all, value));
    all
}
