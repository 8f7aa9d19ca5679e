//! `crack`: a query cracks the pieces that its ends fall in, at those ends. It cracks in three if
//! they fall in one piece, and leaves alone a piece below the threshold.
//!
//! Idreos, Kersten and Manegold, "Database Cracking", CIDR 2007.

use knapdb_kernels::{Key, KeyRange};

use super::{Policy, start};
use crate::published::column::CrackerColumn;
use crate::published::segments::Segments;
use crate::published::{Started, Tools};

pub(crate) fn crack<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    start(source, tools.alone(|tools| source.copied(tools.workers))?, Standard)
}

pub(super) struct Standard;

impl<K: Key> Policy<K> for Standard {
    fn reorganize(&mut self, column: &mut CrackerColumn<K>, range: KeyRange<K>, tools: Tools) {
        column.crack_range(range, tools.options.min_piece_rows, tools.cracker());
    }
}
