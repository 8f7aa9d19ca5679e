//! Adding rows up by group. A row's cell is its keys' codes, read as the digits of one number, so no row is hashed.

mod groups;
mod lanes;

use std::ops::Range;

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::take;
use arrow::datatypes::DataType;
use knapdb_kernels::RowId;

pub use self::groups::Answer;
pub(crate) use self::groups::Groups;
use self::lanes::{Lane, Targets};
use crate::batch::{Batch, Picked, unpacked};
use crate::derived::Coded;
use crate::error::Decline;
use crate::learned::Learner;
use crate::question::{Aggregate, Expression, View};
use crate::shard::Shard;
use crate::sieve::Test;
use crate::{Error, Stat};

/// The most for the cells of one thread.
pub(crate) const MAX_TALLY_BYTES: usize = 64 << 20;

/// So many take no time worth saving, however few the rows.
pub(crate) const FEW_CELLS: usize = 1 << 14;

/// A lane for each thing that a view counts or folds. The first counts the rows.
#[derive(Clone)]
pub(crate) struct Tallies {
    lanes: Vec<Lane>,
    cells: usize,
}

impl Tallies {
    /// Others of their kinds, with so many `cells` of no rows.
    pub(crate) fn blank(&self, cells: usize) -> Self {
        Self { lanes: self.lanes.iter().map(|lane| lane.blank(cells)).collect(), cells }
    }

    pub(crate) fn cells(&self) -> usize {
        self.cells
    }

    pub(crate) fn cell_bytes(&self) -> usize {
        self.lanes.iter().map(Lane::cell_bytes).sum()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.cells * self.cell_bytes()
    }

    /// Takes some `cells` of `other` into its own from `first` on.
    pub(crate) fn merge(&mut self, first: usize, other: &Self, cells: Range<usize>) {
        assert!(first + cells.len() <= self.cells && self.lanes.len() == other.lanes.len());
        self.lanes
            .iter_mut()
            .zip(&other.lanes)
            .for_each(|(own, other)| own.merge(first, other, cells.clone()));
    }

    /// The sum of `all`, which have so many `cells` each.
    pub(crate) fn sum(&self, cells: usize, all: impl IntoIterator<Item = Self>) -> Self {
        let add = |mut sum: Self, other: Self| {
            sum.merge(0, &other, 0..cells);
            sum
        };
        all.into_iter().reduce(add).unwrap_or_else(|| self.blank(cells))
    }
}

/// Aggregates with one operand and one filter.
struct Input {
    /// The place of the first of them in the view.
    first: usize,
    /// The lane that counts their values. It is the first if all rows have one.
    count: usize,
    folds: Vec<(Stat, usize)>,
}

/// Which lanes a view has in one shard.
pub(crate) struct Layout {
    /// With no cells.
    pub(crate) kinds: Tallies,
    inputs: Vec<Input>,
    /// For each aggregate, the lane that counts its values and the one that has its total.
    sources: Vec<(usize, usize)>,
}

impl Layout {
    pub(crate) fn new(view: &View, shard: &Shard) -> Self {
        let (mut lanes, mut inputs) = (vec![Lane::of(Stat::Count, &DataType::Null)], Vec::<Input>::new());
        let mut lane = |stat, of: &Option<Expression>| {
            lanes.push(Lane::of(
                stat,
                of.as_ref().map_or(&DataType::Null, |of| of.value_type(shard.schema())),
            ));
            lanes.len() - 1
        };
        let source = |(first, Aggregate { stat, of, terms }): (usize, &Aggregate)| {
            let is_alike = |input: &Input| {
                (&view.aggregates[input.first].of, &view.aggregates[input.first].terms) == (of, terms)
            };
            let at = inputs.iter().position(is_alike).unwrap_or_else(|| {
                let is_never_null =
                    |of: &Expression| matches!(*of, Expression::Column(own) if shard.nulls(own) == 0);
                let takes_all = terms.is_empty() && of.as_ref().is_none_or(is_never_null);
                inputs.push(Input {
                    first,
                    count: if takes_all { 0 } else { lane(Stat::Count, of) },
                    folds: Vec::new(),
                });
                inputs.len() - 1
            });
            let Input { count, folds, .. } = &mut inputs[at];
            if *stat != Stat::Count && folds.iter().all(|fold| fold.0 != *stat) {
                folds.push((*stat, lane(*stat, of)));
            }
            (*count, folds.iter().find(|fold| fold.0 == *stat).map_or(*count, |fold| fold.1))
        };
        let sources = view.aggregates.iter().enumerate().map(source).collect();
        Self { kinds: Tallies { lanes, cells: 0 }, inputs, sources }
    }

    /// Whether the number of rows is all that it takes.
    pub(crate) fn only_counts(&self) -> bool {
        self.kinds.lanes.len() == 1
    }
}

/// All that it takes to add a shard's rows to a view.
pub(crate) struct Recipe<'a> {
    view: &'a View,
    pub(crate) layout: Layout,
    pub(crate) keys: Vec<Coded>,
    /// The combinations of their codes.
    pub(crate) groups: usize,
    /// For each input: the codes of its operand, if they spare a formula, and its filter.
    readers: Vec<(Option<Coded>, Vec<Test<'a>>)>,
}

impl<'a> Recipe<'a> {
    /// It will read a `share` of the rows.
    pub(crate) fn new(
        view: &'a View,
        keys: Vec<Coded>,
        learner: &Learner,
        share: f64,
    ) -> Result<Self, Error> {
        let layout = Layout::new(view, learner.shard);
        let groups = keys.iter().fold(1usize, |groups, key| groups.saturating_mul(key.len()));
        if groups.saturating_mul(layout.kinds.cell_bytes()) > MAX_TALLY_BYTES {
            return Err(Decline::TooManyGroups.into());
        }
        let reader = |Input { first, folds, .. }: &Input| {
            let Aggregate { of, terms, .. } = &view.aggregates[*first];
            // Codes make the two zeros one.
            let shows_zeros = |of: &Expression| {
                of.value_type(learner.shard.schema()).is_floating()
                    && folds.iter().any(|fold| matches!(fold.0, Stat::Min | Stat::Max))
            };
            let coded = match of {
                Some(of @ Expression::Formula(formula))
                    if crate::is_groupable(&formula.data_type) && !shows_zeros(of) =>
                {
                    learner.tabled(of, share)?
                }
                _ => None,
            };
            let tests = terms.iter().map(|term| Test::new(term, learner, share, false));
            Ok((coded, tests.collect::<Result<_, Error>>()?))
        };
        let readers = layout.inputs.iter().map(reader).collect::<Result<_, Error>>()?;
        Ok(Self { view, layout, keys, groups, readers })
    }

    pub(crate) fn key_values(&self) -> Vec<ArrayRef> {
        self.keys.iter().map(|key| key.values().clone()).collect()
    }

    /// Counts so many more rows, where there is one cell and [nothing else to do](Layout::only_counts).
    pub(crate) fn count(&self, rows: usize, tallies: &mut Tallies) {
        debug_assert!(self.layout.only_counts() && tallies.cells == 1);
        tallies.lanes[0].count(Targets { cells: None, counted: None }, rows);
    }

    /// Adds those of `rows` that pass `tests`. `batch` says what they are rows of.
    pub(crate) fn add_passing(
        &self,
        batch: Batch,
        mut rows: Vec<RowId>,
        tests: &[Test],
        tallies: &mut Tallies,
    ) -> Result<(), Error> {
        tests.iter().try_for_each(|test| test.retain(batch, &mut rows))?;
        if rows.is_empty() {
            Ok(())
        } else {
            self.add(Batch { rows: Picked::Across(&rows), ..batch }, None, tallies)
        }
    }

    /// Adds the rows of `batch`. With `leading` digits, each row's cell is that many groups further on.
    pub(crate) fn add(
        &self,
        batch: Batch,
        leading: Option<Vec<u32>>,
        tallies: &mut Tallies,
    ) -> Result<(), Error> {
        let mut cells = leading;
        for key in &self.keys {
            match &mut cells {
                Some(cells) => key.add_to(batch, key.len() as u32, cells),
                None => cells = Some(key.read(batch)),
            }
        }
        let cells = cells.as_deref();
        tallies.lanes[0].count(Targets { cells, counted: None }, batch.len());
        for (Input { first, count, folds }, (coded, tests)) in self.layout.inputs.iter().zip(&self.readers) {
            let (values, valid) = match (&self.view.aggregates[*first].of, coded) {
                (None, _) => (None, None),
                (Some(Expression::Column(position)), _) if folds.is_empty() => {
                    (None, batch.validity(*position))
                }
                (Some(of), _) => {
                    let values = match coded {
                        Some(coded) => take(coded.values(), &UInt32Array::from(coded.read(batch)), None)?,
                        None => unpacked(&batch.values(of)?)?,
                    };
                    let valid = values.logical_nulls().filter(|valid| valid.null_count() > 0);
                    (Some(values), valid)
                }
            };
            let mut counted: Option<BooleanBuffer> = valid.map(|valid| valid.into_inner());
            for test in tests {
                let passing = test.holds(batch)?;
                counted = Some(counted.map_or_else(|| passing.clone(), |counted| &counted & &passing));
            }
            let targets = Targets { cells, counted: counted.as_ref() };
            if *count > 0 {
                tallies.lanes[*count].count(targets, batch.len());
            }
            if let Some(values) = &values {
                folds.iter().try_for_each(|&(_, lane)| tallies.lanes[lane].add(targets, values))?;
            }
        }
        Ok(())
    }
}
