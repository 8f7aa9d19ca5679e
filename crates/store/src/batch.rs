//! A few of a shard's rows, and the one way to read values at them.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, UInt32Array, make_array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use arrow::compute::{cast, concat, take};
use arrow::datatypes::DataType;
use knapdb_kernels::{Mask, RowId, Simd, ask_for};

use crate::cover::Part;
use crate::error::{Decline, Error};
use crate::number::{Number, floats_of, with_number, with_width};
use crate::question::Expression;
use crate::segment::fetch;
use crate::shard::Shard;
use crate::strips::Strips;

/// The values of a batch stay in the first two levels of cache.
pub(crate) const BATCH_ROWS: usize = 4096;
/// Rows from all over a shard are asked for so many at a time, before any is read.
const ASKED_ROWS: usize = 128;
/// Within a segment, a row is asked for so many before it is read.
const READ_AHEAD_ROWS: usize = 32;
/// With fewer than one row in so many, the processor does not see what comes next.
const SPARSE_ROWS: usize = 6;

/// At least one row.
#[derive(Clone, Copy)]
pub(crate) enum Picked<'a> {
    Stretch {
        segment: usize,
        first: usize,
        len: usize,
    },
    /// Sorted, and of one segment.
    Within(&'a [RowId]),
    Across(&'a [RowId]),
}

#[derive(Clone, Copy)]
pub(crate) struct Batch<'a> {
    pub(crate) simd: Simd,
    pub(crate) shard: &'a Shard,
    /// If there is one, the rows are its own, and it has a copy of each column that is read.
    pub(crate) part: Option<&'a Part>,
    pub(crate) rows: Picked<'a>,
}

impl<'a> Picked<'a> {
    /// All `rows` of a segment.
    pub(crate) fn whole(segment: usize, rows: usize) -> impl Iterator<Item = Self> {
        let stretch = move |first| Self::Stretch { segment, first, len: BATCH_ROWS.min(rows - first) };
        (0..rows).step_by(BATCH_ROWS).map(stretch)
    }

    /// Those of a segment's `rows` that are in `mask`. They may be listed in `list`.
    pub(crate) fn masked(
        simd: Simd,
        (segment, rows): (usize, usize),
        mask: &Mask,
        list: &'a mut Vec<RowId>,
    ) -> impl Iterator<Item = Self> + use<'a> {
        let is_whole = mask.count(simd) == rows;
        list.clear();
        if !is_whole {
            mask.append_rows(simd, segment, list);
        }
        Self::whole(segment, if is_whole { rows } else { 0 }).chain(list.chunks(BATCH_ROWS).map(Self::Within))
    }

    pub(crate) fn len(self) -> usize {
        match self {
            Self::Stretch { len, .. } => len,
            Self::Within(rows) | Self::Across(rows) => rows.len(),
        }
    }

    #[inline]
    pub(crate) fn row(self, at: usize) -> RowId {
        match self {
            Self::Stretch { segment, first, .. } => RowId::new(segment, first + at),
            Self::Within(rows) | Self::Across(rows) => rows[at],
        }
    }

    /// Has `write` fill a place of `out` from each row's item. `items` gives those of a segment.
    #[inline]
    fn read<'b, T: Copy + 'b, U>(
        self,
        simd: Simd,
        items: impl Fn(usize) -> &'b [T],
        out: &mut [U],
        write: impl Fn(&mut U, T),
    ) {
        debug_assert_eq!(out.len(), self.len());
        match self {
            Self::Stretch { segment, first, .. } => simd.update(&items(segment)[first..], out, write),
            Self::Within(rows) => {
                let items = items(rows[0].segment());
                if rows[rows.len() - 1].offset() - rows[0].offset() < SPARSE_ROWS * rows.len() {
                    return out.iter_mut().zip(rows).for_each(|(out, row)| write(out, items[row.offset()]));
                }
                for (at, (out, row)) in out.iter_mut().zip(rows).enumerate() {
                    ask_for(items, rows[(at + READ_AHEAD_ROWS).min(rows.len() - 1)].offset());
                    write(out, items[row.offset()]);
                }
            }
            Self::Across(rows) => {
                for (rows, out) in rows.chunks(ASKED_ROWS).zip(out.chunks_mut(ASKED_ROWS)) {
                    rows.iter().for_each(|row| ask_for(items(row.segment()), row.offset()));
                    out.iter_mut()
                        .zip(rows)
                        .for_each(|(out, row)| write(out, items(row.segment())[row.offset()]));
                }
            }
        }
    }

    /// Each row's bit among the `words` of its segment. A segment with none has all set.
    fn bits<'b>(self, words: impl Fn(usize) -> Option<&'b [u64]>) -> BooleanBuffer {
        let bit = |row: RowId| words(row.segment()).is_none_or(|words| Mask::is_set(words, row.offset()));
        match self {
            Self::Stretch { segment, first, len } => match words(segment) {
                Some(words) => {
                    let (start, end) =
                        (first / u64::BITS as usize, (first + len).div_ceil(u64::BITS as usize));
                    BooleanBuffer::new(
                        Buffer::from_slice_ref(&words[start..end]),
                        first % u64::BITS as usize,
                        len,
                    )
                }
                None => BooleanBuffer::new_set(len),
            },
            Self::Within(rows) => BooleanBuffer::collect_bool(rows.len(), |at| bit(rows[at])),
            Self::Across(rows) => {
                for row in rows {
                    words(row.segment()).inspect(|words| ask_for(words, row.offset() / u64::BITS as usize));
                }
                BooleanBuffer::collect_bool(rows.len(), |at| bit(rows[at]))
            }
        }
    }
}

impl<'a> Batch<'a> {
    pub(crate) fn new(simd: Simd, shard: &'a Shard, rows: Picked<'a>) -> Self {
        Self { simd, shard, part: None, rows }
    }

    pub(crate) fn len(self) -> usize {
        self.rows.len()
    }

    /// The shard that its rows count in, and where that has a column of the table.
    fn home(self, position: usize) -> (&'a Shard, usize) {
        self.part.map_or((self.shard, position), |part| {
            (
                &part.shard,
                part.position(position).expect("a part is used only if it has all of a query's columns"),
            )
        })
    }

    /// Runs `work` on the same rows, as those of the table's shard.
    fn in_table<R>(self, work: impl FnOnce(Picked) -> R) -> R {
        let Some(part) = self.part else { return work(self.rows) };
        work(Picked::Across(
            &(0..self.len()).map(|at| part.rows[self.rows.row(at).0 as usize]).collect::<Vec<_>>(),
        ))
    }

    /// Has `write` fill a place of `out` from each row's value in a column as wide as a `T`, be it NULL or not.
    #[inline]
    pub(crate) fn read<T: Number, U>(self, position: usize, out: &mut [U], write: impl Fn(&mut U, T)) {
        let (shard, position) = self.home(position);
        let buffers = shard.numbers(position);
        self.rows.read(self.simd, |segment| buffers[segment].typed_data::<T>(), out, write);
    }

    /// As [`Batch::read`], for what is learned of each row.
    #[inline]
    pub(crate) fn read_strips<T: bytemuck::Pod, U>(
        self,
        strips: &Strips<T>,
        out: &mut [U],
        write: impl Fn(&mut U, T),
    ) {
        self.in_table(|rows| rows.read(self.simd, |segment| strips.get(segment), out, write));
    }

    pub(crate) fn bits(self, strips: &Strips<u64>) -> BooleanBuffer {
        self.in_table(|rows| rows.bits(|segment| Some(strips.get(segment))))
    }

    /// Which of the rows have a value in a column, unless all do.
    pub(crate) fn validity(self, position: usize) -> Option<NullBuffer> {
        let (shard, position) = self.home(position);
        (shard.nulls(position) > 0).then_some(())?;
        let bits = self.rows.bits(|segment| shard.segments[segment].stats[position].validity.as_deref());
        Some(NullBuffer::new(bits)).filter(|nulls| nulls.null_count() > 0)
    }

    fn column(self, position: usize) -> Result<ArrayRef, Error> {
        let (shard, own) = self.home(position);
        let of_segment = |segment: usize| shard.segments[segment].batch.column(own);
        let rows = match self.rows {
            Picked::Stretch { segment, first, len } => return Ok(of_segment(segment).slice(first, len)),
            Picked::Within(rows) | Picked::Across(rows) => rows,
        };
        let (data_type, of_run) = (of_segment(0).data_type(), |run: &[RowId]| {
            let offsets = UInt32Array::from_iter_values(run.iter().map(|row| row.offset() as u32));
            take(of_segment(run[0].segment()), &offsets, None)
        });
        if with_number!(data_type, T => true, _ => false) {
            let values = with_width!(data_type, T => {
                let mut values = vec![0; rows.len()];
                self.read(position, &mut values, |out, value: T| *out = value);
                Buffer::from_vec(values)
            });
            let data = ArrayData::builder(data_type.clone()).len(rows.len()).add_buffer(values);
            return Ok(make_array(data.nulls(self.validity(position)).build()?));
        }
        match self.rows {
            Picked::Within(rows) => Ok(of_run(rows)?),
            // The dictionaries of different segments may not fit one.
            _ if matches!(data_type, DataType::Dictionary(..)) => {
                let runs =
                    rows.chunk_by(|a, b| a.segment() == b.segment()).map(|run| unpacked(&of_run(run)?));
                Ok(concat(&runs.collect::<Result<Vec<_>, _>>()?.iter().map(Arc::as_ref).collect::<Vec<_>>())?)
            }
            _ => Ok(fetch(&shard.segments, rows, &[own])?.remove(0)),
        }
    }

    /// The values in a column of numbers, as [floats](floats_of).
    pub(crate) fn floats(self, position: usize) -> ScalarBuffer<f64> {
        let floats = self.column(position).ok().and_then(|numbers| floats_of(self.simd, &numbers));
        floats.expect("reading numbers cannot fail")
    }

    /// The values of `expression`. Those of a column may be in a dictionary.
    pub(crate) fn values(self, expression: &Expression) -> Result<ArrayRef, Error> {
        match expression {
            Expression::Column(position) => self.column(*position),
            Expression::Formula(formula) => {
                let inputs = formula.inputs.iter().map(|&position| unpacked(&self.column(position)?));
                let values = formula.evaluator.evaluate(inputs.collect::<Result<_, _>>()?, self.len());
                values.ok_or(Decline::Fails.into())
            }
        }
    }
}

/// `array`, outside any dictionary.
pub(crate) fn unpacked(array: &ArrayRef) -> Result<ArrayRef, Error> {
    Ok(match array.as_any_dictionary_opt() {
        Some(dictionary) => cast(array, dictionary.values().data_type())?,
        None => Arc::clone(array),
    })
}
