//! One bit for each row of a segment.

use crate::{RowId, SEGMENT_ROWS, Simd};

pub(crate) const WORD_BITS: usize = u64::BITS as usize;
/// Bits of a word that are written out without asking whether they are set. That spares a
/// mispredicted branch for nearly every word of a selective filter.
const BLIND_BITS: usize = 4;

/// A set of rows of one segment.
pub struct Mask {
    words: Vec<u64>,
}

impl Default for Mask {
    fn default() -> Self {
        Self { words: Vec::with_capacity(SEGMENT_ROWS / WORD_BITS) }
    }
}

impl Mask {
    /// Makes it the empty set of a segment with `rows` rows.
    pub fn clear(&mut self, rows: usize) {
        self.words.clear();
        self.words.resize(rows.div_ceil(WORD_BITS), 0);
    }

    /// Makes it the whole of a segment with `rows` rows.
    pub fn fill(&mut self, rows: usize) {
        self.words.clear();
        self.words.resize(rows / WORD_BITS, u64::MAX);
        if !rows.is_multiple_of(WORD_BITS) {
            self.words.push((1 << (rows % WORD_BITS)) - 1);
        }
    }

    /// The bits, least significant first. Those past the last row are zero.
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    /// The bits from row `first` on, which must be a multiple of 64.
    pub fn words_from(&mut self, first: usize) -> &mut [u64] {
        debug_assert!(first.is_multiple_of(WORD_BITS));
        &mut self.words[first / WORD_BITS..]
    }

    /// Adds a row.
    #[inline]
    pub fn insert(&mut self, offset: usize) {
        self.words[offset / WORD_BITS] |= 1 << (offset % WORD_BITS);
    }

    /// Takes a row out.
    #[inline]
    pub fn remove(&mut self, offset: usize) {
        self.words[offset / WORD_BITS] &= !(1 << (offset % WORD_BITS));
    }

    /// Whether bit `offset` of `words` is set.
    #[inline(always)]
    pub fn is_set(words: &[u64], offset: usize) -> bool {
        (words[offset / WORD_BITS] >> (offset % WORD_BITS)) & 1 == 1
    }

    /// Keeps the rows that are also in `other`.
    pub fn intersect(&mut self, other: &[u64]) {
        self.words.iter_mut().zip(other).for_each(|(word, other)| *word &= other);
    }

    /// Keeps the rows that are not in `other`.
    pub fn subtract(&mut self, other: &[u64]) {
        self.words.iter_mut().zip(other).for_each(|(word, other)| *word &= !other);
    }

    /// Keeps the rows that `keep` accepts.
    #[inline]
    pub fn retain(&mut self, mut keep: impl FnMut(usize) -> bool) {
        for (index, word) in self.words.iter_mut().enumerate() {
            let mut left = *word;
            while left != 0 {
                let bit = left.trailing_zeros() as usize;
                *word ^= u64::from(!keep(index * WORD_BITS + bit)) << bit;
                left &= left - 1;
            }
        }
    }

    /// How many rows are in the set.
    pub fn count(&self, simd: Simd) -> usize {
        simd.vectorize(
            #[inline(always)]
            || self.words.iter().map(|word| word.count_ones() as usize).sum(),
        )
    }

    /// Appends the rows to `out`, in order, as rows of `segment`.
    pub fn append_rows(&self, simd: Simd, segment: usize, out: &mut Vec<RowId>) {
        let count = self.count(simd);
        if count == 0 {
            return;
        }
        let start = out.len();
        out.resize(start + count + BLIND_BITS, RowId(0));
        let mut free = &mut out[start..];
        simd.vectorize(
            #[inline(always)]
            || {
                for (index, &(mut word)) in self.words.iter().enumerate() {
                    let (first, set) = (RowId::new(segment, index * WORD_BITS).0, word.count_ones() as usize);
                    let mut write = |slot: &mut RowId| {
                        *slot = RowId(first.wrapping_add(word.trailing_zeros()));
                        word &= word.wrapping_sub(1);
                    };
                    free[..BLIND_BITS].iter_mut().for_each(&mut write);
                    if set > BLIND_BITS {
                        free[BLIND_BITS..set].iter_mut().for_each(write);
                    }
                    free = &mut std::mem::take(&mut free)[set..];
                }
            },
        );
        out.truncate(start + count);
    }
}
