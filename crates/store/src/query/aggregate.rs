//! Counts, sums and extremes over the rows that pass a query's filters.

use std::sync::Arc;

use knapdb_index::{Aggregates, Folded, Measure, Wanted};

use super::filters::{Filters, Masks, Verdict};
use super::{Filter, Report, Run};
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
        let (outcome, report) = Run::with(indexer, |run| {
            for shard in &self.shards {
                let filters = Filters::new(shard, filters)?;
                let mut plan = Plan::new(&filters, self, run);
                let sources = aggregates
                    .iter()
                    .map(|&aggregate| plan.source(aggregate))
                    .collect::<Result<Vec<_>, _>>()?;
                let answer = plan.answer(run);
                for ((total, aggregate), source) in totals.iter_mut().zip(aggregates).zip(sources) {
                    *total = aggregate.stat().combine(*total, source.total(&answer));
                }
            }
            Ok(())
        });
        outcome.map(|()| (totals, report))
    }
}

/// How one shard's aggregates are found.
struct Plan<'a> {
    filters: &'a Filters,
    /// The index of the only filter, if its keys settle that filter: it can use its summaries.
    index: Option<Arc<ColumnIndex>>,
    /// That filter's column and least value, if a key is just the distance from that value.
    key_column: Option<(usize, i128)>,
    key_totals: bool,
    measures: Vec<Arc<dyn Measure>>,
}

/// Where an aggregate is found in a shard's answer. A `count` names the measure that counts the
/// values, if some may be NULL.
enum Source {
    Count { count: Option<usize> },
    Key { stat: Stat, least: i128 },
    Measure { at: usize, measure: ColumnMeasure, count: Option<usize> },
}

impl<'a> Plan<'a> {
    fn new(filters: &'a Filters, snapshot: &Snapshot, run: &Run) -> Self {
        let mut plan =
            Self { filters, index: None, key_column: None, key_totals: false, measures: Vec::new() };
        if let [only] = &filters.filters[..]
            && only.recheck.is_none()
        {
            plan.index = run.indexer.index_for(run.context, &filters.shard, only.position);
            if let (Some(_), Some(Point::Number(least))) = (&plan.index, &only.column.least)
                && !snapshot.schema().field(only.position).data_type().is_floating()
                && i64::try_from(*least).is_ok()
            {
                plan.key_column = Some((only.position, *least));
            }
        }
        plan
    }

    fn add(&mut self, column: usize, stat: Stat) -> Result<(usize, ColumnMeasure), Error> {
        let measure = self.filters.shard.measure(column, stat)?;
        let known = self.measures.iter().position(|known| Arc::ptr_eq(known, &measure.measure));
        let at = known.unwrap_or_else(|| {
            self.measures.push(Arc::clone(&measure.measure));
            self.measures.len() - 1
        });
        Ok((at, measure))
    }

    fn source(&mut self, aggregate: Aggregate) -> Result<Source, Error> {
        let Aggregate::Of(column, stat) = aggregate else { return Ok(Source::Count { count: None }) };
        let is_filtered = self.filters.filters.iter().any(|filter| filter.position == column);
        let has_nulls = !is_filtered && self.filters.shard.nulls(column) > 0;
        let count = if has_nulls { Some(self.add(column, Stat::Count)?.0) } else { None };
        Ok(match self.key_column {
            _ if stat == Stat::Count => Source::Count { count },
            Some((key_column, least)) if key_column == column => {
                self.key_totals = true;
                Source::Key { stat, least }
            }
            _ => {
                let (at, measure) = self.add(column, stat)?;
                Source::Measure { at, measure, count }
            }
        })
    }

    fn answer(&self, run: &mut Run) -> Aggregates {
        let wanted = Wanted { key_totals: self.key_totals, measures: &self.measures };
        if let (Some(index), [only]) = (&self.index, &self.filters.filters[..]) {
            return run.ask(only.position, index, |query| index.aggregate(&only.ranges, wanted, query));
        }
        let mut answer = Aggregates::empty(wanted);
        match self.filters.look_up(run) {
            Some(rows) => {
                answer.keys.count = rows.len() as u64;
                answer.add_measures(wanted, &rows, run.query.workers);
            }
            None => scan(self.filters, wanted, run, &mut answer),
        }
        answer
    }
}

fn scan(filters: &Filters, wanted: Wanted, run: &mut Run, answer: &mut Aggregates) {
    let (workers, simd) = (run.query.workers, run.query.workers.simd());
    let candidates: Vec<_> = filters.candidates().collect();
    let is_read = |&&(segment, verdict): &&(usize, Verdict)| {
        verdict == Verdict::MustRead || wanted.measures.iter().any(|measure| !measure.knows_segment(segment))
    };
    let to_read: Vec<_> = candidates.iter().filter(is_read).map(|&(segment, _)| segment).collect();
    let start = || (Aggregates::empty(wanted), Masks::default(), Vec::new());
    let parts = workers.fold(
        filters.plan_scan(&to_read, run),
        &candidates,
        start,
        |(part, masks, rows), &(segment, verdict)| {
            let measures = part.measures.iter_mut().zip(wanted.measures);
            if verdict == Verdict::AllMatch {
                part.keys.count += filters.shard.segments[segment].rows() as u64;
                return measures
                    .for_each(|(folded, measure)| folded.merge(measure.whole_segment(simd, segment)));
            }
            let mask = filters.scan(simd, segment, masks);
            part.keys.count += mask.count(simd) as u64;
            if !wanted.measures.is_empty() {
                rows.clear();
                mask.append_rows(simd, segment, rows);
                measures.for_each(|(folded, measure)| folded.merge(measure.of_rows(simd, rows)));
            }
        },
    );
    parts.iter().for_each(|(part, ..)| answer.merge(part));
}

impl Source {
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
