//! Copying out the keys that a mask names, with their row ids.

use crate::mask::WORD_BITS;
use crate::simd::Kernel;
use crate::vector::Vector;
use crate::{Key, RowId, Run, Simd};

/// Rows that are handed on at a time: few enough to stay in the first-level cache.
const BATCH_ROWS: usize = 1024;

impl Simd {
    /// Shows `visit` each of `keys` whose bit in `mask` is set, in order, a batch at a time. The
    /// rows of `keys` follow one another from `first_row`.
    ///
    /// # Panics
    /// If `mask` has fewer bits than there are keys.
    pub fn pack<K: Key>(self, keys: &[K], first_row: RowId, mask: &[u64], visit: &mut dyn FnMut(Run<K>)) {
        let mask = &mask[..keys.len().div_ceil(WORD_BITS)];
        K::dispatch(self, Pack { keys, first_row, mask, visit });
    }
}

struct Pack<'a, K> {
    keys: &'a [K],
    first_row: RowId,
    mask: &'a [u64],
    visit: &'a mut dyn FnMut(Run<K>),
}

impl<K: Key> Kernel<K> for Pack<'_, K> {
    type Output = ();

    #[inline(always)]
    fn run<V: Vector<K>>(self, cpu: V) {
        let (mut keys, mut rows) = ([K::MIN; BATCH_ROWS + WORD_BITS], [RowId(0); BATCH_ROWS + WORD_BITS]);
        let row = |at: usize| RowId(self.first_row.0.wrapping_add(at as u32));
        let ((words, rest), mut len) = (self.keys.as_chunks::<WORD_BITS>(), 0);
        for (index, (some_keys, &word)) in words.iter().zip(self.mask).enumerate() {
            let some_rows: [_; WORD_BITS] = std::array::from_fn(|bit| row(index * WORD_BITS + bit));
            for lane in (0..WORD_BITS).step_by(V::LANES) {
                let picked = (word >> lane) as u32 & ((1 << V::LANES) - 1);
                // SAFETY: `len` starts each word below `BATCH_ROWS` and has grown by at most `lane`
                // since, so a vector fits in the word's worth of room beyond that.
                unsafe {
                    cpu.pack_keys(picked, cpu.read(&some_keys[lane..]), keys.as_mut_ptr().add(len));
                    cpu.pack_rows(picked, cpu.read_rows(&some_rows[lane..]), rows.as_mut_ptr().add(len));
                }
                len += picked.count_ones() as usize;
            }
            if len >= BATCH_ROWS {
                (self.visit)(Run { keys: &keys, rows: &rows }.slice(..std::mem::take(&mut len)));
            }
        }
        for (bit, &key) in rest.iter().enumerate() {
            (keys[len], rows[len]) = (key, row(words.len() * WORD_BITS + bit));
            len += (self.mask[words.len()] >> bit) as usize & 1;
        }
        (self.visit)(Run { keys: &keys, rows: &rows }.slice(..len));
    }
}
