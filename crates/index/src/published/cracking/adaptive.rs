//! `adaptive-adaptive`: only radix partitioning, with a fan-out that grows as pieces shrink. The
//! first query partitions out of place and splits any outsized piece again. A later one partitions
//! the piece at each of its ends in place, or sorts it if it is small.
//!
//! Schuhknecht, Dittrich and Linden, "Adaptive Adaptive Indexing", ICDE 2018, with its manual
//! configuration.

use knapdb_kernels::{Key, KeyRange, Pairs, Radix};

use super::Policy;
use crate::published::bounds::Order;
use crate::published::column::CrackerColumn;
use crate::published::segments::Segments;
use crate::published::{Started, Tools};

const FIRST_BITS: u32 = 10;
const MIN_BITS: u32 = 3;
const MAX_BITS: u32 = 6;
/// Pieces of this size and more get the least fan-out.
const ADAPT_BYTES: usize = 64 << 20;
const SORT_BYTES: usize = 256 << 10;
/// A first piece is split again if it is over this many times the mean.
const SKEW_TOLERANCE: usize = 6;

pub(crate) fn start<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    let mut column = tools.alone(|tools| source.partitioned(FIRST_BITS, tools.workers))?;
    let most = SKEW_TOLERANCE * source.rows().div_ceil(Radix::new(source.domain, FIRST_BITS).buckets());
    let outsized: Vec<_> =
        column.bounds.pieces(source.domain).filter(|piece| piece.rows() > most).cloned().collect();
    outsized.iter().for_each(|piece| column.partition(piece, MIN_BITS));
    super::start(source, column, Adaptive { is_first_query: true })
}

fn fanout_bits(bytes: usize) -> u32 {
    let smallness = ADAPT_BYTES.saturating_sub(bytes) * (MAX_BITS - MIN_BITS) as usize;
    MIN_BITS + smallness.div_ceil(ADAPT_BYTES) as u32
}

struct Adaptive {
    is_first_query: bool,
}

impl<K: Key> Policy<K> for Adaptive {
    fn reorganize(&mut self, column: &mut CrackerColumn<K>, range: KeyRange<K>, _tools: Tools) {
        if std::mem::take(&mut self.is_first_query) {
            return;
        }
        let ends = column.bounds.cut_by_ends(range);
        for piece in ends.into_iter().filter(|piece| piece.order != Order::Sorted) {
            match piece.rows() * Pairs::<K>::ROW_BYTES {
                ..=SORT_BYTES => column.sort(piece),
                bytes => column.partition(&piece, fanout_bits(bytes)),
            }
        }
    }
}

#[test]
fn the_fanout_grows_as_pieces_shrink() {
    assert_eq!([1 << 30, 64 << 20, 63 << 20, 32 << 20, 1 << 20].map(fanout_bits), [3, 3, 4, 5, 6]);
}
