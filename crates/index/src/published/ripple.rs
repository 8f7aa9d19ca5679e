//! Pending inserts and deletes, merged into a cracker column when a query asks for their keys.
//!
//! A piece moves by taking rows from one of its ends to the other, so a change ripples through the
//! pieces of the query and no further. Deleted rows leave a hole after those pieces. Inserted rows
//! fill holes, or displace the rows after, which become pending inserts themselves.
//!
//! ```text
//! before    [ a a a ][ b ✗ b ][ c c ✗ ][ d d d ]      the query covers a, b and c
//! after     [ a a a a ][ b b ][ c c ] _ [ d d d ]      one insert, two deletes
//! ```
//!
//! Merge-ripple, of Idreos, Kersten and Manegold, "Updating a Cracked Database", SIGMOD 2007.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use knapdb_kernels::{Key, KeyRange, RowId, Run, RunMut, Storage};

use super::bounds::{Order, Piece};
use super::column::CrackerColumn;
use super::segments::Segments;
use crate::{Deleted, Keys};

/// An entry of a set, with its share of a node.
const ENTRY_BYTES: usize = 32;

pub(super) struct Pending<K> {
    keys: Arc<dyn Keys<K>>,
    segments: Range<usize>,
    /// The newest deletions that it has been shown.
    deleted: Arc<Deleted>,
    /// The keys of those that are still in the column.
    deletes: BTreeSet<K>,
    inserts: BTreeSet<(K, RowId)>,
    /// The last key of each piece that has a hole after it.
    holes: BTreeSet<K>,
}

impl<K: Key> Pending<K> {
    pub(super) fn new(source: &Segments<K>) -> Self {
        let (deleted, deletes, inserts, holes) = Default::default();
        Self {
            keys: Arc::clone(source.keys),
            segments: source.segments.clone(),
            deleted,
            deletes,
            inserts,
            holes,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        (self.deletes.len() + self.inserts.len() + self.holes.len()) * ENTRY_BYTES
    }

    pub(super) fn insert(&mut self, run: Run<K>) {
        self.inserts.extend(run.keys.iter().copied().zip(run.rows.iter().copied()));
    }

    /// Takes in a query's deletions. False if they are older than some that it has been shown.
    pub(super) fn catch_up(&mut self, deleted: Option<&Arc<Deleted>>) -> bool {
        let known = self.deleted.len();
        let Some(deleted) = deleted.filter(|deleted| deleted.len() >= known) else { return known == 0 };
        for row in deleted
            .logged(known..deleted.len())
            .into_iter()
            .filter(|row| self.segments.contains(&row.segment()))
        {
            if let Some(key) = self.keys.get(row).filter(|&key| !self.inserts.remove(&(key, row))) {
                self.deletes.insert(key);
            }
        }
        self.deleted = Arc::clone(deleted);
        true
    }

    /// The inserts in `range` that are still pending.
    pub(super) fn inserts(&self, range: KeyRange<K>) -> (Vec<K>, Vec<RowId>) {
        self.inserts.range((range.low, RowId(0))..=(range.high, RowId(u32::MAX))).copied().unzip()
    }

    /// Leaves the pieces that `range` reaches into side by side and up to date. Only inserts for
    /// which the column has no room stay pending.
    pub(super) fn merge<S: Storage<K>>(&mut self, column: &mut CrackerColumn<K, S>, range: KeyRange<K>) {
        let Some(range) = range.intersect(column.bounds.domain).filter(|_| self.bytes() > 0) else { return };
        let hull =
            KeyRange::new(column.bounds.piece(range.low).keys.low, column.bounds.piece(range.high).keys.high);
        let (mut keys, rows) = self.inserts(hull);
        let has_any = |set: &BTreeSet<K>, keys: KeyRange<K>| set.range(keys.low..=keys.high).next().is_some();
        if keys.is_empty()
            && !has_any(&self.deletes, hull)
            && self.holes.range(hull.low..hull.high).next().is_none()
        {
            return;
        }
        let mut pieces: Vec<_> = column.bounds.pieces(hull).cloned().collect();
        for piece in pieces.iter_mut().filter(|piece| has_any(&self.deletes, piece.keys)) {
            piece.positions.end = piece.positions.start + drop_deleted(column.rows_of(piece), &self.deleted);
            piece.order = Order::Unsorted;
        }
        let start = pieces[0].positions.start;
        let live_end = start + pieces.iter().map(Piece::rows).sum::<usize>();
        let limit = self.make_room(column, hull, live_end + keys.len());
        keys.truncate(limit - live_end);

        let mut places = Vec::new();
        for piece in &pieces {
            let (from, added) =
                (places.last().map_or(start, |last: &Range<usize>| last.end), inside(&keys, piece.keys));
            places.push(from..from + piece.rows() + added.len());
        }
        let mut all = column.storage.run_mut();
        let moves =
            || pieces.iter().zip(&places).map(|(piece, place)| (piece.positions.clone(), place.start));
        let leftward = moves().filter(|(from, to)| *to < from.start);
        leftward
            .chain(moves().rev().filter(|(from, to)| *to > from.start))
            .for_each(|(from, to)| shift(&mut all, from, to));
        for (piece, positions) in pieces.into_iter().zip(places) {
            let added = Run { keys: &keys, rows: &rows }.slice(inside(&keys, piece.keys));
            column.storage.run_mut().narrow(positions.end - added.len()..positions.end).copy_from(added);
            let order = if positions == piece.positions { piece.order } else { Order::Unsorted };
            column.bounds.reshape(Piece { keys: piece.keys, positions, order });
        }

        keys.iter().zip(rows).for_each(|(&key, row)| _ = self.inserts.remove(&(key, row)));
        for set in [&mut self.deletes, &mut self.holes] {
            set.extract_if(hull.low..=hull.high, |_| true).for_each(drop);
        }
        self.holes.extend((live_end + keys.len() < limit).then_some(hull.high));
    }

    /// Displaces rows of the pieces after `hull` until none starts before `wanted`, as far as the
    /// column goes, and returns where the first starts.
    fn make_room<S: Storage<K>>(
        &mut self,
        column: &mut CrackerColumn<K, S>,
        hull: KeyRange<K>,
        wanted: usize,
    ) -> usize {
        let len = column.storage.run().len();
        let after = |keys: KeyRange<K>, column: &CrackerColumn<K, S>| {
            (keys.high < column.bounds.domain.high)
                .then(|| column.bounds.piece(keys.high.wrapping_add(K::truncate(1))).clone())
        };
        let (wanted, mut passed) = (wanted.min(len), hull);
        while let Some(Piece { keys, positions, .. }) =
            after(passed, column).filter(|next| next.positions.start < wanted)
        {
            let displaced = column.storage.run().slice(positions.start..positions.end.min(wanted));
            let pairs = displaced.keys.iter().copied().zip(displaced.rows.iter().copied());
            self.inserts.extend(pairs.filter(|&(_, row)| !self.deleted.contains(row)));
            column.bounds.reshape(Piece {
                keys,
                positions: wanted..positions.end.max(wanted),
                order: Order::Unsorted,
            });
            passed = keys;
        }
        after(hull, column).map_or(len, |next| next.positions.start)
    }
}

/// The positions of the sorted `keys` that are in `range`.
fn inside<K: Key>(keys: &[K], range: KeyRange<K>) -> Range<usize> {
    keys.partition_point(|&key| key < range.low)..keys.partition_point(|&key| key <= range.high)
}

/// Overwrites each deleted row with the last one, and returns how many are left.
fn drop_deleted<K: Key>(mut run: RunMut<K>, deleted: &Deleted) -> usize {
    let mut len = run.len();
    for position in (0..len).rev() {
        if deleted.contains(run.rows[position]) {
            len -= 1;
            run.set(position, run.get(len));
        }
    }
    len
}

/// Makes the rows at `from` start at `to`, moving only those that are not in the new place already.
fn shift<K: Key>(all: &mut RunMut<K>, from: Range<usize>, to: usize) {
    let moved = from.len().min(from.start.abs_diff(to));
    let (source, target) =
        if to < from.start { (from.end - moved, to) } else { (from.start, to + from.len() - moved) };
    all.keys.copy_within(source..source + moved, target);
    all.rows.copy_within(source..source + moved, target);
}
