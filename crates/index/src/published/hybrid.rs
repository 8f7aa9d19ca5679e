//! `hybrid-crack-sort`, `hybrid-radix-sort` and `hybrid-sort-sort`: the column starts as initial
//! partitions, cut by position. A query moves its rows out of all of them into the final partition,
//! sorted, where later queries find them.
//!
//! Idreos, Manegold, Kuno and Graefe, "Merging What's Cracked, Cracking What's Merged", PVLDB 2011.

use knapdb_kernels::{Key, KeyRange, OutOfMemory, Pairs, Radix, Storage, radix_sort};

use super::bounds::{Order, Piece, cracking_status};
use super::column::CrackerColumn;
use super::found::Found;
use super::segments::Segments;
use super::serial::Serial;
use super::stretches::Stretches;
use super::{Started, Tools};
use crate::{PieceView, Status};

/// Each costs every query two look-ups; fewer would be further from fitting the cache.
const INITIAL_PARTITIONS: usize = 64;
/// The top bits that radix clusters go by. Without a query, a step merges one cluster's keys.
const CLUSTER_BITS: u32 = 10;

/// How an initial partition yields a range's rows.
#[derive(Clone, Copy, PartialEq)]
enum Initial {
    Cracked,
    /// It is radix-clustered at the start, and yields whole clusters.
    Clustered,
    /// It is sorted at the start.
    Sorted,
}

pub(crate) fn crack_sort<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    start(source, tools, Initial::Cracked)
}

pub(crate) fn radix_then_sort<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    start(source, tools, Initial::Clustered)
}

pub(crate) fn sort_sort<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    start(source, tools, Initial::Sorted)
}

struct Hybrid<K: Key> {
    kind: Initial,
    domain: KeyRange<K>,
    /// Dropped once all their rows have moved.
    initial: Vec<CrackerColumn<K>>,
    /// The final partition: a sorted run for each range that has moved.
    runs: Stretches<K, Pairs<K>>,
    /// Room for the rows that have not.
    room: Pairs<K>,
    rows: usize,
    /// The first cluster that steps have not merged.
    swept: usize,
}

fn start<K: Key>(source: &Segments<K>, tools: Tools, kind: Initial) -> Started<K> {
    let (rows, domain) = (source.rows(), source.domain);
    let prepare = |chunk: &Segments<K>, tools: Tools| match kind {
        Initial::Clustered => chunk.partitioned(CLUSTER_BITS, tools.workers),
        _ => chunk.copied(tools.workers).map(|mut column| {
            if kind == Initial::Sorted {
                column.sort(column.bounds.piece(domain.low).clone());
            }
            column
        }),
    };
    let chunks = source.chunks(INITIAL_PARTITIONS);
    let initial =
        tools.alone(|tools| chunks.iter().map(|chunk| prepare(chunk, tools)).collect::<Result<_, _>>())?;
    Hybrid { kind, domain, initial, runs: Stretches::new(), room: Pairs::zeroed(rows)?, rows, swept: 0 }
        .started()
}

impl<K: Key> Hybrid<K> {
    fn clusters(&self) -> Radix<K> {
        Radix::new(self.domain, CLUSTER_BITS)
    }

    fn merge(&mut self, range: KeyRange<K>, tools: Tools) {
        let Some(mut range) = range.intersect(self.domain).filter(|_| !self.initial.is_empty()) else {
            return;
        };
        if self.kind == Initial::Clustered {
            let cluster = |key| self.clusters().keys(self.clusters().bucket(key));
            range = KeyRange::new(cluster(range.low).low, cluster(range.high).high);
        }
        for gap in self.runs.gaps(range) {
            self.initial.iter_mut().for_each(|column| column.crack_range(gap, 0, tools.cracker()));
            let taken = |column: &CrackerColumn<K>| {
                column.bounds.pieces(gap).filter(|piece| piece.rows() > 0).cloned().collect::<Vec<_>>()
            };
            let taken: Vec<_> = self.initial.iter().map(taken).collect();
            let mut run = self.room.take_front(taken.iter().flatten().map(Piece::rows).sum());
            let mut rest = run.run_mut();
            for (column, pieces) in self.initial.iter_mut().zip(taken) {
                for piece in pieces {
                    rest.take_front(piece.rows()).copy_from(column.rows_of(&piece).as_run());
                    column.bounds.put(Piece { order: Order::Absent, ..piece });
                }
            }
            radix_sort(run.run_mut(), gap);
            self.runs.insert(gap, run);
        }
        if self.room.run().is_empty() {
            self.initial.clear();
        }
    }

    fn view_runs<'a>(&'a self, range: KeyRange<K>, mut visit: impl FnMut(PieceView<'a, K>)) {
        self.runs
            .touching(range)
            .for_each(|(keys, run)| visit(PieceView { bounds: *keys, is_sorted: true, run: run.run() }));
    }
}

impl<K: Key> Serial<K> for Hybrid<K> {
    fn find(&mut self, ranges: &[KeyRange<K>], tools: Tools, found: &mut Found) -> Option<usize> {
        for &range in ranges {
            found.reorganize(|| self.merge(range, tools));
            self.view_runs(range, |run| found.add(run, &[range]));
        }
        None
    }

    fn step(&mut self, tools: Tools) -> Result<(), OutOfMemory> {
        if self.swept < self.clusters().buckets() {
            self.merge(self.clusters().keys(self.swept), tools);
            self.swept += 1;
        }
        Ok(())
    }

    fn status(&self) -> Status {
        let moved = self.rows - self.room.run().len();
        let initial_bytes: usize = self.initial.iter().map(|column| column.status().bytes).sum();
        cracking_status(moved, self.rows, self.runs.len(), initial_bytes + moved * Pairs::<K>::ROW_BYTES)
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> Option<usize> {
        self.initial.iter().for_each(|column| column.view(self.domain, &mut *visit));
        self.view_runs(self.domain, visit);
        None
    }
}
