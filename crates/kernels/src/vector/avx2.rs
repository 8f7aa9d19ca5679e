//! 256-bit vectors. AVX2 cannot compress, so lanes are moved by a table of permutations.

use std::arch::x86_64::*;

use super::{Vector, operations};
use crate::RowId;

#[derive(Clone, Copy)]
pub(crate) struct Avx2(());

/// For each set of lanes, the order of 32-bit words that puts those lanes first and the others
/// last. A lane is `words` words wide.
const fn picked_first<const SETS: usize>(words: usize) -> [[u8; 8]; SETS] {
    let used_words = SETS.trailing_zeros() as usize * words;
    let mut table = [[0; 8]; SETS];
    let mut set = 0;
    while set < SETS {
        let (mut front, mut back) = (0, set.count_ones() as usize * words);
        let mut word = 0;
        while word < used_words {
            let next = if (set >> (word / words)) & 1 == 1 { &mut front } else { &mut back };
            table[set][*next] = word as u8;
            *next += 1;
            word += 1;
        }
        set += 1;
    }
    table
}

static EIGHT_NARROW: [[u8; 8]; 256] = picked_first(1);
static FOUR_NARROW: [[u8; 8]; 16] = picked_first(1);
static FOUR_WIDE: [[u8; 8]; 16] = picked_first(2);

impl Avx2 {
    pub(crate) fn detect() -> Option<Self> {
        let found = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("popcnt");
        found.then_some(Self(()))
    }

    #[inline(always)]
    pub(crate) fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        fn enabled<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        // SAFETY: `detect` found each of these features before it made `self`.
        unsafe { enabled(work) }
    }

    operations! {
        fn permute(self, words: __m256i, order: [u8; 8]) -> __m256i = _mm256_permutevar8x32_epi32(
            words,
            _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(i64::from_le_bytes(order))),
        );
        fn order_four_rows(self, picked: u32, rows: __m128i) -> __m128i = _mm256_castsi256_si128(
            self.permute(_mm256_zextsi128_si256(rows), FOUR_NARROW[picked as usize % 16]),
        );
        fn above_u64(self, a: __m256i, b: __m256i) -> __m256i = {
            let sign = _mm256_set1_epi64x(i64::MIN);
            _mm256_cmpgt_epi64(_mm256_xor_si256(a, sign), _mm256_xor_si256(b, sign))
        };
        [unsafe] fn store_both(self, lanes: __m256i, left: *mut __m256i, right_end: *mut __m256i) = {
            _mm256_storeu_si256(left, lanes);
            _mm256_storeu_si256(right_end.sub(1), lanes);
        };
    }
}

impl Vector<u32> for Avx2 {
    const LANES: usize = 8;
    type Keys = __m256i;
    type RowIds = __m256i;
    type Mask = __m256i;

    operations! {
        fn splat(self, key: u32) -> __m256i = _mm256_set1_epi32(key as i32);
        fn add(self, a: __m256i, b: __m256i) -> __m256i = _mm256_add_epi32(a, b);
        fn sub(self, a: __m256i, b: __m256i) -> __m256i = _mm256_sub_epi32(a, b);
        fn min(self, a: __m256i, b: __m256i) -> __m256i = _mm256_min_epu32(a, b);
        fn high_half(self, a: __m256i) -> __m256i = _mm256_srli_epi32::<16>(a);
        fn at_most(self, a: __m256i, b: __m256i) -> __m256i = _mm256_cmpeq_epi32(_mm256_min_epu32(a, b), a);
        fn keep(self, mask: __m256i, a: __m256i) -> __m256i = _mm256_and_si256(mask, a);
        fn bits(self, mask: __m256i) -> u32 = _mm256_movemask_ps(_mm256_castsi256_ps(mask)) as u32;
        [unsafe] fn load(self, from: *const u32) -> __m256i = _mm256_loadu_si256(from.cast());
        [unsafe] fn load_rows(self, from: *const RowId) -> __m256i = _mm256_loadu_si256(from.cast());
        [unsafe] fn store(self, to: *mut u32, keys: __m256i) = _mm256_storeu_si256(to.cast(), keys);
        [unsafe] fn pack_keys(self, picked: u32, keys: __m256i, to: *mut u32) =
            <Self as Vector<u32>>::pack_rows(self, picked, keys, to.cast());
        [unsafe] fn pack_rows(self, picked: u32, rows: __m256i, to: *mut RowId) =
            _mm256_storeu_si256(to.cast(), self.permute(rows, EIGHT_NARROW[picked as usize % 256]));
        [unsafe] fn part_keys(self, picked: u32, keys: __m256i, left: *mut u32, right_end: *mut u32) =
            self.store_both(self.permute(keys, EIGHT_NARROW[picked as usize % 256]), left.cast(), right_end.cast());
        [unsafe] fn part_rows(self, picked: u32, rows: __m256i, left: *mut RowId, right_end: *mut RowId) =
            <Self as Vector<u32>>::part_keys(self, picked, rows, left.cast(), right_end.cast());
        [unsafe] fn stream_line(self, from: *const u8, to: *mut u8) = {
            let (from, to) = (from.cast::<__m256i>(), to.cast::<__m256i>());
            _mm256_stream_si256(to, _mm256_load_si256(from));
            _mm256_stream_si256(to.add(1), _mm256_load_si256(from.add(1)));
        };
    }
}

impl Vector<u64> for Avx2 {
    const LANES: usize = 4;
    type Keys = __m256i;
    type RowIds = __m128i;
    type Mask = __m256i;

    operations! {
        fn splat(self, key: u64) -> __m256i = _mm256_set1_epi64x(key as i64);
        fn add(self, a: __m256i, b: __m256i) -> __m256i = _mm256_add_epi64(a, b);
        fn sub(self, a: __m256i, b: __m256i) -> __m256i = _mm256_sub_epi64(a, b);
        fn min(self, a: __m256i, b: __m256i) -> __m256i = _mm256_blendv_epi8(a, b, self.above_u64(a, b));
        fn high_half(self, a: __m256i) -> __m256i = _mm256_srli_epi64::<32>(a);
        fn at_most(self, a: __m256i, b: __m256i) -> __m256i =
            _mm256_xor_si256(self.above_u64(a, b), _mm256_set1_epi64x(-1));
        fn keep(self, mask: __m256i, a: __m256i) -> __m256i = _mm256_and_si256(mask, a);
        fn bits(self, mask: __m256i) -> u32 = _mm256_movemask_pd(_mm256_castsi256_pd(mask)) as u32;
        [unsafe] fn load(self, from: *const u64) -> __m256i = _mm256_loadu_si256(from.cast());
        [unsafe] fn load_rows(self, from: *const RowId) -> __m128i = _mm_loadu_si128(from.cast());
        [unsafe] fn store(self, to: *mut u64, keys: __m256i) = _mm256_storeu_si256(to.cast(), keys);
        [unsafe] fn pack_keys(self, picked: u32, keys: __m256i, to: *mut u64) =
            _mm256_storeu_si256(to.cast(), self.permute(keys, FOUR_WIDE[picked as usize % 16]));
        [unsafe] fn pack_rows(self, picked: u32, rows: __m128i, to: *mut RowId) =
            _mm_storeu_si128(to.cast(), self.order_four_rows(picked, rows));
        [unsafe] fn part_keys(self, picked: u32, keys: __m256i, left: *mut u64, right_end: *mut u64) =
            self.store_both(self.permute(keys, FOUR_WIDE[picked as usize % 16]), left.cast(), right_end.cast());
        [unsafe] fn part_rows(self, picked: u32, rows: __m128i, left: *mut RowId, right_end: *mut RowId) = {
            let rows = self.order_four_rows(picked, rows);
            _mm_storeu_si128(left.cast(), rows);
            _mm_storeu_si128(right_end.cast::<__m128i>().sub(1), rows);
        };
        [unsafe] fn stream_line(self, from: *const u8, to: *mut u8) =
            <Self as Vector<u32>>::stream_line(self, from, to);
    }
}
