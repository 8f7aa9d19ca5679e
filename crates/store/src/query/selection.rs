//! The rows that pass a query's filters, as record batches.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use knapdb_kernels::{Mask, RowId, Simd};

use super::{Asking, Filter, Report, Top, into_table_order};
use crate::filters::{Filters, Masks, Verdict};
use crate::segment::{fetch, filtered};
use crate::shard::Shard;
use crate::snapshot::place;
use crate::{Error, Indexer, Snapshot};

/// Rows that are fetched or copied into one batch, which is then still in cache for its reader.
const BATCH_ROWS: usize = 8192;
/// Collecting a row id from an index and ordering it costs about as much as scanning this many rows.
const LOOK_UP_COST_ROWS: f64 = 30.0;

/// Which rows a query wants.
#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    /// A row must pass them all.
    pub filters: &'a [Filter],
    /// The columns to return. The last may be the one after the table's own, for each row's place.
    pub columns: &'a [usize],
    /// A hint that only the first so many will be read.
    pub limit: Option<usize>,
    /// Rows that cannot be among these may be left out.
    pub top: Option<Top>,
    /// Whether the rows may come in any order. If not, they come in table order.
    pub any_order: bool,
}

/// The answer to a [`Request`]: a sequence of parts, each turned into batches on demand.
pub struct Selection {
    simd: Simd,
    schema: SchemaRef,
    with_places: bool,
    parts: Vec<Portion>,
}

struct Portion {
    /// The number of the table's shard.
    number: usize,
    /// Where the rows' shard has each column.
    columns: Arc<[usize]>,
    rows: Chosen,
}

enum Chosen {
    Found { shard: Arc<Shard>, rows: Arc<Vec<RowId>>, range: Range<usize> },
    ToScan { filters: Arc<Filters>, segment: usize, verdict: Verdict },
}

/// The table's columns, and one more that says where each row is.
pub fn with_places(schema: &Schema) -> SchemaRef {
    let place = Arc::new(Field::new("knapdb place", DataType::UInt64, false));
    Arc::new(Schema::new_with_metadata([&schema.fields()[..], &[place]].concat(), schema.metadata().clone()))
}

impl Snapshot {
    /// Finds the rows of `request`. An unselective filter is left to be scanned as its parts are read.
    pub fn select(&self, request: Request, indexer: &Indexer) -> Result<(Selection, Report), Error> {
        let has_places = request.columns.last() == Some(&self.schema().fields().len());
        let columns: Arc<[_]> = request.columns[..request.columns.len() - usize::from(has_places)].into();
        let schema = if has_places { with_places(self.schema()) } else { Arc::clone(self.schema()) };
        let (schema, any_order) =
            (Arc::new(schema.project(request.columns)?), request.any_order && !has_places);
        let (selection, report) = Asking::with(self, indexer, |run| {
            let mut selection = Selection {
                simd: run.query.workers.simd(),
                schema,
                with_places: has_places,
                parts: Vec::new(),
            };
            for (number, live) in self.shards.iter().enumerate() {
                let filters = Filters::new(live, request.filters)?;
                let in_order = |rows, run: &Asking| {
                    into_table_order(run.query.workers.simd(), rows, live.shard.segments.len())
                };
                let rows = match request.top {
                    Some(top) => Some(top.rows_of(&filters, run)?),
                    None if any_order => filters.find(request.filters, &columns, run)?.map(|hits| {
                        for covered in hits.covered {
                            let columns = columns.iter().map(|&column| covered.position(column)).collect();
                            selection.add_scan(number, &columns, covered.filters);
                        }
                        in_order(hits.rows, run)
                    }),
                    None if is_worth_finding(&filters, request.limit, run) => {
                        Some(match filters.find(request.filters, &[], run)? {
                            Some(hits) => in_order(hits.into_rows(run), run),
                            None => filters.scanned_rows(run),
                        })
                    }
                    None => None,
                };
                run.note_likely(&filters);
                match rows {
                    Some(rows) => selection.add_found(number, &columns, &live.shard, Arc::new(rows)),
                    None => selection.add_scan(number, &columns, filters),
                }
            }
            Ok::<_, Error>(selection)
        });
        Ok((selection?, report))
    }

    /// An estimate of how many rows pass `filters`.
    pub fn estimate(&self, filters: &[Filter]) -> Result<usize, Error> {
        let rows = |live| Ok((Filters::new(live, filters)?.share() * live.rows() as f64).ceil() as usize);
        self.shards.iter().map(rows).sum()
    }
}

/// Whether to list all matching rows up front, and not to scan as the reader goes.
fn is_worth_finding(filters: &Filters, limit: Option<usize>, run: &Asking) -> bool {
    let Some(first) = filters.filters.first() else { return false };
    let look_up_cost = first.share() * first.slot.rows as f64 * LOOK_UP_COST_ROWS;
    let is_soon_done = limit.is_some_and(|limit| limit as f64 / filters.share() < look_up_cost);
    run.is_forced() || (filters.is_selective() && !first.slot.column.is_clustered && !is_soon_done)
}

impl Selection {
    fn add_found(
        &mut self,
        number: usize,
        columns: &Arc<[usize]>,
        shard: &Arc<Shard>,
        rows: Arc<Vec<RowId>>,
    ) {
        self.parts.extend((0..rows.len()).step_by(BATCH_ROWS).map(|start| {
            let range = start..rows.len().min(start + BATCH_ROWS);
            Portion {
                number,
                columns: Arc::clone(columns),
                rows: Chosen::Found { shard: Arc::clone(shard), rows: Arc::clone(&rows), range },
            }
        }));
    }

    fn add_scan(&mut self, number: usize, columns: &Arc<[usize]>, filters: Filters) {
        let filters = Arc::new(filters);
        self.parts.extend(filters.candidates().map(|(segment, verdict)| Portion {
            number,
            columns: Arc::clone(columns),
            rows: Chosen::ToScan { filters: Arc::clone(&filters), segment, verdict },
        }));
    }

    /// How many parts there are.
    pub fn parts(&self) -> usize {
        self.parts.len()
    }

    /// The rows of `part` in at least one batch, though there may be none, and the rows read to find them.
    pub fn batches(
        self: &Arc<Self>,
        part: usize,
    ) -> (impl Iterator<Item = Result<RecordBatch, ArrowError>> + use<>, usize) {
        let (this, (mask, read, slices)) = (Arc::clone(self), self.prepare(part));
        let slice_rows = read.div_ceil(slices).max(1);
        let slice = move |start| this.batch(part, mask.as_ref(), start..read.min(start + slice_rows));
        ((0..read.max(1)).step_by(slice_rows).map(slice), read)
    }

    /// For a segment: the rows that pass, unless all do; how many it has; and into how many batches
    /// to cut it.
    fn prepare(&self, part: usize) -> (Option<Mask>, usize, usize) {
        let &Chosen::ToScan { ref filters, segment, verdict } = &self.parts[part].rows else {
            return (None, 0, 1);
        };
        let rows = filters.live.shard.segments[segment].rows();
        if verdict == Verdict::AllMatch && filters.live.deleted_in(segment).is_none() && !self.with_places {
            return (None, rows, 1);
        }
        let mask = std::mem::take(filters.scan(self.simd, segment, &mut Masks::default()));
        let slices = if self.with_places { 1 } else { mask.count(self.simd).div_ceil(BATCH_ROWS).max(1) };
        (Some(mask), rows, slices)
    }

    /// The rows that were found for `part`, or those of `mask` in a `slice` of its segment.
    fn batch(
        &self,
        part: usize,
        mask: Option<&Mask>,
        slice: Range<usize>,
    ) -> Result<RecordBatch, ArrowError> {
        let Portion { number, columns, rows } = &self.parts[part];
        let finish = |mut arrays: Vec<ArrayRef>, len: usize, rows: &[RowId]| {
            if self.with_places {
                arrays.push(Arc::new(UInt64Array::from_iter_values(
                    rows.iter().map(|&row| place(*number, row)),
                )));
            }
            RecordBatch::try_new_with_options(
                Arc::clone(&self.schema),
                arrays,
                &RecordBatchOptions::new().with_row_count(Some(len)),
            )
        };
        match rows {
            Chosen::Found { shard, rows, range } => {
                let rows = &rows[range.clone()];
                finish(fetch(&shard.segments, rows, columns)?, rows.len(), rows)
            }
            &Chosen::ToScan { ref filters, segment, .. } => {
                let (mut batch, mut rows) =
                    (filters.live.shard.segments[segment].batch.project(columns)?, Vec::new());
                if let Some(mask) = mask {
                    batch = filtered(&batch, mask, slice)?;
                    if self.with_places {
                        mask.append_rows(self.simd, segment, &mut rows);
                    }
                }
                let (_, arrays, len) = batch.into_parts();
                finish(arrays, len, &rows)
            }
        }
    }
}
