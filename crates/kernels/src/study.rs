//! Radix partitioning, one optimization at a time (Schuhknecht, Khanchandani and Dittrich, "On the
//! Surprising Difficulty of Simple Things: the Case of Radix Partitioning", PVLDB 2015).
//!
//! As in that study, a row is a key beside its payload, and one thread does all. The indexes use
//! [`Partitioner`](crate::Partitioner) and [`Scatterer`](crate::Scatterer).

use crate::combine::stream;
use crate::key::Entry;
use crate::simd::Kernel;
use crate::vector::{CACHE_LINE_BYTES, Fence, Vector, prefetch};
use crate::{HugeBuffer, Key, OutOfMemory, Radix, Simd};

/// A way to move each row to its bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Technique {
    /// Straight to its place.
    Plain,
    /// Straight to its place, asking for the place after.
    PlainPrefetched,
    /// Through a software-managed buffer of so many cache lines.
    Buffered(usize),
    /// Through such a buffer, which is flushed with streaming stores.
    Streamed(usize),
    /// As `Streamed`, asking for the buffer's next slot.
    Prefetched(usize),
    /// Through a streamed buffer of one line, whose last slot holds its fill and its destination.
    MicroRows,
}

impl Simd {
    /// Copies `input` to `output` in order of bucket, and returns where each bucket ends.
    ///
    /// # Panics
    /// If the two differ in length, or have 2<sup>32</sup> rows or more.
    pub fn partition_by<K: Key>(
        self,
        technique: Technique,
        radix: Radix<K>,
        input: &[[K; 2]],
        output: &mut [[K; 2]],
    ) -> Result<Vec<usize>, OutOfMemory> {
        assert!(input.len() == output.len() && u32::try_from(input.len()).is_ok());
        let mut starts = vec![0; radix.buckets() + 1];
        input.iter().for_each(|entry| starts[radix.bucket(entry[0]) + 1] += 1);
        (1..starts.len()).for_each(|bucket| starts[bucket] += starts[bucket - 1]);
        let lines = match technique {
            Technique::Buffered(lines) | Technique::Streamed(lines) | Technique::Prefetched(lines) => lines,
            _ => 1,
        };
        let slots = lines.next_power_of_two() * CACHE_LINE_BYTES / size_of::<Entry<K>>();
        let buffers = &mut HugeBuffer::zeroed(slots * radix.buckets())?;
        K::dispatch(self, Pass { technique, radix, input, output, starts: &starts, buffers, slots });
        Ok(starts.split_off(1))
    }
}

/// A row bound for position `p` waits in slot `p % slots`, so a full buffer ends on a cache line.
struct Pass<'a, K> {
    technique: Technique,
    radix: Radix<K>,
    input: &'a [Entry<K>],
    output: &'a mut [Entry<K>],
    starts: &'a [usize],
    buffers: &'a mut [Entry<K>],
    slots: usize,
}

impl<K: Key> Kernel<K> for Pass<'_, K> {
    type Output = ();

    #[inline(always)]
    fn run<V: Vector<K>>(self, cpu: V) {
        match self.technique {
            Technique::Plain => self.plain::<false>(),
            Technique::PlainPrefetched => self.plain::<true>(),
            Technique::Buffered(_) => self.buffered::<V, false, false>(cpu),
            Technique::Streamed(_) => self.buffered::<V, true, false>(cpu),
            Technique::Prefetched(_) => self.buffered::<V, true, true>(cpu),
            Technique::MicroRows => self.micro_rows(cpu),
        }
    }
}

impl<K: Key> Pass<'_, K> {
    #[inline(always)]
    fn plain<const PREFETCHES: bool>(self) {
        let mut cursors = self.starts.to_vec();
        for entry in self.input {
            let cursor = &mut cursors[self.radix.bucket(entry[0])];
            self.output[*cursor] = *entry;
            *cursor += 1;
            if PREFETCHES {
                prefetch(self.output.as_ptr().wrapping_add(*cursor));
            }
        }
    }

    #[inline(always)]
    fn buffered<V: Vector<K>, const STREAMS: bool, const PREFETCHES: bool>(mut self, cpu: V) {
        let (fence, mut cursors, slots) = (Fence, self.starts.to_vec(), self.slots);
        for entry in self.input {
            let bucket = self.radix.bucket(entry[0]);
            let position = cursors[bucket];
            let slot = position & (slots - 1);
            self.buffers[bucket * slots + slot] = *entry;
            cursors[bucket] = position + 1;
            if PREFETCHES {
                prefetch(self.buffers.as_ptr().wrapping_add(bucket * slots + slot + 1));
            }
            if slot == slots - 1 {
                self.flush::<V, STREAMS>(cpu, &fence, bucket, position + 1, slots);
            }
        }
        self.finish(cpu, &fence);
    }

    #[inline(always)]
    fn micro_rows<V: Vector<K>>(mut self, cpu: V) {
        let (fence, slots) = (Fence, CACHE_LINE_BYTES / size_of::<Entry<K>>());
        // The position's low bits are the fill, and the rest is the destination.
        let state = |position: usize| K::truncate(position as u64);
        for (buffer, &start) in self.buffers.chunks_mut(slots).zip(self.starts) {
            buffer[slots - 1][0] = state(start);
        }
        for entry in self.input {
            let bucket = self.radix.bucket(entry[0]);
            let last = bucket * slots + slots - 1;
            let position = self.buffers[last][0].widen() as usize;
            self.buffers[bucket * slots + position % slots] = *entry;
            if position % slots == slots - 1 {
                self.flush::<V, true>(cpu, &fence, bucket, position + 1, slots);
            }
            self.buffers[last][0] = state(position + 1);
        }
        self.finish(cpu, &fence);
    }

    /// Writes out the first `filled` slots of a buffer, which end at position `end`, but for those
    /// before the bucket's start.
    #[inline(always)]
    fn flush<V: Vector<K>, const STREAMS: bool>(
        &mut self,
        cpu: V,
        _: &Fence,
        bucket: usize,
        end: usize,
        filled: usize,
    ) {
        let rows = filled.min(end - self.starts[bucket]);
        let (from, to) =
            (&self.buffers[bucket * self.slots..][filled - rows..filled], &mut self.output[end - rows..end]);
        match STREAMS {
            // SAFETY: a pass writes each position once and reads none, and ends with its fence.
            true => unsafe { stream(cpu, from, to) },
            false => to.copy_from_slice(from),
        }
    }

    #[inline(always)]
    fn finish<V: Vector<K>>(mut self, cpu: V, fence: &Fence) {
        for (bucket, &end) in self.starts[1..].iter().enumerate() {
            self.flush::<V, false>(cpu, fence, bucket, end, end % self.slots);
        }
    }
}
