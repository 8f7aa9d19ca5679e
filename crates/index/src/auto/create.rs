//! Create: a pass that moves the rows of some zones into their buckets, a segment at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use knapdb_kernels::{
    BLOCK_ROWS, Chain, Key, KeyRange, Mask, OutOfMemory, Partitioner, Pool, RowId, SEGMENT_ROWS, Simd, Totals,
};
use parking_lot::Mutex;

use super::grid::Grid;
use super::zones::{Zones, Zoning};
use crate::budget::{Cost, Pace};
use crate::workers::Padded;
use crate::{Keys, Overlap};

/// Each lane leaves a block half empty in every bucket. A lane is added only for every this many
/// full blocks in a bucket, which keeps the waste small on machines with many cores.
const BLOCKS_PER_LANE: usize = 16;

/// The buckets while they fill: a lane of chains for each thread that has worked on them.
pub(super) struct Creation<K: Key> {
    lanes: Vec<Padded<Lane<K>>>,
    max_lanes: usize,
    /// The zones that this pass fills. None between passes.
    pub(super) zones: Zones,
    /// The keys of those zones.
    pub(super) keys: Vec<KeyRange<K>>,
    /// The segments before this one are in their buckets.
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
        Self { lanes: Vec::new(), max_lanes, zones: Zones::NONE, keys: Vec::new(), frontier: 0 }
    }

    /// Starts a pass, and gives up any that is under way.
    pub(super) fn start(&mut self, zoning: &Zoning<K>, zones: Zones) {
        self.lanes.clear();
        (self.zones, self.keys, self.frontier) = (zones, zoning.keys(zones), 0);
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
            let mut mask = Mask::default();
            while next.load(Ordering::Relaxed) < end && pace.admits(cost, step_rows) {
                // Memory first: a segment that is claimed is always finished, so no gap is left.
                lane.refused = lane.partitioner.reserve(SEGMENT_ROWS.min(pool.expected_rows())).err();
                if lane.refused.is_some() {
                    return;
                }
                let segment = next.fetch_add(1, Ordering::Relaxed);
                if segment < end {
                    cost.time(segments[segment].rows, || {
                        move_segment(simd, keys, segment, &self.keys, &mut mask, &mut lane.partitioner)
                    });
                }
            }
        });
        self.frontier = next.into_inner().min(end);
        self.lanes.iter_mut().find_map(|lane| lane.0.refused.take()).map_or(Ok(()), Err)
    }

    /// Ends the pass, and gives up the chains of each bucket.
    pub(super) fn finish(&mut self, buckets: usize) -> Vec<Vec<Chain<K>>> {
        let mut all: Vec<_> = (0..buckets).map(|_| Vec::with_capacity(self.lanes.len())).collect();
        for Padded(lane) in self.lanes.drain(..) {
            all.iter_mut().zip(lane.partitioner.finish()).for_each(|(chains, chain)| chains.push(chain));
        }
        self.zones = Zones::NONE;
        all
    }
}

/// Moves the rows of `segment` whose key is in `ranges`.
fn move_segment<K: Key>(
    simd: Simd,
    keys: &dyn Keys<K>,
    segment: usize,
    ranges: &[KeyRange<K>],
    mask: &mut Mask,
    partitioner: &mut Partitioner<K>,
) {
    let marked = match Overlap::of(ranges, keys.segments()[segment].bounds.map(KeyRange::cast)) {
        Overlap::None => return,
        Overlap::All => keys.validity(segment),
        Overlap::Some(ranges) => {
            keys.matches(simd, segment, ranges, mask);
            Some(mask.words())
        }
    };
    keys.for_each_batch(simd, segment, &mut |first, batch| {
        let first_row = RowId::new(segment, first);
        match marked {
            None => partitioner.push(simd, batch, first_row),
            Some(marked) => {
                let marked = &marked[first / u64::BITS as usize..];
                simd.pack(batch, first_row, marked, &mut |run| partitioner.push_run(simd, run));
            }
        }
    });
}
