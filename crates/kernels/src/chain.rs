//! Sequences of (key, row id) in fixed-size blocks, for buckets whose size is not known ahead.
//!
//! ```text
//! Chain   blocks: [ * , * , * ]     len: 2 * BLOCK_ROWS + 37
//!                   |   |   |
//! Pool    slab:   [ keys | rows ][ another chain's ][ keys | rows ][ keys | rows ] ...
//! ```
//!
//! A dropped chain's blocks go back to the pool, so rewriting a bucket faults in no new pages.

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::vector::prefetch_all;
use crate::{HugeBuffer, Key, OutOfMemory, RowId};

/// Rows in a block. Larger blocks read faster; smaller ones waste less at the end of each chain.
pub const BLOCK_ROWS: usize = 512;
const MAX_SLAB_BYTES: usize = 16 << 20;
/// A pool grows in about this many slabs, which bounds the share of it that is never used.
const SLABS_FOR_EXPECTED_ROWS: usize = 32;

#[repr(C, align(64))]
pub(crate) struct BlockData<K> {
    pub(crate) keys: [K; BLOCK_ROWS],
    pub(crate) rows: [RowId; BLOCK_ROWS],
}

/// The only handle to a block. It is valid while its pool lives: every holder also holds the pool.
pub(crate) struct Block<K>(NonNull<BlockData<K>>);

// SAFETY: a block is owned memory with one handle, as a `Box` is.
unsafe impl<K: Key> Send for Block<K> {}
// SAFETY: a shared handle gives only shared access.
unsafe impl<K: Key> Sync for Block<K> {}

impl<K: Key> Block<K> {
    #[inline(always)]
    fn data(&self) -> &BlockData<K> {
        // SAFETY: the pool outlives the handle, its memory started as zeros, and any bits are
        // valid keys and rows.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    pub(crate) fn data_mut(&mut self) -> &mut BlockData<K> {
        // SAFETY: as in `data`, and no other handle points to this block.
        unsafe { self.0.as_mut() }
    }
}

/// The memory of a set of chains. It grows on demand, and is freed with the last of them.
pub struct Pool<K: Key> {
    stock: Mutex<Stock<K>>,
    expected_rows: usize,
    slab_bytes: usize,
    bytes: AtomicUsize,
}

struct Stock<K> {
    /// Taken from the end: the block freed last is the likeliest to be in cache.
    free: Vec<Block<K>>,
    slabs: Vec<HugeBuffer<u8>>,
}

impl<K: Key> Pool<K> {
    const BLOCK_BYTES: usize = size_of::<BlockData<K>>();

    /// An empty pool that grows in steps suited to `expected_rows`.
    pub fn new(expected_rows: usize) -> Arc<Self> {
        let slab_blocks = (expected_rows / BLOCK_ROWS / SLABS_FOR_EXPECTED_ROWS).max(1);
        Arc::new(Self {
            stock: Mutex::new(Stock { free: Vec::new(), slabs: Vec::new() }),
            expected_rows,
            slab_bytes: (slab_blocks * Self::BLOCK_BYTES).next_power_of_two().min(MAX_SLAB_BYTES),
            bytes: AtomicUsize::new(0),
        })
    }

    /// The rows that it was made for.
    pub fn expected_rows(&self) -> usize {
        self.expected_rows
    }

    /// All the memory that the pool holds, in use or not.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    fn stock(&self) -> MutexGuard<'_, Stock<K>> {
        self.stock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self, count: usize, taken: &mut Vec<Block<K>>) -> Result<(), OutOfMemory> {
        let mut stock = self.stock();
        while stock.free.len() < count {
            let slab = HugeBuffer::<u8>::zeroed(self.slab_bytes)?;
            let first = slab.start().cast::<BlockData<K>>();
            // SAFETY: each of these blocks lies within the slab, which starts on a cache line.
            let block = |index| Block(unsafe { first.add(index) });
            // Under the older blocks and backwards, so that pages are touched one after another.
            stock.free.splice(..0, (0..self.slab_bytes / Self::BLOCK_BYTES).rev().map(block));
            stock.slabs.push(slab);
            self.bytes.fetch_add(self.slab_bytes, Ordering::Relaxed);
        }
        let kept = stock.free.len() - count;
        taken.extend(stock.free.drain(kept..).rev());
        Ok(())
    }
}

/// Keys with their row ids, in the order they were written.
pub struct Chain<K: Key> {
    pub(crate) blocks: Vec<Block<K>>,
    pub(crate) len: usize,
    pool: Arc<Pool<K>>,
}

impl<K: Key> Chain<K> {
    pub(crate) fn new(pool: &Arc<Pool<K>>) -> Self {
        Self { blocks: Vec::new(), len: 0, pool: Arc::clone(pool) }
    }

    /// Makes the chain hold at least `blocks` blocks.
    pub(crate) fn grow_to(&mut self, blocks: usize) -> Result<(), OutOfMemory> {
        self.pool.take(blocks.saturating_sub(self.blocks.len()), &mut self.blocks)
    }

    /// How many rows it holds.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it holds no rows.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    fn run(&self, rows: Range<usize>) -> (&[K], &[RowId]) {
        let (data, from) = (self.blocks[rows.start / BLOCK_ROWS].data(), rows.start % BLOCK_ROWS);
        let to = BLOCK_ROWS.min(from + rows.len());
        (&data.keys[from..to], &data.rows[from..to])
    }

    /// Shows `visit` the contiguous runs that make up positions `rows`, asking for each run's keys
    /// one run ahead, and with `WITH_ROWS` for its row ids too.
    ///
    /// # Panics
    /// If the chain ends before `rows` does.
    #[inline(always)]
    pub fn for_each_run<const WITH_ROWS: bool>(
        &self,
        mut rows: Range<usize>,
        mut visit: impl FnMut(&[K], &[RowId]),
    ) {
        assert!(rows.end <= self.len);
        let mut waiting = None;
        loop {
            let next = (!rows.is_empty()).then(|| self.run(rows.clone()));
            if let Some((keys, ids)) = next {
                rows.start += keys.len();
                prefetch_all(keys);
                if WITH_ROWS {
                    prefetch_all(ids);
                }
            }
            if let Some((keys, ids)) = std::mem::replace(&mut waiting, next) {
                visit(keys, ids);
            }
            if next.is_none() {
                return;
            }
        }
    }
}

impl<K: Key> Drop for Chain<K> {
    fn drop(&mut self) {
        if !self.blocks.is_empty() {
            self.pool.stock().free.append(&mut self.blocks);
        }
    }
}
