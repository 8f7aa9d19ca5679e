//! Finding a query's rows in the copies that are kept in index order, as far as there are any.

use std::sync::Arc;
use std::time::{Duration, Instant};

use knapdb_kernels::RowId;

use super::{Asking, Filter};
use crate::Error;
use crate::cover::Part;
use crate::filters::{Filters, KeyFilter, Masks};
use crate::shard::LiveShard;

/// A filter that passes more of the rows gains too little from reading only those.
const COVERED_SHARE: f64 = 0.25;
/// A scan at the speed of memory, for one column on one thread.
const SCAN_NS_PER_ROW: f64 = 0.2;

/// The rows of one shard that pass a query's filters, in any order.
pub(super) struct Hits {
    pub(super) rows: Vec<RowId>,
    /// More of them are in these.
    pub(super) covered: Vec<Covered>,
}

/// A part of a cover, and the query's filters over it.
pub(super) struct Covered {
    pub(super) part: Arc<Part>,
    pub(super) filters: Filters,
}

impl Covered {
    /// Where the part has a column that the query named.
    pub(super) fn position(&self, column: usize) -> usize {
        self.part.position(column).expect("a part is used only if it has all of a query's columns")
    }
}

impl Filters {
    /// The rows that pass, if an index or a cover is the way to find them. `asked` is what the
    /// filters were made from, and the query goes on to read the columns in `fetched`.
    pub(super) fn find(
        &self,
        asked: &[Filter],
        fetched: &[usize],
        run: &mut Asking,
    ) -> Result<Option<Hits>, Error> {
        let (lead, index) = match (self.lead(run), self.filters.first()) {
            (Some((lead, index)), _) => (lead, Some(index)),
            (None, Some(first)) if run.is_worth_an_index(first) && first.share() <= COVERED_SHARE => {
                (first, None)
            }
            _ => return Ok(None),
        };
        let mut columns: Vec<_> =
            asked.iter().map(|filter| filter.column).chain(fetched.iter().copied()).collect();
        columns.sort_unstable();
        columns.dedup();
        let is_of_use = asked.len() > 1 || !fetched.is_empty();
        let cover = is_of_use
            .then(|| run.indexer.cover_for(run.context, &lead.slot, &columns, lead.share()))
            .flatten();
        if cover.as_ref().is_some_and(|cover| !cover.is_settled())
            && index.as_ref().is_some_and(|index| index.is_settled())
        {
            run.build_cover(lead, columns.len());
        }
        let (parts, rest) = cover
            .map_or_else(|| (Vec::new(), lead.ranges.clone()), |cover| cover.split(&lead.ranges, &columns));
        let Some(index) =
            index.or_else(|| (rest.is_empty() && !parts.is_empty()).then(|| run.index_for(lead))?)
        else {
            return Ok(None);
        };

        let rows = parts.iter().map(|part| part.rows.len()).sum();
        let threads = if self.live.deleted.is_some() { run.query.workers.threads_for(rows) } else { 1 };
        let covered = run.query.workers.map(threads, &parts, |part| self.over(part, asked));
        run.rows_covered += rows;
        Ok(Some(Hits {
            rows: self.look_up((lead, &index), &rest, run),
            covered: covered.into_iter().collect::<Result<_, _>>()?,
        }))
    }

    /// The same filters in the same order, over `part`.
    fn over(&self, part: &Arc<Part>, asked: &[Filter]) -> Result<Covered, Error> {
        let live =
            LiveShard { shard: Arc::clone(&part.shard), deleted: part.deleted(self.live.deleted.as_deref()) };
        let mut covered = Covered { part: Arc::clone(part), filters: Filters { live, filters: Vec::new() } };
        for filter in
            self.filters.iter().flat_map(|own| asked.iter().find(|filter| filter.column == own.position))
        {
            let filter =
                KeyFilter::new(&covered.filters.live, covered.position(filter.column), &filter.values)?;
            covered.filters.filters.push(filter);
        }
        Ok(covered)
    }
}

impl Hits {
    /// All of them, as rows of the shard.
    pub(super) fn into_rows(mut self, run: &mut Asking) -> Vec<RowId> {
        let (simd, mut masks) = (run.query.workers.simd(), Masks::default());
        for Covered { part, filters } in &self.covered {
            let before = self.rows.len();
            for (segment, _) in filters.candidates() {
                filters.plan_scan(&[segment], &mut run.query);
                filters.scan(simd, segment, &mut masks).append_rows(simd, segment, &mut self.rows);
            }
            self.rows[before..].iter_mut().for_each(|row| *row = part.rows[row.0 as usize]);
        }
        self.rows
    }
}

impl Asking<'_> {
    /// Spends the budget of a query that reads so many columns on the cover of `lead`.
    fn build_cover(&mut self, lead: &KeyFilter, columns: usize) {
        let scan_ns =
            SCAN_NS_PER_ROW * (lead.slot.rows * columns) as f64 / self.query.workers.threads() as f64;
        if let Some(deadline) = self.query.deadline(self.query.budget, Duration::from_nanos(scan_ns as u64)) {
            let began = Instant::now();
            self.indexer.registry().advance_cover(self.context, &lead.slot, &lead.ranges, deadline);
            self.query.indexing += began.elapsed();
        }
        self.indexer.wake(self.context);
    }
}
