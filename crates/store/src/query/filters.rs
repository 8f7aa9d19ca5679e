//! A query's filters as ranges of one shard's keys, and the ways to apply them.

use std::sync::Arc;

use knapdb_index::{Overlap, Query, holds};
use knapdb_kernels::{KeyRange, Mask, RowId, Simd};

use super::order::into_table_order;
use super::{Asking, Filter};
use crate::index::ColumnIndex;
use crate::shard::LiveShard;
use crate::slot::Slot;
use crate::{Error, ValueSet};

/// Past this share of the rows, collecting and ordering row ids costs more than scanning numbers.
const SELECTIVE_SHARE: f64 = 0.05;
/// Fetching another filter's keys by row id lowers that share to this.
const FETCHING_SHARE: f64 = 0.025;
/// Strings are several times slower to scan.
const SELECTIVE_TEXT_SHARE: f64 = 0.2;

#[derive(Clone)]
pub(super) struct KeyFilter {
    pub(super) position: usize,
    pub(super) slot: Arc<Slot>,
    pub(super) ranges: Vec<KeyRange<u64>>,
    /// The values that pass, where the keys alone do not settle it.
    pub(super) recheck: Option<Arc<ValueSet>>,
}

impl KeyFilter {
    pub(super) fn new(live: &LiveShard, position: usize, values: &ValueSet) -> Result<Self, Error> {
        let slot = Arc::clone(live.shard.slot(position)?);
        let recheck = (!slot.column.is_exact()).then(|| Arc::new(values.clone()));
        Ok(Self { position, ranges: slot.column.ranges(values), slot, recheck })
    }

    pub(super) fn share(&self) -> f64 {
        self.slot.column.share(&self.ranges)
    }

    /// Whether a look-up would beat a scan, in a query of so many filters.
    fn is_selective(&self, filters: usize) -> bool {
        let most = if filters > 1 { FETCHING_SHARE } else { SELECTIVE_SHARE };
        self.share() <= if self.slot.column.is_text() { SELECTIVE_TEXT_SHARE } else { most }
    }

    fn overlap(&self, segment: usize) -> Overlap<'_, u64> {
        let info = &self.slot.column.infos()[segment];
        match Overlap::of(&self.ranges, info.bounds) {
            Overlap::All if info.nulls > 0 || self.recheck.is_some() => Overlap::Some(&self.ranges),
            overlap => overlap,
        }
    }

    fn passes_recheck(&self, row: RowId) -> bool {
        self.recheck.as_ref().is_none_or(|values| self.slot.column.holds(row, values))
    }

    fn retain(&self, rows: &mut Vec<RowId>) {
        let mut keys = self.slot.column.keys_at(rows).into_iter();
        rows.retain(|&row| {
            keys.next().is_some_and(|key| holds(&self.ranges, key))
                && self.slot.column.is_valid(row)
                && self.passes_recheck(row)
        });
    }
}

/// What the bounds of a segment say of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// All that are not deleted.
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
    pub(super) live: LiveShard,
    pub(super) filters: Vec<KeyFilter>,
}

impl Filters {
    pub(super) fn new(live: &LiveShard, filters: &[Filter]) -> Result<Self, Error> {
        let translate = |filter: &Filter| KeyFilter::new(live, filter.column, &filter.values);
        Ok(Self::ordered(live, filters.iter().map(translate).collect::<Result<_, Error>>()?))
    }

    pub(super) fn ordered(live: &LiveShard, mut filters: Vec<KeyFilter>) -> Self {
        if filters.len() > 1 {
            // Among equals, an index that exists goes first. Positive floats sort as their bits do.
            filters
                .sort_by_cached_key(|filter| (filter.share().to_bits(), filter.slot.index.read().is_none()));
        }
        Self { live: live.clone(), filters }
    }

    /// An estimate of the share of rows that pass, as if the columns were independent.
    pub(super) fn share(&self) -> f64 {
        self.filters.iter().map(KeyFilter::share).product()
    }

    pub(super) fn is_selective(&self) -> bool {
        self.filters.iter().any(|filter| filter.is_selective(self.filters.len()))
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
        (0..self.live.shard.segments.len()).filter_map(move |segment| Some((segment, judge(segment)?)))
    }

    /// The rows of `segment` that pass.
    pub(super) fn scan<'a>(&self, simd: Simd, segment: usize, masks: &'a mut Masks) -> &'a mut Mask {
        let Masks { matching, other } = masks;
        matching.fill(self.live.shard.segments[segment].rows());
        matching.subtract(self.live.deleted_in(segment).unwrap_or_default());
        for filter in &self.filters {
            match filter.overlap(segment) {
                Overlap::All => continue,
                Overlap::None => other.clear(self.live.shard.segments[segment].rows()),
                Overlap::Some(ranges) => filter.slot.column.find(simd, segment, ranges, other),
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
    pub(super) fn plan_scan(&self, segments: &[usize], query: &mut Query) -> usize {
        let rows = segments.iter().map(|&segment| self.live.shard.segments[segment].rows()).sum();
        query.rows_read += rows;
        query.workers.threads_for(rows)
    }

    /// The most selective filter that has or deserves an index, with that index.
    pub(super) fn lead(&self, run: &Asking) -> Option<(&KeyFilter, Arc<ColumnIndex>)> {
        for filter in
            self.filters.iter().filter(|filter| run.is_forced() || filter.is_selective(self.filters.len()))
        {
            match run.index_for(filter) {
                Some(index) => return Some((filter, index)),
                // Its bounds leave only a few segments to scan.
                None if filter.slot.column.is_clustered => return None,
                None => {}
            }
        }
        None
    }

    /// The rows that pass and whose key for `lead` is in `ranges`, in any order.
    pub(super) fn look_up(
        &self,
        (lead, index): (&KeyFilter, &ColumnIndex),
        ranges: &[KeyRange<u64>],
        run: &mut Asking,
    ) -> Vec<RowId> {
        let mut rows = run.ask(self, lead, index, |query| index.select(ranges, query));
        if lead.recheck.is_some() {
            rows.retain(|&row| lead.passes_recheck(row));
        }
        for filter in self.filters.iter().filter(|filter| filter.position != lead.position) {
            run.query.rows_read += rows.len();
            filter.retain(&mut rows);
        }
        rows
    }

    /// The rows that pass, in table order.
    pub(super) fn rows(&self, run: &mut Asking) -> Vec<RowId> {
        let Some((lead, index)) = self.lead(run) else { return self.scanned_rows(run) };
        into_table_order(
            run.query.workers.simd(),
            self.look_up((lead, &index), &lead.ranges, run),
            self.live.shard.segments.len(),
        )
    }

    /// As [`Filters::rows`], by a scan.
    pub(super) fn scanned_rows(&self, run: &mut Asking) -> Vec<RowId> {
        let (workers, simd) = (run.query.workers, run.query.workers.simd());
        let segments: Vec<_> = self.candidates().map(|(segment, _)| segment).collect();
        let found = workers.map(self.plan_scan(&segments, &mut run.query), &segments, |&segment| {
            let mut rows = Vec::new();
            self.scan(simd, segment, &mut Masks::default()).append_rows(simd, segment, &mut rows);
            rows
        });
        found.concat()
    }
}
