//! Vectors of one lane, in branch-free Rust.

use std::hint::select_unpredictable;

use super::{CACHE_LINE_BYTES, Vector};
use crate::{Key, RowId};

#[derive(Clone, Copy)]
pub(crate) struct Portable;

impl<K: Key> Vector<K> for Portable {
    const LANES: usize = 1;
    type Keys = K;
    type RowIds = RowId;
    type Mask = bool;

    #[inline(always)]
    fn splat(self, key: K) -> K {
        key
    }
    #[inline(always)]
    fn add(self, a: K, b: K) -> K {
        a.wrapping_add(b)
    }
    #[inline(always)]
    fn sub(self, a: K, b: K) -> K {
        a.wrapping_sub(b)
    }
    #[inline(always)]
    fn min(self, a: K, b: K) -> K {
        a.min(b)
    }
    #[inline(always)]
    fn high_half(self, a: K) -> K {
        a.shift_right(K::BITS / 2)
    }
    #[inline(always)]
    fn at_most(self, a: K, b: K) -> bool {
        a <= b
    }
    #[inline(always)]
    fn keep(self, mask: bool, a: K) -> K {
        select_unpredictable(mask, a, K::MIN)
    }
    #[inline(always)]
    fn bits(self, mask: bool) -> u32 {
        mask.into()
    }
    #[inline(always)]
    unsafe fn load(self, from: *const K) -> K {
        // SAFETY: the caller promises one readable key.
        unsafe { *from }
    }
    #[inline(always)]
    unsafe fn load_rows(self, from: *const RowId) -> RowId {
        // SAFETY: the caller promises one readable row id.
        unsafe { *from }
    }
    #[inline(always)]
    unsafe fn store(self, to: *mut K, key: K) {
        // SAFETY: the caller promises room for one key.
        unsafe { to.write(key) }
    }
    #[inline(always)]
    unsafe fn pack_keys(self, _picked: u32, key: K, to: *mut K) {
        // SAFETY: the caller promises room for one key.
        unsafe { to.write(key) }
    }
    #[inline(always)]
    unsafe fn pack_rows(self, _picked: u32, row: RowId, to: *mut RowId) {
        // SAFETY: the caller promises room for one row id.
        unsafe { to.write(row) }
    }
    #[inline(always)]
    unsafe fn part_keys(self, _picked: u32, key: K, left: *mut K, right_end: *mut K) {
        // SAFETY: the caller promises room for one key on each side.
        unsafe {
            left.write(key);
            right_end.sub(1).write(key);
        }
    }
    #[inline(always)]
    unsafe fn part_rows(self, _picked: u32, row: RowId, left: *mut RowId, right_end: *mut RowId) {
        // SAFETY: the caller promises room for one row id on each side.
        unsafe {
            left.write(row);
            right_end.sub(1).write(row);
        }
    }
    #[inline(always)]
    unsafe fn stream_line(self, from: *const u8, to: *mut u8) {
        // SAFETY: the caller promises a whole line at each address.
        unsafe { to.copy_from(from, CACHE_LINE_BYTES) }
    }
}
