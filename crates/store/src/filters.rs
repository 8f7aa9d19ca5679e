//! A query's filters as ranges of one shard's keys, and the ways to apply them.

use std::sync::Arc;

use knapdb_index::{Overlap, Query, holds};
use knapdb_kernels::{KeyRange, Mask, RowId, Simd};

use crate::shard::LiveShard;
use crate::slot::Slot;
use crate::{Error, Filter, ValueSet};

/// Past this share of the rows, collecting and ordering row ids costs more than scanning numbers.
const SELECTIVE_SHARE: f64 = 0.05;
/// Fetching another filter's keys by row id lowers that share to this.
const FETCHING_SHARE: f64 = 0.025;
/// Strings are several times slower to scan.
const SELECTIVE_TEXT_SHARE: f64 = 0.2;

#[derive(Clone)]
pub(crate) struct KeyFilter {
    pub(crate) position: usize,
    pub(crate) slot: Arc<Slot>,
    pub(crate) ranges: Vec<KeyRange<u64>>,
    /// The values that pass, where the keys alone do not settle it.
    pub(crate) recheck: Option<Arc<ValueSet>>,
}

impl KeyFilter {
    pub(crate) fn new(live: &LiveShard, position: usize, values: &ValueSet) -> Result<Self, Error> {
        let slot = Arc::clone(live.shard.slot(position)?);
        let recheck = (!slot.column.is_exact()).then(|| Arc::new(values.clone()));
        Ok(Self { position, ranges: slot.column.ranges(values), slot, recheck })
    }

    pub(crate) fn share(&self) -> f64 {
        self.slot.column.share(&self.ranges)
    }

    /// Whether a look-up would beat a scan, in a query of so many filters.
    pub(crate) fn is_selective(&self, filters: usize) -> bool {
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

    pub(crate) fn passes_recheck(&self, row: RowId) -> bool {
        self.recheck.as_ref().is_none_or(|values| self.slot.column.holds(row, values))
    }

    pub(crate) fn retain(&self, rows: &mut Vec<RowId>) {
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
pub(crate) enum Verdict {
    /// All that are not deleted.
    AllMatch,
    MustRead,
}

/// One thread's memory for scanning.
#[derive(Default)]
pub(crate) struct Masks {
    matching: Mask,
    other: Mask,
}

/// All filters of a query over one shard, the most selective first.
#[derive(Clone)]
pub(crate) struct Filters {
    pub(crate) live: LiveShard,
    pub(crate) filters: Vec<KeyFilter>,
}

impl Filters {
    pub(crate) fn new(live: &LiveShard, filters: &[Filter]) -> Result<Self, Error> {
        let translate = |filter: &Filter| KeyFilter::new(live, filter.column, &filter.values);
        Ok(Self::ordered(live, filters.iter().map(translate).collect::<Result<_, Error>>()?))
    }

    pub(crate) fn ordered(live: &LiveShard, mut filters: Vec<KeyFilter>) -> Self {
        if filters.len() > 1 {
            // Among equals, an index that exists goes first. Positive floats sort as their bits do.
            filters
                .sort_by_cached_key(|filter| (filter.share().to_bits(), filter.slot.index.read().is_none()));
        }
        Self { live: live.clone(), filters }
    }

    /// An estimate of the share of rows that pass, as if the columns were independent.
    pub(crate) fn share(&self) -> f64 {
        self.filters.iter().map(KeyFilter::share).product()
    }

    pub(crate) fn is_selective(&self) -> bool {
        self.filters.iter().any(|filter| filter.is_selective(self.filters.len()))
    }

    /// The segments that can hold a match.
    pub(crate) fn candidates(&self) -> impl Iterator<Item = (usize, Verdict)> {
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
    pub(crate) fn scan<'a>(&self, simd: Simd, segment: usize, masks: &'a mut Masks) -> &'a mut Mask {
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
    pub(crate) fn plan_scan(&self, segments: &[usize], query: &mut Query) -> usize {
        let rows = segments.iter().map(|&segment| self.live.shard.segments[segment].rows()).sum();
        query.rows_read += rows;
        query.workers.threads_for(rows)
    }
}
