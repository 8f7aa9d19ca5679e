//! One array on huge pages, with a stretch for each segment of a shard.

use bytemuck::Pod;
use knapdb_kernels::{HugeBuffer, OutOfMemory};

pub(crate) struct Strips<T: Pod> {
    items: HugeBuffer<T>,
    /// One more than there are strips.
    starts: Vec<usize>,
}

impl<T: Pod> Strips<T> {
    pub(crate) fn zeroed(lens: impl Iterator<Item = usize>) -> Result<Self, OutOfMemory> {
        let mut starts = vec![0];
        lens.for_each(|len| starts.push(starts[starts.len() - 1] + len));
        Ok(Self { items: HugeBuffer::zeroed(starts[starts.len() - 1])?, starts })
    }

    #[inline]
    pub(crate) fn get(&self, segment: usize) -> &[T] {
        &self.items[self.starts[segment]..self.starts[segment + 1]]
    }

    /// Each strip, in order.
    pub(crate) fn each_mut(&mut self) -> impl Iterator<Item = &mut [T]> {
        let mut rest = &mut self.items[..];
        self.starts.windows(2).filter_map(move |ends| rest.split_off_mut(..ends[1] - ends[0]))
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.items) + size_of_val(&*self.starts)
    }
}
