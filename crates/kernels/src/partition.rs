//! Partitioning out of cache, through write-combining buffers and streaming stores (Schuhknecht,
//! Khanchandani and Dittrich, "On the Surprising Difficulty of Simple Things", PVLDB 2015).
//!
//! Rows wait in a small buffer for each bucket. A full buffer is written to the bucket's chain as
//! whole cache lines, which are never read first and evict nothing.

use std::sync::Arc;

use crate::chain::BlockData;
use crate::key::{Entry, entry, unzip};
use crate::simd::Kernel;
use crate::vector::{CACHE_LINE_BYTES, Vector, finish_streaming, prefetch_all};
use crate::{BLOCK_ROWS, Chain, Fanout, Key, OutOfMemory, Pool, RowId, Simd};

/// Rows in a bucket's buffer. Each flush costs a mispredicted branch, so longer is faster, until
/// the buffers outgrow the second-level cache.
const BUFFER_ROWS: usize = 64;
/// Keys classified at a time, to stay in the first-level cache.
const BATCH_ROWS: usize = 256;
const READ_AHEAD_ROWS: usize = 4 * BATCH_ROWS;

type Buffer<K> = [Entry<K>; BUFFER_ROWS];

/// A buffer's rows in the layout of a block.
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
}

/// One thread's share of a partitioning. It takes rows in any number of steps, and can be read
/// between them.
pub struct Partitioner<K: Key> {
    fanout: Arc<Fanout<K>>,
    buffers: Vec<Buffer<K>>,
    /// Where in all the buffers each bucket's next row goes: always within its own.
    cursors: Vec<u32>,
    /// Each holds a multiple of `BUFFER_ROWS` rows, and no empty block.
    chains: Vec<Chain<K>>,
    /// Blocks taken ahead of need, so that no step fails halfway.
    spare: Chain<K>,
}

impl<K: Key> Partitioner<K> {
    /// A partitioner with empty buckets.
    pub fn new(fanout: &Arc<Fanout<K>>, pool: &Arc<Pool<K>>) -> Self {
        let buckets = fanout.buckets();
        Self {
            fanout: Arc::clone(fanout),
            buffers: vec![[[K::MIN; 2]; BUFFER_ROWS]; buckets],
            cursors: (0..buckets).map(|bucket| (bucket * BUFFER_ROWS) as u32).collect(),
            chains: (0..buckets).map(|_| Chain::new(pool)).collect(),
            spare: Chain::new(pool),
        }
    }

    /// The memory of the buffers. The blocks count towards the pool.
    pub fn buffer_bytes(&self) -> usize {
        size_of_val(&self.buffers[..])
    }

    /// Takes all the memory needed to push `rows` more rows and then finish.
    pub fn reserve(&mut self, rows: usize) -> Result<(), OutOfMemory> {
        // Blocks are used from the end: keep the older ones there, to touch pages in order.
        self.spare.blocks.reverse();
        let grown = self.spare.grow_to(self.chains.len() + rows.div_ceil(BLOCK_ROWS));
        self.spare.blocks.reverse();
        grown
    }

    /// Adds keys whose rows follow one another from `first_row`.
    ///
    /// # Panics
    /// If the rows were not reserved.
    pub fn push(&mut self, simd: Simd, keys: &[K], first_row: RowId) {
        let rows = move |index: usize| RowId(first_row.0.wrapping_add(index as u32));
        K::dispatch(simd, Scatter { partitioner: self, simd, keys, rows });
    }

    /// Adds keys with any rows.
    ///
    /// # Panics
    /// If the rows were not reserved, or are fewer than the keys.
    pub fn push_rows(&mut self, simd: Simd, keys: &[K], rows: &[RowId]) {
        let rows = &rows[..keys.len()];
        K::dispatch(simd, Scatter { partitioner: self, simd, keys, rows: |index: usize| rows[index] });
    }

    /// How many rows `bucket` has so far.
    pub fn len(&self, bucket: usize) -> usize {
        self.chains[bucket].len + self.buffered(bucket)
    }

    fn buffered(&self, bucket: usize) -> usize {
        self.cursors[bucket] as usize % BUFFER_ROWS
    }

    /// As [`Chain::for_each_run`], over all that `bucket` has so far.
    pub fn for_each_run<const WITH_ROWS: bool>(&self, bucket: usize, mut visit: impl FnMut(&[K], &[RowId])) {
        let chain = &self.chains[bucket];
        chain.for_each_run::<WITH_ROWS>(0..chain.len, &mut visit);
        let (lines, fill) = (Lines::of(&self.buffers[bucket]), self.buffered(bucket));
        visit(&lines.keys[..fill], &lines.rows[..fill]);
    }

    /// Empties the buffers, and returns each bucket's chain.
    pub fn finish(mut self) -> Vec<Chain<K>> {
        for bucket in 0..self.chains.len() {
            let (entries, chain) = (&self.buffers[bucket][..self.buffered(bucket)], &mut self.chains[bucket]);
            if !entries.is_empty() {
                let (index, at) = make_room(chain, &mut self.spare);
                let block = chain.blocks[index].data_mut();
                unzip(entries, &mut block.keys[at..], &mut block.rows[at..]);
                chain.len += entries.len();
            }
        }
        self.chains
    }
}

/// The block and the place in it where the chain's next buffer goes.
#[inline(always)]
fn make_room<K: Key>(chain: &mut Chain<K>, spare: &mut Chain<K>) -> (usize, usize) {
    let at = chain.len % BLOCK_ROWS;
    if at == 0 {
        chain.blocks.push(spare.blocks.pop().expect("rows are reserved before they are pushed"));
    }
    (chain.len / BLOCK_ROWS, at)
}

#[inline(always)]
fn flush<K: Key, V: Vector<K>>(cpu: V, buffer: &Buffer<K>, chain: &mut Chain<K>, spare: &mut Chain<K>) {
    let (index, at) = make_room(chain, spare);
    let block: *mut BlockData<K> = chain.blocks[index].as_mut_ptr();
    let lines = Lines::of(buffer);
    // SAFETY: `at` is a multiple of `BUFFER_ROWS` below `BLOCK_ROWS`, so both targets are whole,
    // aligned lines of a block that the chain owns. `Scatter` fences before it returns or unwinds.
    unsafe {
        let keys = (&raw mut (*block).keys).cast::<K>().add(at).cast::<u8>();
        for offset in (0..size_of_val(&lines.keys)).step_by(CACHE_LINE_BYTES) {
            cpu.stream_line(lines.keys.as_ptr().cast::<u8>().add(offset), keys.add(offset));
        }
        let rows = (&raw mut (*block).rows).cast::<RowId>().add(at).cast::<u8>();
        for offset in (0..size_of_val(&lines.rows)).step_by(CACHE_LINE_BYTES) {
            cpu.stream_line(lines.rows.as_ptr().cast::<u8>().add(offset), rows.add(offset));
        }
    }
    chain.len += BUFFER_ROWS;
}

struct Fence;

impl Drop for Fence {
    fn drop(&mut self) {
        finish_streaming();
    }
}

struct Scatter<'a, K: Key, R> {
    partitioner: &'a mut Partitioner<K>,
    simd: Simd,
    keys: &'a [K],
    rows: R,
}

impl<K: Key, R: Fn(usize) -> RowId> Kernel<K> for Scatter<'_, K, R> {
    type Output = ();

    #[inline(always)]
    fn run<V: Vector<K>>(self, cpu: V) {
        let _fence = Fence;
        let Partitioner { fanout, buffers, cursors, chains, spare } = self.partitioner;
        let (cursors, buffers) = (&mut cursors[..], &mut buffers[..]);
        let (mut buckets, mut entries) = ([0; BATCH_ROWS], [[K::MIN; 2]; BATCH_ROWS]);
        for (first, keys) in (0..).step_by(BATCH_ROWS).zip(self.keys.chunks(BATCH_ROWS)) {
            let later = &self.keys[self.keys.len().min(first + READ_AHEAD_ROWS)..];
            prefetch_all(&later[..later.len().min(BATCH_ROWS)]);
            fanout.classify(self.simd, keys, &mut buckets);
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
                    flush(cpu, &buffers[bucket], &mut chains[bucket], spare);
                }
            }
        }
    }
}
