//! From the store's totals to the columns of a result.

use datafusion::arrow::array::{ArrayData, ArrayRef, make_array};
use datafusion::arrow::buffer::{Buffer, NullBuffer};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{ArrowNativeType, DataType};
use knapdb_store::{Answer, Decline, Total};

use crate::Error;
use crate::sql::functions::sum::overflow;

/// One column. The numbers are places among a view's keys or its aggregates.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Output {
    Key(usize),
    Total(usize),
    /// For a decimal, the result has `factor` times as many units.
    Mean {
        sum: usize,
        count: usize,
        factor: i128,
    },
    Variance {
        spread: usize,
        count: usize,
        is_of_sample: bool,
        is_root: bool,
    },
}

impl Output {
    /// `Ok(Err(_))` leaves it to DataFusion, which has wider types.
    pub(super) fn column(
        self,
        answer: &Answer,
        data_type: &DataType,
    ) -> Result<Result<ArrayRef, Decline>, Error> {
        let counted = |total: usize, count: usize| {
            let count = answer.totals[count]
                .iter()
                .map(|count| if let Total::Integer(count) = count { *count } else { 0 });
            answer.totals[total].iter().copied().zip(count)
        };
        let totals: Option<Vec<_>> = match self {
            Self::Key(key) => {
                let strict = CastOptions { safe: false, ..CastOptions::default() };
                return Ok(
                    cast_with_options(&answer.keys[key], data_type, &strict).or(Err(Decline::TooManyGroups))
                );
            }
            Self::Total(total) => return array_of(&answer.totals[total], data_type).map(Ok),
            Self::Mean { sum, count, factor } => {
                counted(sum, count).map(|(sum, count)| mean(sum, count, factor, data_type)).collect()
            }
            Self::Variance { spread, count, is_of_sample, is_root } => {
                let variance = |(spread, count)| match (spread, count - i128::from(is_of_sample)) {
                    (Total::Float(_), 1) if !is_of_sample => Total::Float(0.0),
                    (Total::Float(spread), freedom @ 1..) if is_root => {
                        Total::Float((spread / freedom as f64).sqrt())
                    }
                    (Total::Float(spread), freedom @ 1..) => Total::Float(spread / freedom as f64),
                    _ => Total::Null,
                };
                Some(counted(spread, count).map(variance).collect())
            }
        };
        totals.map_or(Ok(Err(Decline::TooLarge)), |totals| array_of(&totals, data_type).map(Ok))
    }
}

/// A decimal mean is cut towards zero, as DataFusion's is.
fn mean(sum: Total, count: i128, factor: i128, data_type: &DataType) -> Option<Total> {
    Some(match sum {
        Total::Float(sum) => Total::Float(sum / count as f64),
        Total::Integer(sum) if data_type.is_floating() => Total::Float(sum as f64 / count as f64),
        Total::Integer(sum) => Total::Integer(sum.checked_mul(factor)? / count),
        Total::Null => Total::Null,
    })
}

fn array_of(totals: &[Total], data_type: &DataType) -> Result<ArrayRef, Error> {
    fn values<T: ArrowNativeType>(
        totals: &[Total],
        convert: impl Fn(i128, f64) -> Option<T>,
    ) -> Option<Buffer> {
        let value = |total: &Total| match *total {
            Total::Null => Some(T::default()),
            Total::Integer(number) => convert(number, number as f64),
            Total::Float(float) => convert(0, float),
        };
        totals.iter().map(value).collect::<Option<Vec<_>>>().map(Buffer::from_vec)
    }
    let buffer = match (data_type, data_type.primitive_width()) {
        (DataType::Float32, _) => values(totals, |_, float| Some(float as f32)),
        (DataType::Float64, _) => values(totals, |_, float| Some(float)),
        (DataType::UInt64, _) => values(totals, |number, _| u64::try_from(number).ok()),
        // Only a column's own values have one of these narrow types.
        (_, Some(1)) => values(totals, |number, _| Some(number as i8)),
        (_, Some(2)) => values(totals, |number, _| Some(number as i16)),
        (_, Some(4)) => values(totals, |number, _| Some(number as i32)),
        (_, Some(8)) => values(totals, |number, _| i64::try_from(number).ok()),
        _ => values(totals, |number, _| Some(number)),
    };
    let nulls = totals
        .contains(&Total::Null)
        .then(|| totals.iter().map(|&total| total != Total::Null).collect::<NullBuffer>());
    let data = ArrayData::builder(data_type.clone()).len(totals.len()).nulls(nulls);
    Ok(make_array(data.add_buffer(buffer.ok_or_else(|| overflow(data_type))?).build()?))
}
