//! A query's filters as ranges of one shard's keys, and the ways to apply them.

use std::sync::Arc;

use knapdb_index::{Overlap, holds};
use knapdb_kernels::{KeyRange, Mask, RowId, Simd};

use super::order::into_table_order;
use super::{Filter, Run};
use crate::column::Column;
use crate::index::ColumnIndex;
use crate::shard::Shard;
use crate::{Error, ValueSet};

/// Past this share of the rows, collecting and ordering row ids costs more than scanning numbers.
const SELECTIVE_SHARE: f64 = 0.05;
/// Strings are several times slower to scan.
const SELECTIVE_TEXT_SHARE: f64 = 0.2;

#[derive(Clone)]
pub(super) struct KeyFilter {
    pub(super) position: usize,
    pub(super) column: Arc<Column>,
    pub(super) ranges: Vec<KeyRange<u64>>,
    /// The values that pass, where the keys alone do not settle it.
    pub(super) recheck: Option<Arc<ValueSet>>,
}

impl KeyFilter {
    pub(super) fn share(&self) -> f64 {
        self.column.share(&self.ranges)
    }

    fn is_selective(&self) -> bool {
        self.share() <= if self.column.is_text() { SELECTIVE_TEXT_SHARE } else { SELECTIVE_SHARE }
    }

    fn overlap(&self, segment: usize) -> Overlap<'_, u64> {
        let info = &self.column.infos()[segment];
        match Overlap::of(&self.ranges, info.bounds) {
            Overlap::All if info.nulls > 0 || self.recheck.is_some() => Overlap::Some(&self.ranges),
            overlap => overlap,
        }
    }

    fn passes_recheck(&self, row: RowId) -> bool {
        self.recheck.as_ref().is_none_or(|values| self.column.holds(row, values))
    }

    fn retain(&self, rows: &mut Vec<RowId>) {
        let mut keys = self.column.keys_at(rows).into_iter();
        rows.retain(|&row| {
            keys.next().is_some_and(|key| holds(&self.ranges, key))
                && self.column.is_valid(row)
                && self.passes_recheck(row)
        });
    }
}

/// What the bounds of a segment say of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    AllMatch,
    MustRead,
}

/// One thread's memory for scanning.
#[derive(Default)]
pub(super) struct Masks {
    matching: Mask,
    other: Mask,
}

/// All filters of a query over one shard, the most selective first.
#[derive(Clone)]
pub(super) struct Filters {
    pub(super) shard: Arc<Shard>,
    pub(super) filters: Vec<KeyFilter>,
}

impl Filters {
    pub(super) fn new(shard: &Arc<Shard>, filters: &[Filter]) -> Result<Self, Error> {
        let translate = |filter: &Filter| {
            let column = Arc::clone(shard.column(filter.column)?);
            let recheck = (!column.is_exact()).then(|| Arc::new(filter.values.clone()));
            Ok(KeyFilter { position: filter.column, ranges: column.ranges(&filter.values), column, recheck })
        };
        Ok(Self::ordered(shard, filters.iter().map(translate).collect::<Result<_, Error>>()?))
    }

    pub(super) fn ordered(shard: &Arc<Shard>, mut filters: Vec<KeyFilter>) -> Self {
        if filters.len() > 1 {
            // Among equals, an index that exists goes first. Positive floats sort as their bits do.
            filters.sort_by_cached_key(|filter| {
                (filter.share().to_bits(), shard.slots[filter.position].read().is_none())
            });
        }
        Self { shard: Arc::clone(shard), filters }
    }

    /// An estimate of the share of rows that pass, as if the columns were independent.
    pub(super) fn share(&self) -> f64 {
        self.filters.iter().map(KeyFilter::share).product()
    }

    pub(super) fn is_selective(&self) -> bool {
        self.filters.iter().any(KeyFilter::is_selective)
    }

    /// The segments that can hold a match.
    pub(super) fn candidates(&self) -> impl Iterator<Item = (usize, Verdict)> {
        let judge = |segment| {
            self.filters.iter().try_fold(Verdict::AllMatch, |verdict, filter| match filter.overlap(segment) {
                Overlap::None => None,
                Overlap::Some(_) => Some(Verdict::MustRead),
                Overlap::All => Some(verdict),
            })
        };
        (0..self.shard.segments.len()).filter_map(move |segment| Some((segment, judge(segment)?)))
    }

    /// The rows of `segment` that pass.
    pub(super) fn scan<'a>(&self, simd: Simd, segment: usize, masks: &'a mut Masks) -> &'a mut Mask {
        let Masks { matching, other } = masks;
        matching.fill(self.shard.segments[segment].rows());
        for filter in &self.filters {
            match filter.overlap(segment) {
                Overlap::All => continue,
                Overlap::None => other.clear(self.shard.segments[segment].rows()),
                Overlap::Some(ranges) => filter.column.find(simd, segment, ranges, other),
            }
            matching.intersect(other.words());
            if filter.recheck.is_some() {
                matching.retain(|offset| filter.passes_recheck(RowId::new(segment, offset)));
            }
            if matching.words().iter().all(|&word| word == 0) {
                break;
            }
        }
        matching
    }

    /// Counts `segments` as read, and says how many threads they are worth.
    pub(super) fn plan_scan(&self, segments: &[usize], run: &mut Run) -> usize {
        let rows = segments.iter().map(|&segment| self.shard.segments[segment].rows()).sum();
        run.query.rows_read += rows;
        run.query.workers.threads_for(rows)
    }

    /// The most selective filter that has or deserves an index, with that index.
    fn lead(&self, run: &Run) -> Option<(&KeyFilter, Arc<ColumnIndex>)> {
        for filter in self.filters.iter().filter(|filter| run.is_forced() || filter.is_selective()) {
            match run.indexer.index_for(run.context, &self.shard, filter.position) {
                Some(index) => return Some((filter, index)),
                // Its bounds leave only a few segments to scan.
                None if filter.column.is_clustered => return None,
                None => {}
            }
        }
        None
    }

    /// The rows that pass, in any order, if an index is the way to find them.
    pub(super) fn look_up(&self, run: &mut Run) -> Option<Vec<RowId>> {
        let (lead, index) = self.lead(run)?;
        let mut rows = run.ask(lead.position, &index, |query| index.select(&lead.ranges, query));
        if lead.recheck.is_some() {
            rows.retain(|&row| lead.passes_recheck(row));
        }
        for filter in self.filters.iter().filter(|filter| filter.position != lead.position) {
            run.query.rows_read += rows.len();
            filter.retain(&mut rows);
        }
        Some(rows)
    }

    /// The rows that pass, in table order.
    pub(super) fn rows(&self, run: &mut Run) -> Vec<RowId> {
        let (workers, simd) = (run.query.workers, run.query.workers.simd());
        if let Some(rows) = self.look_up(run) {
            return into_table_order(simd, rows, self.shard.segments.len());
        }
        let segments: Vec<_> = self.candidates().map(|(segment, _)| segment).collect();
        let found = workers.map(self.plan_scan(&segments, run), &segments, |&segment| {
            let mut rows = Vec::new();
            self.scan(simd, segment, &mut Masks::default()).append_rows(simd, segment, &mut rows);
            rows
        });
        found.concat()
    }
}
