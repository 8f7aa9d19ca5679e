//! One pass over the rows of a shard that pass a sieve.

use crate::batch::{Batch, Picked};
use crate::crew::Crew;
use crate::sieve::{Scratch, Sieve};
use crate::tally::{Recipe, Tallies};
use crate::{Error, cost};

/// Each thread clears and merges cells of its own, and so has at least as many rows for each.
const ROWS_A_CELL: usize = 2;

/// The way to the bucket of each of some rows.
pub(crate) type Bucketing = dyn Fn(Batch) -> Vec<u32> + Sync;

pub(crate) struct Pass<'a> {
    pub(crate) crew: Crew<'a>,
    pub(crate) sieve: &'a Sieve<'a>,
    pub(crate) recipe: &'a Recipe<'a>,
    pub(crate) row_ns: f64,
}

impl Pass<'_> {
    /// The totals of each group, or of each in each of so many buckets.
    pub(crate) fn run(&self, bucketing: Option<(usize, &Bucketing)>) -> Result<Tallies, Error> {
        let Self { crew, sieve, recipe, row_ns } = *self;
        let (simd, shard, kinds) = (crew.simd(), &*sieve.filters.live.shard, &recipe.layout.kinds);
        let ((segments, rows), cells) =
            (sieve.segments(), bucketing.map_or(1, |(len, _)| len) * recipe.groups);
        let cost_ns = (rows as f64 * row_ns)
            .min((rows / (ROWS_A_CELL * cells).max(1)) as f64 * cost::WORTH_A_THREAD_NS);
        let start = || (Scratch::default(), kinds.blank(cells));
        let all = crew.deal(
            cost_ns,
            segments.into_iter(),
            start,
            |(Scratch { masks, list }, tallies), segment| {
                let mask = sieve.mask(simd, segment, masks, list)?;
                if cells == 1 && recipe.layout.only_counts() {
                    recipe.count(mask.count(simd), tallies);
                    return Ok(());
                }
                Picked::masked(simd, (segment, shard.segments[segment].rows()), mask, list).try_for_each(
                    |rows| {
                        let batch = Batch::new(simd, shard, rows);
                        recipe.add(batch, bucketing.map(|(_, buckets)| buckets(batch)), tallies)
                    },
                )
            },
        )?;
        Ok(kinds.sum(cells, all.into_iter().map(|(_, tallies)| tallies)))
    }
}
