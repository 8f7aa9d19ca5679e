//! The places where a half-built index has rows.

use knapdb_kernels::{Chain, Key, KeyRange, Partitioner, Run, SEGMENT_ROWS};

use crate::published::found::Found;
use crate::{PieceView, Workers};

/// Rows whose keys lie within some bounds.
pub(super) enum Span<'a, K: Key> {
    Piece(PieceView<'a, K>),
    /// A bucket, from a position on.
    Chain(KeyRange<K>, &'a Chain<K>, usize),
    /// A bucket that is being filled.
    Filling(KeyRange<K>, &'a Partitioner<K>, usize),
}

impl<K: Key> Span<'_, K> {
    pub(super) fn rows(&self) -> usize {
        match *self {
            Self::Piece(piece) => piece.run.len(),
            Self::Chain(_, chain, from) => chain.len() - from,
            Self::Filling(_, partitioner, bucket) => partitioner.len(bucket),
        }
    }

    pub(super) fn view(&self, mut visit: impl FnMut(PieceView<K>)) {
        match *self {
            Self::Piece(piece) => visit(piece),
            Self::Chain(bounds, chain, from) => {
                chain.for_each_run::<false>(from..chain.len(), |keys, rows| {
                    visit(PieceView::unsorted(bounds, Run { keys, rows }))
                });
            }
            Self::Filling(bounds, partitioner, bucket) => {
                partitioner.for_each_run::<false>(bucket, |keys, rows| {
                    visit(PieceView::unsorted(bounds, Run { keys, rows }))
                });
            }
        }
    }
}

/// Reads on the threads that a scan would have, so that a budget in scans can be kept.
pub(super) fn read<K: Key>(
    parts: Vec<Span<K>>,
    ranges: &[KeyRange<K>],
    workers: &Workers,
    found: &mut Found,
) {
    let mut tasks = Vec::new();
    for part in parts {
        match part {
            Span::Piece(piece) if piece.is_sorted => found.add(piece, ranges),
            Span::Piece(piece) => tasks.extend(piece.slices(SEGMENT_ROWS).map(Span::Piece)),
            other => tasks.push(other),
        }
    }
    let rows = tasks.iter().map(Span::rows).sum();
    found.add_each(workers, rows, &tasks, |found, part| part.view(|piece| found.add(piece, ranges)));
}
