//! `coarse`: the coarse-granular index. The first query range-partitions the column as it copies
//! it, and standard cracking goes on from there.
//!
//! Schuhknecht, Jindal and Dittrich, "The Uncracked Pieces in Database Cracking", PVLDB 2013.

use knapdb_kernels::Key;

use super::standard::Standard;
use crate::published::segments::Segments;
use crate::published::{Started, Tools};

/// The authors' best: about a thousand partitions of equal width.
pub(crate) const COARSE_BITS: u32 = 10;

pub(crate) fn start<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    super::start(source, tools.alone(|tools| source.partitioned(COARSE_BITS, tools.workers))?, Standard)
}
