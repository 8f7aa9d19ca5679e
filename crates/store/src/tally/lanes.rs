//! One kind of total, for each of many cells.

use std::ops::Range;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::DataType;

use crate::error::Decline;
use crate::number::{Number, total_order, values_of, with_number};
use crate::{Stat, Total};

/// As many numbers of this size as a count can hold add up within 128 bits.
const MAX_SUMMAND: u128 = 1 << 94;

/// Sums of the distances from one of the values, which lose few digits when the mean is taken off.
#[derive(Clone, Copy, Default)]
pub(crate) struct Spread {
    count: f64,
    origin: f64,
    sum: f64,
    squares: f64,
}

impl Spread {
    #[inline(always)]
    fn add(&mut self, value: f64) {
        self.origin = if self.count == 0.0 { value } else { self.origin };
        let distance = value - self.origin;
        (self.count, self.sum, self.squares) =
            (self.count + 1.0, self.sum + distance, self.squares + distance * distance);
    }

    fn merge(&mut self, other: Self) {
        let shift = other.origin - self.origin;
        if self.count == 0.0 {
            *self = other;
        } else if other.count > 0.0 {
            self.squares += other.squares + shift * (2.0 * other.sum + other.count * shift);
            (self.count, self.sum) = (self.count + other.count, self.sum + other.sum + other.count * shift);
        }
    }
}

#[derive(Clone)]
pub(crate) enum Lane {
    Count(Vec<u32>),
    Sum(Vec<i128>),
    FloatSum(Vec<f64>),
    /// A float is its place in the total order.
    Min(Vec<i128>),
    Max(Vec<i128>),
    Spread(Vec<Spread>),
}

/// Which cell each of a batch's rows goes to, and which of them count.
#[derive(Clone, Copy)]
pub(super) struct Targets<'a> {
    /// `None` if there is only one.
    pub(super) cells: Option<&'a [u32]>,
    pub(super) counted: Option<&'a BooleanBuffer>,
}

impl Targets<'_> {
    #[inline(always)]
    fn fold<C: Copy, T: Copy>(self, totals: &mut [C], values: &[T], add: impl Fn(&mut C, T)) {
        let Some(cells) = self.cells else {
            let mut total = totals[0];
            match self.counted {
                None => values.iter().for_each(|&value| add(&mut total, value)),
                Some(counted) => counted.set_indices().for_each(|row| add(&mut total, values[row])),
            }
            return totals[0] = total;
        };
        match self.counted {
            None => {
                cells.iter().zip(values).for_each(|(&cell, &value)| add(&mut totals[cell as usize], value))
            }
            Some(counted) => {
                counted.set_indices().for_each(|row| add(&mut totals[cells[row] as usize], values[row]))
            }
        }
    }
}

/// Evaluates `$body` with the cells of two lanes of one kind, and the way to take one cell into another.
macro_rules! with_both {
    ($into:expr, $from:expr, |$a:ident, $b:ident, $merge:ident| $body:expr) => {{
        macro_rules! with {
            ($x:ident, $y:ident, $how:expr) => {{
                let ($a, $b, $merge) = ($x, $y, $how);
                $body
            }};
        }
        match ($into, $from) {
            (Lane::Count(a), Lane::Count(b)) => with!(a, b, |a: &mut u32, b: u32| *a += b),
            (Lane::Sum(a), Lane::Sum(b)) => with!(a, b, |a: &mut i128, b: i128| *a += b),
            (Lane::FloatSum(a), Lane::FloatSum(b)) => with!(a, b, |a: &mut f64, b: f64| *a += b),
            (Lane::Min(a), Lane::Min(b)) => with!(a, b, |a: &mut i128, b: i128| *a = b.min(*a)),
            (Lane::Max(a), Lane::Max(b)) => with!(a, b, |a: &mut i128, b: i128| *a = b.max(*a)),
            (Lane::Spread(a), Lane::Spread(b)) => with!(a, b, Spread::merge),
            _ => unreachable!("lanes of one view have one kind"),
        }
    }};
}

impl Lane {
    /// With no cells yet.
    pub(super) fn of(stat: Stat, operand: &DataType) -> Self {
        match stat {
            Stat::Count => Self::Count(Vec::new()),
            Stat::Sum if operand.is_floating() => Self::FloatSum(Vec::new()),
            Stat::Sum => Self::Sum(Vec::new()),
            Stat::Min => Self::Min(Vec::new()),
            Stat::Max => Self::Max(Vec::new()),
            Stat::Spread => Self::Spread(Vec::new()),
        }
    }

    /// Another of its kind, with so many `cells` of no rows.
    pub(super) fn blank(&self, cells: usize) -> Self {
        match self {
            Self::Count(_) => Self::Count(vec![0; cells]),
            Self::Sum(_) => Self::Sum(vec![0; cells]),
            Self::FloatSum(_) => Self::FloatSum(vec![0.0; cells]),
            Self::Min(_) => Self::Min(vec![i128::MAX; cells]),
            Self::Max(_) => Self::Max(vec![i128::MIN; cells]),
            Self::Spread(_) => Self::Spread(vec![Spread::default(); cells]),
        }
    }

    pub(super) fn cell_bytes(&self) -> usize {
        match self {
            Self::Count(_) => size_of::<u32>(),
            Self::FloatSum(_) => size_of::<f64>(),
            Self::Sum(_) | Self::Min(_) | Self::Max(_) => size_of::<i128>(),
            Self::Spread(_) => size_of::<Spread>(),
        }
    }

    pub(super) fn counts(&self) -> &[u32] {
        if let Self::Count(counts) = self { counts } else { unreachable!("only a lane of counts is asked") }
    }

    /// Counts so many `rows`, in a lane of counts.
    pub(super) fn count(&mut self, targets: Targets, rows: usize) {
        let Self::Count(counts) = self else { unreachable!("only a lane of counts is asked") };
        match targets.cells {
            None => counts[0] += targets.counted.map_or(rows, BooleanBuffer::count_set_bits) as u32,
            Some(cells) => targets.fold(counts, cells, |count, _| *count += 1),
        }
    }

    /// Takes in `values`, which are numbers. Those that are NULL must not be counted.
    pub(super) fn add(&mut self, targets: Targets, values: &ArrayRef) -> Result<(), Decline> {
        with_number!(values.data_type(), T => self.add_numbers(targets, &values_of::<T>(values)), _ => Err(Decline::Fails))
    }

    fn add_numbers<T: Number>(&mut self, targets: Targets, values: &[T]) -> Result<(), Decline> {
        let whole = |value: T| -> i128 { value.code().into() };
        let ordered = |value: T| if T::IS_FLOAT { total_order(value.word()).into() } else { whole(value) };
        let is_too_large =
            |&value: &T| size_of::<T>() > size_of::<u64>() && whole(value).unsigned_abs() > MAX_SUMMAND;
        match self {
            Self::Count(_) => self.count(targets, values.len()),
            Self::Sum(_) if values.iter().any(is_too_large) => return Err(Decline::TooLarge),
            Self::Sum(sums) => targets.fold(sums, values, |sum, value| *sum += whole(value)),
            Self::FloatSum(sums) => targets.fold(sums, values, |sum, value| *sum += value.float()),
            Self::Min(least) => {
                targets.fold(least, values, |least, value| *least = ordered(value).min(*least))
            }
            Self::Max(most) => targets.fold(most, values, |most, value| *most = ordered(value).max(*most)),
            Self::Spread(spreads) => targets.fold(spreads, values, |spread, value| spread.add(value.float())),
        }
        Ok(())
    }

    /// Takes some `cells` of `other` into its own from `first` on.
    pub(super) fn merge(&mut self, first: usize, other: &Self, cells: Range<usize>) {
        with_both!(self, other, |own, others, merge| {
            own[first..].iter_mut().zip(&others[cells]).for_each(|(own, &other)| merge(own, other));
        });
    }

    /// For each pair, takes the second, a cell of `other`, into the first.
    pub(super) fn merge_each(&mut self, other: &Self, pairs: impl Iterator<Item = (usize, usize)>) {
        with_both!(self, other, |own, others, merge| pairs
            .for_each(|(into, from)| merge(&mut own[into], others[from])));
    }

    /// Of a cell that has rows, if it is no count.
    pub(super) fn total(&self, cell: usize, is_float: bool) -> Total {
        match self {
            Self::Count(counts) => Total::Integer(counts[cell].into()),
            Self::FloatSum(sums) => Total::Float(sums[cell]),
            Self::Min(words) | Self::Max(words) if is_float => {
                Total::Float(f64::from_bits(total_order(words[cell] as i64) as u64))
            }
            Self::Sum(words) | Self::Min(words) | Self::Max(words) => Total::Integer(words[cell]),
            Self::Spread(spreads) => {
                let Spread { count, sum, squares, .. } = spreads[cell];
                let spread = if squares.is_infinite() && sum.is_finite() {
                    squares
                } else {
                    squares - sum * (sum / count)
                };
                Total::Float(if spread < 0.0 { 0.0 } else { spread })
            }
        }
    }
}
