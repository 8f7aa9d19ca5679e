//! Making an algorithm's own copy of the column: as it is, or partitioned.

use std::ops::Range;
use std::sync::Arc;

use knapdb_kernels::{
    Key, KeyRange, Mask, OutOfMemory, Pairs, Radix, RowId, Rule, Run, RunMut, Scatterer, Simd, Storage,
};

use super::column::CrackerColumn;
use crate::{Keys, Workers};

/// Rows that are handed on at a time: they and their row ids stay in cache.
const RUN_ROWS: usize = 8192;

/// Some segments of a column, without their NULLs.
#[derive(Clone)]
pub(crate) struct Segments<'a, K> {
    pub(crate) keys: &'a Arc<dyn Keys<K>>,
    pub(crate) segments: Range<usize>,
    /// That of the whole column.
    pub(crate) domain: KeyRange<K>,
    /// Values to take in place of the row ids, one for each id.
    payload: Option<&'a [u32]>,
}

impl<'a, K: Key> Segments<'a, K> {
    pub(crate) fn new(keys: &'a Arc<dyn Keys<K>>, domain: KeyRange<K>) -> Self {
        Self { keys, segments: 0..keys.segments().len(), domain, payload: None }
    }

    pub(crate) fn carrying(&self, payload: &'a [u32]) -> Self {
        Self { payload: Some(payload), ..self.clone() }
    }

    pub(crate) fn rows(&self) -> usize {
        self.keys.segments()[self.segments.clone()].iter().map(|segment| segment.rows - segment.nulls).sum()
    }

    /// Up to `count` stretches of about as many segments each.
    pub(crate) fn chunks(&self, count: usize) -> Vec<Self> {
        let count = count.min(self.segments.len());
        let start = |chunk| self.segments.start + self.segments.len() * chunk / count;
        (0..count).map(|chunk| Self { segments: start(chunk)..start(chunk + 1), ..self.clone() }).collect()
    }

    /// Shows `visit` all rows, in table order.
    pub(crate) fn for_each_run(&self, simd: Simd, mut visit: impl FnMut(Run<K>)) {
        let (mut valid_keys, mut rows) = (Vec::new(), Vec::new());
        for segment in self.segments.clone() {
            self.keys.for_each_batch(simd, segment, &mut |first, batch| {
                for (first, mut keys) in (first..).step_by(RUN_ROWS).zip(batch.chunks(RUN_ROWS)) {
                    let start = RowId::new(segment, first).0;
                    rows.clear();
                    match self.payload {
                        None => rows.extend((0..keys.len() as u32).map(|offset| RowId(start + offset))),
                        Some(values) => rows
                            .extend(values[start as usize..][..keys.len()].iter().map(|&value| RowId(value))),
                    }
                    if let Some(valid) = self.keys.validity(segment) {
                        valid_keys.clear();
                        valid_keys.extend_from_slice(keys);
                        let [mut of_keys, mut of_rows] =
                            [(); 2].map(|()| (first..).map(|offset| Mask::is_set(valid, offset)));
                        valid_keys.retain(|_| of_keys.next() == Some(true));
                        rows.retain(|_| of_rows.next() == Some(true));
                        keys = &valid_keys;
                    }
                    visit(Run { keys, rows: &rows });
                }
            });
        }
    }

    pub(crate) fn copy_into(&self, simd: Simd, mut place: RunMut<K>) {
        self.for_each_run(simd, |run| place.take_front(run.len()).copy_from(run));
    }

    /// A copy in one piece. Each thread copies one chunk.
    pub(crate) fn copied(&self, workers: &Workers) -> Result<CrackerColumn<K>, OutOfMemory> {
        let mut pairs = Pairs::zeroed(self.rows())?;
        let (mut rest, chunks) = (pairs.run_mut(), self.chunks(workers.threads()));
        let mut tasks: Vec<_> = chunks.iter().map(|chunk| (chunk, rest.take_front(chunk.rows()))).collect();
        workers.map_at_home(&mut tasks, |(chunk, place)| chunk.copy_into(workers.simd(), place.slice(..)));
        Ok(CrackerColumn::new(pairs, self.domain))
    }

    /// A copy with a piece for each value of the keys' top `bits` used bits, in table order within
    /// each. Each thread counts one chunk, and then fills its own part of every bucket.
    pub(crate) fn partitioned(&self, bits: u32, workers: &Workers) -> Result<CrackerColumn<K>, OutOfMemory> {
        let (radix, simd) = (Radix::new(self.domain, bits), workers.simd());
        let mut tasks: Vec<_> =
            self.chunks(workers.threads()).into_iter().map(|chunk| (chunk, Vec::new())).collect();
        let histograms = workers.map_at_home(&mut tasks, |(chunk, _)| {
            let mut counts = vec![0; radix.buckets()];
            chunk.for_each_run(simd, |run| radix.count(simd, run.keys, &mut counts));
            counts
        });
        let (mut pairs, mut ends) = (Pairs::zeroed(self.rows())?, Vec::new());
        let (mut rest, rows) = (pairs.run_mut(), self.rows());
        for bucket in 0..radix.buckets() {
            for ((_, places), counts) in tasks.iter_mut().zip(&histograms) {
                places.push(rest.take_front(counts[bucket]));
            }
            ends.push(rows - rest.len());
        }
        workers.map_at_home(&mut tasks, |(chunk, places)| {
            let mut scatterer = Scatterer::new(&radix, std::mem::take(places));
            chunk.for_each_run(simd, |run| scatterer.push(simd, run));
            scatterer.finish();
        });
        let mut column = CrackerColumn::new(pairs, self.domain);
        column.bounds.add_buckets(radix, 0, &ends);
        Ok(column)
    }
}
