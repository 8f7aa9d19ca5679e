//! Grouping the rows that an index or its cover has found.

use knapdb_kernels::RowId;

use super::covered::{Covered, Hits};
use crate::batch::{BATCH_ROWS, Batch, Picked};
use crate::error::Decline;
use crate::learned::Learner;
use crate::sieve::{Scratch, Test};
use crate::tally::{FEW_CELLS, Groups, Recipe};
use crate::{Error, Question, Term, cost};

/// Clearing and reading so many cells costs as much as hashing one row.
const CELLS_A_ROW: usize = 64;

/// Rows that an index or a cover has found, as one thread takes them.
enum Found<'a> {
    Listed(&'a [RowId]),
    Copied(&'a Covered, usize),
}

impl Hits {
    /// The groups of those that pass the `others` of the terms, and how many rows were read.
    pub(super) fn groups(
        &self,
        question: Question,
        others: &[&Term],
        learner: &Learner,
    ) -> Result<(Groups, usize), Error> {
        let (view, crew, shard) = (question.view, learner.crew, &**learner.shard);
        let copied: usize = self.covered.iter().map(|covered| covered.part.rows.len()).sum();
        let (rows, simd) = (self.rows.len() + copied, crew.simd());
        let share = rows as f64 / shard.rows as f64;
        let keys =
            view.keys.iter().map(|key| learner.coded(key, share)?.ok_or(Error::from(Decline::FewRows)));
        let recipe = Recipe::new(view, keys.collect::<Result<_, _>>()?, learner, share)?;
        if recipe.groups > FEW_CELLS.max(CELLS_A_ROW * rows) {
            return Err(Decline::FewRows.into());
        }
        let mut tests = others
            .iter()
            .map(|term| Test::new(term, learner, share, false))
            .collect::<Result<Vec<_>, _>>()?;
        Test::sort(&mut tests);

        let copies = self.covered.iter().flat_map(|covered| {
            covered.filters.candidates().map(move |(segment, _)| Found::Copied(covered, segment))
        });
        let (work, kinds) =
            (self.rows.chunks(BATCH_ROWS).map(Found::Listed).chain(copies), &recipe.layout.kinds);
        let cost_ns = cost::tallying_ns(question)
            * (copied as f64 + self.rows.len() as f64 * cost::FETCH_NS / cost::TALLY_NS);
        let start = || (Scratch::default(), kinds.blank(recipe.groups));
        let all =
            crew.deal(cost_ns, work, start, |(Scratch { masks, list }, tallies), found| match found {
                Found::Listed(rows) => recipe.add_passing(
                    Batch::new(simd, shard, Picked::Across(rows)),
                    rows.to_vec(),
                    &tests,
                    tallies,
                ),
                Found::Copied(Covered { part, filters }, segment) => {
                    let (batch, mask) = (
                        Batch { simd, shard, part: Some(part), rows: Picked::Across(&[]) },
                        filters.scan(simd, segment, masks),
                    );
                    let segment = (segment, part.shard.segments[segment].rows());
                    tests.iter().try_for_each(|test| test.narrow(batch, segment, mask, list))?;
                    if recipe.groups == 1 && recipe.layout.only_counts() {
                        recipe.count(mask.count(simd), tallies);
                        return Ok(());
                    }
                    Picked::masked(simd, segment, mask, list)
                        .try_for_each(|rows| recipe.add(Batch { rows, ..batch }, None, tallies))
                }
            })?;
        let tallies = kinds.sum(recipe.groups, all.into_iter().map(|(_, tallies)| tallies));
        Ok((Groups::new(&recipe.layout, &recipe.key_values(), &tallies)?, copied))
    }
}
