//! `stochastic`: MDD1R. A query cracks the piece at each of its ends once, at a random key and never
//! at its own bounds, and filters its rows out of what is left at those ends.
//!
//! `progressive-stochastic` caps the swaps of a query. A crack that is cut short goes on when a
//! later query meets its piece.
//!
//! Halim, Idreos, Karras and Yap, "Stochastic Database Cracking", PVLDB 2012.

use knapdb_kernels::{Key, KeyRange, Pairs};

use super::{Policy, start};
use crate::published::column::CrackerColumn;
use crate::published::segments::Segments;
use crate::published::{Started, Tools};

/// A query may swap one row in this many of the column's. Its two pieces share those.
const SWAP_SHARE: usize = 10;
/// A piece that fits the second-level cache is cracked whole.
const CACHED_BYTES: usize = 256 << 10;

pub(crate) fn plain<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    with_cap(source, tools, None)
}

pub(crate) fn progressive<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    with_cap(source, tools, Some(source.rows().div_ceil(SWAP_SHARE)))
}

fn with_cap<K: Key>(source: &Segments<K>, tools: Tools, max_swaps: Option<usize>) -> Started<K> {
    let policy = Stochastic { rng: fastrand::Rng::with_seed(1), max_swaps };
    start(source, tools.alone(|tools| source.copied(tools.workers))?, policy)
}

struct Stochastic {
    rng: fastrand::Rng,
    max_swaps: Option<usize>,
}

impl<K: Key> Policy<K> for Stochastic {
    fn reorganize(&mut self, column: &mut CrackerColumn<K>, range: KeyRange<K>, tools: Tools) {
        let mut ends = column.bounds.cut_by_ends(range);
        ends.retain(|piece| piece.rows() > tools.options.min_piece_rows);
        let max_swaps = self.max_swaps.map(|swaps| swaps.div_ceil(ends.len().max(1)));
        for piece in ends {
            let pivot = column.random_pivot(&piece, &mut self.rng);
            match max_swaps.filter(|_| piece.rows() * Pairs::<K>::ROW_BYTES > CACHED_BYTES) {
                Some(swaps) => _ = column.crack_partly(piece, pivot, [usize::MAX, swaps], tools.cracker()),
                None => column.crack(&piece, pivot, |run, pivot| tools.cracker().in_two(run, pivot)),
            }
        }
    }
}
