//! Tables, and the snapshots that statements read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use knapdb_index::{Status, Workers};
use knapdb_kernels::MAX_SEGMENTS;
use parking_lot::{Mutex, RwLock};

use crate::segment::{SMALL_ROWS, Segment};
use crate::shard::Shard;
use crate::{Error, IndexInfo, Indexer};

/// How long a demanded index is built before the caller is asked whether to go on.
const BUILD_SLICE: Duration = Duration::from_millis(20);

/// Rows in memory. A change makes a new snapshot, and happens whole or not at all.
pub struct Table {
    current: RwLock<Arc<Snapshot>>,
    writer: Mutex<()>,
}

/// A table at one moment. It never changes, but its columns gain indexes.
pub struct Snapshot {
    schema: SchemaRef,
    pub(crate) shards: Vec<Arc<Shard>>,
}

impl Table {
    /// A table of `batches`, which it shares and does not copy, small ones apart.
    pub fn new(schema: SchemaRef, batches: &[RecordBatch], workers: &Workers) -> Result<Self, Error> {
        let snapshot = Snapshot { schema, shards: Vec::new() }.with_appended(batches, workers)?;
        Ok(Self { current: RwLock::new(Arc::new(snapshot)), writer: Mutex::new(()) })
    }

    /// The table as it is now.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.current.read())
    }

    /// Adds rows at the end.
    pub fn append(&self, batches: &[RecordBatch], workers: &Workers) -> Result<(), Error> {
        let _writer = self.writer.lock();
        let next = self.snapshot().with_appended(batches, workers)?;
        *self.current.write() = Arc::new(next);
        Ok(())
    }

    /// Removes the rows that `choose` names by their places in the snapshot that it is shown, and
    /// returns how many they were. No other change runs meanwhile.
    pub fn delete<E: From<Error>>(
        &self,
        workers: &Workers,
        choose: impl FnOnce(&Arc<Snapshot>) -> Result<Vec<u64>, E>,
    ) -> Result<usize, E> {
        let _writer = self.writer.lock();
        let old = self.snapshot();
        let mut places = choose(&old)?;
        places.sort_unstable();
        let next = old.without(&places, workers)?;
        let removed = old.rows() - next.rows();
        *self.current.write() = Arc::new(next);
        Ok(removed)
    }
}

impl Snapshot {
    /// The columns.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// How many rows there are.
    pub fn rows(&self) -> usize {
        self.shards.iter().map(|shard| shard.rows).sum()
    }

    /// All rows, in order.
    pub fn batches(&self) -> impl Iterator<Item = &RecordBatch> {
        self.shards.iter().flat_map(|shard| shard.segments.iter()).map(|segment| &segment.batch)
    }

    /// A shard takes in the one before it when it has grown as large, as digits carry in a binary
    /// counter. So shards stay few, and an index is rebuilt only when its rows have doubled.
    fn with_appended(&self, batches: &[RecordBatch], workers: &Workers) -> Result<Self, Error> {
        for batch in batches {
            let mut columns = self.schema.fields().iter().zip(batch.columns());
            if let Some((field, _)) =
                columns.find(|(field, array)| !field.is_nullable() && array.null_count() > 0)
            {
                return Err(Error::Null(field.name().clone()));
            }
        }
        let mut segments = Segment::cut(&self.schema, batches, workers)?;
        let (mut shards, mut rows) = (self.shards.clone(), batches.iter().map(RecordBatch::num_rows).sum());
        while let Some(last) =
            shards.pop_if(|last| last.rows <= rows && last.segments.len() + segments.len() <= MAX_SEGMENTS)
        {
            segments.splice(..0, last.segments.iter().cloned());
            rows += last.rows;
        }
        let mut merged = Vec::with_capacity(segments.len());
        for run in segments.chunk_by(|a, b| a.rows() < SMALL_ROWS && b.rows() < SMALL_ROWS) {
            match run {
                [only] => merged.push(Arc::clone(only)),
                _ => {
                    let small: Vec<_> = run.iter().map(|segment| segment.batch.clone()).collect();
                    merged.extend(Segment::cut(&self.schema, &small, workers)?);
                }
            }
        }
        shards.extend(merged.chunks(MAX_SEGMENTS).map(Shard::new));
        Ok(Self { schema: Arc::clone(&self.schema), shards })
    }

    /// Rewrites the segments that hold any of the sorted `places`. Their shards lose their indexes.
    fn without(&self, mut places: &[u64], workers: &Workers) -> Result<Self, Error> {
        let (mut shards, mut start) = (Vec::new(), 0);
        for shard in &self.shards {
            let (mut segments, places_before) = (Vec::new(), places.len());
            for segment in shard.segments.iter() {
                let (end, here);
                end = start + segment.rows() as u64;
                (here, places) = places.split_at(places.partition_point(|&place| place < end));
                if here.is_empty() {
                    segments.push(Arc::clone(segment));
                } else {
                    let mut kept = vec![true; segment.rows()];
                    here.iter().for_each(|place| kept[(place - start) as usize] = false);
                    let batch = filter_record_batch(&segment.batch, &BooleanArray::from(kept))?;
                    segments.extend(Segment::cut(&self.schema, &[batch], workers)?);
                }
                start = end;
            }
            if places.len() == places_before {
                shards.push(Arc::clone(shard));
            } else if !segments.is_empty() {
                shards.push(Shard::new(&segments));
            }
        }
        Ok(Self { schema: Arc::clone(&self.schema), shards })
    }

    /// Finishes the index of `column` now, whatever its size or order.
    pub fn build_index(
        &self,
        column: usize,
        indexer: &Indexer,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let (context, _busy, field) = (indexer.context(), indexer.busy(), self.schema.field(column));
        if !crate::is_indexable(field.data_type()) {
            return Err(Error::NotIndexable(field.name().clone(), field.data_type().clone()));
        }
        for shard in &self.shards {
            let index = indexer.open(&context, shard, column)?;
            while !index.is_settled() {
                if is_cancelled() {
                    return Err(Error::Cancelled);
                }
                index.advance(&context.workers, Instant::now() + BUILD_SLICE)?;
                std::thread::yield_now();
            }
        }
        Ok(())
    }

    /// The columns that have an index.
    pub fn indexes(&self) -> Vec<IndexInfo> {
        let describe = |column: usize| {
            let parts = self.shards.iter().filter_map(|shard| {
                let index = shard.slots[column].read().clone()?;
                let info = IndexInfo {
                    column,
                    strategy: index.strategy,
                    status: index.status(),
                    queries: index.queries(),
                };
                Some((info, shard.rows as f64))
            });
            let (info, _) = parts.reduce(|(a, a_rows), (b, b_rows)| {
                let status = Status {
                    state: a.status.state.min(b.status.state),
                    progress: (a.status.progress * a_rows + b.status.progress * b_rows) / (a_rows + b_rows),
                    pieces: a.status.pieces + b.status.pieces,
                    bytes: a.status.bytes + b.status.bytes,
                };
                (IndexInfo { status, queries: a.queries.max(b.queries), ..a }, a_rows + b_rows)
            })?;
            Some(info)
        };
        (0..self.schema.fields().len()).filter_map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, Int32Array};
    use knapdb_kernels::{SEGMENT_ROWS, Simd};

    use super::*;

    fn batch(rows: usize) -> RecordBatch {
        RecordBatch::try_from_iter([("a", Arc::new(Int32Array::from(vec![1; rows])) as ArrayRef)]).unwrap()
    }

    fn layout(table: &Table) -> Vec<Vec<usize>> {
        let rows = |shard: &Arc<Shard>| shard.segments.iter().map(|segment| segment.rows()).collect();
        table.snapshot().shards.iter().map(rows).collect()
    }

    #[test]
    fn long_batches_are_sliced_and_tiny_ones_merged() {
        let batches = [batch(SEGMENT_ROWS + 5), batch(0), batch(7), batch(SMALL_ROWS), batch(1)];
        let table = Table::new(batches[0].schema(), &batches, &Workers::single(Simd::PORTABLE)).unwrap();
        assert_eq!(layout(&table), [[SEGMENT_ROWS, 12, SMALL_ROWS, 1]]);
    }

    #[test]
    fn appends_leave_few_shards_and_the_large_one_alone() {
        let workers = Workers::single(Simd::PORTABLE);
        let table = Table::new(batch(0).schema(), &[batch(5000)], &workers).unwrap();
        let first = Arc::clone(&table.snapshot().shards[0]);
        (0..1000).for_each(|_| table.append(&[batch(1)], &workers).unwrap());
        assert_eq!(layout(&table), [[5000], [512], [256], [128], [64], [32], [8]]);
        assert!(Arc::ptr_eq(&first, &table.snapshot().shards[0]));
    }

    #[test]
    fn a_table_past_the_range_of_row_ids_has_several_shards() {
        let shared = batch(SMALL_ROWS);
        let table = Table::new(
            shared.schema(),
            &vec![shared; MAX_SEGMENTS + 2],
            &Workers::single(Simd::detect().unwrap()),
        );
        assert_eq!(layout(&table.unwrap()).iter().map(Vec::len).collect::<Vec<_>>(), [MAX_SEGMENTS, 2]);
    }
}
