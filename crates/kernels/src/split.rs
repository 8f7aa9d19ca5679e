//! Partitioning in cache: one bucket into pieces, by a histogram and a scatter.

use std::sync::Arc;

use crate::key::{Entry, entry, unzip};
use crate::{BLOCK_ROWS, Chain, Key, OutOfMemory, Pool, Radix, Rule, Simd};

/// Working memory for [`Simd::split`]. Reuse it: it stays in cache and is faulted in once.
pub struct SplitScratch<K>(Vec<Entry<K>>);

impl<K> Default for SplitScratch<K> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl Simd {
    /// Copies `chains` into one new chain in order of `pieces`, and says where each piece ends.
    pub fn split<K: Key>(
        self,
        chains: &[Chain<K>],
        pieces: Radix<K>,
        pool: &Arc<Pool<K>>,
        scratch: &mut SplitScratch<K>,
    ) -> Result<(Chain<K>, Vec<usize>), OutOfMemory> {
        let len: usize = chains.iter().map(Chain::len).sum();
        let mut split = Chain::new(pool);
        split.grow_to(len.div_ceil(BLOCK_ROWS))?;
        if let Some(more) = len.checked_sub(scratch.0.len()) {
            let refused = OutOfMemory { bytes: len * size_of::<Entry<K>>() };
            scratch.0.try_reserve(more).map_err(|_| refused)?;
            scratch.0.resize(len, [K::MIN; 2]);
        }
        let entries = &mut scratch.0[..len];

        let (mut ids, mut zipped) = ([0; BLOCK_ROWS], [[K::MIN; 2]; BLOCK_ROWS]);
        let mut cursors = vec![0; pieces.buckets()];
        for chain in chains {
            chain.for_each_run::<false>(0..chain.len, |keys, _| pieces.count(self, keys, &mut cursors));
        }
        let mut start = 0;
        for cursor in &mut cursors {
            start += std::mem::replace(cursor, start);
        }
        for chain in chains {
            chain.for_each_run::<true>(0..chain.len, |keys, rows| {
                pieces.classify(self, keys, &mut ids);
                let (cursors, entries) = (&mut cursors[..], &mut entries[..]);
                keys.iter()
                    .zip(rows)
                    .zip(&mut zipped)
                    .for_each(|((&key, &row), slot)| *slot = entry(key, row));
                for (entry, &piece) in zipped[..keys.len()].iter().zip(&ids) {
                    let at = cursors[piece as usize];
                    cursors[piece as usize] = at + 1;
                    entries[at] = *entry;
                }
            });
        }

        self.vectorize(
            #[inline(always)]
            || {
                for (entries, block) in entries.chunks(BLOCK_ROWS).zip(&mut split.blocks) {
                    let block = block.data_mut();
                    unzip(entries, &mut block.keys, &mut block.rows);
                }
            },
        );
        split.len = len;
        Ok((split, cursors))
    }
}

impl<K> SplitScratch<K> {
    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        self.0.capacity() * size_of::<Entry<K>>()
    }
}
