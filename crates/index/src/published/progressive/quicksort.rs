//! `progressive-quicksort`: creation copies rows to either end of the index, around the middle of
//! the domain. Refinement goes on with the quicksort in place, where queries fall first, and sorts
//! a piece outright once it fits the first-level cache.
//!
//! Holanda, Raasveldt, Manegold and Mühleisen, "Progressive Indexes", PVLDB 2019.

use std::ops::Range;

use knapdb_kernels::{Cracker, Key, KeyRange, OutOfMemory, Pairs, Run, Storage, comparison_sort};

use super::Sorter;
use super::span::Span;
use crate::published::bounds::Piece;
use crate::published::column::CrackerColumn;
use crate::published::segments::Segments;
use crate::published::{Started, Tools};
use crate::{PieceView, Status};

/// Sorting a small piece costs about as much as pivoting this many times its rows.
pub(super) const SORT_COST_ROWS: usize = 16;

pub(crate) fn start<K: Key>(source: &Segments<K>, _tools: Tools) -> Started<K> {
    let column = CrackerColumn::new(Pairs::zeroed(source.rows())?, source.domain);
    super::start(source, Quicksort { column, empty: 0..source.rows() })
}

/// The first key of the upper half of `keys`.
fn middle<K: Key>(keys: KeyRange<K>) -> K {
    keys.high.wrapping_sub(keys.span().shift_right(1))
}

/// Does up to `rows` rows of the quicksort of `piece`, and returns how many it counts as.
pub(super) fn sort_partly<K: Key>(
    column: &mut CrackerColumn<K>,
    piece: Piece<K>,
    rows: usize,
    cracker: Cracker,
) -> Result<usize, OutOfMemory> {
    if !piece.is_finished(column.bounds.small_rows) {
        let pivot = middle(piece.keys);
        return Ok(column.crack_partly(piece, pivot, [rows, usize::MAX], cracker));
    }
    let unsorted_rows = if piece.keys.low == piece.keys.high { 0 } else { piece.rows() };
    comparison_sort(column.rows_of(&piece).narrow(..unsorted_rows))?;
    column.bounds.put_sorted(piece);
    Ok(1 + unsorted_rows * SORT_COST_ROWS)
}

/// The share of `column` that is sorted, and its pieces and bytes.
pub(super) fn sorting_status<K: Key>(column: &CrackerColumn<K>) -> Status {
    Status { progress: column.bounds.sorted_rows as f64 / column.bounds.rows as f64, ..column.status() }
}

pub(super) fn take_sorted<K: Key>(column: &mut CrackerColumn<K>) -> Option<Pairs<K>> {
    (column.bounds.sorted_rows == column.bounds.rows).then(|| column.storage.take_front(column.bounds.rows))
}

struct Quicksort<K: Key> {
    column: CrackerColumn<K>,
    /// The positions that creation has not filled.
    empty: Range<usize>,
}

impl<K: Key> Sorter<K> for Quicksort<K> {
    fn reserve(&mut self, _rows: usize) -> Result<(), OutOfMemory> {
        Ok(())
    }

    fn add(&mut self, run: Run<K>, cracker: Cracker) {
        let (pivot, Range { start, end }) = (middle(self.column.bounds.domain), self.empty.clone());
        let mut all = self.column.storage.run_mut();
        all.slice(start..start + run.len()).copy_from(run);
        let below = cracker.in_two(all.slice(start..start + run.len()), pivot);
        let (above, moved) = (run.len() - below, start + below..start + run.len());
        all.keys.copy_within(moved.clone(), end - above);
        all.rows.copy_within(moved, end - above);
        self.empty = start + below..end - above;
        if self.empty.is_empty() {
            self.column.bounds.add(pivot, self.empty.start);
        }
    }

    fn refine(&mut self, queried: K, rows: usize, cracker: Cracker) -> Result<usize, OutOfMemory> {
        let mut done = 0;
        while done < rows
            && let Some(piece) = self.column.bounds.unsorted_near(queried)
        {
            done += sort_partly(&mut self.column, piece, rows - done, cracker)?;
        }
        Ok(done)
    }

    fn parts<'a>(&'a self, range: Option<KeyRange<K>>, parts: &mut Vec<Span<'a, K>>) -> bool {
        let (domain, run) = (self.column.bounds.domain, self.column.storage.run());
        if self.empty.is_empty() {
            self.column.view(range.unwrap_or(domain), |piece| parts.push(Span::Piece(piece)));
            return true;
        }
        let pivot = middle(domain);
        let below =
            KeyRange::new(domain.low, pivot.wrapping_sub(K::truncate(1)).min(domain.high).max(domain.low));
        parts.push(Span::Piece(PieceView::unsorted(below, run.slice(..self.empty.start))));
        parts.push(Span::Piece(PieceView::unsorted(
            KeyRange::new(pivot, domain.high),
            run.slice(self.empty.end..),
        )));
        true
    }

    fn status(&self) -> Status {
        sorting_status(&self.column)
    }

    fn take_sorted(&mut self) -> Option<Pairs<K>> {
        take_sorted(&mut self.column)
    }
}
