//! `ORDER BY key LIMIT n`: a range at one end of the keys, widened until it holds enough rows.
//!
//! The rows found are then cut down by their keys alone, so they are the same in every state of
//! the index, and so is the order of ties among them.

use std::sync::Arc;

use knapdb_kernels::{KeyRange, RowId};

use super::Asking;
use crate::Error;
use crate::filters::{Filters, KeyFilter, Masks};

/// The first range aims at this many times the rows wanted, and some more, to seldom fall short.
const MARGIN: f64 = 4.0;
const SPARE_ROWS: f64 = 32.0;
/// How much wider each further range is.
const GROWTH: f64 = 16.0;

/// The first rows in the order of a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Top {
    /// The position of an indexable column.
    pub column: usize,
    /// Whether the greatest values come first.
    pub descending: bool,
    /// Whether NULLs come before all values.
    pub nulls_first: bool,
    /// How many rows.
    pub rows: usize,
    /// Whether all rows that tie with the last are needed, because further sort keys will decide.
    pub with_ties: bool,
}

impl Top {
    /// Rows of one shard that pass `filters` and include its first ones, in table order.
    pub(super) fn rows_of(self, filters: &Filters, run: &mut Asking) -> Result<Vec<RowId>, Error> {
        let slot = filters.live.shard.slot(self.column)?;
        let column = &slot.column;
        let (mut own, others): (Vec<_>, Vec<_>) =
            filters.filters.iter().cloned().partition(|filter| filter.position == self.column);
        let others = Filters { live: filters.live.clone(), filters: others };
        let takes_nulls = own.is_empty() && column.nulls > 0;
        let own = own.pop().unwrap_or_else(|| {
            let ranges = vec![KeyRange::new(0, column.last_key)];
            KeyFilter { position: self.column, slot: Arc::clone(slot), ranges, recheck: None }
        });

        let mut rows = self.enough_rows(&own, &others, run);
        let is_short = rows.len() < self.rows;
        if !is_short {
            self.trim(&own, &mut rows);
        }
        if takes_nulls && (self.nulls_first || is_short) {
            rows.extend(self.null_rows(&own, &others, run));
            rows.sort_unstable();
        }
        Ok(rows)
    }

    fn enough_rows(self, own: &KeyFilter, others: &Filters, run: &mut Asking) -> Vec<RowId> {
        let Some((first, last)) = own.ranges.first().zip(own.ranges.last()) else { return Vec::new() };
        let all = KeyRange::new(first.low, last.high);
        let mut share = (self.rows as f64 * MARGIN + SPARE_ROWS) / others.share() / others.live.rows() as f64;
        let mut tried = None;
        loop {
            let end = match (share >= 1.0, self.descending) {
                (true, _) => all,
                (_, false) => KeyRange::new(
                    all.low,
                    all.low.saturating_add(own.slot.column.reach(all.low, false, share)),
                ),
                (_, true) => KeyRange::new(
                    all.high.saturating_sub(own.slot.column.reach(all.high, true, share)),
                    all.high,
                ),
            };
            share *= GROWTH;
            if tried.replace(end) == Some(end) {
                continue;
            }
            let ranges = own.ranges.iter().filter_map(|range| range.intersect(end)).collect();
            let filters =
                others.filters.iter().cloned().chain([KeyFilter { ranges, ..own.clone() }]).collect();
            let rows = Filters::ordered(&others.live, filters).rows(run);
            if rows.len() >= self.rows || end.covers(all) {
                return rows;
            }
        }
    }

    /// Keeps the first of at least as many rows as are wanted.
    fn trim(self, own: &KeyFilter, rows: &mut Vec<RowId>) {
        let Some(last) = self.rows.checked_sub(1) else { return rows.clear() };
        let mut ranks = own.slot.column.keys_at(rows);
        if self.descending {
            ranks.iter_mut().for_each(|rank| *rank = !*rank);
        }
        let last_rank = *ranks.clone().select_nth_unstable(last).1;
        let mut ties = match self.with_ties || !own.slot.column.is_exact() {
            true => 0..usize::MAX,
            false => ranks.iter().filter(|&&rank| rank < last_rank).count()..self.rows,
        };
        let mut ranks = ranks.into_iter();
        rows.retain(|_| {
            ranks.next().is_some_and(|rank| rank < last_rank || (rank == last_rank && ties.next().is_some()))
        });
    }

    fn null_rows(self, own: &KeyFilter, others: &Filters, run: &mut Asking) -> Vec<RowId> {
        let (simd, mut masks, mut rows) = (run.query.workers.simd(), Masks::default(), Vec::new());
        for (segment, _) in others.candidates() {
            let Some(valid) = own.slot.column.valid_rows(segment) else { continue };
            others.plan_scan(&[segment], &mut run.query);
            let mask = others.scan(simd, segment, &mut masks);
            mask.subtract(valid);
            mask.append_rows(simd, segment, &mut rows);
            if !self.with_ties && rows.len() >= self.rows {
                rows.truncate(self.rows);
                break;
            }
        }
        rows
    }
}
