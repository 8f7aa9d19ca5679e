//! Finding the rows that pass some filters through an index.

use std::sync::Arc;

use knapdb_kernels::{KeyRange, RowId};

use super::Asking;
use super::order::into_table_order;
use crate::filters::{Filters, KeyFilter, Masks};
use crate::index::ColumnIndex;

impl Filters {
    /// The most selective filter that has or deserves an index, with that index.
    pub(super) fn lead(&self, run: &Asking) -> Option<(&KeyFilter, Arc<ColumnIndex>)> {
        for filter in
            self.filters.iter().filter(|filter| run.is_forced() || filter.is_selective(self.filters.len()))
        {
            match run.index_for(filter) {
                Some(index) => return Some((filter, index)),
                // Its bounds leave only a few segments to scan.
                None if filter.slot.column.is_clustered => return None,
                None => {}
            }
        }
        None
    }

    /// The rows that pass and whose key for `lead` is in `ranges`, in any order.
    pub(super) fn look_up(
        &self,
        (lead, index): (&KeyFilter, &ColumnIndex),
        ranges: &[KeyRange<u64>],
        run: &mut Asking,
    ) -> Vec<RowId> {
        let mut rows = run.ask(self, lead, index, |query| index.select(ranges, query));
        if lead.recheck.is_some() {
            rows.retain(|&row| lead.passes_recheck(row));
        }
        for filter in self.filters.iter().filter(|filter| filter.position != lead.position) {
            run.query.rows_read += rows.len();
            filter.retain(&mut rows);
        }
        rows
    }

    /// The rows that pass, in table order.
    pub(super) fn rows(&self, run: &mut Asking) -> Vec<RowId> {
        let Some((lead, index)) = self.lead(run) else { return self.scanned_rows(run) };
        into_table_order(
            run.query.workers.simd(),
            self.look_up((lead, &index), &lead.ranges, run),
            self.live.shard.segments.len(),
        )
    }

    /// As [`Filters::rows`], by a scan.
    pub(super) fn scanned_rows(&self, run: &mut Asking) -> Vec<RowId> {
        let (workers, simd) = (run.query.workers, run.query.workers.simd());
        let segments: Vec<_> = self.candidates().map(|(segment, _)| segment).collect();
        let found = workers.map(self.plan_scan(&segments, &mut run.query), &segments, |&segment| {
            let mut rows = Vec::new();
            self.scan(simd, segment, &mut Masks::default()).append_rows(simd, segment, &mut rows);
            rows
        });
        found.concat()
    }
}
