//! Create: moving the column into buckets, a segment at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use knapdb_kernels::{
    BLOCK_ROWS, Chain, Key, KeyRange, Mask, OutOfMemory, Partitioner, Pool, RowId, Run, SEGMENT_ROWS, Simd,
    Totals,
};
use parking_lot::Mutex;

use super::grid::Grid;
use crate::Keys;
use crate::budget::{Cost, Pace};
use crate::workers::Padded;

/// Each lane leaves a block half empty in every bucket. A lane is added only for every this many
/// full blocks in a bucket, which keeps the waste small on machines with many cores.
const BLOCKS_PER_LANE: usize = 16;

/// The buckets while they fill: a lane of chains for each thread that has worked on them.
pub(super) struct Creation<K: Key> {
    lanes: Vec<Padded<Lane<K>>>,
    max_lanes: usize,
    /// The segments before this one are in the buckets.
    pub(super) frontier: usize,
}

struct Lane<K: Key> {
    partitioner: Partitioner<K>,
    /// The totals of the first rows of each bucket, as far as queries have read them.
    totals: Vec<Mutex<Totals>>,
    refused: Option<OutOfMemory>,
}

impl<K: Key> Creation<K> {
    pub(super) fn new(grid: &Grid<K>, rows: usize) -> Self {
        let max_lanes = (rows / (grid.buckets() * BLOCK_ROWS * BLOCKS_PER_LANE)).max(1);
        Self { lanes: Vec::new(), max_lanes, frontier: 0 }
    }

    pub(super) fn partitioners(&self) -> impl Iterator<Item = &Partitioner<K>> {
        self.lanes.iter().map(|lane| &lane.0.partitioner)
    }

    /// The rows of `bucket` that [`Creation::add_totals`] has yet to read.
    pub(super) fn untotalled(&self, bucket: usize) -> usize {
        self.lanes
            .iter()
            .map(|Padded(lane)| lane.partitioner.len(bucket) - lane.totals[bucket].lock().count as usize)
            .sum()
    }

    /// Adds all keys of `bucket` to `all`.
    pub(super) fn add_totals(&self, simd: Simd, bucket: usize, all: &mut Totals) {
        for Padded(Lane { partitioner, totals, .. }) in &self.lanes {
            let mut totals = totals[bucket].lock();
            partitioner.for_each_run_from::<false>(bucket, totals.count as usize, |keys, _| {
                totals.merge(simd.totals(keys, KeyRange::ALL))
            });
            all.merge(*totals);
        }
    }

    /// Moves the frontier towards `end`, as far as the pace allows.
    pub(super) fn advance(
        &mut self,
        keys: &dyn Keys<K>,
        grid: &Grid<K>,
        pool: &Arc<Pool<K>>,
        end: usize,
        (pace, cost): (&Pace, &Cost),
    ) -> Result<(), OutOfMemory> {
        let threads = pace.threads().min(self.max_lanes).min(end - self.frontier);
        while self.lanes.len() < threads {
            self.lanes.push(Padded(Lane {
                partitioner: Partitioner::new(grid.fanout.clone(), pool),
                totals: (0..grid.buckets()).map(|_| Mutex::default()).collect(),
                refused: None,
            }));
        }
        let (next, simd, segments) = (AtomicUsize::new(self.frontier), pace.workers.simd(), keys.segments());
        let step_rows = segments[self.frontier].rows;
        pace.workers.each(&mut self.lanes[..threads], |Padded(lane)| {
            while next.load(Ordering::Relaxed) < end && pace.admits(cost, step_rows) {
                // Memory first: a segment that is claimed is always finished, so no gap is left.
                lane.refused = lane.partitioner.reserve(SEGMENT_ROWS.min(pool.expected_rows())).err();
                if lane.refused.is_some() {
                    return;
                }
                let segment = next.fetch_add(1, Ordering::Relaxed);
                if segment < end {
                    cost.time(segments[segment].rows, || {
                        move_segment(simd, keys, segment, &mut lane.partitioner)
                    });
                }
            }
        });
        self.frontier = next.into_inner().min(end);
        self.lanes.iter_mut().find_map(|lane| lane.0.refused.take()).map_or(Ok(()), Err)
    }

    /// Gives up the chains of each bucket.
    pub(super) fn finish(&mut self, buckets: usize) -> Vec<Vec<Chain<K>>> {
        let mut all: Vec<_> = (0..buckets).map(|_| Vec::with_capacity(self.lanes.len())).collect();
        for Padded(lane) in self.lanes.drain(..) {
            all.iter_mut().zip(lane.partitioner.finish()).for_each(|(chains, chain)| chains.push(chain));
        }
        all
    }
}

fn move_segment<K: Key>(simd: Simd, keys: &dyn Keys<K>, segment: usize, partitioner: &mut Partitioner<K>) {
    let (mut valid_keys, mut valid_rows) = (Vec::new(), Vec::new());
    keys.for_each_batch(simd, segment, &mut |first, batch| match keys.validity(segment) {
        None => partitioner.push(simd, batch, RowId::new(segment, first)),
        Some(valid) => {
            valid_rows.clear();
            valid_keys.clear();
            for (offset, &key) in (first..).zip(batch).filter(|&(offset, _)| Mask::is_set(valid, offset)) {
                valid_rows.push(RowId::new(segment, offset));
                valid_keys.push(key);
            }
            partitioner.push_run(simd, Run { keys: &valid_keys, rows: &valid_rows });
        }
    });
}
