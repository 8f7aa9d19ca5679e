//! Partitioning one column of any values, by buckets that the caller has worked out.

use bytemuck::Pod;

use crate::combine::stream;
use crate::simd::{Dispatch, Kernel};
use crate::vector::{CACHE_LINE_BYTES, Fence, Vector};
use crate::{HugeBuffer, OutOfMemory, Simd};

/// Values in a bucket's write-combining buffer.
pub const SCATTER_BUFFER_ROWS: usize = 32;

/// One thread's share of a partitioning whose buckets have known sizes. Each keeps its values in order.
pub struct ColumnScatterer<'a, T: Pod> {
    places: Vec<&'a mut [T]>,
    buffers: HugeBuffer<T>,
    /// Where in all the buffers each bucket's next value goes.
    cursors: Vec<u32>,
    /// Slots left unused before each bucket's first flush, so that later ones start on a line.
    skips: Vec<u8>,
}

impl<'a, T: Pod> ColumnScatterer<'a, T> {
    /// Will fill a place for each bucket from its front.
    pub fn new(places: Vec<&'a mut [T]>) -> Result<Self, OutOfMemory> {
        const { assert!(CACHE_LINE_BYTES / size_of::<T>() <= SCATTER_BUFFER_ROWS) };
        let skips: Vec<_> = places
            .iter()
            .map(|place| (place.as_ptr().addr() % CACHE_LINE_BYTES / size_of::<T>()) as u8)
            .collect();
        let cursors = (0..)
            .step_by(SCATTER_BUFFER_ROWS)
            .zip(&skips)
            .map(|(start, &skip)| start + u32::from(skip))
            .collect();
        Ok(Self { buffers: HugeBuffer::zeroed(places.len() * SCATTER_BUFFER_ROWS)?, places, cursors, skips })
    }

    /// Adds each value to the bucket beside it.
    ///
    /// # Panics
    /// If a bucket outgrows its place.
    pub fn push(&mut self, simd: Simd, buckets: &[u32], values: &[T]) {
        u32::dispatch(simd, Push { scatterer: self, buckets, values });
    }

    /// Empties the buffers.
    pub fn finish(mut self) {
        for (bucket, place) in self.places.iter_mut().enumerate() {
            let waiting = &self.buffers[bucket * SCATTER_BUFFER_ROWS + usize::from(self.skips[bucket])
                ..self.cursors[bucket] as usize];
            place[..waiting.len()].copy_from_slice(waiting);
        }
    }
}

struct Push<'a, 'p, T: Pod> {
    scatterer: &'a mut ColumnScatterer<'p, T>,
    buckets: &'a [u32],
    values: &'a [T],
}

impl<T: Pod> Kernel<u32> for Push<'_, '_, T> {
    type Output = ();

    #[inline(always)]
    fn run<V: Vector<u32>>(self, cpu: V) {
        let (_fence, ColumnScatterer { places, buffers, cursors, skips }) = (Fence, self.scatterer);
        let (buffers, cursors) = (&mut buffers[..], &mut cursors[..]);
        for (&bucket, &value) in self.buckets.iter().zip(self.values) {
            let (bucket, cursor) = (bucket as usize, &mut cursors[bucket as usize]);
            let end = *cursor as usize + 1;
            buffers[end - 1] = value;
            *cursor = end as u32;
            if end.is_multiple_of(SCATTER_BUFFER_ROWS) {
                std::hint::cold_path();
                *cursor -= SCATTER_BUFFER_ROWS as u32;
                let full = &buffers
                    [end - SCATTER_BUFFER_ROWS + usize::from(std::mem::take(&mut skips[bucket]))..end];
                let room;
                (room, places[bucket]) = std::mem::take(&mut places[bucket]).split_at_mut(full.len());
                // SAFETY: the room has left its place for good, and the fence drops before this returns or unwinds.
                unsafe { stream(cpu, full, room) };
            }
        }
    }
}
