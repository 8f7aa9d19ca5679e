//! `latched-crack` and `latched-coarse`: concurrent queries share one cracker column, with a latch
//! for each piece. A query write-latches the pieces that it cracks, and read-latches those it reads.
//!
//! P-SC of Graefe, Halim, Idreos, Kuno and Manegold, "Concurrency Control for Adaptive Indexing",
//! PVLDB 2012; P-CGI of Alvarez, Schuhknecht, Dittrich and Richter, "Main Memory Adaptive Indexing
//! for Multi-core Systems", DaMoN 2014.
//!
//! A thread holds one piece's latch at a time, and never waits for it while it holds the index's.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, RwLock};

use knapdb_kernels::{Key, KeyRange, OutOfMemory, Pairs, Storage};

use super::bounds::{Piece, cracking_status, pivots, random_pivots};
use super::column::CrackerColumn;
use super::cracking::coarse::COARSE_BITS;
use super::found::Found;
use super::segments::Segments;
use super::{Method, Started, Tools};
use crate::{PieceView, Status};

const UNPOISONED: &str = "no other query has panicked in this piece";

pub(crate) fn crack<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    Ok(Box::new(Latched::new(source.copied(tools.workers)?)))
}

pub(crate) fn coarse<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    Ok(Box::new(Latched::new(source.partitioned(COARSE_BITS, tools.workers)?)))
}

/// A piece and its rows. A crack leaves it the lower part, so its first key never changes.
type Latch<K> = Arc<RwLock<(Piece<K>, Pairs<K>)>>;

struct Latched<K: Key> {
    /// By first key.
    index: parking_lot::RwLock<BTreeMap<K, Latch<K>>>,
    domain: KeyRange<K>,
    rows: usize,
    small_rows: usize,
    finished_rows: AtomicUsize,
    /// All pieces before this key are finished.
    swept: parking_lot::Mutex<(K, fastrand::Rng)>,
}

impl<K: Key> Latched<K> {
    fn new(CrackerColumn { mut storage, bounds }: CrackerColumn<K>) -> Self {
        let latched = Self {
            index: Default::default(),
            domain: bounds.domain,
            rows: bounds.rows,
            small_rows: bounds.small_rows,
            finished_rows: AtomicUsize::new(0),
            swept: (bounds.domain.low, fastrand::Rng::with_seed(bounds.rows as u64)).into(),
        };
        for piece in bounds.pieces(bounds.domain) {
            latched.finished_rows.fetch_add(latched.finished(piece), Ordering::Relaxed);
            latched.publish(piece.clone(), storage.take_front(piece.rows()));
        }
        latched
    }

    fn finished(&self, piece: &Piece<K>) -> usize {
        usize::from(piece.is_finished(self.small_rows)) * piece.rows()
    }

    fn publish(&self, piece: Piece<K>, pairs: Pairs<K>) {
        self.index.write().insert(piece.keys.low, Arc::new(RwLock::new((piece, pairs))));
    }

    /// The piece that held `key`, a key of the domain, just now. It may be cracked before it is latched.
    fn latch(&self, key: K) -> Latch<K> {
        Arc::clone(self.index.read().range(..=key).next_back().expect("the pieces tile the domain").1)
    }

    fn crack(&self, pivot: K, min_rows: usize, tools: Tools) {
        while self.domain.contains(pivot) && !self.index.read().contains_key(&pivot) {
            let latch = self.latch(pivot);
            let held = &mut *latch.write().expect(UNPOISONED);
            if pivot <= held.0.keys.high {
                self.split(held, pivot, min_rows, tools);
                return;
            }
        }
    }

    /// Cracks a latched piece, unless it has at most `min_rows` rows or `pivot` would cut nothing.
    fn split(
        &self,
        (piece, pairs): &mut (Piece<K>, Pairs<K>),
        pivot: K,
        min_rows: usize,
        tools: Tools,
    ) -> bool {
        let is_worth_it = piece.is_cut_by(pivot) && piece.rows() > min_rows;
        if is_worth_it {
            let below = tools.cracker().in_two(pairs.run_mut(), pivot);
            let [lower, upper] = piece.cut(pivot, piece.positions.start + below);
            let gained = self.finished(&lower) + self.finished(&upper) - self.finished(piece);
            self.finished_rows.fetch_add(gained, Ordering::Relaxed);
            let lower_pairs = pairs.take_front(below);
            *piece = lower;
            self.publish(upper, std::mem::replace(pairs, lower_pairs));
        }
        is_worth_it
    }

    /// Shows `visit` the pieces that share a key with `range`, until it returns something.
    fn walk<R>(
        &self,
        range: KeyRange<K>,
        mut visit: impl FnMut(&Piece<K>, PieceView<K>) -> Option<R>,
    ) -> Option<R> {
        let mut next = range.intersect(self.domain)?.low;
        while next <= range.high.min(self.domain.high) {
            let latch = self.latch(next);
            let (piece, pairs) = &*latch.read().expect(UNPOISONED);
            if next <= piece.keys.high {
                if let Some(result) = visit(piece, PieceView::unsorted(piece.keys, pairs.run())) {
                    return Some(result);
                }
                next = piece.keys.high.next()?;
            }
        }
        None
    }
}

impl<K: Key> Method<K> for Latched<K> {
    fn find(&self, ranges: &[KeyRange<K>], tools: Tools, found: &mut Found) -> Option<usize> {
        for &range in ranges {
            found.reorganize(|| {
                pivots(range).for_each(|pivot| self.crack(pivot, tools.options.min_piece_rows, tools))
            });
            self.walk(range, |_, view| {
                found.add(view, &[range]);
                None::<()>
            });
        }
        None
    }

    /// A holistic worker's crack: at a random key, or at another if that one's piece is latched.
    /// Where chance finds only small pieces, it takes the first large one.
    fn step(&self, tools: Tools) -> Result<(), OutOfMemory> {
        let pivots = random_pivots(self.domain, &mut self.swept.lock().1);
        let crack_if_free = |pivot| {
            self.latch(pivot)
                .try_write()
                .is_ok_and(|mut held| self.split(&mut held, pivot, self.small_rows, tools))
        };
        if pivots.into_iter().any(crack_if_free) {
            return Ok(());
        }
        let (swept, rng) = &mut *self.swept.lock();
        let choose = |piece: &Piece<K>, view: PieceView<K>| {
            (!piece.is_finished(self.small_rows))
                .then(|| (piece.keys.low, piece.random_pivot(view.run.keys, rng)))
        };
        if let Some((low, pivot)) = self.walk(KeyRange::new(*swept, self.domain.high), choose) {
            *swept = low;
            self.crack(pivot, 0, tools);
        }
        Ok(())
    }

    fn status(&self) -> Status {
        let (finished, pieces) = (self.finished_rows.load(Ordering::Relaxed), self.index.read().len());
        cracking_status(finished, self.rows, pieces, self.rows * Pairs::<K>::ROW_BYTES)
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> Option<usize> {
        self.walk(self.domain, |_, view| {
            visit(view);
            None
        })
    }
}
