//! The rows that pass a query's filters, as record batches in table order.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::buffer::{BooleanBuffer, Buffer};
use arrow::compute::{filter_record_batch, interleave};
use arrow::error::ArrowError;
use knapdb_kernels::{RowId, Simd};

use super::filters::{Filters, Masks, Verdict};
use super::{Filter, Report, Run, Top};
use crate::shard::Shard;
use crate::{Error, Indexer, Snapshot};

/// Rows that are fetched into one batch.
const BATCH_ROWS: usize = 8192;
/// Collecting a row id from an index and ordering it costs about as much as scanning this many rows.
const LOOK_UP_COST_ROWS: f64 = 30.0;

/// Which rows a query wants.
#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    /// A row must pass them all.
    pub filters: &'a [Filter],
    /// A hint that only the first so many will be read.
    pub limit: Option<usize>,
    /// Rows that cannot be among these may be left out.
    pub top: Option<Top>,
}

/// The answer to a [`Request`]: a sequence of parts, each turned into a batch on demand.
pub struct Selection {
    simd: Simd,
    parts: Vec<Part>,
}

enum Part {
    Found { shard: Arc<Shard>, rows: Arc<Vec<RowId>>, range: Range<usize> },
    ToScan { filters: Arc<Filters>, segment: usize, verdict: Verdict },
}

impl Snapshot {
    /// Finds the rows of `request`. An unselective filter is left to be scanned as its parts are read.
    pub fn select(&self, request: Request, indexer: &Indexer) -> Result<(Selection, Report), Error> {
        let (selection, report) = Run::with(indexer, |run| {
            let mut parts = Vec::new();
            for shard in &self.shards {
                let filters = Filters::new(shard, request.filters)?;
                let rows = match request.top {
                    Some(top) => Some(top.rows_of(&filters, run)?),
                    None => is_worth_finding(&filters, request.limit, run).then(|| filters.rows(run)),
                };
                if let Some(rows) = rows.map(Arc::new) {
                    parts.extend((0..rows.len()).step_by(BATCH_ROWS).map(|start| {
                        let range = start..rows.len().min(start + BATCH_ROWS);
                        Part::Found { shard: Arc::clone(shard), rows: Arc::clone(&rows), range }
                    }));
                } else {
                    let filters = Arc::new(filters);
                    let part =
                        |(segment, verdict)| Part::ToScan { filters: Arc::clone(&filters), segment, verdict };
                    parts.extend(filters.candidates().map(part));
                }
            }
            Ok::<_, Error>(Selection { simd: run.query.workers.simd(), parts })
        });
        Ok((selection?, report))
    }

    /// An estimate of how many rows pass `filters`.
    pub fn estimate(&self, filters: &[Filter]) -> Result<usize, Error> {
        let rows = |shard| Ok((Filters::new(shard, filters)?.share() * shard.rows as f64).ceil() as usize);
        self.shards.iter().map(rows).sum()
    }
}

/// Whether to list all matching rows up front, and not to scan as the reader goes.
fn is_worth_finding(filters: &Filters, limit: Option<usize>, run: &Run) -> bool {
    let Some(first) = filters.filters.first() else { return false };
    let look_up_cost = first.share() * filters.shard.rows as f64 * LOOK_UP_COST_ROWS;
    let is_soon_done = limit.is_some_and(|limit| limit as f64 / filters.share() < look_up_cost);
    run.is_forced() || (filters.is_selective() && !first.column.is_clustered && !is_soon_done)
}

impl Selection {
    /// How many parts there are.
    pub fn parts(&self) -> usize {
        self.parts.len()
    }

    /// The `columns` of the rows of `part`, which may be none, and the rows read to find them.
    pub fn batch(&self, part: usize, columns: &[usize]) -> Result<(RecordBatch, usize), ArrowError> {
        match &self.parts[part] {
            Part::Found { shard, rows, range } => Ok((fetch(shard, &rows[range.clone()], columns)?, 0)),
            Part::ToScan { filters, segment, verdict } => {
                let batch = filters.shard.segments[*segment].batch.project(columns)?;
                let rows = batch.num_rows();
                if *verdict == Verdict::AllMatch {
                    return Ok((batch, rows));
                }
                let bits =
                    Buffer::from_slice_ref(filters.scan(self.simd, *segment, &mut Masks::default()).words());
                Ok((
                    filter_record_batch(&batch, &BooleanArray::new(BooleanBuffer::new(bits, 0, rows), None))?,
                    rows,
                ))
            }
        }
    }
}

/// The `columns` of some sorted `rows`.
fn fetch(shard: &Shard, rows: &[RowId], columns: &[usize]) -> Result<RecordBatch, ArrowError> {
    let (mut batches, mut places) = (Vec::new(), Vec::with_capacity(rows.len()));
    for rows in rows.chunk_by(|a, b| a.segment() == b.segment()) {
        places.extend(rows.iter().map(|row| (batches.len(), row.offset())));
        batches.push(&shard.segments[rows[0].segment()].batch);
    }
    let fetch_column = |&column: &usize| {
        let arrays: Vec<&dyn Array> = batches.iter().map(|batch| &**batch.column(column)).collect();
        interleave(&arrays, &places)
    };
    RecordBatch::try_new_with_options(
        Arc::new(shard.segments[0].batch.schema_ref().project(columns)?),
        columns.iter().map(fetch_column).collect::<Result<_, _>>()?,
        &RecordBatchOptions::new().with_row_count(Some(rows.len())),
    )
}
