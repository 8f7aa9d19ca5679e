//! Refine: splitting full buckets into pieces, one bucket a step.
//!
//! A bucket is split into fresh blocks and then published, so a reader never waits for a split.
//! The old blocks return to the pool when their last reader is done.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use knapdb_kernels::{Chain, Key, KeyRange, OutOfMemory, Pool, Simd, SplitScratch, Totals};
use parking_lot::Mutex;

use super::grid::Grid;
use super::pieces::Pieces;
use super::zones::{Zones, Zoning};
use crate::budget::{Cost, Pace};

/// So many rows tell most buckets from those with only one key.
const GLANCE_ROWS: usize = 64;

pub(super) struct Buckets<K: Key> {
    buckets: Vec<Bucket<K>>,
    /// The zones whose buckets have all their rows. No other bucket is ever read.
    full: AtomicU64,
    /// How many buckets those zones have, and how many of them need no more splitting.
    filled: AtomicUsize,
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
    rows: AtomicUsize,
    /// Known once a query has read it whole, or it is split.
    totals: OnceLock<Totals>,
    /// Clear only while the bucket is full and waits for a thread to take on its split.
    claimed: AtomicBool,
}

/// A bucket as a reader finds it.
pub(super) enum Contents<'a, K: Key> {
    Rough(Arc<[Chain<K>]>),
    Refined(&'a Pieces<K>),
}

impl<K: Key> Buckets<K> {
    pub(super) fn new(buckets: usize) -> Self {
        let bucket = |_| {
            let (pieces, rough, rows, totals) = Default::default();
            Bucket { pieces, rough, rows, totals, claimed: AtomicBool::new(true) }
        };
        let (full, filled, refined, piece_count, piece_bytes, scratch) = Default::default();
        let buckets = (0..buckets).map(bucket).collect();
        Self { buckets, full, filled, refined, piece_count, piece_bytes, scratch }
    }

    /// Takes over the buckets of `zones` from the pass that filled them.
    pub(super) fn fill(&self, grid: &Grid<K>, zoning: &Zoning<K>, zones: Zones, chains: Vec<Vec<Chain<K>>>) {
        for (index, chains) in chains.into_iter().enumerate().filter(|&(index, _)| zoning.holds(zones, index))
        {
            let (bucket, rows) = (&self.buckets[index], chains.iter().map(Chain::len).sum());
            let needs_no_split = rows == 0 || grid.fanout.keys(index).span() == K::MIN;
            *bucket.rough.lock() = Some(chains.into());
            bucket.rows.store(rows, Ordering::Relaxed);
            self.piece_count.fetch_add((rows > 0).into(), Ordering::Relaxed);
            self.filled.fetch_add(1, Ordering::Relaxed);
            self.refined.fetch_add(needs_no_split.into(), Ordering::Release);
            bucket.claimed.store(needs_no_split, Ordering::Release);
        }
        self.full.fetch_or(zones.0, Ordering::Release);
    }

    pub(super) fn full(&self) -> Zones {
        Zones(self.full.load(Ordering::Acquire))
    }

    pub(super) fn rows(&self, bucket: usize) -> usize {
        self.buckets[bucket].rows.load(Ordering::Relaxed)
    }

    pub(super) fn totals(&self, bucket: usize) -> &OnceLock<Totals> {
        &self.buckets[bucket].totals
    }

    /// The keys that a full `bucket` can hold: its least and greatest, once those are known.
    pub(super) fn held(&self, grid: &Grid<K>, bucket: usize) -> KeyRange<K> {
        let totals = self.totals(bucket).get().filter(|totals| totals.count > 0);
        totals.map_or_else(|| grid.fanout.keys(bucket), |totals| KeyRange::new(totals.min, totals.max).cast())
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

    /// How many buckets are full and need no more splitting.
    pub(super) fn refined(&self) -> usize {
        self.refined.load(Ordering::Acquire)
    }

    /// Whether a full bucket has yet to be split.
    pub(super) fn has_rough(&self) -> bool {
        self.refined() < self.filled.load(Ordering::Relaxed)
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
                if bucket.claimed.swap(true, Ordering::Acquire) {
                    return Ok(());
                }
                let Contents::Rough(chains) = self.contents(index) else { return Ok(()) };
                if let Some(key) = only_key(pace.workers.simd(), &chains) {
                    bucket.totals.get_or_init(|| Totals::repeated(key, self.rows(index) as u64));
                    self.refined.fetch_add(1, Ordering::Release);
                    return Ok(());
                }
                let split =
                    || Pieces::build(pace.workers.simd(), &chains, grid.pieces_of(index), pool, &mut scratch);
                let pieces = cost
                    .time(self.rows(index), split)
                    .inspect_err(|_| bucket.claimed.store(false, Ordering::Release))?;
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
        if !self.has_rough() {
            self.scratch.lock().clear();
        }
        outcomes.into_iter().collect()
    }
}

/// The key of all rows in `chains`, if they have but one. A split would leave those as they are.
fn only_key<K: Key>(simd: Simd, chains: &[Chain<K>]) -> Option<K> {
    let mut first = None;
    let mut is_all_first = |chain: &Chain<K>, rows: usize| {
        let mut equal = 0;
        chain.for_each_run::<false>(0..rows, |keys, _| {
            let first = *first.get_or_insert(keys[0]);
            equal += simd.count(keys, KeyRange::new(first, first)) as usize;
        });
        equal == rows
    };
    let is_only = |chain: &Chain<K>| {
        is_all_first(chain, chain.len().min(GLANCE_ROWS)) && is_all_first(chain, chain.len())
    };
    chains.iter().all(is_only).then_some(first?)
}
