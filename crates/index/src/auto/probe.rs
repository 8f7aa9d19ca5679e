//! Reading the buckets, in whatever state they are.

use std::sync::RwLockReadGuard;

use knapdb_kernels::{Key, KeyRange, RowId, Run, Simd, Totals};

use super::create::Creation;
use super::grid::{Cut, Grid};
use super::pieces::Pieces;
use super::refine::{Buckets, Contents};
use super::zones::Zoning;
use crate::filter::{add_rows, add_totals, touching};
use crate::{Deleted, PieceView, Query};

/// The buckets that one query reaches, as it sees them. Each is full or is being filled.
pub(super) struct Probe<'a, K: Key> {
    pub(super) grid: &'a Grid<K>,
    pub(super) zoning: &'a Zoning<K>,
    pub(super) buckets: &'a Buckets<K>,
    /// The pass under way, if the query reaches into its zones.
    pub(super) creation: Option<RwLockReadGuard<'a, Creation<K>>>,
    /// All of them hold the segments before this one.
    pub(super) segments: usize,
    pub(super) unfilled: Unfilled<K>,
}

/// If a query reaches both full buckets and ones that are being filled: its ranges in the latter.
pub(super) type Unfilled<K> = Option<Vec<KeyRange<K>>>;

enum Held<'a, K: Key> {
    Filling(&'a Creation<K>),
    Full(&'a Buckets<K>),
}

/// A bucket, and the ranges that reach into it.
type Visit<'r, K> = (usize, &'r [KeyRange<K>]);

/// Each bucket that `ranges` reach into, once, in order.
pub(super) fn visits<'r, K: Key>(grid: &Grid<K>, ranges: &'r [KeyRange<K>]) -> Vec<Visit<'r, K>> {
    let mut visits: Vec<Visit<K>> = Vec::new();
    for range in touching(ranges, grid.domain) {
        let unseen = visits.last().map_or(0, |&(bucket, _)| bucket + 1);
        let buckets = grid.fanout.bucket(range.low).max(unseen)..=grid.fanout.bucket(range.high);
        visits.extend(buckets.map(|bucket| (bucket, touching(ranges, grid.fanout.keys(bucket)))));
    }
    visits
}

impl<K: Key> Probe<'_, K> {
    fn source(&self, bucket: usize) -> Held<'_, K> {
        match &self.creation {
            Some(creation) if self.zoning.holds(creation.zones, bucket) => Held::Filling(creation),
            _ => Held::Full(self.buckets),
        }
    }

    fn pieces(&self, bucket: usize) -> Option<&Pieces<K>> {
        self.buckets.pieces(bucket)
    }

    fn rows(&self, bucket: usize) -> usize {
        match self.source(bucket) {
            Held::Filling(creation) => creation.partitioners().map(|lane| lane.len(bucket)).sum(),
            Held::Full(buckets) => buckets.rows(bucket),
        }
    }

    /// The bucket's pieces if it has any. If not, `visit` is shown all its rows.
    fn pieces_or_runs<const WITH_ROWS: bool>(
        &self,
        bucket: usize,
        mut visit: impl FnMut(&[K], &[RowId]),
    ) -> Option<&Pieces<K>> {
        match self.source(bucket) {
            Held::Filling(creation) => {
                creation.partitioners().for_each(|lane| lane.for_each_run::<WITH_ROWS>(bucket, &mut visit));
            }
            Held::Full(buckets) => match buckets.contents(bucket) {
                Contents::Refined(pieces) => return Some(pieces),
                Contents::Rough(chains) => {
                    chains
                        .iter()
                        .for_each(|chain| chain.for_each_run::<WITH_ROWS>(0..chain.len(), &mut visit));
                }
            },
        }
        None
    }

    /// The totals of a visit, if they can be had without reading a key.
    fn known_totals(&self, (bucket, ranges): Visit<K>, key_totals: bool) -> Option<Totals> {
        let keys = self.buckets.held(self.grid, bucket);
        let Some(range) = touching(ranges, keys).first() else { return Some(Totals::default()) };
        match self.source(bucket) {
            _ if !range.covers(keys) => None,
            Held::Full(buckets) if let Some(&totals) = buckets.totals(bucket).get() => Some(totals),
            _ => (!key_totals || keys.low == keys.high)
                .then(|| Totals::repeated(keys.low, self.rows(bucket) as u64)),
        }
    }

    /// About how many keys [`Probe::add_totals`] will read, if the bucket is not split.
    fn rows_to_total(&self, (bucket, ranges): Visit<K>) -> usize {
        match self.source(bucket) {
            Held::Filling(creation) if ranges[0].covers(self.grid.fanout.keys(bucket)) => {
                creation.untotalled(bucket)
            }
            _ if self.pieces(bucket).is_some() => 0,
            _ => self.rows(bucket),
        }
    }

    /// Adds the keys of a visit to `all`, and returns how many it read. The totals of a whole bucket
    /// are kept, so a wide range reads each key once, and then only its edges.
    fn add_totals(&self, simd: Simd, all: &mut Totals, visit @ (bucket, ranges): Visit<K>) -> usize {
        let (is_whole, mut read, mut totals) =
            (ranges[0].covers(self.grid.fanout.keys(bucket)), self.rows_to_total(visit), Totals::default());
        if let (Held::Filling(creation), true) = (self.source(bucket), is_whole) {
            creation.add_totals(simd, bucket, &mut totals);
        } else if let Some(pieces) =
            self.pieces_or_runs::<false>(bucket, |keys, _| add_totals(simd, keys, ranges, &mut totals))
        {
            read = ranges.iter().map(|&range| pieces.add_totals(simd, range, &mut totals)).sum();
        }
        if let (Held::Full(buckets), true) = (self.source(bucket), is_whole) {
            buckets.totals(bucket).get_or_init(|| totals);
        }
        all.merge(totals);
        read
    }

    /// Runs `read` on each visit, and counts the rows that it says it read.
    fn run<S: Default + Send>(
        &self,
        visits: &[Visit<K>],
        expected_rows: usize,
        query: &mut Query,
        read: impl Fn(Simd, &mut S, Visit<K>) -> usize + Sync,
        mut merge: impl FnMut(S),
    ) {
        let (workers, simd) = (query.workers, query.workers.simd());
        let add = |(state, rows): &mut (S, usize), &visit: &Visit<K>| *rows += read(simd, state, visit);
        for (state, rows) in workers.fold(workers.threads_for(expected_rows), visits, Default::default, add) {
            query.rows_read += rows;
            merge(state);
        }
    }

    /// The totals of the keys in `ranges`; only the count holds unless `key_totals` is set.
    pub(super) fn totals(&self, ranges: &[KeyRange<K>], key_totals: bool, query: &mut Query) -> Totals {
        let (mut all, mut visits) = (Totals::default(), visits(self.grid, ranges));
        visits.retain(|&visit| self.known_totals(visit, key_totals).map(|known| all.merge(known)).is_none());
        let rough = visits.iter().map(|&visit| self.rows_to_total(visit)).sum();
        self.run(
            &visits,
            rough,
            query,
            |simd, totals, visit| self.add_totals(simd, totals, visit),
            |totals| all.merge(totals),
        );
        all
    }

    /// The totals of the keys in `ranges` whose rows are not `deleted`. It looks at every such row.
    pub(super) fn live_totals(&self, ranges: &[KeyRange<K>], deleted: &Deleted, query: &mut Query) -> Totals {
        let (mut all, visits) = (Totals::default(), self.visits_with_rows(ranges));
        let read = |simd: Simd, totals: &mut Totals, (bucket, ranges): Visit<K>| {
            let mut read = 0;
            let mut add = |ranges: &[KeyRange<K>], keys: &[K], rows: &[RowId]| {
                read += keys.len();
                let mut rest = keys;
                for (at, _) in rows.iter().enumerate().filter(|&(_, &row)| deleted.contains(row)) {
                    add_totals(simd, &rest[..at - (keys.len() - rest.len())], ranges, totals);
                    rest = &keys[at + 1..];
                }
                add_totals(simd, rest, ranges, totals);
            };
            if let Some(pieces) = self.pieces_or_runs::<true>(bucket, |keys, rows| add(ranges, keys, rows)) {
                for &range in ranges {
                    pieces.for_each_run_near(range, |keys, rows| add(&[range], keys, rows));
                }
            }
            read
        };
        self.run(&visits, self.rows_read_whole(&visits), query, read, |totals| all.merge(totals));
        all
    }

    /// The visits of `ranges`, but for those that are known to find nothing.
    fn visits_with_rows<'r>(&self, ranges: &'r [KeyRange<K>]) -> Vec<Visit<'r, K>> {
        let mut visits = visits(self.grid, ranges);
        visits.retain(|&(bucket, ranges)| !touching(ranges, self.buckets.held(self.grid, bucket)).is_empty());
        visits
    }

    /// The rows of the visited buckets, but for those of which only some pieces are read.
    fn rows_read_whole(&self, visits: &[Visit<K>]) -> usize {
        let is_read_whole = |&&(bucket, ranges): &&Visit<K>| {
            self.pieces(bucket).is_none() || ranges[0].covers(self.grid.fanout.keys(bucket))
        };
        visits.iter().filter(is_read_whole).map(|visit| self.rows(visit.0)).sum()
    }

    /// The rows whose key is in `ranges`.
    pub(super) fn select(&self, ranges: &[KeyRange<K>], query: &mut Query) -> Vec<RowId> {
        let (mut all, visits) = (Vec::new(), self.visits_with_rows(ranges));
        let read = |simd, found: &mut Vec<RowId>, (bucket, ranges): Visit<K>| match self
            .pieces_or_runs::<true>(bucket, |keys, rows| add_rows(simd, keys, rows, ranges, found))
        {
            Some(pieces) => ranges.iter().map(|&range| pieces.add_rows(simd, range, found)).sum(),
            None => self.rows(bucket),
        };
        self.run(&visits, self.rows_read_whole(&visits), query, read, |found| {
            if all.is_empty() { all = found } else { all.extend(found) }
        });
        all
    }

    /// The totals of `range`, which is within `bucket`. The bucket is refined, or has only one key.
    pub(super) fn totals_within(&self, simd: Simd, bucket: usize, range: KeyRange<K>) -> Totals {
        let Some(pieces) = self.pieces(bucket) else {
            let key = self.buckets.held(self.grid, bucket).low;
            return Totals::repeated(key, if range.contains(key) { self.rows(bucket) as u64 } else { 0 });
        };
        let mut totals = Totals::default();
        pieces.add_totals(simd, range, &mut totals);
        totals
    }

    /// The rows of `bucket` in `range`.
    pub(super) fn rows_within(&self, simd: Simd, bucket: usize, range: KeyRange<K>) -> Vec<RowId> {
        let mut found = Vec::with_capacity(2 * self.grid.piece_rows);
        self.for_each_run_near(bucket, range, |keys, rows| simd.select(keys, rows, range, &mut found));
        found
    }

    /// Shows `visit` the rows of `bucket` in `range`, and some more.
    pub(super) fn for_each_run_near(
        &self,
        bucket: usize,
        range: KeyRange<K>,
        mut visit: impl FnMut(&[K], &[RowId]),
    ) {
        if range.intersect(self.buckets.held(self.grid, bucket)).is_some()
            && let Some(pieces) = self.pieces_or_runs::<true>(bucket, &mut visit)
        {
            pieces.for_each_run_near(range, visit);
        }
    }

    /// As [`RangeIndex::inspect`](crate::RangeIndex::inspect).
    pub(super) fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> usize {
        let mut show =
            |bounds, keys: &[K], rows: &[RowId]| visit(PieceView::unsorted(bounds, Run { keys, rows }));
        for bucket in 0..self.grid.buckets() {
            let bounds = self.grid.fanout.keys(bucket);
            if let Some(pieces) = self.pieces_or_runs::<true>(bucket, |keys, rows| show(bounds, keys, rows)) {
                pieces.for_each_run(&mut show);
            }
        }
        self.segments
    }

    /// `ranges` as whole pieces and edges.
    pub(super) fn cut(&self, ranges: &[KeyRange<K>]) -> Cut<K> {
        self.grid.cut(ranges, |bucket, piece| match self.pieces(bucket) {
            Some(pieces) => pieces.held(piece),
            None => self.buckets.held(self.grid, bucket).intersect(self.grid.pieces_of(bucket).keys(piece)),
        })
    }
}
