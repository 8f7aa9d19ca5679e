//! Keys, ranges of keys and row ids.

use std::fmt::Debug;

use bytemuck::{Pod, Zeroable};

use crate::simd::Dispatch;

/// The most rows in one segment: the low half of a [`RowId`].
pub const SEGMENT_ROWS: usize = 1 << 16;
/// The most segments that row ids can tell apart: the high half of a [`RowId`].
pub const MAX_SEGMENTS: usize = 1 << 16;

/// An unsigned integer whose order is the SQL order of the value it stands for: `u32` or `u64`.
pub trait Key: Pod + Ord + Debug + Send + Sync + Dispatch {
    /// The width of the key.
    const BITS: u32;
    /// The smallest key.
    const MIN: Self;
    /// The largest key.
    const MAX: Self;

    /// The same number in 64 bits.
    fn widen(self) -> u64;
    /// The low bits of `wide`.
    fn truncate(wide: u64) -> Self;
    /// Addition modulo 2<sup>`BITS`</sup>.
    fn wrapping_add(self, other: Self) -> Self;
    /// Subtraction modulo 2<sup>`BITS`</sup>.
    fn wrapping_sub(self, other: Self) -> Self;
    /// A right shift by fewer than `BITS` bits.
    fn shift_right(self, bits: u32) -> Self;

    /// The key after, unless this is the largest.
    #[inline]
    fn next(self) -> Option<Self> {
        (self < Self::MAX).then(|| self.wrapping_add(Self::truncate(1)))
    }
}

macro_rules! impl_key {
    ($type:ty) => {
        impl Key for $type {
            const BITS: u32 = <$type>::BITS;
            const MIN: Self = 0;
            const MAX: Self = <$type>::MAX;

            #[inline(always)]
            fn widen(self) -> u64 {
                self.into()
            }
            #[inline(always)]
            fn truncate(wide: u64) -> Self {
                wide as Self
            }
            #[inline(always)]
            fn wrapping_add(self, other: Self) -> Self {
                <$type>::wrapping_add(self, other)
            }
            #[inline(always)]
            fn wrapping_sub(self, other: Self) -> Self {
                <$type>::wrapping_sub(self, other)
            }
            #[inline(always)]
            fn shift_right(self, bits: u32) -> Self {
                self.wrapping_shr(bits)
            }
        }
    };
}
impl_key!(u32);
impl_key!(u64);

/// The keys from `low` up to `high`, both included. It is never empty.
///
/// Where `low > high` the range wraps past the largest key. That lets the filter kernels test
/// signed integers in place; an index is never asked for such a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyRange<K> {
    /// The first key.
    pub low: K,
    /// The last key.
    pub high: K,
}

impl<K: Key> KeyRange<K> {
    /// Every key.
    pub const ALL: Self = Self::new(K::MIN, K::MAX);

    /// The keys from `low` to `high`.
    pub const fn new(low: K, high: K) -> Self {
        Self { low, high }
    }

    /// The distance from the first key to the last.
    #[inline(always)]
    pub fn span(self) -> K {
        self.high.wrapping_sub(self.low)
    }

    /// Whether `key` is in the range.
    #[inline(always)]
    pub fn contains(self, key: K) -> bool {
        key.wrapping_sub(self.low) <= self.span()
    }

    /// Whether all of `other` is in the range. Neither may wrap.
    #[inline]
    pub fn covers(self, other: Self) -> bool {
        self.low <= other.low && other.high <= self.high
    }

    /// The keys in both ranges, if any. Neither may wrap.
    #[inline]
    pub fn intersect(self, other: Self) -> Option<Self> {
        let both = Self::new(self.low.max(other.low), self.high.min(other.high));
        (both.low <= both.high).then_some(both)
    }

    /// The same range in another width, which must be able to hold it.
    #[inline]
    pub fn cast<T: Key>(self) -> KeyRange<T> {
        KeyRange::new(T::truncate(self.low.widen()), T::truncate(self.high.widen()))
    }
}

/// Where a row is: 16 bits of segment, then 16 bits of offset. Its order is table order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct RowId(pub u32);

// SAFETY: a transparent wrapper of `u32`, for which zero is a value.
unsafe impl Zeroable for RowId {}
// SAFETY: a transparent wrapper of `u32`: no padding, and every bit pattern is a value.
unsafe impl Pod for RowId {}

impl RowId {
    /// The row at `offset` in `segment`.
    #[inline(always)]
    pub fn new(segment: usize, offset: usize) -> Self {
        debug_assert!(segment < MAX_SEGMENTS && offset < SEGMENT_ROWS);
        Self((segment * SEGMENT_ROWS + offset) as u32)
    }

    /// The segment that holds the row.
    #[inline(always)]
    pub fn segment(self) -> usize {
        self.0 as usize / SEGMENT_ROWS
    }

    /// The row's place in its segment.
    #[inline(always)]
    pub fn offset(self) -> usize {
        self.0 as usize % SEGMENT_ROWS
    }
}

/// A key and then its row, so that one store moves both.
pub(crate) type Entry<K> = [K; 2];

#[inline(always)]
pub(crate) fn entry<K: Key>(key: K, row: RowId) -> Entry<K> {
    [key, K::truncate(row.0.into())]
}

/// Takes entries apart into a slice of keys and a slice of rows.
#[inline(always)]
pub(crate) fn unzip<K: Key>(entries: &[Entry<K>], keys: &mut [K], rows: &mut [RowId]) {
    for ((entry, key), row) in entries.iter().zip(keys).zip(rows) {
        (*key, *row) = (entry[0], RowId(entry[1].widen() as u32));
    }
}
