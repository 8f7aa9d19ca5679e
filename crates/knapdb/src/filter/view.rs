//! A column as a comparison sees it: as it is, or through a cast that keeps its order.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use knapdb_store::{Point, f32_code, f64_code};

const NANOSECONDS_IN_DAY: i128 = 86_400 * 1_000_000_000;
/// No stored number is further from zero: a decimal has at most 38 digits.
const LARGEST_NUMBER: i128 = 10i128.pow(38);

#[derive(Clone, Debug)]
pub(crate) struct View {
    /// The type in which values are compared.
    target: DataType,
    cast: OrderedCast,
}

/// What a cast does to the stored number. None of them ever maps a greater value to a smaller.
#[derive(Clone, Copy, Debug, PartialEq)]
enum OrderedCast {
    /// Multiplies it, with no loss.
    Scale(i128),
    /// Rounds it to an `f64`, then divides by this.
    ToF64(f64),
    ToF32,
    WidenFloat,
}

/// The decimal digits before and after the point that hold any value of the type.
fn digits(data_type: &DataType) -> Option<(i16, i16)> {
    use DataType::*;
    Some(match *data_type {
        Int8 | UInt8 => (3, 0),
        Int16 | UInt16 => (5, 0),
        Int32 | UInt32 => (10, 0),
        Int64 => (19, 0),
        UInt64 => (20, 0),
        Decimal32(precision, scale) | Decimal64(precision, scale) | Decimal128(precision, scale)
            if scale >= 0 =>
        {
            (i16::from(precision) - i16::from(scale), scale.into())
        }
        _ => return None,
    })
}

fn nanoseconds(unit: TimeUnit) -> i128 {
    match unit {
        TimeUnit::Second => 1_000_000_000,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    }
}

impl OrderedCast {
    fn new(from: &DataType, to: &DataType) -> Option<Self> {
        use DataType::*;
        let finer = |from_ns: i128, to: TimeUnit| {
            (from_ns >= nanoseconds(to)).then(|| Self::Scale(from_ns / nanoseconds(to)))
        };
        match (from, to) {
            _ if from == to || (from.is_string() && to.is_string()) => Some(Self::Scale(1)),
            _ if from.is_integer() && to.is_integer() => {
                let keeps_sign = to.is_signed_integer() || from.is_unsigned_integer();
                (keeps_sign && to.primitive_width() > from.primitive_width()).then_some(Self::Scale(1))
            }
            (_, Decimal32(..) | Decimal64(..) | Decimal128(..)) => {
                let (from, to) = (digits(from)?, digits(to)?);
                (to.0 >= from.0).then_some(())?;
                10i128.checked_pow((to.1 - from.1).try_into().ok()?).map(Self::Scale)
            }
            (Float32, Float64) => Some(Self::WidenFloat),
            (_, Float64) => Some(Self::ToF64(10f64.powi(digits(from)?.1.into()))),
            (_, Float32) if from.is_integer() => Some(Self::ToF32),
            (Date32, Date64) => finer(NANOSECONDS_IN_DAY, TimeUnit::Millisecond),
            (Date32, Timestamp(unit, None)) => finer(NANOSECONDS_IN_DAY, *unit),
            // Giving a time zone to a timestamp that has none moves it.
            (Timestamp(from, from_zone), Timestamp(to, to_zone))
                if from_zone.is_some() == to_zone.is_some() =>
            {
                finer(nanoseconds(*from), *to)
            }
            (Time32(from) | Time64(from), Time32(to) | Time64(to)) => finer(nanoseconds(*from), *to),
            _ => None,
        }
    }
}

impl View {
    /// `None` unless the cast is on the allow-list.
    pub(crate) fn new(column: &DataType, target: &DataType) -> Option<Self> {
        Some(Self { cast: OrderedCast::new(column, target)?, target: target.clone() })
    }

    /// Whether the cast changes no value.
    pub(crate) fn is_lossless(&self) -> bool {
        matches!(self.cast, OrderedCast::Scale(_) | OrderedCast::WidenFloat)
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
