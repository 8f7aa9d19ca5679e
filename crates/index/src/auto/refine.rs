//! Refine: splitting full buckets into pieces, one bucket a step.
//!
//! A bucket is split into fresh blocks and then published, so a reader never waits for a split.
//! The old blocks return to the pool when their last reader is done.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use knapdb_kernels::{Chain, Key, OutOfMemory, Pool, SplitScratch, Totals};
use parking_lot::Mutex;

use super::grid::Grid;
use super::pieces::Pieces;
use crate::budget::{Cost, Pace};

pub(super) struct Buckets<K: Key> {
    buckets: Vec<Bucket<K>>,
    to_refine: usize,
    refined: AtomicUsize,
    /// Pieces that hold rows. A bucket that is not split counts as one.
    piece_count: AtomicUsize,
    piece_bytes: AtomicUsize,
    /// Kept between steps, and freed with the last.
    scratch: Mutex<Vec<SplitScratch<K>>>,
}

struct Bucket<K: Key> {
    pieces: OnceLock<Pieces<K>>,
    /// Emptied once `pieces` is set. Locked only to clone or take the `Arc`.
    rough: Mutex<Option<Arc<[Chain<K>]>>>,
    rows: usize,
    /// Known once a query has read it whole, or it is split.
    totals: OnceLock<Totals>,
    /// Set when a thread takes on the split, or from the start if there is nothing to split.
    claimed: AtomicBool,
}

/// A bucket as a reader finds it.
pub(super) enum Contents<'a, K: Key> {
    Rough(Arc<[Chain<K>]>),
    Refined(&'a Pieces<K>),
}

impl<K: Key> Buckets<K> {
    pub(super) fn new(grid: &Grid<K>, chains: Vec<Vec<Chain<K>>>) -> Self {
        let bucket = |(bucket, chains): (usize, Vec<Chain<K>>)| {
            let rows = chains.iter().map(Chain::len).sum();
            let claimed = AtomicBool::new(rows == 0 || grid.fanout.keys(bucket).span() == K::MIN);
            Bucket {
                pieces: OnceLock::new(),
                rough: Mutex::new(Some(chains.into())),
                rows,
                totals: OnceLock::new(),
                claimed,
            }
        };
        let buckets: Vec<_> = chains.into_iter().enumerate().map(bucket).collect();
        let to_refine = buckets.iter().filter(|bucket| !bucket.claimed.load(Ordering::Relaxed)).count();
        let piece_count = buckets.iter().filter(|bucket| bucket.rows > 0).count().into();
        let (refined, piece_bytes, scratch) = Default::default();
        Self { buckets, to_refine, refined, piece_count, piece_bytes, scratch }
    }

    pub(super) fn rows(&self, bucket: usize) -> usize {
        self.buckets[bucket].rows
    }

    pub(super) fn totals(&self, bucket: usize) -> &OnceLock<Totals> {
        &self.buckets[bucket].totals
    }

    pub(super) fn pieces(&self, bucket: usize) -> Option<&Pieces<K>> {
        self.buckets[bucket].pieces.get()
    }

    pub(super) fn contents(&self, bucket: usize) -> Contents<'_, K> {
        loop {
            if let Some(pieces) = self.pieces(bucket) {
                return Contents::Refined(pieces);
            }
            // If the rough chains went just now, the pieces are there on the second look.
            if let Some(chains) = self.buckets[bucket].rough.lock().clone() {
                return Contents::Rough(chains);
            }
        }
    }

    /// The share of the splits that are done.
    pub(super) fn progress(&self) -> f64 {
        if self.is_refined() {
            1.0
        } else {
            self.refined.load(Ordering::Relaxed) as f64 / self.to_refine as f64
        }
    }

    pub(super) fn is_refined(&self) -> bool {
        self.refined.load(Ordering::Acquire) == self.to_refine
    }

    pub(super) fn piece_count(&self) -> usize {
        self.piece_count.load(Ordering::Relaxed)
    }

    /// The memory beyond the pool's.
    pub(super) fn bytes(&self) -> usize {
        self.piece_bytes.load(Ordering::Relaxed)
            + size_of_val(&self.buckets[..])
            + self.scratch.lock().iter().map(SplitScratch::bytes).sum::<usize>()
    }

    /// Splits buckets in the order of `candidates`, as far as the pace allows.
    pub(super) fn refine(
        &self,
        candidates: impl Iterator<Item = usize> + Send,
        grid: &Grid<K>,
        pool: &Arc<Pool<K>>,
        (pace, cost): (&Pace, &Cost),
    ) -> Result<(), OutOfMemory> {
        let mut open =
            candidates.filter(|&bucket| !self.buckets[bucket].claimed.load(Ordering::Relaxed)).peekable();
        if open.peek().is_none() {
            return Ok(());
        }
        let open = Mutex::new(open);
        let mut outcomes = vec![Ok(()); pace.threads()];
        pace.workers.each(&mut outcomes, |outcome| {
            let mut scratch = self.scratch.lock().pop().unwrap_or_default();
            let next = || open.lock().next().filter(|&bucket| pace.admits(cost, self.rows(bucket)));
            *outcome = std::iter::from_fn(next).try_for_each(|index| {
                let bucket = &self.buckets[index];
                if bucket.claimed.swap(true, Ordering::Relaxed) {
                    return Ok(());
                }
                let Contents::Rough(chains) = self.contents(index) else { return Ok(()) };
                let split =
                    || Pieces::build(pace.workers.simd(), &chains, grid.pieces_of(index), pool, &mut scratch);
                let pieces = cost
                    .time(bucket.rows, split)
                    .inspect_err(|_| bucket.claimed.store(false, Ordering::Relaxed))?;
                self.piece_count.fetch_add(pieces.count() - 1, Ordering::Relaxed);
                self.piece_bytes.fetch_add(pieces.bytes(), Ordering::Relaxed);
                bucket.totals.get_or_init(|| pieces.totals);
                bucket.pieces.get_or_init(|| pieces);
                bucket.rough.lock().take();
                self.refined.fetch_add(1, Ordering::Release);
                Ok(())
            });
            self.scratch.lock().push(scratch);
        });
        if self.is_refined() {
            self.scratch.lock().clear();
        }
        outcomes.into_iter().collect()
    }
}
