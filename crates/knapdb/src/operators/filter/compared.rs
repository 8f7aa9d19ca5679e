//! A column as a comparison sees it: as it is, or through a cast that keeps its order.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use knapdb_store::{Point, f32_code, f64_code};

use crate::sql::functions::intervals::tick_ns;
use crate::sql::functions::ordered::NANOSECONDS;
use crate::sql::guards::ordered_cast::OrderedCast;

/// No stored number is further from zero: a decimal has at most 38 digits.
const LARGEST_NUMBER: i128 = 10i128.pow(38);

#[derive(Clone, Debug)]
pub(crate) struct ComparedAs {
    /// The type in which values are compared.
    target: DataType,
    cast: OrderedCast,
}

impl ComparedAs {
    /// `None` unless the cast is on the allow-list.
    pub(crate) fn new(column: &DataType, target: &DataType) -> Option<Self> {
        Some(Self { cast: OrderedCast::new(column, target)?, target: target.clone() })
    }

    /// The same under `ORDERED`, which counts a time in nanoseconds. The zeros of floats are one already.
    pub(super) fn ordered(self) -> Option<Self> {
        match (self.cast, tick_ns(&self.target)) {
            (OrderedCast::Scale(factor), Some(tick)) => {
                Some(Self { cast: OrderedCast::Scale(factor * i128::from(tick)), target: NANOSECONDS })
            }
            _ => self.target.is_floating().then_some(self),
        }
    }

    pub(super) fn is_text(&self) -> bool {
        self.target.is_string()
    }

    /// Where `value` lies, if it has the type of the comparison and is not NULL.
    pub(super) fn point(&self, value: &ScalarValue) -> Option<Point> {
        use ScalarValue::*;
        if self.is_text() {
            return value
                .data_type()
                .is_string()
                .then(|| Some(Point::Text(value.try_as_str()??.as_bytes().into())))?;
        }
        (value.data_type() == self.target).then_some(())?;
        Some(Point::Number(match *value {
            Int8(number) => number?.into(),
            Int16(number) => number?.into(),
            UInt8(number) => number?.into(),
            UInt16(number) => number?.into(),
            UInt32(number) => number?.into(),
            UInt64(number) => number?.into(),
            Int32(number)
            | Date32(number)
            | Time32Second(number)
            | Time32Millisecond(number)
            | Decimal32(number, ..) => number?.into(),
            Int64(number)
            | Date64(number)
            | Time64Microsecond(number)
            | Time64Nanosecond(number)
            | TimestampSecond(number, _)
            | TimestampMillisecond(number, _)
            | TimestampMicrosecond(number, _)
            | TimestampNanosecond(number, _)
            | DurationSecond(number)
            | DurationMillisecond(number)
            | DurationMicrosecond(number)
            | DurationNanosecond(number)
            | Decimal64(number, ..) => number?.into(),
            Decimal128(number, ..) => number?,
            Float32(number) => f32_code(number?).into(),
            Float64(number) => f64_code(number?).into(),
            _ => return None,
        }))
    }

    /// The least value of the column that the cast takes to `point` or above, if there is one.
    pub(super) fn first_reaching(&self, point: Point) -> Option<Point> {
        let Point::Number(wanted) = point else { return Some(point) };
        let first = match self.cast {
            OrderedCast::Scale(factor) => {
                Some(wanted.div_euclid(factor) + i128::from(wanted.rem_euclid(factor) > 0))
            }
            OrderedCast::ToF64(divisor) => {
                first_where(LARGEST_NUMBER, |number| i128::from(f64_code(number as f64 / divisor)) >= wanted)
            }
            OrderedCast::ToF32 => {
                first_where(LARGEST_NUMBER, |number| i128::from(f32_code(number as f32)) >= wanted)
            }
            OrderedCast::WidenFloat => first_where(f32_code(f32::NAN).into(), |code| {
                let float = f32::from_bits(code.unsigned_abs() as u32).copysign(code as f32);
                // The code below that of minus infinity belongs to no value.
                (code > 0 || !float.is_nan()) && i128::from(f64_code(float.into())) >= wanted
            }),
        };
        first.map(Point::Number)
    }
}

/// The least number within `limit` of zero from which on `is_reached` holds.
fn first_where(limit: i128, is_reached: impl Fn(i128) -> bool) -> Option<i128> {
    let (mut low, mut high) = (-limit, limit + 1);
    while low < high {
        let middle = low + (high.abs_diff(low) / 2) as i128;
        if is_reached(middle) { high = middle } else { low = middle + 1 }
    }
    (low <= limit).then_some(low)
}
