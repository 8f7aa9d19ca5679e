//! Write-combining buffers and streaming stores, for partitioning out of cache (Schuhknecht,
//! Khanchandani and Dittrich, "On the Surprising Difficulty of Simple Things", PVLDB 2015).
//!
//! Rows wait in a small buffer for each bucket. A full buffer is written out as whole cache lines,
//! which are never read first and evict nothing. Each bucket keeps its rows in their order.

use crate::key::{Entry, entry, unzip};
use crate::simd::Kernel;
use crate::vector::{CACHE_LINE_BYTES, Fence, Vector, prefetch_all};
use crate::{Key, RowId, Rule, Run, RunMut, Simd};

/// Rows in a bucket's buffer. Each flush costs a mispredicted branch, so longer is faster, until
/// the buffers outgrow the second-level cache.
pub(crate) const BUFFER_ROWS: usize = 64;
/// Keys classified at a time, to stay in the first-level cache.
const BATCH_ROWS: usize = 256;
const READ_AHEAD_ROWS: usize = 4 * BATCH_ROWS;

type Buffer<K> = [Entry<K>; BUFFER_ROWS];

/// Where the buckets' rows go. It reads none of them while rows are being pushed.
pub(crate) trait Target<K> {
    /// The place for the next `rows` rows of `bucket`. All but a bucket's first and last request
    /// are for a whole buffer.
    fn room(&mut self, bucket: usize, rows: usize) -> RunMut<'_, K>;
}

/// A buffer's keys and rows, apart.
#[repr(C, align(64))]
struct Lines<K> {
    keys: [K; BUFFER_ROWS],
    rows: [RowId; BUFFER_ROWS],
}

impl<K: Key> Lines<K> {
    #[inline(always)]
    fn of(buffer: &Buffer<K>) -> Self {
        let mut lines = Self { keys: [K::MIN; BUFFER_ROWS], rows: [RowId(0); BUFFER_ROWS] };
        unzip(buffer, &mut lines.keys, &mut lines.rows);
        lines
    }

    #[inline(always)]
    fn run(&self) -> Run<'_, K> {
        Run { keys: &self.keys, rows: &self.rows }
    }
}

pub(crate) struct Buffers<K> {
    buffers: Vec<Buffer<K>>,
    /// Where in all the buffers each bucket's next row goes: always within its own.
    cursors: Vec<u32>,
    /// Slots left unused before each bucket's first flush, so that later ones start on a line.
    skips: Vec<u8>,
}

impl<K: Key> Buffers<K> {
    /// Empty buffers, for buckets that each start so many rows past the start of a cache line.
    pub(crate) fn new(skips: Vec<u8>) -> Self {
        let cursor = |(bucket, &skip)| (bucket * BUFFER_ROWS + usize::from(skip) % BUFFER_ROWS) as u32;
        let cursors = skips.iter().enumerate().map(cursor).collect();
        Self { buffers: vec![[[K::MIN; 2]; BUFFER_ROWS]; skips.len()], cursors, skips }
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&self.buffers[..])
    }

    /// How many rows of `bucket` are waiting.
    pub(crate) fn len(&self, bucket: usize) -> usize {
        self.cursors[bucket] as usize % BUFFER_ROWS - usize::from(self.skips[bucket])
    }

    /// Shows `visit` the rows of `bucket` that are waiting.
    pub(crate) fn peek(&self, bucket: usize, visit: impl FnOnce(Run<K>)) {
        visit(
            Lines::of(&self.buffers[bucket])
                .run()
                .slice(usize::from(self.skips[bucket])..)
                .slice(..self.len(bucket)),
        );
    }

    /// Adds `keys`; `rows` gives the row id of each by its position.
    #[inline]
    pub(crate) fn push(
        &mut self,
        simd: Simd,
        rule: &dyn Rule<K>,
        (keys, rows): (&[K], impl Fn(usize) -> RowId),
        target: &mut impl Target<K>,
    ) {
        K::dispatch(simd, Push { buffers: self, simd, rule, keys, rows, target });
    }

    /// Writes out the rows that are waiting.
    pub(crate) fn finish(self, target: &mut impl Target<K>) {
        for bucket in (0..self.buffers.len()).filter(|&bucket| self.len(bucket) > 0) {
            self.peek(bucket, |run| target.room(bucket, run.len()).copy_from(run));
        }
    }
}

/// Copies `from` past the cache if both are the same number of whole lines, and else plainly.
///
/// # Safety
/// Nothing touches `to` until this thread has dropped a [`Fence`].
#[inline(always)]
pub(crate) unsafe fn stream<K: Key, V: Vector<K>, T: Copy>(cpu: V, from: &[T], to: &mut [T]) {
    let (bytes, source, target) =
        (size_of_val(from), from.as_ptr().cast::<u8>(), to.as_mut_ptr().cast::<u8>());
    if from.len() != to.len() || !(bytes | source.addr() | target.addr()).is_multiple_of(CACHE_LINE_BYTES) {
        return to.copy_from_slice(from);
    }
    for offset in (0..bytes).step_by(CACHE_LINE_BYTES) {
        // SAFETY: both slices are whole, aligned lines, and the caller promises the fence.
        unsafe { cpu.stream_line(source.add(offset), target.add(offset)) };
    }
}

struct Push<'a, K: Key, R, T> {
    buffers: &'a mut Buffers<K>,
    simd: Simd,
    rule: &'a dyn Rule<K>,
    keys: &'a [K],
    rows: R,
    target: &'a mut T,
}

impl<K: Key, R: Fn(usize) -> RowId, T: Target<K>> Kernel<K> for Push<'_, K, R, T> {
    type Output = ();

    #[inline(always)]
    fn run<V: Vector<K>>(self, cpu: V) {
        let _fence = Fence;
        let Buffers { buffers, cursors, skips } = self.buffers;
        let (cursors, buffers) = (&mut cursors[..], &mut buffers[..]);
        let (mut buckets, mut entries) = ([0; BATCH_ROWS], [[K::MIN; 2]; BATCH_ROWS]);
        for (first, keys) in (0..).step_by(BATCH_ROWS).zip(self.keys.chunks(BATCH_ROWS)) {
            let later = &self.keys[self.keys.len().min(first + READ_AHEAD_ROWS)..];
            prefetch_all(&later[..later.len().min(BATCH_ROWS)]);
            self.rule.classify(self.simd, keys, &mut buckets);
            for (index, (&key, slot)) in keys.iter().zip(&mut entries).enumerate() {
                *slot = entry(key, (self.rows)(first + index));
            }
            for (entry, &bucket) in entries[..keys.len()].iter().zip(&buckets) {
                let (bucket, cursor) = (bucket as usize, &mut cursors[bucket as usize]);
                let at = *cursor;
                buffers.as_flattened_mut()[at as usize] = *entry;
                *cursor = at + 1;
                if ((at + 1) as usize).is_multiple_of(BUFFER_ROWS) {
                    std::hint::cold_path();
                    *cursor -= BUFFER_ROWS as u32;
                    let (lines, skip) =
                        (Lines::of(&buffers[bucket]), usize::from(std::mem::take(&mut skips[bucket])));
                    if skip > 0 {
                        self.target.room(bucket, BUFFER_ROWS - skip).copy_from(lines.run().slice(skip..));
                        continue;
                    }
                    let room = self.target.room(bucket, BUFFER_ROWS);
                    // SAFETY: a target gives each place out once and reads none, and the fence
                    // drops before this returns or unwinds.
                    unsafe {
                        stream(cpu, &lines.keys, room.keys);
                        stream(cpu, &lines.rows, room.rows);
                    }
                }
            }
        }
    }
}
