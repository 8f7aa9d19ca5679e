//! The cracker index: which keys lie at which positions.
//!
//! ```text
//! keys       [ 0 ..= 16 ][ 17 ..= 40 ][ 41 ..= 41 ][ 42 ..= 99 ]     the pieces tile the domain
//! positions  [ 0 .. 310 ][ 310 .. 752 ][ 752 .. 752 ][ 752 .. 1000 ]  and the rows
//! ```

use std::collections::BTreeMap;
use std::ops::Range;

use knapdb_kernels::{Key, KeyRange, Radix, Run};

use crate::{PieceView, State, Status};

/// A piece of this many rows fits the first-level cache.
const SMALL_ROWS: usize = 4096;
/// In a small column, a piece is small only if it has at most this share of the rows.
const SMALL_SHARE: usize = 64;
/// An entry of the tree, with its share of a node that is two thirds full.
const PIECE_BYTES: usize = size_of::<Piece<u64>>() * 7 / 4;

/// The rows up to which a piece needs no further cracks, in a column of `rows`.
pub(crate) fn small_rows(rows: usize) -> usize {
    (rows / SMALL_SHARE).clamp(1, SMALL_ROWS)
}

/// The pivots that set `range` apart: its first key, and the one after its last if there is one.
pub(crate) fn pivots<K: Key>(range: KeyRange<K>) -> impl Iterator<Item = K> {
    [Some(range.low), range.high.next()].into_iter().flatten()
}

/// Pivots for cracking with no query: a few keys drawn from `domain`, to try until one is of use.
pub(crate) fn random_pivots<K: Key>(domain: KeyRange<K>, rng: &mut fastrand::Rng) -> [K; 8] {
    std::array::from_fn(|_| K::truncate(rng.u64(domain.low.widen()..=domain.high.widen())))
}

/// What is known of the order within a piece.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Order<K> {
    Unsorted,
    Sorted,
    /// A crack is under way. Only these positions within the piece are not yet on their side.
    Cracking(K, Range<usize>),
    /// Its rows are not here.
    Absent,
}

#[derive(Clone, Debug)]
pub(crate) struct Piece<K> {
    pub(crate) keys: KeyRange<K>,
    pub(crate) positions: Range<usize>,
    pub(crate) order: Order<K>,
}

impl<K: Key> Piece<K> {
    pub(crate) fn rows(&self) -> usize {
        self.positions.len()
    }

    pub(crate) fn is_finished(&self, small_rows: usize) -> bool {
        self.order == Order::Sorted || self.rows() <= small_rows || self.keys.low == self.keys.high
    }

    /// Whether a crack at `pivot` would tell some of its keys from others.
    pub(crate) fn is_cut_by(&self, pivot: K) -> bool {
        self.keys.low < pivot && pivot <= self.keys.high
    }

    /// The two pieces that it is once the keys from `pivot` on start at `position`.
    pub(crate) fn cut(&self, pivot: K, position: usize) -> [Self; 2] {
        let order = if let Order::Cracking(..) = self.order { Order::Unsorted } else { self.order.clone() };
        let below = KeyRange::new(self.keys.low, pivot.wrapping_sub(K::truncate(1)));
        [
            Self { keys: below, positions: self.positions.start..position, order: order.clone() },
            Self {
                keys: KeyRange::new(pivot, self.keys.high),
                positions: position..self.positions.end,
                order,
            },
        ]
    }

    /// One of its own `keys` to crack at, or the key after if that would cut nothing. It must have
    /// rows, and room for two keys.
    pub(crate) fn random_pivot(&self, keys: &[K], rng: &mut fastrand::Rng) -> K {
        keys[rng.usize(..keys.len())].max(self.keys.low.wrapping_add(K::truncate(1)))
    }

    /// Shows `visit` what it holds of `column`: in three parts, if a crack is under way.
    pub(crate) fn view<'a>(&self, column: Run<'a, K>, mut visit: impl FnMut(PieceView<'a, K>)) {
        let run = column.slice(self.positions.clone());
        match &self.order {
            Order::Absent => {}
            Order::Cracking(pivot, open) => {
                let [below, above] = self.cut(*pivot, self.positions.start);
                visit(PieceView::unsorted(below.keys, run.slice(..open.start)));
                visit(PieceView::unsorted(self.keys, run.slice(open.clone())));
                visit(PieceView::unsorted(above.keys, run.slice(open.end..)));
            }
            order => visit(PieceView { bounds: self.keys, is_sorted: *order == Order::Sorted, run }),
        }
    }
}

pub(crate) struct Bounds<K> {
    /// By first key.
    pieces: BTreeMap<K, Piece<K>>,
    pub(crate) domain: KeyRange<K>,
    pub(crate) rows: usize,
    pub(crate) small_rows: usize,
    pub(crate) sorted_rows: usize,
    finished_rows: usize,
    /// All pieces before this key are finished.
    swept: K,
}

impl<K: Key> Bounds<K> {
    pub(crate) fn new(domain: KeyRange<K>, rows: usize) -> Self {
        let (pieces, small_rows) = (BTreeMap::new(), small_rows(rows));
        let mut bounds =
            Self { pieces, domain, rows, small_rows, sorted_rows: 0, finished_rows: 0, swept: domain.low };
        bounds.put(Piece { keys: domain, positions: 0..rows, order: Order::Unsorted });
        bounds
    }

    /// The rows that `piece` adds to those that are sorted, and to those that are finished.
    fn tally(&self, piece: &Piece<K>) -> [usize; 2] {
        [piece.order == Order::Sorted, piece.is_finished(self.small_rows)]
            .map(|counts| usize::from(counts) * piece.rows())
    }

    fn take(&mut self, low: K) {
        if let Some([sorted, finished]) = self.pieces.remove(&low).map(|old| self.tally(&old)) {
            (self.sorted_rows, self.finished_rows) =
                (self.sorted_rows - sorted, self.finished_rows - finished);
        }
    }

    /// Puts `piece` in place of the one that starts at the same key, if there is one.
    pub(crate) fn put(&mut self, piece: Piece<K>) {
        self.take(piece.keys.low);
        let [sorted, finished] = self.tally(&piece);
        (self.sorted_rows, self.finished_rows) = (self.sorted_rows + sorted, self.finished_rows + finished);
        self.pieces.insert(piece.keys.low, piece);
    }

    /// As [`Bounds::put`], for a piece that may have gained or lost rows.
    pub(crate) fn reshape(&mut self, piece: Piece<K>) {
        self.rows = self.rows + piece.rows() - self.piece(piece.keys.low).rows();
        self.swept = self.swept.min(piece.keys.low);
        self.put(piece);
    }

    /// Notes that `piece` is sorted, and makes one piece of it and its sorted neighbours.
    pub(crate) fn put_sorted(&mut self, mut piece: Piece<K>) {
        self.take(piece.keys.low);
        let before = self.pieces.range(..piece.keys.low).next_back();
        let beside = before.into_iter().chain(self.pieces.range(piece.keys.low..).next());
        let sorted: Vec<_> =
            beside.map(|(_, other)| other.clone()).filter(|other| other.order == Order::Sorted).collect();
        for Piece { keys, positions, .. } in sorted {
            self.take(keys.low);
            piece.keys = KeyRange::new(piece.keys.low.min(keys.low), piece.keys.high.max(keys.high));
            piece.positions =
                piece.positions.start.min(positions.start)..piece.positions.end.max(positions.end);
        }
        self.put(Piece { order: Order::Sorted, ..piece });
    }

    /// The piece that holds `key`, or the nearest.
    pub(crate) fn piece(&self, key: K) -> &Piece<K> {
        self.pieces.range(..=key.max(self.domain.low)).next_back().expect("the pieces tile the domain").1
    }

    /// The pieces that share a key with `range`, in order.
    pub(crate) fn pieces(&self, range: KeyRange<K>) -> impl Iterator<Item = &Piece<K>> {
        let from = self.pieces.range(self.piece(range.low).keys.low..).map(|(_, piece)| piece);
        from.take_while(move |piece| piece.keys.intersect(range).is_some())
    }

    /// The piece that `pivot` cuts, unless it is a bound already or outside the domain.
    pub(crate) fn cut_by(&self, pivot: K) -> Option<Piece<K>> {
        Some(self.piece(pivot)).filter(|piece| piece.is_cut_by(pivot)).cloned()
    }

    /// The one or two pieces that the ends of `range` fall inside.
    pub(crate) fn cut_by_ends(&self, range: KeyRange<K>) -> Vec<Piece<K>> {
        let mut ends: Vec<_> = pivots(range).filter_map(|pivot| self.cut_by(pivot)).collect();
        ends.dedup_by_key(|piece| piece.keys);
        ends
    }

    /// Notes that the keys from `pivot` on start at `position`.
    pub(crate) fn add(&mut self, pivot: K, position: usize) {
        for piece in self.cut_by(pivot).into_iter().flat_map(|piece| piece.cut(pivot, position)) {
            self.put(piece);
        }
    }

    /// Notes the buckets of a partitioning of the rows from `start` on, which end at `ends` within it.
    pub(crate) fn add_buckets(&mut self, radix: Radix<K>, start: usize, ends: &[usize]) {
        (1..ends.len()).for_each(|bucket| self.add(radix.keys(bucket).low, start + ends[bucket - 1]));
    }

    /// The positions of the pieces that share a key with `range`.
    pub(crate) fn positions(&self, range: KeyRange<K>) -> Range<usize> {
        let ends =
            |range: KeyRange<K>| self.piece(range.low).positions.start..self.piece(range.high).positions.end;
        range.intersect(self.domain).map_or(0..0, ends)
    }

    pub(crate) fn first_unfinished(&mut self) -> Option<Piece<K>> {
        let mut unswept = self.pieces.range(self.swept..).map(|(_, piece)| piece);
        let piece = unswept.find(|piece| !piece.is_finished(self.small_rows))?.clone();
        self.swept = piece.keys.low;
        Some(piece)
    }

    /// The first piece from `key` on that is not sorted, or else the first of all. Sorted neighbours
    /// are one piece, so it is never far.
    pub(crate) fn unsorted_near(&self, key: K) -> Option<Piece<K>> {
        let mut nearest = [key, K::MIN].into_iter().flat_map(|from| self.pieces(KeyRange::new(from, K::MAX)));
        nearest.find(|piece| piece.order != Order::Sorted).cloned()
    }

    /// The status of a column that holds `bytes` besides these bounds.
    pub(crate) fn status(&self, bytes: usize) -> Status {
        cracking_status(self.finished_rows, self.rows, self.pieces.len(), bytes)
    }
}

/// The status of an index of `pieces` pieces, and `bytes` besides them.
pub(crate) fn cracking_status(finished_rows: usize, rows: usize, pieces: usize, bytes: usize) -> Status {
    let (state, progress) = match finished_rows == rows {
        true => (State::Ready, 1.0),
        false => (State::Refining, finished_rows as f64 / rows as f64),
    };
    Status { state, progress, pieces, bytes: bytes + pieces * PIECE_BYTES }
}
