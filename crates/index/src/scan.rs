//! Answering from the column itself: the `scan` strategy, and the part of every other strategy
//! that reads what it has not indexed yet.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use knapdb_kernels::{Key, KeyRange, Mask, OutOfMemory, RowId, Simd, Totals};

use crate::filter::add_totals;
use crate::stripes::Stripes;
use crate::{Aggregates, Keys, Overlap, PieceView, Query, RangeIndex, Status, Wanted, Workers};

/// A column and the means to scan it.
pub(crate) struct Scan<K> {
    pub(crate) keys: Arc<dyn Keys<K>>,
    /// The totals of each segment that has matched whole. `None` for a plain scan, which reads
    /// every key whatever the bounds say.
    whole_totals: Option<Vec<OnceLock<Totals>>>,
    /// For a clustered column: the finer bounds of each segment that the end of a range has fallen in.
    stripes: Vec<OnceLock<Stripes>>,
    stripe_bytes: AtomicUsize,
}

/// The first segment that each aggregate still needs; an index has answered for the earlier ones.
pub(crate) struct Remainder {
    pub(crate) keys_from: usize,
    pub(crate) measures_from: Vec<usize>,
}

impl Remainder {
    pub(crate) fn from(segment: usize, wanted: Wanted) -> Self {
        Self { keys_from: segment, measures_from: vec![segment; wanted.measures.len()] }
    }

    pub(crate) fn first(&self) -> usize {
        self.measures_from.iter().copied().fold(self.keys_from, usize::min)
    }
}

/// A segment to read, and the ranges that can match in it.
type Task<'a, K> = (usize, &'a [KeyRange<K>]);

impl<K: Key> Scan<K> {
    /// Reads every key: the baseline that indexes are measured against.
    pub(crate) fn plain(keys: Arc<dyn Keys<K>>) -> Self {
        Self { keys, whole_totals: None, stripes: Vec::new(), stripe_bytes: AtomicUsize::new(0) }
    }

    /// Reads only the segments that their bounds do not settle.
    pub(crate) fn bounded(keys: Arc<dyn Keys<K>>) -> Self {
        Self { whole_totals: Some(vec![OnceLock::new(); keys.segments().len()]), ..Self::plain(keys) }
    }

    /// As [`Scan::bounded`], and keeps finer bounds within the segments that it has to total.
    pub(crate) fn striped(keys: Arc<dyn Keys<K>>) -> Self {
        Self { stripes: keys.segments().iter().map(|_| OnceLock::new()).collect(), ..Self::bounded(keys) }
    }

    /// The memory of the finer bounds.
    pub(crate) fn bytes(&self) -> usize {
        self.stripe_bytes.load(Ordering::Relaxed)
    }

    /// Those of a segment with no NULLs, if they are kept. It counts the keys that it reads for them.
    fn stripes(&self, segment: usize, query: &mut Query) -> Option<&Stripes> {
        Some(self.stripes.get(segment)?.get_or_init(|| {
            let stripes = Stripes::of(query.workers.simd(), &*self.keys, segment);
            query.rows_read += self.keys.segments()[segment].rows;
            self.stripe_bytes.fetch_add(stripes.bytes(), Ordering::Relaxed);
            stripes
        }))
    }

    /// The segments from `first` on that can match, and how.
    fn overlaps<'a>(
        &'a self,
        first: usize,
        ranges: &'a [KeyRange<K>],
    ) -> impl Iterator<Item = (usize, Overlap<'a, K>)> {
        let segments = self.keys.segments().iter().enumerate().skip(first);
        let hull =
            ranges.first().zip(ranges.last()).map(|(first, last)| KeyRange::new(first.low, last.high).cast());
        segments.filter_map(move |(segment, info)| match self.whole_totals {
            None => Some((segment, Overlap::Some(ranges))),
            Some(_) => {
                let bounds =
                    info.bounds.filter(|bounds| hull.and_then(|hull| bounds.intersect(hull)).is_some())?;
                Some((segment, Overlap::of(ranges, Some(bounds.cast()))))
                    .filter(|found| found.1 != Overlap::None)
            }
        })
    }

    /// Runs `read` on each task, on as many threads as are worth it.
    fn run<S: Send>(
        &self,
        tasks: &[Task<K>],
        query: &mut Query,
        start: impl Fn() -> S,
        read: impl Fn(&mut S, &mut Mask, Task<K>) + Sync,
    ) -> impl Iterator<Item = S> {
        let segments = self.keys.segments();
        let rows = tasks.iter().map(|&(segment, _)| segments[segment].rows).sum();
        query.rows_read += rows;
        let (workers, start) = (query.workers, || (start(), Mask::default()));
        let states = workers
            .fold(workers.threads_for(rows), tasks, start, |(state, mask), &task| read(state, mask, task));
        states.into_iter().map(|(state, _)| state)
    }

    /// Appends the matching rows of the segments from `first` on.
    pub(crate) fn select_from(
        &self,
        first: usize,
        ranges: &[KeyRange<K>],
        query: &mut Query,
        found: &mut Vec<RowId>,
    ) {
        let narrow =
            |(segment, overlap)| (segment, if let Overlap::Some(some) = overlap { some } else { ranges });
        let tasks: Vec<_> = self.overlaps(first, ranges).map(narrow).collect();
        let (simd, deleted) = (query.workers.simd(), query.deleted.clone());
        let parts = self.run(&tasks, query, Vec::new, |rows, mask, (segment, ranges)| {
            self.keys.matches(simd, segment, ranges, mask);
            mask.subtract(deleted.as_ref().and_then(|deleted| deleted.mask(segment)).unwrap_or_default());
            mask.append_rows(simd, segment, rows);
        });
        parts.for_each(|rows| found.extend(rows));
    }

    /// Adds the matching rows of `remainder` to `answer`.
    pub(crate) fn aggregate_from(
        &self,
        remainder: &Remainder,
        ranges: &[KeyRange<K>],
        wanted: Wanted,
        query: &mut Query,
        answer: &mut Aggregates,
    ) {
        let (simd, segments) = (query.workers.simd(), self.keys.segments());
        let deleted = query.deleted.clone();
        let deleted_in = |segment| deleted.as_ref().and_then(|deleted| deleted.mask(segment));
        let has_gaps = |segment: usize| segments[segment].nulls > 0 || deleted_in(segment).is_some();
        let measures_in = |segment| {
            let needed = remainder.measures_from.iter().map(move |&from| from <= segment);
            wanted
                .measures
                .iter()
                .enumerate()
                .zip(needed)
                .filter_map(|(measure, needed)| needed.then_some(measure))
        };
        let mut tasks = Vec::new();
        for (segment, overlap) in self.overlaps(remainder.first(), ranges) {
            match overlap {
                Overlap::All if !has_gaps(segment) => {
                    if segment >= remainder.keys_from {
                        answer.keys.merge(self.whole_segment(simd, segment, wanted.key_totals));
                    }
                    for (at, measure) in measures_in(segment) {
                        answer.measures[at].merge(measure.whole_segment(simd, segment));
                    }
                }
                // Many ranges can cut many segments, and those are better shared among threads.
                Overlap::Some(some)
                    if wanted.measures.is_empty()
                        && ranges.len() == 1
                        && !has_gaps(segment)
                        && let Some(stripes) = self.stripes(segment, query) =>
                {
                    query.rows_read +=
                        stripes.add_totals(simd, (&*self.keys, segment), some, &mut answer.keys);
                }
                Overlap::Some(some) => tasks.push((segment, some)),
                _ => tasks.push((segment, ranges)),
            }
        }
        let start = || (Aggregates::empty(wanted), Vec::new());
        let parts = self.run(&tasks, query, start, |(part, rows), mask, (segment, ranges)| {
            let counts = segment >= remainder.keys_from;
            let fetches = measures_in(segment).next().is_some();
            if fetches || !wanted.key_totals || has_gaps(segment) {
                self.keys.matches(simd, segment, ranges, mask);
                mask.subtract(deleted_in(segment).unwrap_or_default());
            }
            if counts && wanted.key_totals {
                let valid = has_gaps(segment).then(|| mask.words());
                part.keys.merge(self.totals(simd, segment, ranges, valid));
            } else if counts {
                part.keys.count += mask.count(simd) as u64;
            }
            if fetches {
                rows.clear();
                mask.append_rows(simd, segment, rows);
                measures_in(segment)
                    .for_each(|(at, measure)| part.measures[at].merge(measure.of_rows(simd, rows)));
            }
        });
        parts.for_each(|(part, _)| answer.merge(&part));
    }

    /// The totals of a segment's keys in `ranges`. With gaps in it, `matching` names those rows.
    fn totals(&self, simd: Simd, segment: usize, ranges: &[KeyRange<K>], matching: Option<&[u64]>) -> Totals {
        let mut totals = Totals::default();
        self.keys.for_each_batch(simd, segment, &mut |first, keys| match matching {
            None => add_totals(simd, keys, ranges, &mut totals),
            Some(matching) => {
                for (keys, &(mut word)) in keys.chunks(64).zip(&matching[first / 64..]) {
                    while word != 0 {
                        totals.merge(Totals::repeated(keys[word.trailing_zeros() as usize], 1));
                        word &= word - 1;
                    }
                }
            }
        });
        totals
    }

    fn whole_segment(&self, simd: Simd, segment: usize, key_totals: bool) -> Totals {
        match &self.whole_totals {
            Some(kept) if key_totals => {
                *kept[segment].get_or_init(|| self.totals(simd, segment, &[KeyRange::ALL], None))
            }
            _ => Totals { count: self.keys.segments()[segment].rows as u64, ..Totals::default() },
        }
    }
}

impl<K: Key> RangeIndex<K> for Scan<K> {
    fn select(&self, ranges: &[KeyRange<K>], query: &mut Query) -> Vec<RowId> {
        let mut found = Vec::new();
        self.select_from(0, ranges, query, &mut found);
        found
    }

    fn aggregate(&self, ranges: &[KeyRange<K>], wanted: Wanted, query: &mut Query) -> Aggregates {
        let mut answer = Aggregates::empty(wanted);
        self.aggregate_from(&Remainder::from(0, wanted), ranges, wanted, query, &mut answer);
        answer
    }

    fn advance(&self, _workers: &Workers, _deadline: Instant) -> Result<(), OutOfMemory> {
        Ok(())
    }

    fn is_settled(&self) -> bool {
        true
    }

    fn status(&self) -> Status {
        Status::NOTHING_TO_BUILD
    }

    fn inspect(&self, _visit: &mut dyn FnMut(PieceView<K>)) -> usize {
        0
    }
}
