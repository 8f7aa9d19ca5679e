//! A shard's column as something to count, add up or take the extremes of.

use std::sync::{Arc, OnceLock};

use arrow::buffer::ScalarBuffer;
use knapdb_index::{Folded, Measure};
use knapdb_kernels::{Mask, RowId, Simd, gather};

use crate::Point;
use crate::number::{Number, total_order, values_of, with_number};
use crate::segment::Segment;

const BATCH_VALUES: usize = 1024;

/// An aggregate of a column's values that are not NULL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stat {
    /// How many there are. Any type can be counted; the others need numbers.
    Count,
    /// Their sum.
    Sum,
    /// The least.
    Min,
    /// The greatest.
    Max,
    /// The sum of their squared distances from their mean, as a float.
    Spread,
}

/// The value of a [`Stat`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Total {
    /// There were no values.
    Null,
    /// A count, or a result in the integers that Arrow stores for the column.
    Integer(i128),
    /// A result for a column of floats.
    Float(f64),
}

impl Stat {
    pub(crate) fn of_nothing(self) -> Total {
        if self == Self::Count { Total::Integer(0) } else { Total::Null }
    }

    /// The stat of two sets of rows together.
    pub(crate) fn combine(self, a: Total, b: Total) -> Total {
        match (self, a, b) {
            (_, Total::Null, other) | (_, other, Total::Null) => other,
            (Self::Min, Total::Integer(a), Total::Integer(b)) => Total::Integer(a.min(b)),
            (Self::Max, Total::Integer(a), Total::Integer(b)) => Total::Integer(a.max(b)),
            (_, Total::Integer(a), Total::Integer(b)) => Total::Integer(a + b),
            (Self::Min, Total::Float(a), Total::Float(b)) => {
                Total::Float(std::cmp::min_by(a, b, f64::total_cmp))
            }
            (Self::Max, Total::Float(a), Total::Float(b)) => {
                Total::Float(std::cmp::max_by(a, b, f64::total_cmp))
            }
            (_, Total::Float(a), Total::Float(b)) => Total::Float(a + b),
            _ => unreachable!("a column has one type"),
        }
    }
}

/// A measure, and the way from what it folds back to the column's values.
#[derive(Clone)]
pub(crate) struct ColumnMeasure {
    pub(crate) measure: Arc<dyn Measure>,
    is_float: bool,
    bias: i128,
}

impl ColumnMeasure {
    /// `None` if the stat needs numbers of at most 64 bits, and the column has others.
    pub(crate) fn new(segments: &Arc<[Arc<Segment>]>, position: usize, stat: Stat) -> Option<Self> {
        fn wrap(
            source: impl Foldable,
            segments: &Arc<[Arc<Segment>]>,
            position: usize,
            empty: Folded,
        ) -> Arc<dyn Measure> {
            let has_nulls = segments.iter().any(|segment| segment.stats[position].nulls > 0);
            let (segments, whole) = (Arc::clone(segments), vec![OnceLock::new(); segments.len()]);
            Arc::new(Values { source, segments, position, has_nulls, empty, whole })
        }
        if stat == Stat::Count {
            return Some(Self {
                measure: wrap(Ones, segments, position, Folded::Sum(0)),
                is_float: false,
                bias: 0,
            });
        }
        with_number!(segments.first()?.batch.column(position).data_type(), T => {
            let fits = |point: &Point| matches!(point, Point::Number(number) if i64::try_from(number - T::BIAS).is_ok());
            let mut bounds = segments.iter().filter_map(|segment| segment.extent(position).bounds.as_ref());
            (size_of::<T>() <= size_of::<i64>() || bounds.all(|(min, max)| fits(min) && fits(max))).then(|| {
                let empty = match stat {
                    Stat::Min => Folded::Min(i64::MAX),
                    Stat::Max => Folded::Max(i64::MIN),
                    _ if T::IS_FLOAT => Folded::FloatSum(0.0),
                    _ => Folded::Sum(0),
                };
                let buffers = segments.iter().map(|segment| values_of::<T>(segment.batch.column(position))).collect();
                let source = Words { buffers, is_ordered: stat != Stat::Sum };
                Self { measure: wrap(source, segments, position, empty), is_float: T::IS_FLOAT, bias: T::BIAS }
            })
        }, _ => None)
    }

    /// What `folded` stands for, given that `count` values went into it, and at least one.
    pub(crate) fn total(&self, folded: Folded, count: i128) -> Total {
        match folded {
            Folded::Sum(sum) => Total::Integer(sum + self.bias * count),
            Folded::FloatSum(sum) => Total::Float(sum),
            Folded::Min(word) | Folded::Max(word) if self.is_float => {
                Total::Float(f64::from_bits(total_order(word) as u64))
            }
            Folded::Min(word) | Folded::Max(word) => Total::Integer(i128::from(word) + self.bias),
        }
    }
}

/// Values in the form that [`Folded`] takes, whether or not their rows are NULL.
trait Foldable: Send + Sync + 'static {
    fn read(&self, simd: Simd, segment: usize, first: usize, words: &mut [i64]);
    fn gather(&self, rows: &[RowId], words: &mut Vec<i64>);
}

struct Ones;

impl Foldable for Ones {
    fn read(&self, _simd: Simd, _segment: usize, _first: usize, words: &mut [i64]) {
        words.fill(1);
    }

    fn gather(&self, rows: &[RowId], words: &mut Vec<i64>) {
        words.resize(words.len() + rows.len(), 1);
    }
}

struct Words<T: Number> {
    buffers: Vec<ScalarBuffer<T>>,
    /// Whether the words will be compared, and not added.
    is_ordered: bool,
}

impl<T: Number> Words<T> {
    #[inline(always)]
    fn converter(&self) -> impl Fn(T) -> i64 + use<T> {
        let is_ordered = self.is_ordered;
        move |value| if T::IS_FLOAT && is_ordered { total_order(value.word()) } else { value.word() }
    }
}

impl<T: Number> Foldable for Words<T> {
    fn read(&self, simd: Simd, segment: usize, first: usize, words: &mut [i64]) {
        simd.convert(&self.buffers[segment][first..], words, self.converter());
    }

    fn gather(&self, rows: &[RowId], words: &mut Vec<i64>) {
        gather(&self.buffers, rows, words, self.converter());
    }
}

struct Values<S> {
    source: S,
    segments: Arc<[Arc<Segment>]>,
    position: usize,
    has_nulls: bool,
    empty: Folded,
    /// The aggregate of each segment that has matched whole.
    whole: Vec<OnceLock<Folded>>,
}

impl<S: Foldable> Values<S> {
    fn blank_nulls(&self, rows: impl Iterator<Item = RowId>, words: &mut [i64]) {
        for (row, word) in rows.zip(words) {
            let valid = self.segments[row.segment()].stats[self.position].validity.as_deref();
            let is_valid = valid.is_none_or(|valid| Mask::is_set(valid, row.offset()));
            *word = std::hint::select_unpredictable(is_valid, *word, self.empty.neutral_value());
        }
    }
}

impl<S: Foldable> Measure for Values<S> {
    fn empty(&self) -> Folded {
        self.empty
    }

    fn read<'a>(&'a self, simd: Simd, segment: usize, first: usize, scratch: &'a mut [i64]) -> &'a [i64] {
        self.source.read(simd, segment, first, scratch);
        if self.has_nulls {
            self.blank_nulls(
                (first..first + scratch.len()).map(|offset| RowId::new(segment, offset)),
                scratch,
            );
        }
        scratch
    }

    fn gather(&self, rows: &[RowId], values: &mut Vec<i64>) {
        let start = values.len();
        self.source.gather(rows, values);
        if self.has_nulls {
            self.blank_nulls(rows.iter().copied(), &mut values[start..]);
        }
    }

    fn knows_segment(&self, segment: usize) -> bool {
        self.whole[segment].get().is_some()
    }

    fn whole_segment(&self, simd: Simd, segment: usize) -> Folded {
        *self.whole[segment].get_or_init(|| {
            let (rows, mut folded, mut scratch) =
                (self.segments[segment].rows(), self.empty, [0; BATCH_VALUES]);
            for first in (0..rows).step_by(BATCH_VALUES) {
                folded.add(
                    simd,
                    self.read(simd, segment, first, &mut scratch[..BATCH_VALUES.min(rows - first)]),
                );
            }
            folded
        })
    }
}
