//! A run of at most 65,536 rows, with what is known of each of its columns.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::buffer::{BooleanBuffer, Buffer};
use arrow::compute::{concat_batches, filter_record_batch, interleave};
use arrow::datatypes::{DataType, Float32Type, Float64Type, SchemaRef};
use arrow::error::ArrowError;
use knapdb_index::Workers;
use knapdb_kernels::{Mask, RowId, SEGMENT_ROWS, Simd};

use crate::Point;
use crate::column::Strings;
use crate::number::{Number, f32_code, f64_code, values_of, with_number};

/// Batches with fewer rows are copied together with their neighbours; longer ones are shared.
pub(crate) const SMALL_ROWS: usize = SEGMENT_ROWS / 8;
/// Batches are copied together only up to this size, well within what 32-bit offsets can reach.
const MAX_MERGED_BYTES: usize = 1 << 30;

pub(crate) struct Segment {
    pub(crate) batch: RecordBatch,
    pub(crate) stats: Vec<Stats>,
}

#[derive(Default)]
pub(crate) struct Stats {
    pub(crate) nulls: usize,
    /// A bit for each row, set unless it is NULL. `None` if no row is.
    pub(crate) validity: Option<Box<[u64]>>,
    /// The least and greatest value of an indexable column, unless all are NULL.
    pub(crate) bounds: Option<(Point, Point)>,
    /// The bytes of the longest string, or `usize::MAX` if one ends in a zero byte, which padding
    /// would hide.
    pub(crate) longest: usize,
}

impl Segment {
    /// Cuts batches of one schema into segments, in order.
    pub(crate) fn cut(
        schema: &SchemaRef,
        batches: &[RecordBatch],
        workers: &Workers,
    ) -> Result<Vec<Arc<Self>>, ArrowError> {
        let slices = batches.iter().flat_map(|batch| {
            let starts = (0..batch.num_rows()).step_by(SEGMENT_ROWS);
            starts.map(|start| batch.slice(start, SEGMENT_ROWS.min(batch.num_rows() - start)))
        });
        let (mut groups, mut room) = (Vec::<Vec<RecordBatch>>::new(), None);
        for slice in slices {
            let small =
                (slice.num_rows() < SMALL_ROWS).then(|| (slice.num_rows(), slice.get_array_memory_size()));
            let fits = |(rows_left, bytes_left): (usize, usize)| {
                let (rows, bytes) = small?;
                rows_left.checked_sub(rows).zip(bytes_left.checked_sub(bytes))
            };
            match (room.and_then(fits), groups.last_mut()) {
                (Some(left), Some(group)) => {
                    room = Some(left);
                    group.push(slice);
                }
                _ => {
                    room = fits((SEGMENT_ROWS, MAX_MERGED_BYTES));
                    groups.push(vec![slice]);
                }
            }
        }
        let cells = batches.iter().map(|batch| batch.num_rows() * batch.num_columns()).sum();
        let segments = workers.map(workers.threads_for(cells), &groups, |group| {
            let batch = if let [only] = &group[..] { only.clone() } else { concat_batches(schema, group)? };
            Self::new(schema, &batch, workers.simd()).map(Arc::new)
        });
        segments.into_iter().collect()
    }

    /// The same rows, with each run of small segments copied together.
    pub(crate) fn merge_small(
        schema: &SchemaRef,
        segments: &[Arc<Self>],
        workers: &Workers,
    ) -> Result<Vec<Arc<Self>>, ArrowError> {
        let mut merged = Vec::with_capacity(segments.len());
        for run in segments.chunk_by(|a, b| a.rows() < SMALL_ROWS && b.rows() < SMALL_ROWS) {
            match run {
                [only] => merged.push(Arc::clone(only)),
                _ => merged.extend(Self::cut(
                    schema,
                    &run.iter().map(|segment| segment.batch.clone()).collect::<Vec<_>>(),
                    workers,
                )?),
            }
        }
        Ok(merged)
    }

    pub(crate) fn new(schema: &SchemaRef, batch: &RecordBatch, simd: Simd) -> Result<Self, ArrowError> {
        let stats: Vec<_> = batch.columns().iter().map(|array| Stats::of(array, simd)).collect();
        let columns =
            batch.columns().iter().zip(&stats).map(|(array, stats)| with_one_nan(array, stats)).collect();
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        Ok(Self { batch: RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?, stats })
    }

    pub(crate) fn rows(&self) -> usize {
        self.batch.num_rows()
    }

    /// Its rows but for those set in `deleted`, if any are left.
    pub(crate) fn without(
        self: &Arc<Self>,
        deleted: Option<&[u64]>,
        simd: Simd,
    ) -> Result<Option<Arc<Self>>, ArrowError> {
        let (Some(deleted), mut kept) = (deleted, Mask::default()) else { return Ok(Some(Arc::clone(self))) };
        kept.fill(self.rows());
        kept.subtract(deleted);
        let batch = filtered(&self.batch, &kept)?;
        // Views would keep the deleted strings alive.
        let compact = |array: &ArrayRef| {
            array.as_string_view_opt().map_or_else(|| Arc::clone(array), |views| Arc::new(views.gc()))
        };
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let batch = RecordBatch::try_new_with_options(
            batch.schema(),
            batch.columns().iter().map(compact).collect(),
            &options,
        )?;
        (batch.num_rows() > 0).then(|| Self::new(batch.schema_ref(), &batch, simd).map(Arc::new)).transpose()
    }
}

/// The rows of `batch` that are in `mask`.
pub(crate) fn filtered(batch: &RecordBatch, mask: &Mask) -> Result<RecordBatch, ArrowError> {
    let bits = BooleanBuffer::new(Buffer::from_slice_ref(mask.words()), 0, batch.num_rows());
    filter_record_batch(batch, &BooleanArray::new(bits, None))
}

/// The `columns` of some sorted `rows`, of which there is at least one.
pub(crate) fn fetch(
    segments: &[Arc<Segment>],
    rows: &[RowId],
    columns: &[usize],
) -> Result<Vec<ArrayRef>, ArrowError> {
    let (mut batches, mut places) = (Vec::new(), Vec::with_capacity(rows.len()));
    for rows in rows.chunk_by(|a, b| a.segment() == b.segment()) {
        places.extend(rows.iter().map(|row| (batches.len(), row.offset())));
        batches.push(&segments[rows[0].segment()].batch);
    }
    let fetch_column = |&column: &usize| {
        let arrays: Vec<&dyn Array> = batches.iter().map(|batch| &**batch.column(column)).collect();
        interleave(&arrays, &places)
    };
    columns.iter().map(fetch_column).collect()
}

/// Makes every NaN the same positive one. Arrow orders floats by their bits, which would put a
/// NaN with the sign bit set below all numbers.
fn with_one_nan(array: &ArrayRef, stats: &Stats) -> ArrayRef {
    let ends_at = |code: i128| stats.bounds.as_ref().is_some_and(|bounds| bounds.1 == Point::Number(code));
    match array.data_type() {
        DataType::Float32 if ends_at(f32_code(f32::NAN).into()) => {
            let floats = array.as_primitive::<Float32Type>();
            Arc::new(floats.unary::<_, Float32Type>(|float| if float.is_nan() { f32::NAN } else { float }))
        }
        DataType::Float64 if ends_at(f64_code(f64::NAN).into()) => {
            let floats = array.as_primitive::<Float64Type>();
            Arc::new(floats.unary::<_, Float64Type>(|float| if float.is_nan() { f64::NAN } else { float }))
        }
        _ => Arc::clone(array),
    }
}

impl Stats {
    fn of(array: &ArrayRef, simd: Simd) -> Self {
        let mut stats = Self::default();
        if let Some(nulls) = array.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            stats.nulls = nulls.null_count();
            let words = nulls.inner().bit_chunks().iter_padded();
            stats.validity = Some(words.take(array.len().div_ceil(u64::BITS as usize)).collect());
        }
        with_number!(array.data_type(), T => stats.bounds = number_bounds::<T>(array, simd), _ => {
            if let Some(strings) = Strings::of(array) {
                let valid = (0..array.len()).filter(|&row| array.is_valid(row));
                let texts = valid.map(|row| strings.get(row)).inspect(|text| {
                    stats.longest = stats.longest.max(if text.ends_with(&[0]) { usize::MAX } else { text.len() });
                });
                stats.bounds = extremes(texts).map(|(min, max)| (Point::Text(min.into()), Point::Text(max.into())));
            }
        });
        stats
    }
}

fn number_bounds<T: Number>(array: &dyn Array, simd: Simd) -> Option<(Point, Point)> {
    let values = values_of::<T>(array);
    let (min, max) = match array.nulls().filter(|nulls| nulls.null_count() > 0) {
        Some(nulls) => extremes(nulls.valid_indices().map(|row| values[row].code())),
        None => simd.vectorize(
            #[inline(always)]
            || extremes(values.iter().map(|value| value.code())),
        ),
    }?;
    Some((Point::Number(min.into()), Point::Number(max.into())))
}

#[inline(always)]
fn extremes<T: Copy + Ord>(mut values: impl Iterator<Item = T>) -> Option<(T, T)> {
    let first = values.next()?;
    let (mut min, mut max) = (first, first);
    for value in values {
        (min, max) = (min.min(value), max.max(value));
    }
    Some((min, max))
}
