//! A run of at most 65,536 rows, with what is known of each of its columns.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use arrow::compute::{concat_batches, filter_record_batch, interleave};
use arrow::datatypes::{DataType, Float32Type, Float64Type, SchemaRef};
use arrow::error::ArrowError;
use knapdb_index::Workers;
use knapdb_kernels::{Mask, RowId, SEGMENT_ROWS, Simd};

use crate::Point;
use crate::number::{Number, f32_code, f64_code, values_of, with_number};
use crate::strings::Strings;

/// Batches with fewer rows are copied together with their neighbours; longer ones are shared.
pub(crate) const SMALL_ROWS: usize = SEGMENT_ROWS / 8;
/// Batches are copied together only up to this size, well within what 32-bit offsets can reach.
const MAX_MERGED_BYTES: usize = 1 << 30;
const WORD_BITS: usize = u64::BITS as usize;

pub(crate) struct Segment {
    pub(crate) batch: RecordBatch,
    pub(crate) stats: Vec<Stats>,
    simd: Simd,
}

pub(crate) struct Stats {
    pub(crate) nulls: usize,
    /// A bit for each row, set unless it is NULL. `None` if no row is.
    pub(crate) validity: Option<ScalarBuffer<u64>>,
    extent: OnceLock<Extent>,
}

/// What takes a pass over a column's values to know.
#[derive(Default)]
pub(crate) struct Extent {
    /// The least and greatest value of an indexable column, unless all are NULL.
    pub(crate) bounds: Option<(Point, Point)>,
    /// The bytes of the longest string, or `usize::MAX` if one ends in a zero byte, which padding
    /// would hide.
    pub(crate) longest: usize,
}

/// When the least and greatest values of a new table's segments are found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Survey {
    /// At once, so that the first filter costs only its scan.
    Now,
    /// In idle time, or when a column is first filtered, so that making the table reads only its
    /// floats.
    Later,
}

impl Segment {
    /// Cuts batches of one schema into segments, in order.
    pub(crate) fn cut(
        schema: &SchemaRef,
        batches: &[RecordBatch],
        survey: Survey,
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
            let make = if survey == Survey::Now { Self::new } else { Self::unsurveyed };
            make(schema, &batch, workers.simd()).map(Arc::new)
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
                    Survey::Now,
                    workers,
                )?),
            }
        }
        Ok(merged)
    }

    pub(crate) fn new(schema: &SchemaRef, batch: &RecordBatch, simd: Simd) -> Result<Self, ArrowError> {
        Self::unsurveyed(schema, batch, simd).inspect(Self::survey)
    }

    fn unsurveyed(schema: &SchemaRef, batch: &RecordBatch, simd: Simd) -> Result<Self, ArrowError> {
        let stats: Vec<_> = batch.columns().iter().map(Stats::of).collect();
        let columns = batch
            .columns()
            .iter()
            .zip(&stats)
            .map(|(array, stats)| with_one_nan(array, stats, simd))
            .collect();
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let batch = RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?;
        Ok(Self { batch, stats, simd })
    }

    pub(crate) fn extent(&self, position: usize) -> &Extent {
        self.stats[position].extent(self.batch.column(position), self.simd)
    }

    /// Finds the extent of every column.
    pub(crate) fn survey(&self) {
        (0..self.stats.len()).for_each(|position| _ = self.extent(position));
    }

    pub(crate) fn is_surveyed(&self, position: usize) -> bool {
        self.stats[position].extent.get().is_some()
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
        let batch = filtered(&self.batch, &kept, 0..self.rows())?;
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

/// The rows in a `slice` of `batch` that are in `mask`.
pub(crate) fn filtered(
    batch: &RecordBatch,
    mask: &Mask,
    slice: Range<usize>,
) -> Result<RecordBatch, ArrowError> {
    let words = &mask.words()[slice.start / WORD_BITS..slice.end.div_ceil(WORD_BITS)];
    let bits = BooleanBuffer::new(Buffer::from_slice_ref(words), slice.start % WORD_BITS, slice.len());
    filter_record_batch(&batch.slice(slice.start, slice.len()), &BooleanArray::new(bits, None))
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
fn with_one_nan(array: &ArrayRef, stats: &Stats, simd: Simd) -> ArrayRef {
    macro_rules! mended {
        ($arrow:ty, $float:ty, $code:ident) => {{
            let (floats, nan) = (array.as_primitive::<$arrow>(), <$float>::NAN);
            let greatest = stats.extent(array, simd).bounds.as_ref().map(|bounds| &bounds.1);
            let is_other_nan = |float: &$float| float.is_nan() && float.to_bits() != nan.to_bits();
            if greatest == Some(&Point::Number($code(nan).into())) && floats.values().iter().any(is_other_nan)
            {
                return Arc::new(floats.unary::<_, $arrow>(|float| if float.is_nan() { nan } else { float }));
            }
        }};
    }
    match array.data_type() {
        DataType::Float32 => mended!(Float32Type, f32, f32_code),
        DataType::Float64 => mended!(Float64Type, f64, f64_code),
        _ => {}
    }
    Arc::clone(array)
}

impl Stats {
    fn of(array: &ArrayRef) -> Self {
        let nulls = array.logical_nulls().filter(|nulls| nulls.null_count() > 0);
        Self {
            nulls: nulls.as_ref().map_or(0, NullBuffer::null_count),
            validity: nulls.map(|nulls| words(nulls.inner())),
            extent: OnceLock::new(),
        }
    }

    fn extent(&self, array: &ArrayRef, simd: Simd) -> &Extent {
        self.extent.get_or_init(|| {
            let mut extent = Extent::default();
            with_number!(array.data_type(), T => extent.bounds = number_bounds::<T>(array, simd), _ => {
                if let Some(strings) = Strings::of(array) {
                    let texts = strings.unrepeated().into_iter().map(|row| strings.get(row)).inspect(|text| {
                        extent.longest = extent.longest.max(if text.ends_with(&[0]) { usize::MAX } else { text.len() });
                    });
                    extent.bounds = extremes(texts).map(|(min, max)| (Point::Text(min.into()), Point::Text(max.into())));
                }
            });
            extent
        })
    }
}

/// `bits` as whole words, padded with zeros. They are shared if they already are whole words.
fn words(bits: &BooleanBuffer) -> ScalarBuffer<u64> {
    let is_whole = bits.offset().is_multiple_of(WORD_BITS) && bits.len().is_multiple_of(WORD_BITS);
    if is_whole && bits.inner().as_ptr().cast::<u64>().is_aligned() && cfg!(target_endian = "little") {
        return ScalarBuffer::new(bits.inner().clone(), bits.offset() / WORD_BITS, bits.len() / WORD_BITS);
    }
    bits.bit_chunks().iter_padded().take(bits.len().div_ceil(WORD_BITS)).collect()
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
