//! 512-bit vectors.
//!
//! Lanes are compressed in a register and merged into their source: on Zen 4, compressing straight
//! to memory is nine times slower, and the zeroing form has a false dependency.

use std::arch::x86_64::*;

use super::{Vector, operations};
use crate::RowId;

#[derive(Clone, Copy)]
pub(crate) struct Avx512(());

impl Avx512 {
    pub(crate) fn detect() -> Option<Self> {
        let found = super::Avx2::detect().is_some()
            && is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512dq");
        found.then_some(Self(()))
    }

    #[inline(always)]
    pub(crate) fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        #[target_feature(enable = "avx512f,avx512vl,avx512bw,avx512dq,avx2,bmi1,bmi2,lzcnt,popcnt")]
        fn enabled<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        // SAFETY: `detect` found each of these features before it made `self`.
        unsafe { enabled(work) }
    }
}

/// The body of `part_keys` and `part_rows`. The right side is stored last and under a mask, so the
/// result is right when both windows are the same.
macro_rules! part {
    ($compress:ident, $store:ident, $masked_store:ident, $picked:expr, $lanes:expr, $left:expr, $right_end:expr) => {{
        let others = (!$picked).count_ones();
        $store($left.cast(), $compress($lanes, $picked, $lanes));
        let right = $right_end.sub(others as usize).cast();
        $masked_store(right, ((1u32 << others) - 1) as _, $compress($lanes, !$picked, $lanes));
    }};
}

impl Vector<u32> for Avx512 {
    const LANES: usize = 16;
    type Keys = __m512i;
    type RowIds = __m512i;
    type Mask = __mmask16;

    operations! {
        fn splat(self, key: u32) -> __m512i = _mm512_set1_epi32(key as i32);
        fn add(self, a: __m512i, b: __m512i) -> __m512i = _mm512_add_epi32(a, b);
        fn sub(self, a: __m512i, b: __m512i) -> __m512i = _mm512_sub_epi32(a, b);
        fn min(self, a: __m512i, b: __m512i) -> __m512i = _mm512_min_epu32(a, b);
        fn high_half(self, a: __m512i) -> __m512i = _mm512_srli_epi32::<16>(a);
        fn at_most(self, a: __m512i, b: __m512i) -> __mmask16 = _mm512_cmple_epu32_mask(a, b);
        fn keep(self, mask: __mmask16, a: __m512i) -> __m512i = _mm512_maskz_mov_epi32(mask, a);
        fn bits(self, mask: __mmask16) -> u32 = mask.into();
        [unsafe] fn load(self, from: *const u32) -> __m512i = _mm512_loadu_si512(from.cast());
        [unsafe] fn load_rows(self, from: *const RowId) -> __m512i = _mm512_loadu_si512(from.cast());
        [unsafe] fn store(self, to: *mut u32, keys: __m512i) = _mm512_storeu_si512(to.cast(), keys);
        [unsafe] fn pack_keys(self, picked: u32, keys: __m512i, to: *mut u32) =
            <Self as Vector<u32>>::pack_rows(self, picked, keys, to.cast());
        [unsafe] fn pack_rows(self, picked: u32, rows: __m512i, to: *mut RowId) =
            _mm512_storeu_si512(to.cast(), _mm512_mask_compress_epi32(rows, picked as u16, rows));
        [unsafe] fn part_keys(self, picked: u32, keys: __m512i, left: *mut u32, right_end: *mut u32) =
            part!(_mm512_mask_compress_epi32, _mm512_storeu_si512, _mm512_mask_storeu_epi32,
                picked as u16, keys, left, right_end);
        [unsafe] fn part_rows(self, picked: u32, rows: __m512i, left: *mut RowId, right_end: *mut RowId) =
            <Self as Vector<u32>>::part_keys(self, picked, rows, left.cast(), right_end.cast());
        [unsafe] fn stream_line(self, from: *const u8, to: *mut u8) =
            _mm512_stream_si512(to.cast(), _mm512_load_si512(from.cast()));
    }
}

impl Vector<u64> for Avx512 {
    const LANES: usize = 8;
    type Keys = __m512i;
    type RowIds = __m256i;
    type Mask = __mmask8;

    operations! {
        fn splat(self, key: u64) -> __m512i = _mm512_set1_epi64(key as i64);
        fn add(self, a: __m512i, b: __m512i) -> __m512i = _mm512_add_epi64(a, b);
        fn sub(self, a: __m512i, b: __m512i) -> __m512i = _mm512_sub_epi64(a, b);
        fn min(self, a: __m512i, b: __m512i) -> __m512i = _mm512_min_epu64(a, b);
        fn high_half(self, a: __m512i) -> __m512i = _mm512_srli_epi64::<32>(a);
        fn at_most(self, a: __m512i, b: __m512i) -> __mmask8 = _mm512_cmple_epu64_mask(a, b);
        fn keep(self, mask: __mmask8, a: __m512i) -> __m512i = _mm512_maskz_mov_epi64(mask, a);
        fn bits(self, mask: __mmask8) -> u32 = mask.into();
        [unsafe] fn load(self, from: *const u64) -> __m512i = _mm512_loadu_si512(from.cast());
        [unsafe] fn load_rows(self, from: *const RowId) -> __m256i = _mm256_loadu_si256(from.cast());
        [unsafe] fn store(self, to: *mut u64, keys: __m512i) = _mm512_storeu_si512(to.cast(), keys);
        [unsafe] fn pack_keys(self, picked: u32, keys: __m512i, to: *mut u64) =
            _mm512_storeu_si512(to.cast(), _mm512_mask_compress_epi64(keys, picked as u8, keys));
        [unsafe] fn pack_rows(self, picked: u32, rows: __m256i, to: *mut RowId) =
            _mm256_storeu_si256(to.cast(), _mm256_mask_compress_epi32(rows, picked as u8, rows));
        [unsafe] fn part_keys(self, picked: u32, keys: __m512i, left: *mut u64, right_end: *mut u64) =
            part!(_mm512_mask_compress_epi64, _mm512_storeu_si512, _mm512_mask_storeu_epi64,
                picked as u8, keys, left, right_end);
        [unsafe] fn part_rows(self, picked: u32, rows: __m256i, left: *mut RowId, right_end: *mut RowId) =
            part!(_mm256_mask_compress_epi32, _mm256_storeu_si256, _mm256_mask_storeu_epi32,
                picked as u8, rows, left, right_end);
        [unsafe] fn stream_line(self, from: *const u8, to: *mut u8) =
            <Self as Vector<u32>>::stream_line(self, from, to);
    }
}
