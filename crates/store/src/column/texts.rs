//! Keys for strings: up to eight bytes after the prefix that the whole column shares.

use arrow::array::ArrayRef;
use knapdb_kernels::{Key, RowId, Simd};

use super::{Codec, Place};
use crate::strings::Strings;
use crate::{Point, ValueSet};

const KEY_BYTES: usize = size_of::<u64>();
/// A string view holds a string of up to this many bytes in itself, after its length, zero-padded.
const INLINE_BYTES: usize = 12;

pub(super) struct Texts {
    segments: Vec<Strings>,
    prefix: Box<[u8]>,
    /// Bytes of a string that go into its key: 1 to 8.
    width: usize,
    least: u64,
    is_exact: bool,
    is_inline: bool,
}

impl Texts {
    /// `None` unless the arrays hold strings.
    pub(super) fn new<'a>(
        arrays: impl Iterator<Item = &'a ArrayRef>,
        domain: Option<(&Point, &Point)>,
        longest: usize,
    ) -> Option<Self> {
        let (least, greatest) =
            domain.map_or((&[][..], &[][..]), |(least, greatest)| (least.text(), greatest.text()));
        let shared = least.iter().zip(greatest).take_while(|(a, b)| a == b).count();
        let mut texts = Self {
            segments: arrays.map(Strings::of).collect::<Option<_>>()?,
            prefix: least[..shared].into(),
            width: (longest - shared).clamp(1, KEY_BYTES),
            least: 0,
            is_exact: longest - shared <= KEY_BYTES,
            is_inline: longest <= INLINE_BYTES && shared < INLINE_BYTES,
        };
        texts.least = texts.key(least);
        Some(texts)
    }

    /// The key for the eight bytes after the prefix, read as a big-endian number.
    #[inline(always)]
    fn key_of_bytes(&self, bytes: u64) -> u64 {
        (bytes >> (8 * (KEY_BYTES - self.width))).wrapping_sub(self.least)
    }

    #[inline(always)]
    fn key(&self, text: &[u8]) -> u64 {
        let rest = text.get(self.prefix.len()..).unwrap_or_default();
        self.key_of_bytes(match rest.first_chunk() {
            Some(&bytes) => u64::from_be_bytes(bytes),
            None => (0..KEY_BYTES)
                .rev()
                .zip(rest)
                .fold(0, |bytes, (at, &byte)| bytes | u64::from(byte) << (8 * at)),
        })
    }

    fn read<'a, K: Key>(&self, simd: Simd, segment: usize, first: usize, scratch: &'a mut [K]) -> &'a [K] {
        match &self.segments[segment] {
            Strings::View(array) if self.is_inline => {
                let skipped_bits = 8 * (size_of::<u32>() + self.prefix.len());
                let key =
                    |view: u128| K::truncate(self.key_of_bytes(((view >> skipped_bits) as u64).swap_bytes()));
                simd.convert(&array.views()[first..], scratch, key);
            }
            strings => (first..)
                .zip(&mut *scratch)
                .for_each(|(row, key)| *key = K::truncate(self.key(strings.get(row)))),
        }
        scratch
    }

    fn get(&self, row: RowId) -> &[u8] {
        self.segments[row.segment()].get(row.offset())
    }
}

impl Codec for Texts {
    fn is_exact(&self) -> bool {
        self.is_exact
    }

    fn place(&self, point: &Point) -> Place {
        let text = point.text();
        match text.strip_prefix(&*self.prefix) {
            Some(rest) => Place {
                key: i128::from(self.key(text).wrapping_add(self.least)) - i128::from(self.least),
                is_first: rest.len() <= self.width && !rest.ends_with(&[0]),
            },
            None => Place { key: if *text < *self.prefix { -1 } else { i128::MAX }, is_first: true },
        }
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
        rows.iter().map(|&row| self.key(self.get(row))).collect()
    }

    fn holds(&self, row: RowId, set: &ValueSet) -> bool {
        let value = self.get(row);
        set.holds(|edge| edge.text() <= value)
    }
}
