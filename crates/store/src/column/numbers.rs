//! Keys for numbers, dates, times and decimals: the distance from the column's least value.

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;
use knapdb_kernels::{Key, KeyRange, Mask, RowId, Simd, gather};

use super::{Codec, Place};
use crate::number::{Number, values_of};
use crate::{Point, ValueSet};

pub(super) struct Numbers<T: Number> {
    segments: Vec<ScalarBuffer<T>>,
    least: i128,
    /// Low bits that are dropped, for a decimal whose range is wider than 64 bits.
    shift: u32,
}

impl<T: Number> Numbers<T> {
    pub(super) fn new<'a>(
        arrays: impl Iterator<Item = &'a ArrayRef>,
        domain: Option<(&Point, &Point)>,
    ) -> Self {
        let (least, greatest) =
            domain.map_or((0, 0), |(least, greatest)| (least.number(), greatest.number()));
        let shift = u64::BITS.saturating_sub(greatest.abs_diff(least).leading_zeros());
        Self { segments: arrays.map(|array| values_of(array)).collect(), least, shift }
    }

    #[inline(always)]
    fn encoder(&self) -> impl Fn(T) -> u64 + use<T> {
        let (least, shift) = (self.least, self.shift);
        move |value| {
            let code: i128 = value.code().into();
            if size_of::<T>() > size_of::<u64>() {
                (code.wrapping_sub(least) as u128 >> shift) as u64
            } else {
                (code as u64).wrapping_sub(least as u64)
            }
        }
    }

    /// The values as they lie in memory, if they are integers as wide as `K`.
    fn lanes<K: Key>(&self, segment: usize) -> Option<&[K]> {
        (!T::IS_FLOAT && size_of::<T>() == size_of::<K>())
            .then(|| bytemuck::cast_slice(&self.segments[segment]))
    }

    fn read<'a, K: Key>(&'a self, simd: Simd, segment: usize, first: usize, scratch: &'a mut [K]) -> &'a [K] {
        if let Some(lanes) = self.lanes(segment).filter(|_| self.least == 0) {
            return &lanes[first..];
        }
        simd.convert(&self.segments[segment][first..], scratch, {
            let encode = self.encoder();
            move |value| K::truncate(encode(value))
        });
        scratch
    }

    fn mark_lanes<K: Key>(&self, simd: Simd, segment: usize, range: KeyRange<u64>, mask: &mut Mask) -> bool {
        let [low, high] = [range.low, range.high].map(|key| key.wrapping_add(self.least as u64));
        let mark = |lanes| simd.mark::<K>(lanes, KeyRange::new(low, high).cast(), mask.words_from(0));
        self.lanes(segment).map(mark).is_some()
    }
}

impl<T: Number> Codec for Numbers<T> {
    fn is_exact(&self) -> bool {
        self.shift == 0
    }

    fn place(&self, point: &Point) -> Place {
        let distance = point.number().abs_diff(self.least);
        if point.number() < self.least {
            return Place { key: -1, is_first: true };
        }
        let key = (distance >> self.shift).try_into().unwrap_or(i128::MAX);
        Place { key, is_first: distance.trailing_zeros() >= self.shift }
    }

    fn read_narrow<'a>(
        &'a self,
        simd: Simd,
        segment: usize,
        first: usize,
        scratch: &'a mut [u32],
    ) -> &'a [u32] {
        self.read(simd, segment, first, scratch)
    }

    fn read_wide<'a>(
        &'a self,
        simd: Simd,
        segment: usize,
        first: usize,
        scratch: &'a mut [u64],
    ) -> &'a [u64] {
        self.read(simd, segment, first, scratch)
    }

    fn keys_at(&self, rows: &[RowId]) -> Vec<u64> {
        let mut keys = Vec::new();
        gather(&self.segments, rows, &mut keys, self.encoder());
        keys
    }

    fn holds(&self, row: RowId, set: &ValueSet) -> bool {
        let code = self.segments[row.segment()][row.offset()].code().into();
        set.holds(|edge| edge.number() <= code)
    }

    fn mark_in_place(&self, simd: Simd, segment: usize, range: KeyRange<u64>, mask: &mut Mask) -> bool {
        self.mark_lanes::<u32>(simd, segment, range, mask)
            || self.mark_lanes::<u64>(simd, segment, range, mask)
    }
}
