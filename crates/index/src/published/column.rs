//! The cracker column: a copy of the keys with their row ids, and the bounds of its pieces.

use knapdb_kernels::{Cracker, Key, KeyRange, Pairs, Radix, RunMut, Storage, partition_in_place, radix_sort};

use super::bounds::{Bounds, Order, Piece, pivots};
use super::found::Found;
use crate::{PieceView, Status, Workers};

pub(crate) struct CrackerColumn<K: Key, S = Pairs<K>> {
    pub(crate) storage: S,
    pub(crate) bounds: Bounds<K>,
}

impl<K: Key, S: Storage<K>> CrackerColumn<K, S> {
    /// One unsorted piece.
    pub(crate) fn new(storage: S, domain: KeyRange<K>) -> Self {
        Self { bounds: Bounds::new(domain, storage.run().len()), storage }
    }

    pub(crate) fn rows_of(&mut self, piece: &Piece<K>) -> RunMut<'_, K> {
        self.storage.run_mut().narrow(piece.positions.clone())
    }

    /// Cuts `piece` at `pivot`. Unless it is sorted, `crack` reorders it and counts the keys below.
    pub(crate) fn crack(&mut self, piece: &Piece<K>, pivot: K, crack: impl FnOnce(RunMut<K>, K) -> usize) {
        let run = self.rows_of(piece);
        let below = match piece.order {
            Order::Sorted => run.keys.partition_point(|&key| key < pivot),
            _ => crack(run, pivot),
        };
        self.bounds.add(pivot, piece.positions.start + below);
    }

    /// Cracks in two at each end of `range` that cuts a piece of more than `min_rows` rows.
    pub(crate) fn crack_ends(
        &mut self,
        range: KeyRange<K>,
        min_rows: usize,
        mut crack: impl FnMut(RunMut<K>, K) -> usize,
    ) {
        for pivot in pivots(range) {
            if let Some(piece) = self.bounds.cut_by(pivot).filter(|piece| piece.rows() > min_rows) {
                self.crack(&piece, pivot, &mut crack);
            }
        }
    }

    /// As [`CrackerColumn::crack_ends`], but in three where both ends cut one piece.
    pub(crate) fn crack_range(&mut self, range: KeyRange<K>, min_rows: usize, cracker: Cracker) {
        if let (Some(piece), Some(past)) = (self.bounds.cut_by(range.low), range.high.next())
            && piece.is_cut_by(past)
            && piece.rows() > min_rows
            && piece.order != Order::Sorted
        {
            let most_are_below =
                range.low.wrapping_sub(piece.keys.low) > piece.keys.high.wrapping_sub(range.high);
            let [first, second] = cracker.in_three(self.rows_of(&piece), [range.low, past], most_are_below);
            self.bounds.add(range.low, piece.positions.start + first);
            return self.bounds.add(past, piece.positions.start + second);
        }
        self.crack_ends(range, min_rows, |run, pivot| cracker.in_two(run, pivot));
    }

    /// Goes on with the crack of `piece`, or starts one at `pivot`, within the `limits` of
    /// [`Cracker::resume`].
    pub(crate) fn crack_partly(
        &mut self,
        piece: Piece<K>,
        pivot: K,
        limits: [usize; 2],
        cracker: Cracker,
    ) -> usize {
        let (pivot, mut open) = match piece.order.clone() {
            Order::Cracking(pivot, open) => (pivot, open),
            _ => (pivot, 0..piece.rows()),
        };
        let before = open.len();
        cracker.resume(self.rows_of(&piece), pivot, &mut open, limits);
        let settled = before - open.len();
        match open.is_empty() {
            true => self.bounds.add(pivot, piece.positions.start + open.start),
            false => self.bounds.put(Piece { order: Order::Cracking(pivot, open), ..piece }),
        }
        settled
    }

    pub(crate) fn random_pivot(&self, piece: &Piece<K>, rng: &mut fastrand::Rng) -> K {
        piece.random_pivot(&self.storage.run().keys[piece.positions.clone()], rng)
    }

    /// Splits `piece` in place on the top `bits` bits that its keys can differ in.
    pub(crate) fn partition(&mut self, piece: &Piece<K>, bits: u32) {
        let radix = Radix::new(piece.keys, bits);
        let ends = partition_in_place(self.rows_of(piece), radix);
        self.bounds.add_buckets(radix, piece.positions.start, &ends);
    }

    pub(crate) fn sort(&mut self, piece: Piece<K>) {
        radix_sort(self.rows_of(&piece), piece.keys);
        self.bounds.put(Piece { order: Order::Sorted, ..piece });
    }

    /// Filters the piece at each end of `range`, and takes all between them as it is.
    pub(crate) fn read(&self, range: KeyRange<K>, workers: &Workers, found: &mut Found) {
        let Some(range) = range.intersect(self.bounds.domain) else { return };
        let (run, first, last) =
            (self.storage.run(), self.bounds.piece(range.low), self.bounds.piece(range.high));
        first.view(run, |piece| found.add_on(workers, piece, range));
        if last.keys != first.keys {
            let between = run.slice(first.positions.end..last.positions.start);
            found.add_on(workers, PieceView::unsorted(range, between), range);
            last.view(run, |piece| found.add_on(workers, piece, range));
        }
    }

    /// Shows `visit` each piece that shares a key with `range`.
    pub(crate) fn view<'a>(&'a self, range: KeyRange<K>, mut visit: impl FnMut(PieceView<'a, K>)) {
        self.bounds.pieces(range).for_each(|piece| piece.view(self.storage.run(), &mut visit));
    }

    pub(crate) fn status(&self) -> Status {
        self.bounds.status(self.storage.bytes())
    }
}
