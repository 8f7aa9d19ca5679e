//! Counts, sums and extremes over the rows that pass a query's filters.

use std::sync::Arc;

use knapdb_index::{Aggregates, Budget, Folded, Measure, Query, Wanted, Workers};
use knapdb_kernels::{Mask, RowId, Simd};

use super::covered::Covered;
use super::filters::{Filters, Masks, Verdict};
use super::{Asking, Filter, Report};
use crate::index::ColumnIndex;
use crate::measure::ColumnMeasure;
use crate::{Error, Indexer, Point, Snapshot, Stat, Total};

/// One value to work out over the rows that pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregate {
    /// How many they are.
    Rows,
    /// A stat of the column at this position.
    Of(usize, Stat),
}

impl Aggregate {
    fn column(self) -> Option<usize> {
        if let Self::Of(column, _) = self { Some(column) } else { None }
    }

    fn stat(self) -> Stat {
        match self {
            Self::Rows => Stat::Count,
            Self::Of(_, stat) => stat,
        }
    }
}

impl Snapshot {
    /// One total for each of `aggregates`, over the rows that pass `filters`.
    pub fn aggregate(
        &self,
        filters: &[Filter],
        aggregates: &[Aggregate],
        indexer: &Indexer,
    ) -> Result<(Vec<Total>, Report), Error> {
        let of_nothing = |aggregate: &Aggregate| {
            if aggregate.stat() == Stat::Count { Total::Integer(0) } else { Total::Null }
        };
        let mut totals: Vec<_> = aggregates.iter().map(of_nothing).collect();
        let (outcome, report) = Asking::with(self, indexer, |run| {
            for live in &self.shards {
                let own = Filters::new(live, filters)?;
                let mut plan = Route::new(&own, run);
                let is_summarised = plan.index.is_some() || filters.is_empty();
                let fetched =
                    || aggregates.iter().filter_map(|aggregate| aggregate.column()).collect::<Vec<_>>();
                let hits =
                    if is_summarised || plan.has_asked { None } else { own.find(filters, &fetched(), run)? };
                plan.add_to(&mut totals, aggregates, hits.as_ref().map(|hits| &hits.rows[..]), run)?;
                let covered = hits.map(|hits| hits.covered).unwrap_or_default();
                let (workers, rows) =
                    (run.query.workers, covered.iter().map(|covered| covered.part.rows.len()).sum::<usize>());
                run.query.rows_read += rows;
                for part in workers.map(workers.threads_for(rows * filters.len()), &covered, |covered| {
                    covered.totals(aggregates, workers.simd())
                }) {
                    combine(&mut totals, aggregates, part?);
                }
                if !is_summarised {
                    run.note_likely(&own);
                }
            }
            Ok(())
        });
        outcome.map(|()| (totals, report))
    }
}

fn combine(totals: &mut [Total], aggregates: &[Aggregate], others: impl IntoIterator<Item = Total>) {
    for ((total, aggregate), other) in totals.iter_mut().zip(aggregates).zip(others) {
        *total = aggregate.stat().combine(*total, other);
    }
}

impl Covered {
    fn totals(&self, aggregates: &[Aggregate], simd: Simd) -> Result<Vec<Total>, Error> {
        let mut plan = Route::scanning(&self.filters);
        let own = aggregates.iter().map(|&aggregate| match aggregate {
            Aggregate::Of(column, stat) => Aggregate::Of(self.position(column), stat),
            Aggregate::Rows => Aggregate::Rows,
        });
        let sources = own.map(|aggregate| plan.source(aggregate)).collect::<Result<Vec<_>, _>>()?;
        let answer =
            scan(&self.filters, plan.wanted(), &mut Query::new(&Workers::single(simd), Budget::NONE));
        Ok(sources.iter().map(|source| source.total(&answer)).collect())
    }
}

/// How one shard's aggregates are found.
struct Route<'a> {
    filters: &'a Filters,
    /// The index of the only filter, if its keys settle that filter: it can use its summaries.
    index: Option<Arc<ColumnIndex>>,
    /// Whether that index was asked for, and there may be none to be had.
    has_asked: bool,
    /// That filter's column and least value, if a key is just the distance from that value.
    key_column: Option<(usize, i128)>,
    key_totals: bool,
    measures: Vec<Arc<dyn Measure>>,
}

/// Where an aggregate is found in a shard's answer. A `count` names the measure that counts the
/// values, if some may be NULL.
enum Whence {
    Count { count: Option<usize> },
    Key { stat: Stat, least: i128 },
    Measure { at: usize, measure: ColumnMeasure, count: Option<usize> },
}

impl<'a> Route<'a> {
    fn scanning(filters: &'a Filters) -> Self {
        Self {
            filters,
            index: None,
            has_asked: false,
            key_column: None,
            key_totals: false,
            measures: Vec::new(),
        }
    }

    fn new(filters: &'a Filters, run: &Asking) -> Self {
        let mut plan = Self::scanning(filters);
        if let [only] = &filters.filters[..]
            && only.recheck.is_none()
        {
            (plan.index, plan.has_asked) = (run.index_for(only), true);
            if let (Some(_), Some(Point::Number(least))) = (&plan.index, &only.slot.column.least)
                && !run.snapshot.schema().field(only.position).data_type().is_floating()
                && i64::try_from(*least).is_ok()
            {
                plan.key_column = Some((only.position, *least));
            }
        }
        plan
    }

    fn add(&mut self, column: usize, stat: Stat) -> Result<(usize, ColumnMeasure), Error> {
        let measure = self.filters.live.shard.measure(column, stat)?;
        let known = self.measures.iter().position(|known| Arc::ptr_eq(known, &measure.measure));
        let at = known.unwrap_or_else(|| {
            self.measures.push(Arc::clone(&measure.measure));
            self.measures.len() - 1
        });
        Ok((at, measure))
    }

    fn source(&mut self, aggregate: Aggregate) -> Result<Whence, Error> {
        let Aggregate::Of(column, stat) = aggregate else { return Ok(Whence::Count { count: None }) };
        let is_filtered = self.filters.filters.iter().any(|filter| filter.position == column);
        let has_nulls = !is_filtered && self.filters.live.shard.nulls(column) > 0;
        let count = if has_nulls { Some(self.add(column, Stat::Count)?.0) } else { None };
        Ok(match self.key_column {
            _ if stat == Stat::Count => Whence::Count { count },
            Some((key_column, least)) if key_column == column => {
                self.key_totals = true;
                Whence::Key { stat, least }
            }
            _ => {
                let (at, measure) = self.add(column, stat)?;
                Whence::Measure { at, measure, count }
            }
        })
    }

    fn wanted(&self) -> Wanted<'_> {
        Wanted { key_totals: self.key_totals, measures: &self.measures }
    }

    /// Adds the shard's rows to `totals`: those that were `found`, if they were looked up.
    fn add_to(
        &mut self,
        totals: &mut [Total],
        aggregates: &[Aggregate],
        found: Option<&[RowId]>,
        run: &mut Asking,
    ) -> Result<(), Error> {
        let sources =
            aggregates.iter().map(|&aggregate| self.source(aggregate)).collect::<Result<Vec<_>, _>>()?;
        let wanted = self.wanted();
        let answer = match (&self.index, &self.filters.filters[..], found) {
            (Some(index), [only], _) => {
                run.ask(self.filters, only, index, |query| index.aggregate(&only.ranges, wanted, query))
            }
            (.., Some(rows)) => {
                let mut answer = Aggregates::empty(wanted);
                answer.keys.count = rows.len() as u64;
                answer.add_measures(wanted, rows, run.query.workers);
                answer
            }
            _ => scan(self.filters, wanted, &mut run.query),
        };
        combine(totals, aggregates, sources.iter().map(|source| source.total(&answer)));
        Ok(())
    }
}

fn scan(filters: &Filters, wanted: Wanted, query: &mut Query) -> Aggregates {
    let (workers, simd) = (query.workers, query.workers.simd());
    let candidates: Vec<_> = filters.candidates().collect();
    let is_read = |&&(segment, verdict): &&(usize, Verdict)| {
        verdict == Verdict::MustRead || wanted.measures.iter().any(|measure| !measure.knows_segment(segment))
    };
    let to_read: Vec<_> = candidates.iter().filter(is_read).map(|&(segment, _)| segment).collect();
    let start = || (Aggregates::empty(wanted), Masks::default(), Vec::new());
    let parts = workers.fold(
        filters.plan_scan(&to_read, query),
        &candidates,
        start,
        |(part, masks, rows), &(segment, verdict)| {
            if verdict == Verdict::AllMatch
                && let Some(whole) = whole_segment(filters, segment, wanted, simd)
            {
                return part.merge(&whole);
            }
            let mask = filters.scan(simd, segment, masks);
            part.keys.count += mask.count(simd) as u64;
            if !wanted.measures.is_empty() {
                rows.clear();
                mask.append_rows(simd, segment, rows);
                part.measures
                    .iter_mut()
                    .zip(wanted.measures)
                    .for_each(|(folded, measure)| folded.merge(measure.of_rows(simd, rows)));
            }
        },
    );
    let mut answer = Aggregates::empty(wanted);
    parts.iter().for_each(|(part, ..)| answer.merge(part));
    answer
}

/// The aggregates of a segment's live rows, if they follow from those of all its rows.
fn whole_segment(filters: &Filters, segment: usize, wanted: Wanted, simd: Simd) -> Option<Aggregates> {
    let (rows, mut deleted) = (filters.live.shard.segments[segment].rows(), Vec::new());
    if let Some(words) = filters.live.deleted_in(segment) {
        let mut mask = Mask::default();
        mask.fill(rows);
        mask.intersect(words);
        mask.append_rows(simd, segment, &mut deleted);
    }
    let live = |measure: &Arc<dyn Measure>| match measure.whole_segment(simd, segment) {
        whole if deleted.is_empty() => Some(whole),
        whole => whole.without(measure.of_rows(simd, &deleted)),
    };
    let mut answer = Aggregates::empty(Wanted::default());
    (answer.keys.count, answer.measures) =
        ((rows - deleted.len()) as u64, wanted.measures.iter().map(live).collect::<Option<_>>()?);
    Some(answer)
}

impl Whence {
    fn total(&self, answer: &Aggregates) -> Total {
        let keys = answer.keys;
        let counted = |count: Option<usize>| match count.map(|at| answer.measures[at]) {
            Some(Folded::Sum(values)) => values,
            _ => keys.count.into(),
        };
        match *self {
            Self::Count { count } => Total::Integer(counted(count)),
            Self::Key { .. } if keys.count == 0 => Total::Null,
            Self::Key { stat: Stat::Min, least } => Total::Integer(least + i128::from(keys.min)),
            Self::Key { stat: Stat::Max, least } => Total::Integer(least + i128::from(keys.max)),
            Self::Key { least, .. } => Total::Integer(least * i128::from(keys.count) + keys.sum as i128),
            Self::Measure { count, .. } if counted(count) == 0 => Total::Null,
            Self::Measure { at, ref measure, count } => measure.total(answer.measures[at], counted(count)),
        }
    }
}
