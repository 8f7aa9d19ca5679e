//! `rewired-radix`: rewired radix cracking. The first query partitions the column with no
//! histogram. A later one radix-partitions the partition at each of its ends out of place, rewires
//! the new pages into the column, and then cracks.
//!
//! Schuhknecht, "Closing the Circle of Algorithmic and System-centric Database Optimization", PhD
//! thesis, Saarland University, 2016.

use knapdb_kernels::{
    HUGE_PAGE_BYTES, Key, KeyRange, Radix, RewiredPairs, RewiredPartitioner, RowId, Storage, Wiring,
};

use super::Policy;
use crate::published::bounds::Bounds;
use crate::published::column::CrackerColumn;
use crate::published::segments::Segments;
use crate::published::{Started, Tools};

/// The published fan-outs: 128 at first, and then 32.
const FIRST_BITS: u32 = 7;
const LATER_BITS: u32 = 5;
const SMALL_PAGE_ROWS: usize = 4096 / size_of::<RowId>();
const HUGE_PAGE_ROWS: usize = HUGE_PAGE_BYTES / size_of::<RowId>();

pub(crate) fn start<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    let (radix, rows, simd) = (Radix::new(source.domain, FIRST_BITS), source.rows(), tools.workers.simd());
    // Each partition leaves a page partly empty, so a page is no larger than a partition.
    let page_rows = 1 << (rows >> FIRST_BITS).clamp(SMALL_PAGE_ROWS, HUGE_PAGE_ROWS).ilog2();
    let mut partitioner = RewiredPartitioner::new(&radix, rows, Wiring::default(), page_rows, false)?;
    source.for_each_run(simd, |run| partitioner.push(simd, run));
    let (pairs, ends) = partitioner.finish()?;
    let (mut partitions, mut column) =
        (Bounds::new(source.domain, pairs.run().len()), CrackerColumn::new(pairs, source.domain));
    partitions.add_buckets(radix, 0, &ends);
    column.bounds.add_buckets(radix, 0, &ends);
    super::start(source, column, Rewired { partitions, is_first_query: true })
}

struct Rewired<K> {
    /// The bounds that partitioning made, without the cracks. Partitioning is stable, so the cracks
    /// within a partition hold after it.
    partitions: Bounds<K>,
    is_first_query: bool,
}

impl<K: Key> Policy<K, RewiredPairs<K>> for Rewired<K> {
    const RIPPLES: bool = false;

    fn reorganize(
        &mut self,
        column: &mut CrackerColumn<K, RewiredPairs<K>>,
        range: KeyRange<K>,
        tools: Tools,
    ) {
        let mut ends = self.partitions.cut_by_ends(range);
        // It stops where more rows would be copied to fill pages than partitioned.
        ends.retain(|partition| {
            !self.is_first_query && partition.rows() > column.storage.rows_beside(&partition.positions)
        });
        for partition in ends {
            let radix = Radix::new(partition.keys, LATER_BITS);
            let ends = column.storage.partition(tools.workers.simd(), partition.positions.clone(), &radix);
            self.partitions.add_buckets(radix, partition.positions.start, &ends);
            column.bounds.add_buckets(radix, partition.positions.start, &ends);
        }
        self.is_first_query = false;
        column.crack_range(range, tools.options.min_piece_rows, tools.cracker());
    }
}
