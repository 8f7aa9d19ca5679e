//! Summarise: one aggregate of another column, for every piece.
//!
//! A summary is built in table order, a segment a step: each row's value is folded into the slot
//! of its key's piece. The slots fit in cache, and no value is fetched by row id.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, RwLock};

use knapdb_kernels::{HugeBuffer, Key, Mask, OutOfMemory, Simd};

use super::grid::Grid;
use crate::budget::{Cost, Pace};
use crate::keys::BATCH_KEYS;
use crate::workers::Padded;
use crate::{Folded, Keys, Measure};

/// Each lane has slots of its own, which must be merged in one step at the end.
const MAX_LANES: usize = 8;

pub(super) struct Summary {
    pub(super) measure: Arc<dyn Measure>,
    /// Only ever tried, never waited for. A panic in a step poisons it, and the summary is not used.
    lanes: RwLock<Vec<Padded<Slots>>>,
    /// The segments before this one are in the slots. It moves only under the write lock.
    frontier: AtomicUsize,
    finished: OnceLock<Finished>,
    bytes: AtomicUsize,
}

struct Finished {
    slots: Slots,
    /// The aggregate of each bucket, so that a wide range need not read every slot.
    buckets: Vec<Folded>,
}

/// A value for each piece, in the form that [`Folded::add`] takes, and one more for NULL keys.
struct Slots {
    empty: Folded,
    values: HugeBuffer<i64>,
    /// For sums: how often each slot has wrapped, up less down. Empty until one does.
    wraps: Vec<i64>,
}

impl Slots {
    fn new(empty: Folded, pieces: usize) -> Result<Self, OutOfMemory> {
        let mut values = HugeBuffer::zeroed(pieces + 1)?;
        if empty.neutral_value() != 0 {
            values.fill(empty.neutral_value());
        }
        Ok(Self { empty, values, wraps: Vec::new() })
    }

    fn add(&mut self, pairs: impl Iterator<Item = (usize, i64)>) {
        let slots = &mut self.values[..];
        match self.empty {
            Folded::Sum(_) => {
                for (piece, value) in pairs {
                    let wrapped;
                    (slots[piece], wrapped) = slots[piece].overflowing_add(value);
                    if wrapped {
                        note_wraps(&mut self.wraps, slots.len(), piece, value.signum());
                    }
                }
            }
            Folded::FloatSum(_) => pairs.for_each(|(piece, bits)| {
                slots[piece] =
                    (f64::from_bits(slots[piece] as u64) + f64::from_bits(bits as u64)).to_bits() as i64;
            }),
            Folded::Min(_) => pairs.for_each(|(piece, value)| slots[piece] = slots[piece].min(value)),
            Folded::Max(_) => pairs.for_each(|(piece, value)| slots[piece] = slots[piece].max(value)),
        }
    }

    fn merge(mut self, other: Self) -> Self {
        self.add(other.values.iter().copied().enumerate());
        for (piece, &wraps) in other.wraps.iter().enumerate() {
            note_wraps(&mut self.wraps, other.wraps.len(), piece, wraps);
        }
        self
    }

    fn fold_into(&self, simd: Simd, pieces: Range<usize>, folded: &mut Folded) {
        folded.add(simd, &self.values[pieces.clone()]);
        if !self.wraps.is_empty() {
            folded.merge(Folded::Sum(i128::from(self.wraps[pieces].iter().sum::<i64>()) << i64::BITS));
        }
    }

    fn add_segment<K: Key>(
        &mut self,
        simd: Simd,
        keys: &dyn Keys<K>,
        grid: &Grid<K>,
        measure: &dyn Measure,
        segment: usize,
    ) {
        let (mut pieces, mut scratch) = ([0; BATCH_KEYS], [0; BATCH_KEYS]);
        keys.for_each_batch(simd, segment, &mut |start, long_batch| {
            for (first, batch) in (start..).step_by(BATCH_KEYS).zip(long_batch.chunks(BATCH_KEYS)) {
                let pieces = &mut pieces[..batch.len()];
                grid.classify(simd, batch, pieces);
                if let Some(valid) = keys.validity(segment) {
                    for (offset, piece) in (first..).zip(&mut *pieces) {
                        *piece =
                            if Mask::is_set(valid, offset) { *piece } else { grid.piece_numbers() as u32 };
                    }
                }
                let values = measure.read(simd, segment, first, &mut scratch[..batch.len()]);
                self.add(pieces.iter().map(|&piece| piece as usize).zip(values.iter().copied()));
            }
        });
    }
}

#[cold]
fn note_wraps(wraps: &mut Vec<i64>, slots: usize, piece: usize, count: i64) {
    wraps.resize(slots, 0);
    wraps[piece] += count;
}

impl Summary {
    pub(super) fn new(measure: Arc<dyn Measure>) -> Self {
        let (frontier, bytes) = Default::default();
        Self { measure, lanes: RwLock::default(), frontier, finished: OnceLock::new(), bytes }
    }

    pub(super) fn frontier(&self) -> usize {
        self.frontier.load(Ordering::Acquire)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.finished.get().is_some()
    }

    /// Whether no step is left: it is finished, or a panic has ended it.
    pub(super) fn is_settled(&self) -> bool {
        self.is_finished() || self.lanes.is_poisoned()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    /// The aggregate of `pieces` over the first so many segments: none if a step is under way.
    pub(super) fn fold<K: Key>(
        &self,
        simd: Simd,
        grid: &Grid<K>,
        pieces: &[Range<usize>],
    ) -> (Folded, usize) {
        let mut folded = self.measure.empty();
        let lanes = if self.finished.get().is_none() { self.lanes.try_read().ok() } else { None };
        if let Some(Finished { slots, buckets }) = self.finished.get() {
            let width = grid.pieces_per_bucket();
            for pieces in pieces {
                let whole = pieces.start.div_ceil(width)..pieces.end / width;
                if whole.is_empty() {
                    slots.fold_into(simd, pieces.clone(), &mut folded);
                } else {
                    slots.fold_into(simd, pieces.start..whole.start * width, &mut folded);
                    slots.fold_into(simd, whole.end * width..pieces.end, &mut folded);
                    buckets[whole].iter().for_each(|&bucket| folded.merge(bucket));
                }
            }
        } else if let Some(lanes) = &lanes {
            for Padded(slots) in lanes.iter() {
                pieces.iter().for_each(|pieces| slots.fold_into(simd, pieces.clone(), &mut folded));
            }
        } else {
            return (folded, 0);
        }
        (folded, self.frontier())
    }

    /// Moves the frontier towards `end`, as far as the pace allows.
    pub(super) fn advance<K: Key>(
        &self,
        keys: &dyn Keys<K>,
        grid: &Grid<K>,
        end: usize,
        (pace, cost): (&Pace, &Cost),
    ) -> Result<(), OutOfMemory> {
        let Ok(mut lanes) = self.lanes.try_write() else { return Ok(()) };
        let (start, simd, segments) = (self.frontier(), pace.workers.simd(), keys.segments());
        if start >= end {
            return Ok(());
        }
        let threads = pace.threads().min(MAX_LANES).min(end - start);
        let slot_bytes = grid.piece_numbers() * size_of::<i64>();
        while lanes.len() < threads {
            lanes.push(Padded(Slots::new(self.measure.empty(), grid.piece_numbers())?));
            self.bytes.fetch_add(slot_bytes, Ordering::Relaxed);
        }
        let next = AtomicUsize::new(start);
        pace.workers.each(&mut lanes[..threads], |Padded(slots)| {
            while next.load(Ordering::Relaxed) < end && pace.admits(cost, segments[start].rows) {
                let segment = next.fetch_add(1, Ordering::Relaxed);
                if segment < end {
                    cost.time(segments[segment].rows, || {
                        slots.add_segment(simd, keys, grid, &*self.measure, segment)
                    });
                }
            }
        });
        self.frontier.store(next.into_inner().min(end), Ordering::Release);

        if self.frontier() == segments.len()
            && let Some(slots) = lanes.drain(..).map(|lane| lane.0).reduce(Slots::merge)
        {
            let width = grid.pieces_per_bucket();
            let mut buckets = vec![self.measure.empty(); grid.buckets()];
            for (bucket, folded) in buckets.iter_mut().enumerate() {
                slots.fold_into(simd, bucket * width..(bucket + 1) * width, folded);
            }
            self.bytes.store(slot_bytes + size_of_val(&buckets[..]), Ordering::Relaxed);
            self.finished.get_or_init(|| Finished { slots, buckets });
        }
        Ok(())
    }
}
