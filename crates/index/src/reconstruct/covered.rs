//! Covered cracking: one cracker map holds the key and all attributes, a row's side by side, and
//! every crack moves whole rows. Rows are swapped in pairs, whatever the kernel.
//!
//! Schuhknecht, Jindal and Dittrich, "The Uncracked Pieces in Database Cracking", PVLDB 2013.

use knapdb_kernels::{HugeBuffer, Key, KeyRange, OutOfMemory, crack_swapping};

use super::{Projector, Table};
use crate::published::bounds::{Bounds, pivots};

pub(super) struct Covered<K: Key> {
    keys: HugeBuffer<K>,
    /// `width` values for each key.
    values: HugeBuffer<u32>,
    width: usize,
    bounds: Bounds<K>,
}

impl<K: Key> Covered<K> {
    pub(super) fn new(Table { source, attributes, tools }: Table<K>) -> Result<Self, OutOfMemory> {
        let (rows, width) = (source.rows(), attributes.len());
        let (mut keys, mut values, mut filled) =
            (HugeBuffer::zeroed(rows)?, HugeBuffer::zeroed(rows * width)?, 0);
        source.for_each_run(tools.workers.simd(), |run| {
            keys[filled..][..run.len()].copy_from_slice(run.keys);
            for (place, attribute) in attributes.iter().enumerate() {
                let slots = values[filled * width..].iter_mut().skip(place).step_by(width);
                slots.zip(run.rows).for_each(|(slot, row)| *slot = attribute[row.0 as usize]);
            }
            filled += run.len();
        });
        Ok(Self { keys, values, width, bounds: Bounds::new(source.domain, rows) })
    }
}

impl<K: Key> Projector<K> for Covered<K> {
    fn sums(&mut self, range: KeyRange<K>, attributes: &[usize]) -> Result<Vec<u64>, OutOfMemory> {
        let width = self.width;
        for pivot in pivots(range) {
            let Some(piece) = self.bounds.cut_by(pivot) else { continue };
            let values = &mut self.values[piece.positions.start * width..];
            let below = crack_swapping(&mut self.keys[piece.positions.clone()], pivot, |left, right| {
                let (front, back) = values.split_at_mut(right * width);
                front[left * width..][..width].swap_with_slice(&mut back[..width]);
            });
            self.bounds.add(pivot, piece.positions.start + below);
        }
        let (positions, mut sums) = (self.bounds.positions(range), vec![0; width]);
        for row in self.values[positions.start * width..positions.end * width].chunks_exact(width.max(1)) {
            sums.iter_mut().zip(row).for_each(|(sum, &value)| *sum += u64::from(value));
        }
        Ok(attributes.iter().map(|&attribute| sums[attribute]).collect())
    }

    fn bytes(&self) -> usize {
        self.bounds.status(size_of_val(&self.keys[..]) + size_of_val(&self.values[..])).bytes
    }
}
