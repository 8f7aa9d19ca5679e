//! Counts, sums and extremes of bare columns under at most one filter, from the totals that an index or a segment keeps.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use knapdb_index::{Aggregates, Folded, Measure, Query, Wanted};
use knapdb_kernels::{Mask, Simd};

use super::{Asking, Report};
use crate::filters::{Filters, Masks, Verdict};
use crate::index::ColumnIndex;
use crate::measure::ColumnMeasure;
use crate::{Aggregate, Answer, Error, Expression, Filter, Indexer, Point, Question, Snapshot, Stat, Total};

/// A decimal of up to this many digits fits the 64 bits that an index's totals take.
const MAX_DECIMAL_DIGITS: u8 = 18;

/// A stat of the column at this position, or a count of rows.
type Plain = (Option<usize>, Stat);

/// The same as `aggregate`, if indexes keep such totals.
fn plain(Aggregate { stat, of, terms }: &Aggregate, table: &Schema) -> Option<Plain> {
    (terms.is_empty() && *stat != Stat::Spread).then_some(())?;
    let &Some(Expression::Column(column)) = of else { return of.is_none().then_some((None, *stat)) };
    let fits = match table.field(column).data_type() {
        DataType::Decimal128(digits, _) => *digits <= MAX_DECIMAL_DIGITS,
        other => other.is_primitive(),
    };
    (fits || *stat == Stat::Count).then_some((Some(column), *stat))
}

impl Snapshot {
    /// The answer, if the question is of that kind.
    pub(super) fn kept_totals(
        &self,
        Question { view, terms }: Question,
        indexer: &Indexer,
    ) -> Option<Result<(Arc<Answer>, Report), Error>> {
        (view.keys.is_empty() && terms.len() <= 1).then_some(())?;
        let filters = terms.iter().map(|term| term.as_filter(self.schema())).collect::<Option<Vec<_>>>()?;
        let aggregates = view
            .aggregates
            .iter()
            .map(|aggregate| plain(aggregate, self.schema()))
            .collect::<Option<Vec<_>>>()?;
        // The keys of a long string leave rows to recheck, so its index keeps no totals that would serve.
        let is_exact = |filter: &Filter| {
            self.shards.iter().all(|live| live.shard.column(filter.column).is_ok_and(|keys| keys.is_exact()))
        };
        filters.iter().all(is_exact).then_some(())?;

        let mut totals: Vec<_> = aggregates.iter().map(|(_, stat)| stat.of_nothing()).collect();
        let (outcome, report) = Asking::with(self, indexer, |run| {
            self.shards.iter().try_for_each(|live| {
                let own = Filters::new(live, &filters)?;
                let mut route = Route::new(&own, run);
                route.add_to(&mut totals, &aggregates, run)?;
                if route.index.is_none() {
                    run.note_likely(&own);
                }
                Ok(())
            })
        });
        let totals = totals.into_iter().map(|total| vec![total]).collect();
        Some(outcome.map(|()| (Arc::new(Answer { groups: 1, keys: Vec::new(), totals }), report)))
    }
}

/// How one shard's aggregates are found.
struct Route<'a> {
    filters: &'a Filters,
    /// The index of the filter.
    index: Option<Arc<ColumnIndex>>,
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
    fn new(filters: &'a Filters, run: &Asking) -> Self {
        let mut plan =
            Self { filters, index: None, key_column: None, key_totals: false, measures: Vec::new() };
        if let [only] = &filters.filters[..] {
            plan.index = run.index_for(only);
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

    fn source(&mut self, (column, stat): Plain) -> Result<Whence, Error> {
        let Some(column) = column else { return Ok(Whence::Count { count: None }) };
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

    /// Adds the shard's rows to `totals`.
    fn add_to(&mut self, totals: &mut [Total], aggregates: &[Plain], run: &mut Asking) -> Result<(), Error> {
        let sources =
            aggregates.iter().map(|&aggregate| self.source(aggregate)).collect::<Result<Vec<_>, _>>()?;
        let wanted = self.wanted();
        let answer = match (&self.index, &self.filters.filters[..]) {
            (Some(index), [only]) => {
                run.ask(self.filters, only, index, |query| index.aggregate(&only.ranges, wanted, query))
            }
            _ => scan(self.filters, wanted, &mut run.query),
        };
        for ((total, (_, stat)), source) in totals.iter_mut().zip(aggregates).zip(sources) {
            *total = stat.combine(*total, source.total(&answer));
        }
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
