//! Aggregates for each value of a column of whole numbers or dates.
//!
//! While the column's values span a small range, a value's distance from the least is its group's
//! number, and no row is hashed.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use knapdb_index::Folded;
use knapdb_kernels::{RowId, Simd};

use super::filters::{Filters, Masks};
use super::{Aggregate, Asking, Filter, Report};
use crate::column::KeyedColumn;
use crate::measure::ColumnMeasure;
use crate::shard::Shard;
use crate::{Error, Indexer, Point, Snapshot, Stat, Total};

/// With a slot for each of this many values, a few aggregates still fit the second-level cache.
const MAX_SPAN: u128 = 1 << 13;
/// Rows that are added at a time, to stay in the first-level cache.
const BATCH_ROWS: usize = 1024;
/// Rows that were found by id, and that one thread takes at a time.
const TASK_ROWS: usize = 8192;
/// Grouping a row costs about as much as scanning this many.
const GROUPING_COST_ROWS: usize = 30;

/// A group's value, and one total for each aggregate.
pub type Group = (Total, Vec<Total>);

/// A shard's columns, as one query needs them.
struct Inputs {
    key: Arc<KeyedColumn>,
    measures: Vec<ColumnMeasure>,
}

enum Input<'a> {
    Found(&'a [RowId]),
    ToScan(&'a Filters, usize),
}

/// How values get their groups' numbers. NULL has number 0.
enum Numbering {
    From(i128),
    /// For few rows, or for a column that has outgrown the span since the query was planned.
    Hashed(HashMap<i128, usize>),
}

/// What one thread has added up, by the number of the group.
struct Tallies {
    numbering: Numbering,
    counts: Vec<u64>,
    /// For each measure.
    folded: Vec<Vec<Folded>>,
}

impl Snapshot {
    /// The least value of `column` and how many there can be, if [`Snapshot::groups`] is fast on it.
    pub fn narrow_span(&self, column: usize) -> Option<(i128, usize)> {
        let mut ends: Option<(i128, i128)> = None;
        for live in &self.shards {
            let key = live.shard.column(column).ok().filter(|key| key.is_exact())?;
            if let Some(Point::Number(least)) = key.least {
                let (low, high) = (least, least + i128::from(key.last_key));
                ends = Some(ends.map_or((low, high), |ends| (ends.0.min(low), ends.1.max(high))));
            }
        }
        let (low, high) = ends.unwrap_or_default();
        (high.abs_diff(low) < MAX_SPAN).then(|| (low, (high - low) as usize + 1))
    }

    /// The groups of the rows that pass `filters`, in order of their value in `key`, which holds
    /// integers of at most 64 bits. NULL comes last.
    pub fn groups(
        &self,
        filters: &[Filter],
        key: usize,
        aggregates: &[Aggregate],
        indexer: &Indexer,
    ) -> Result<(Vec<Group>, Report), Error> {
        let has_nulls = |column| self.shards.iter().any(|live| live.shard.nulls(column) > 0);
        let mut stats = Vec::new();
        let mut measure = |stat| {
            stats.iter().position(|&known| known == stat).unwrap_or_else(|| {
                stats.push(stat);
                stats.len() - 1
            })
        };
        // For each aggregate, the measure that counts its values and the one that folds them, if it needs those.
        let sources: Vec<_> = aggregates
            .iter()
            .map(|&aggregate| match aggregate {
                Aggregate::Rows => (None, None),
                Aggregate::Of(column, stat) => (
                    has_nulls(column).then(|| measure((column, Stat::Count))),
                    (stat != Stat::Count).then(|| measure((column, stat))),
                ),
            })
            .collect();
        let Some(first) = self.shards.first() else { return Ok(Default::default()) };
        let measures = Inputs::of(&first.shard, key, &stats, |column| column)?.measures;
        let (all, report) = Asking::with(self, indexer, |run| run.tally(filters, key, &stats));

        let mut merged = BTreeMap::<_, (u64, Vec<Folded>)>::new();
        for tallies in all? {
            for (value, number) in tallies.groups() {
                let empty = || (0, measures.iter().map(|measure| measure.measure.empty()).collect());
                let (count, folded) = merged.entry((value.is_none(), value)).or_insert_with(empty);
                *count += tallies.counts[number];
                folded.iter_mut().zip(&tallies.folded).for_each(|(folded, own)| folded.merge(own[number]));
            }
        }
        let groups = merged.into_iter().map(|((_, value), (rows, folded))| {
            let total = |&(count, values): &(Option<usize>, Option<usize>)| {
                let count = if let Some(Folded::Sum(count)) = count.map(|at| folded[at]) {
                    count
                } else {
                    rows.into()
                };
                match values {
                    None => Total::Integer(count),
                    Some(_) if count == 0 => Total::Null,
                    Some(at) => measures[at].total(folded[at], count),
                }
            };
            (value.map_or(Total::Null, Total::Integer), sources.iter().map(total).collect())
        });
        Ok((groups.collect(), report))
    }
}

impl Asking<'_> {
    fn tally(
        &mut self,
        asked: &[Filter],
        key: usize,
        stats: &[(usize, Stat)],
    ) -> Result<Vec<Tallies>, Error> {
        let fetched: Vec<_> = stats.iter().map(|stat| stat.0).chain([key]).collect();
        let (snapshot, workers, mut all) = (self.snapshot, self.query.workers, Vec::new());
        let span = snapshot.narrow_span(key);
        for live in &snapshot.shards {
            let (filters, inputs) =
                (Filters::new(live, asked)?, Inputs::of(&live.shard, key, stats, |column| column)?);
            let hits = filters.find(asked, &fetched, self)?;
            self.note_likely(&filters);
            let covered = hits.iter().flat_map(|hits| &hits.covered).map(|covered| {
                Ok((
                    &covered.filters,
                    Inputs::of(&covered.part.shard, key, stats, |column| covered.position(column))?,
                ))
            });
            let covered = covered.collect::<Result<Vec<_>, Error>>()?;
            let scanned = covered
                .iter()
                .map(|(filters, inputs)| (*filters, inputs))
                .chain(hits.is_none().then_some((&filters, &inputs)));

            let found = hits.as_ref().map_or(&[][..], |hits| &hits.rows);
            let (mut tasks, mut rows): (Vec<_>, _) =
                (found.chunks(TASK_ROWS).map(|rows| (&inputs, Input::Found(rows))).collect(), 0);
            for (filters, inputs) in scanned {
                for (segment, _) in filters.candidates() {
                    rows += filters.live.shard.segments[segment].rows();
                    tasks.push((inputs, Input::ToScan(filters, segment)));
                }
            }
            self.query.rows_read += rows;
            rows += found.len();
            let start = || {
                (Tallies::new(span.filter(|&(_, span)| span <= rows), &inputs), Masks::default(), Vec::new())
            };
            let threads = workers.threads_for(rows * GROUPING_COST_ROWS);
            let states =
                workers.fold(threads, &tasks, start, |(tallies, masks, matching), (inputs, rows)| {
                    let rows = rows.list(workers.simd(), masks, matching);
                    let mut values = Vec::with_capacity(BATCH_ROWS);
                    rows.chunks(BATCH_ROWS).for_each(|rows| tallies.add(inputs, rows, &mut values));
                });
            all.extend(states.into_iter().map(|(tallies, ..)| tallies));
        }
        Ok(all)
    }
}

impl Inputs {
    /// `position` says where the shard has each of the table's columns.
    fn of(
        shard: &Shard,
        key: usize,
        stats: &[(usize, Stat)],
        position: impl Fn(usize) -> usize,
    ) -> Result<Self, Error> {
        let measures = stats
            .iter()
            .map(|&(column, stat)| shard.measure(position(column), stat))
            .collect::<Result<_, _>>()?;
        Ok(Self { key: Arc::clone(shard.column(position(key))?), measures })
    }
}

impl Input<'_> {
    fn list<'a>(&'a self, simd: Simd, masks: &mut Masks, matching: &'a mut Vec<RowId>) -> &'a [RowId] {
        match *self {
            Self::Found(rows) => rows,
            Self::ToScan(filters, segment) => {
                matching.clear();
                filters.scan(simd, segment, masks).append_rows(simd, segment, matching);
                matching
            }
        }
    }
}

impl Tallies {
    fn new(span: Option<(i128, usize)>, inputs: &Inputs) -> Self {
        let numbering = span.map_or(Numbering::Hashed(HashMap::new()), |(least, _)| Numbering::From(least));
        let mut tallies =
            Self { numbering, counts: Vec::new(), folded: vec![Vec::new(); inputs.measures.len()] };
        tallies.grow(span.map_or(0, |(_, span)| span), inputs);
        tallies
    }

    /// Makes room for NULL and so many values.
    fn grow(&mut self, values: usize, inputs: &Inputs) {
        self.counts.resize(values + 1, 0);
        self.folded
            .iter_mut()
            .zip(&inputs.measures)
            .for_each(|(folded, measure)| folded.resize(values + 1, measure.measure.empty()));
    }

    fn add(&mut self, inputs: &Inputs, rows: &[RowId], values: &mut Vec<i64>) {
        let (key, mut numbers) = (&inputs.key, inputs.key.keys_at(rows));
        let least = if let Some(Point::Number(least)) = key.least { least } else { 0 };
        match &mut self.numbering {
            Numbering::From(first) => {
                let offset = (least.wrapping_sub(*first) as u64).wrapping_add(1);
                numbers.iter_mut().for_each(|number| *number = number.wrapping_add(offset));
            }
            Numbering::Hashed(known) => {
                for number in &mut numbers {
                    let next = known.len() + 1;
                    *number = *known.entry(least + i128::from(*number)).or_insert(next) as u64;
                }
                let values = known.len();
                self.grow(values, inputs);
            }
        }
        if key.nulls > 0 {
            numbers.iter_mut().zip(rows).for_each(|(number, &row)| *number *= u64::from(key.is_valid(row)));
        }
        numbers.iter().for_each(|&number| self.counts[number as usize] += 1);
        for (folded, measure) in self.folded.iter_mut().zip(&inputs.measures) {
            values.clear();
            measure.measure.gather(rows, values);
            numbers.iter().zip(&*values).for_each(|(&number, &value)| folded[number as usize].add_one(value));
        }
    }

    /// The value and the number of each group that has rows.
    fn groups(&self) -> Vec<(Option<i128>, usize)> {
        let mut groups: Vec<_> = match &self.numbering {
            Numbering::From(first) => (*first..).map(Some).zip(1..self.counts.len()).collect(),
            Numbering::Hashed(known) => known.iter().map(|(&value, &number)| (Some(value), number)).collect(),
        };
        groups.push((None, 0));
        groups.retain(|&(_, number)| self.counts[number] > 0);
        groups
    }
}
