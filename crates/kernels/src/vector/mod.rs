//! The few vector operations that the kernels are written in.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod portable;

#[cfg(target_arch = "x86_64")]
pub(crate) use {avx2::Avx2, avx512::Avx512};

pub(crate) use portable::Portable;

use crate::{Key, RowId};

/// The most lanes of any back end.
pub(crate) const MAX_LANES: usize = 16;
pub(crate) const CACHE_LINE_BYTES: usize = 64;
/// The hardware's prefetcher stops at each 4 KiB page; asking this far ahead carries on past it.
pub(crate) const READ_AHEAD_BYTES: usize = 6 << 10;

/// A CPU's vectors of `K`. A value of the implementing type proves that the CPU has them.
///
/// `picked` is a set of lanes as [`Vector::bits`] returns it, with no bit past the last lane.
#[allow(unreachable_pub, reason = "named by the sealed part of `Key`")]
pub trait Vector<K: Key>: Copy {
    /// Keys in a vector: a power of two, at most [`MAX_LANES`].
    const LANES: usize;
    type Keys: Copy;
    /// One row id for each lane.
    type RowIds: Copy;
    type Mask: Copy;

    fn splat(self, key: K) -> Self::Keys;
    /// Wraps.
    fn add(self, a: Self::Keys, b: Self::Keys) -> Self::Keys;
    /// Wraps.
    fn sub(self, a: Self::Keys, b: Self::Keys) -> Self::Keys;
    fn min(self, a: Self::Keys, b: Self::Keys) -> Self::Keys;
    /// Each lane shifted right by half its width.
    fn high_half(self, a: Self::Keys) -> Self::Keys;
    /// The lanes where `a <= b`.
    fn at_most(self, a: Self::Keys, b: Self::Keys) -> Self::Mask;
    /// `a` in the lanes of `mask`, zero in the others.
    fn keep(self, mask: Self::Mask, a: Self::Keys) -> Self::Keys;
    /// Bit `i` for lane `i`.
    fn bits(self, mask: Self::Mask) -> u32;

    /// # Safety
    /// `LANES` keys are readable at `from`.
    unsafe fn load(self, from: *const K) -> Self::Keys;

    /// # Safety
    /// `LANES` row ids are readable at `from`.
    unsafe fn load_rows(self, from: *const RowId) -> Self::RowIds;

    /// # Safety
    /// `LANES` keys are writable at `to`.
    unsafe fn store(self, to: *mut K, keys: Self::Keys);

    /// Writes the picked keys at `to`, in order, and anything after them.
    ///
    /// # Safety
    /// `LANES` keys are writable at `to`.
    unsafe fn pack_keys(self, picked: u32, keys: Self::Keys, to: *mut K);

    /// Writes the picked rows at `to`, in order, and anything after them.
    ///
    /// # Safety
    /// `LANES` row ids are writable at `to`.
    unsafe fn pack_rows(self, picked: u32, rows: Self::RowIds, to: *mut RowId);

    /// Writes the picked keys starting at `left`, and the others ending at `right_end`. The rest
    /// of both windows holds anything afterwards.
    ///
    /// # Safety
    /// The windows of `LANES` keys after `left` and before `right_end` are writable, and are
    /// either apart or the very same.
    unsafe fn part_keys(self, picked: u32, keys: Self::Keys, left: *mut K, right_end: *mut K);

    /// Moves rows as [`Vector::part_keys`] moves keys.
    ///
    /// # Safety
    /// As for [`Vector::part_keys`].
    unsafe fn part_rows(self, picked: u32, rows: Self::RowIds, left: *mut RowId, right_end: *mut RowId);

    /// Copies a cache line past the cache.
    ///
    /// # Safety
    /// Both point to a whole, aligned cache line, and this thread drops a [`Fence`] before
    /// anything else touches the line at `to`.
    unsafe fn stream_line(self, from: *const u8, to: *mut u8);

    /// The first `LANES` keys of a slice.
    #[inline(always)]
    fn read(self, keys: &[K]) -> Self::Keys {
        // SAFETY: the slicing checks that `LANES` keys are there.
        unsafe { self.load(keys[..Self::LANES].as_ptr()) }
    }

    /// The first `LANES` row ids of a slice.
    #[inline(always)]
    fn read_rows(self, rows: &[RowId]) -> Self::RowIds {
        // SAFETY: the slicing checks that `LANES` row ids are there.
        unsafe { self.load_rows(rows[..Self::LANES].as_ptr()) }
    }

    /// The lanes, one by one.
    #[inline(always)]
    fn lanes(self, keys: Self::Keys) -> impl Iterator<Item = K> {
        let mut lanes = [K::MIN; MAX_LANES];
        // SAFETY: no back end has more than `MAX_LANES` lanes.
        unsafe { self.store(lanes.as_mut_ptr(), keys) };
        lanes.into_iter().take(Self::LANES)
    }
}

/// Dropping it orders this thread's streaming stores before all that it does next.
pub(crate) struct Fence;

impl Drop for Fence {
    #[inline]
    fn drop(&mut self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 CPU has SSE.
        unsafe {
            std::arch::x86_64::_mm_sfence();
        }
    }
}

/// Asks for the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Asks for every cache line of `items`.
#[inline(always)]
pub(crate) fn prefetch_all<T>(items: &[T]) {
    for offset in (0..size_of_val(items)).step_by(CACHE_LINE_BYTES) {
        prefetch(items.as_ptr().wrapping_byte_add(offset));
    }
}

/// Asks for what a loop that is now at `items` will read a little later.
#[inline(always)]
pub(crate) fn read_ahead<T, const N: usize>(items: &[T; N]) {
    for offset in (0..size_of_val(items)).step_by(CACHE_LINE_BYTES) {
        prefetch(items.as_ptr().wrapping_byte_add(READ_AHEAD_BYTES + offset));
    }
}

/// Defines methods of [`Vector`] from one expression each, so that a back end reads as a table.
#[cfg(target_arch = "x86_64")]
macro_rules! operations {
    ($($([$unsafety:tt])? fn $name:ident($this:ident $(, $arg:ident: $type:ty)*) $(-> $out:ty)? = $body:expr;)*) => {$(
        #[inline(always)]
        #[allow(unused_unsafe)]
        $($unsafety)? fn $name($this $(, $arg: $type)*) $(-> $out)? {
            // SAFETY: `self` proves that the CPU has these instructions. Those that touch memory
            // are in unsafe methods, and stay within what the trait makes their caller promise.
            unsafe { $body }
        }
    )*};
}
#[cfg(target_arch = "x86_64")]
use operations;
