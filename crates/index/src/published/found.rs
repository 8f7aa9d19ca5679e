//! An answer, as it is gathered from pieces.

use std::sync::Arc;
use std::time::{Duration, Instant};

use knapdb_kernels::{Key, KeyRange, RowId, Run, SEGMENT_ROWS, Simd, Totals};

use crate::filter::{add_rows, add_totals};
use crate::{Deleted, Overlap, PieceView, Query, Workers};

pub(crate) struct Found {
    simd: Simd,
    wants_totals: bool,
    wants_rows: bool,
    /// Rows to leave out of what is added.
    pub(crate) deleted: Option<Arc<Deleted>>,
    /// Only the count holds, unless totals are wanted.
    pub(crate) totals: Totals,
    /// Empty, unless rows are wanted.
    pub(crate) rows: Vec<RowId>,
    pub(crate) rows_read: usize,
    pub(crate) indexing: Duration,
}

impl Found {
    pub(crate) fn new(query: &Query, wants_totals: bool, wants_rows: bool) -> Self {
        Self::empty(query.workers.simd(), query.deleted.clone(), [wants_totals, wants_rows])
    }

    fn empty(simd: Simd, deleted: Option<Arc<Deleted>>, [wants_totals, wants_rows]: [bool; 2]) -> Self {
        let (totals, indexing) = (Totals::default(), Duration::ZERO);
        Self { simd, wants_totals, wants_rows, deleted, totals, rows: Vec::new(), rows_read: 0, indexing }
    }

    /// An empty answer to the same question, for another thread.
    pub(crate) fn fork(&self) -> Self {
        Self::empty(self.simd, self.deleted.clone(), [self.wants_totals, self.wants_rows])
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.totals.merge(other.totals);
        self.rows.extend(other.rows);
        self.rows_read += other.rows_read;
        self.indexing = self.indexing.max(other.indexing);
    }

    /// Runs `work`, and counts its time as indexing.
    pub(crate) fn reorganize<R>(&mut self, work: impl FnOnce() -> R) -> R {
        let began = Instant::now();
        let result = work();
        self.indexing += began.elapsed();
        result
    }

    /// Adds the rows of `piece` that are in `ranges`.
    pub(crate) fn add<K: Key>(&mut self, piece: PieceView<K>, ranges: &[KeyRange<K>]) {
        let (simd, run) = (self.simd, piece.run);
        match Overlap::of(ranges, Some(piece.bounds)) {
            Overlap::None => return,
            Overlap::Some(ranges) if piece.is_sorted => {
                return ranges.iter().for_each(|&range| self.add(piece.searched(range), ranges));
            }
            _ if let Some(deleted) = self.deleted.take() => {
                for Run { keys, rows } in piece.slices(SEGMENT_ROWS).map(|slice| slice.run) {
                    let pairs = keys.iter().copied().zip(rows.iter().copied());
                    let (keys, rows): (Vec<_>, Vec<_>) =
                        pairs.filter(|&(_, row)| !deleted.contains(row)).unzip();
                    self.add(PieceView { run: Run { keys: &keys, rows: &rows }, ..piece }, ranges);
                }
                return self.deleted = Some(deleted);
            }
            Overlap::Some(ranges) => {
                let before = self.rows.len();
                if self.wants_rows {
                    add_rows(simd, run.keys, run.rows, ranges, &mut self.rows);
                }
                match self.wants_rows && !self.wants_totals {
                    true => self.totals.count += (self.rows.len() - before) as u64,
                    false => add_totals(simd, run.keys, ranges, &mut self.totals),
                }
            }
            Overlap::All => {
                if self.wants_rows {
                    self.rows.extend_from_slice(run.rows);
                }
                match self.wants_totals {
                    true => self.totals.merge(simd.totals(run.keys, KeyRange::ALL)),
                    false => self.totals.count += run.len() as u64,
                }
            }
        }
        self.rows_read += run.len();
    }

    /// Runs `read` on each task, on as many threads as `rows` rows are worth.
    pub(crate) fn add_each<T: Sync>(
        &mut self,
        workers: &Workers,
        rows: usize,
        tasks: &[T],
        read: impl Fn(&mut Self, &T) + Sync,
    ) {
        match workers.threads_for(rows) {
            1 => tasks.iter().for_each(|task| read(self, task)),
            threads => workers
                .fold(threads, tasks, || self.fork(), read)
                .into_iter()
                .for_each(|part| self.merge(part)),
        }
    }

    /// As [`Found::add`], on as many threads as the piece is worth.
    pub(crate) fn add_on<K: Key>(&mut self, workers: &Workers, piece: PieceView<K>, range: KeyRange<K>) {
        let piece = if piece.is_sorted { piece.searched(range) } else { piece };
        if workers.threads_for(piece.run.len()) == 1 {
            return self.add(piece, &[range]);
        }
        let tasks: Vec<_> = piece.slices(SEGMENT_ROWS).collect();
        self.add_each(workers, piece.run.len(), &tasks, |found, &slice| found.add(slice, &[range]));
    }
}
