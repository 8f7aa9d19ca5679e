//! Values in a form that DataFusion orders as SQL does.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Decimal128Type, Float32Type, Float64Type, Int64Type,
    IntervalMonthDayNanoType,
};
use datafusion::common::Result;
use datafusion::logical_expr::ColumnarValue;

use super::intervals::{INTERVAL, length_ns, tick_ns};
use super::kernel::{Arguments, Kernel};

/// What [`ORDERED`] makes of a time.
pub(crate) const NANOSECONDS: DataType = DataType::Decimal128(38, 0);

/// A float whose NaNs are all the positive one. The processor makes a negative one, which Arrow
/// puts below every number.
pub(crate) const ONE_NAN: Kernel = Kernel { name: "one_nan", returns: DataType::clone, run: one_nan };
/// A float without the negative zero; or a date, timestamp, duration or interval as nanoseconds, of
/// which none has too many.
pub(crate) const ORDERED: Kernel = Kernel {
    name: "ordered",
    returns: |data_type| if data_type.is_floating() { data_type.clone() } else { NANOSECONDS },
    run: ordered,
};
pub(super) const ALL: [Kernel; 2] = [ONE_NAN, ORDERED];

/// `array` with `new` in place of each value that `is_old`. It is copied only if it has one.
fn replacing<T: ArrowPrimitiveType>(
    array: ArrayRef,
    is_old: impl Fn(T::Native) -> bool,
    new: T::Native,
) -> ArrayRef {
    let values = array.as_primitive::<T>();
    match values.values().iter().fold(false, |has_old, &value| has_old | is_old(value)) {
        true => Arc::new(values.unary::<_, T>(|value| if is_old(value) { new } else { value })),
        false => array,
    }
}

fn one_nan(arguments: &Arguments) -> Result<ArrayRef> {
    let array = arguments.array(0)?;
    Ok(match array.data_type() {
        DataType::Float32 => replacing::<Float32Type>(array, f32::is_nan, f32::NAN),
        DataType::Float64 => replacing::<Float64Type>(array, f64::is_nan, f64::NAN),
        _ => array,
    })
}

fn ordered(arguments: &Arguments) -> Result<ArrayRef> {
    let array = arguments.array(0)?;
    let nanoseconds = match (array.data_type(), tick_ns(array.data_type())) {
        (DataType::Float16, _) => return Ok(array),
        (DataType::Float32, _) => {
            return Ok(replacing::<Float32Type>(array, |x| x == 0.0 && x.is_sign_negative(), 0.0));
        }
        (DataType::Float64, _) => {
            return Ok(replacing::<Float64Type>(array, |x| x == 0.0 && x.is_sign_negative(), 0.0));
        }
        (_, Some(tick)) => cast(&array, &DataType::Int64)?
            .as_primitive::<Int64Type>()
            .unary::<_, Decimal128Type>(|ticks| i128::from(ticks) * i128::from(tick)),
        _ => cast(&array, &INTERVAL)?.as_primitive::<IntervalMonthDayNanoType>().unary(length_ns),
    };
    Ok(Arc::new(nanoseconds.with_data_type(NANOSECONDS)))
}

/// `array` in a form whose bytes are equal where its values are.
pub(crate) fn canonical(array: &ArrayRef) -> Result<ArrayRef> {
    let run =
        |kernel: Kernel, array| (kernel.run)(&Arguments { values: &[ColumnarValue::Array(array)], rows: 0 });
    match array.data_type() {
        DataType::Dictionary(_, values) => canonical(&cast(array, values)?),
        DataType::Interval(_) => run(ORDERED, Arc::clone(array)),
        of if of.is_floating() => run(ORDERED, run(ONE_NAN, Arc::clone(array))?),
        _ => Ok(Arc::clone(array)),
    }
}
