//! Partitioning out of cache: into chains of blocks, or into places that a histogram has measured.

use std::sync::Arc;

use crate::combine::{Buffers, Target};
use crate::vector::CACHE_LINE_BYTES;
use crate::{BLOCK_ROWS, Chain, Key, OutOfMemory, Pool, RowId, Rule, Run, RunMut, Simd};

/// One thread's share of a partitioning into chains. It takes rows in any number of steps, and can
/// be read between them.
pub struct Partitioner<K: Key> {
    rule: Arc<dyn Rule<K>>,
    buffers: Buffers<K>,
    chains: Chains<K>,
}

struct Chains<K: Key> {
    /// None has an empty block.
    filling: Vec<Chain<K>>,
    /// Blocks taken ahead of need, so that no step fails halfway.
    spare: Chain<K>,
}

impl<K: Key> Target<K> for Chains<K> {
    #[inline(always)]
    fn room(&mut self, bucket: usize, rows: usize) -> RunMut<'_, K> {
        let chain = &mut self.filling[bucket];
        let (index, at) = (chain.len / BLOCK_ROWS, chain.len % BLOCK_ROWS);
        if at == 0 {
            chain.blocks.push(self.spare.blocks.pop().expect("rows are reserved before they are pushed"));
        }
        chain.len += rows;
        let block = chain.blocks[index].data_mut();
        RunMut { keys: &mut block.keys, rows: &mut block.rows }.narrow(at..at + rows)
    }
}

impl<K: Key> Partitioner<K> {
    /// A partitioner with empty buckets.
    pub fn new(rule: Arc<dyn Rule<K>>, pool: &Arc<Pool<K>>) -> Self {
        let filling = (0..rule.buckets()).map(|_| Chain::new(pool)).collect();
        let buffers = Buffers::new(vec![0; rule.buckets()]);
        Self { rule, buffers, chains: Chains { filling, spare: Chain::new(pool) } }
    }

    /// The memory of the buffers. The blocks count towards the pool.
    pub fn buffer_bytes(&self) -> usize {
        self.buffers.bytes()
    }

    /// Takes all the memory needed to push `rows` more rows and then finish.
    pub fn reserve(&mut self, rows: usize) -> Result<(), OutOfMemory> {
        let Chains { filling, spare } = &mut self.chains;
        // Blocks are used from the end: keep the older ones there, to touch pages in order.
        spare.blocks.reverse();
        let grown = spare.grow_to(filling.len() + rows.div_ceil(BLOCK_ROWS));
        spare.blocks.reverse();
        grown
    }

    /// Adds keys whose rows follow one another from `first_row`.
    ///
    /// # Panics
    /// If the rows were not reserved.
    pub fn push(&mut self, simd: Simd, keys: &[K], first_row: RowId) {
        let rows = move |index: usize| RowId(first_row.0.wrapping_add(index as u32));
        self.buffers.push(simd, &*self.rule, (keys, rows), &mut self.chains);
    }

    /// Adds keys with any rows.
    ///
    /// # Panics
    /// If the rows were not reserved.
    pub fn push_run(&mut self, simd: Simd, run: Run<K>) {
        let rows = &run.rows[..run.len()];
        self.buffers.push(simd, &*self.rule, (run.keys, |index: usize| rows[index]), &mut self.chains);
    }

    /// How many rows `bucket` has so far.
    pub fn len(&self, bucket: usize) -> usize {
        self.chains.filling[bucket].len + self.buffers.len(bucket)
    }

    /// As [`Chain::for_each_run`], over all that `bucket` has so far.
    pub fn for_each_run<const WITH_ROWS: bool>(&self, bucket: usize, visit: impl FnMut(&[K], &[RowId])) {
        self.for_each_run_from::<WITH_ROWS>(bucket, 0, visit);
    }

    /// As [`Partitioner::for_each_run`], without the first `skipped` rows. A row keeps its position.
    pub fn for_each_run_from<const WITH_ROWS: bool>(
        &self,
        bucket: usize,
        skipped: usize,
        mut visit: impl FnMut(&[K], &[RowId]),
    ) {
        let chain = &self.chains.filling[bucket];
        chain.for_each_run::<WITH_ROWS>(skipped.min(chain.len)..chain.len, &mut visit);
        self.buffers.peek(bucket, |run| {
            let run = run.slice(skipped.saturating_sub(chain.len)..);
            visit(run.keys, run.rows);
        });
    }

    /// Empties the buffers, and returns each bucket's chain.
    pub fn finish(mut self) -> Vec<Chain<K>> {
        self.buffers.finish(&mut self.chains);
        self.chains.filling
    }
}

/// One thread's share of a partitioning whose buckets have known sizes.
pub struct Scatterer<'a, K: Key> {
    rule: &'a dyn Rule<K>,
    buffers: Buffers<K>,
    places: Vec<RunMut<'a, K>>,
}

impl<K: Key> Target<K> for Vec<RunMut<'_, K>> {
    #[inline(always)]
    fn room(&mut self, bucket: usize, rows: usize) -> RunMut<'_, K> {
        self[bucket].take_front(rows)
    }
}

impl<'a, K: Key> Scatterer<'a, K> {
    /// Will fill a place for each bucket from its front.
    pub fn new(rule: &'a dyn Rule<K>, places: Vec<RunMut<'a, K>>) -> Self {
        let skip =
            |place: &RunMut<K>| (place.rows.as_ptr().addr() % CACHE_LINE_BYTES / size_of::<RowId>()) as u8;
        Self { rule, buffers: Buffers::new(places.iter().map(skip).collect()), places }
    }

    /// Adds rows.
    ///
    /// # Panics
    /// If a bucket outgrows its place.
    pub fn push(&mut self, simd: Simd, run: Run<K>) {
        let rows = &run.rows[..run.len()];
        self.buffers.push(simd, self.rule, (run.keys, |index: usize| rows[index]), &mut self.places);
    }

    /// Empties the buffers.
    pub fn finish(mut self) {
        self.buffers.finish(&mut self.places);
    }
}
