//! Keys with their row ids, side by side: borrowed, or owned.

use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use crate::{HugeBuffer, Key, OutOfMemory, RowId};

/// Some keys, and a row id for each.
#[derive(Clone, Copy, Debug)]
pub struct Run<'a, K> {
    /// The keys.
    pub keys: &'a [K],
    /// As many row ids.
    pub rows: &'a [RowId],
}

/// A [`Run`] that can be reordered.
#[derive(Debug)]
pub struct RunMut<'a, K> {
    /// The keys.
    pub keys: &'a mut [K],
    /// As many row ids.
    pub rows: &'a mut [RowId],
}

fn ends(positions: impl RangeBounds<usize>) -> (Bound<usize>, Bound<usize>) {
    (positions.start_bound().cloned(), positions.end_bound().cloned())
}

impl<K: Key> Run<'_, K> {
    /// How many rows it has.
    #[inline]
    pub fn len(self) -> usize {
        self.keys.len()
    }

    /// Whether it has no rows.
    pub fn is_empty(self) -> bool {
        self.keys.is_empty()
    }

    /// The rows at `positions`.
    #[inline]
    pub fn slice(self, positions: impl RangeBounds<usize>) -> Self {
        let ends = ends(positions);
        Self { keys: &self.keys[ends], rows: &self.rows[ends] }
    }
}

impl<K: Key> RunMut<'_, K> {
    /// How many rows it has.
    #[inline]
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Whether it has no rows.
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// The same rows, to read.
    #[inline]
    pub fn as_run(&self) -> Run<'_, K> {
        Run { keys: self.keys, rows: self.rows }
    }

    /// Lends the rows at `positions`.
    #[inline]
    pub fn slice(&mut self, positions: impl RangeBounds<usize>) -> RunMut<'_, K> {
        RunMut { keys: &mut *self.keys, rows: &mut *self.rows }.narrow(positions)
    }

    /// Keeps the rows at `positions`.
    #[inline]
    pub fn narrow(self, positions: impl RangeBounds<usize>) -> Self {
        let ends = ends(positions);
        Self { keys: &mut self.keys[ends], rows: &mut self.rows[ends] }
    }

    /// Gives up its first `len` rows.
    #[inline]
    pub fn take_front(&mut self, len: usize) -> Self {
        let (keys, rows);
        (keys, self.keys) = std::mem::take(&mut self.keys).split_at_mut(len);
        (rows, self.rows) = std::mem::take(&mut self.rows).split_at_mut(len);
        Self { keys, rows }
    }

    /// The key and row id at `position`.
    #[inline(always)]
    pub fn get(&self, position: usize) -> (K, RowId) {
        (self.keys[position], self.rows[position])
    }

    /// Overwrites the key and row id at `position`.
    #[inline(always)]
    pub fn set(&mut self, position: usize, pair: (K, RowId)) {
        (self.keys[position], self.rows[position]) = pair;
    }

    /// Overwrites all its rows with as many others.
    #[inline]
    pub fn copy_from(self, other: Run<K>) {
        self.keys.copy_from_slice(other.keys);
        self.rows.copy_from_slice(other.rows);
    }

    /// Exchanges all its rows with as many others.
    pub(crate) fn swap_with(self, other: RunMut<K>) {
        self.keys.swap_with_slice(other.keys);
        self.rows.swap_with_slice(other.rows);
    }

    /// Exchanges the `len` rows from `first` on with those from `later` on, which start past them.
    pub fn swap_blocks(&mut self, first: usize, later: usize, len: usize) {
        let mut rest = self.slice(..later + len);
        rest.take_front(later).narrow(first..first + len).swap_with(rest);
    }
}

/// An owned run. It can be cut into parts that are owned apart, and still lie side by side.
pub struct Pairs<K: Key> {
    /// Never dereferenced whole: other parts may be writing to it.
    memory: Arc<(HugeBuffer<K>, HugeBuffer<RowId>)>,
    positions: Range<usize>,
}

impl<K: Key> Pairs<K> {
    /// The memory that one row takes.
    pub const ROW_BYTES: usize = size_of::<K>() + size_of::<RowId>();

    /// `len` rows of zeros.
    pub fn zeroed(len: usize) -> Result<Self, OutOfMemory> {
        Ok(Self { memory: Arc::new((HugeBuffer::zeroed(len)?, HugeBuffer::zeroed(len)?)), positions: 0..len })
    }

    /// Gives up its first `len` rows.
    ///
    /// # Panics
    /// If it has fewer.
    pub fn take_front(&mut self, len: usize) -> Self {
        assert!(len <= self.positions.len());
        self.positions.start += len;
        Self { memory: Arc::clone(&self.memory), positions: self.positions.start - len..self.positions.start }
    }

    fn pointers(&self) -> (*mut [K], *mut [RowId]) {
        let (start, len) = (self.positions.start, self.positions.len());
        (
            std::ptr::slice_from_raw_parts_mut(self.memory.0.start().as_ptr().wrapping_add(start), len),
            std::ptr::slice_from_raw_parts_mut(self.memory.1.start().as_ptr().wrapping_add(start), len),
        )
    }
}

/// An owner of a run.
pub trait Storage<K: Key>: Send + Sync + 'static {
    /// All its rows.
    fn run(&self) -> Run<'_, K>;

    /// All its rows, to reorder.
    fn run_mut(&mut self) -> RunMut<'_, K>;

    /// The memory that it holds.
    fn bytes(&self) -> usize {
        self.run().len() * Pairs::<K>::ROW_BYTES
    }
}

impl<K: Key> Storage<K> for Pairs<K> {
    #[inline]
    fn run(&self) -> Run<'_, K> {
        let (keys, rows) = self.pointers();
        // SAFETY: the positions lie within both buffers, and no other part has any of them.
        unsafe { Run { keys: &*keys, rows: &*rows } }
    }

    #[inline]
    fn run_mut(&mut self) -> RunMut<'_, K> {
        let (keys, rows) = self.pointers();
        // SAFETY: as in `run`, and `&mut self` makes the access exclusive.
        unsafe { RunMut { keys: &mut *keys, rows: &mut *rows } }
    }
}
