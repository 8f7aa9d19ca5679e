//! From cells to an array, under one reading.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Date32Array, Float64Array, Int64Array, NullBufferBuilder, StringViewBuilder,
    TimestampMicrosecondArray, TimestampMillisecondArray, TimestampNanosecondArray, TimestampSecondArray,
};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, TimeUnit};

use super::date::{self, DAY_SECONDS, Moment, SECOND_NANOS};
use super::number::{self, Number};
use super::{Cells, Facts, Mark, Order, Reading, is_null_word};
use crate::Options;

/// A view holds a string of up to this length itself.
const INLINE_BYTES: usize = 12;

/// The cells as an array of the narrowest type that `reading` allows, unless one cannot be read so.
pub(super) fn read<'a>(
    cells: impl Cells<'a>,
    reading: Reading,
    options: &Options,
) -> Option<(ArrayRef, Facts)> {
    match reading {
        Reading::Boolean => {
            let (values, nulls, facts) = gather(cells, options, |cell, _| boolean(cell))?;
            Some((Arc::new(BooleanArray::new(values.into(), nulls)), facts))
        }
        Reading::Number(mark) => numbers(cells, mark, options),
        Reading::Date(order) => dates(cells, order, options),
    }
}

pub(super) fn text<'a>(cells: impl Cells<'a>, options: &Options) -> ArrayRef {
    let long_bytes: usize = cells.clone().map(str::len).filter(|&bytes| bytes > INLINE_BYTES).sum();
    let block_bytes = u32::try_from(long_bytes.max(1)).unwrap_or(u32::MAX);
    let mut builder = StringViewBuilder::with_capacity(cells.len()).with_fixed_block_size(block_bytes);
    for cell in cells {
        if cell.is_empty() || options.is_null(cell) {
            builder.append_null()
        } else {
            builder.append_value(cell)
        }
    }
    Arc::new(builder.finish())
}

pub(super) fn boolean(cell: &str) -> Option<bool> {
    let is_true = cell.eq_ignore_ascii_case("true");
    (is_true || cell.eq_ignore_ascii_case("false")).then_some(is_true)
}

#[inline]
fn gather<'a, T: Default>(
    cells: impl Cells<'a>,
    options: &Options,
    mut parse: impl FnMut(&str, &mut Facts) -> Option<T>,
) -> Option<(Vec<T>, Option<NullBuffer>, Facts)> {
    let (mut values, mut nulls) = (Vec::with_capacity(cells.len()), NullBufferBuilder::new(cells.len()));
    let mut facts = Facts::NONE;
    for cell in cells {
        let value = if cell.is_empty() || options.is_null(cell) {
            None
        } else if let Some(value) = parse(cell, &mut facts) {
            facts |= Facts::VALUES;
            Some(value)
        } else if options.nulls.is_none() && is_null_word(cell) {
            facts |= Facts::NULL_WORDS;
            None
        } else {
            return None;
        };
        nulls.append(value.is_some());
        values.push(value.unwrap_or_default());
    }
    Some((values, nulls.finish(), facts))
}

fn numbers<'a>(cells: impl Cells<'a>, mark: Mark, options: &Options) -> Option<(ArrayRef, Facts)> {
    // Integers are tried first. A column of floats mostly shows itself in its first few cells.
    let mut has_float = false;
    let integers = gather(cells.clone(), options, |cell, facts| match number::parse(cell, mark, facts)? {
        Number::Integer(value) => Some(value),
        Number::Float(_) => {
            has_float = true;
            None
        }
    });
    if !has_float {
        let (values, nulls, facts) = integers?;
        return Some((Arc::new(Int64Array::new(values.into(), nulls)), facts));
    }
    let (values, nulls, facts) =
        gather(cells, options, |cell, facts| match number::parse(cell, mark, facts)? {
            Number::Integer(value) => Some(value as f64),
            Number::Float(value) => Some(value),
        })?;
    Some((Arc::new(Float64Array::new(values.into(), nulls)), facts))
}

fn dates<'a>(cells: impl Cells<'a>, order: Order, options: &Options) -> Option<(ArrayRef, Facts)> {
    let (moments, nulls, facts) = gather(cells, options, |cell, facts| date::parse(cell, order, facts))?;
    let ticks = |per_second: i64| {
        let tick_nanos = (SECOND_NANOS / per_second) as u32;
        let ticks = move |moment: &Moment| moment.seconds * per_second + i64::from(moment.nanos / tick_nanos);
        moments.iter().map(ticks).collect()
    };
    let array: ArrayRef = match facts.data_type(Reading::Date(order))? {
        DataType::Timestamp(TimeUnit::Second, _) => Arc::new(TimestampSecondArray::new(ticks(1), nulls)),
        DataType::Timestamp(TimeUnit::Millisecond, _) => {
            Arc::new(TimestampMillisecondArray::new(ticks(1000), nulls))
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            Arc::new(TimestampMicrosecondArray::new(ticks(1_000_000), nulls))
        }
        DataType::Timestamp(TimeUnit::Nanosecond, _) => {
            Arc::new(TimestampNanosecondArray::new(ticks(SECOND_NANOS), nulls))
        }
        _ => {
            let days = moments.iter().map(|moment| (moment.seconds / DAY_SECONDS) as i32);
            Arc::new(Date32Array::new(days.collect(), nulls))
        }
    };
    Some((array, facts))
}
