//! The casts that keep the order of values.

use datafusion::arrow::datatypes::{DataType, TimeUnit};

use crate::sql::functions::intervals::{DAY_NS, unit_ns};

/// What a cast does to the stored number. None of them ever maps a greater value to a smaller.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum OrderedCast {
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

impl OrderedCast {
    /// Whether the cast changes no value.
    pub(crate) fn is_lossless(self) -> bool {
        matches!(self, Self::Scale(_) | Self::WidenFloat)
    }

    pub(crate) fn new(from: &DataType, to: &DataType) -> Option<Self> {
        use DataType::*;
        let finer = |from_ns: i64, to: TimeUnit| {
            (from_ns >= unit_ns(to)).then(|| Self::Scale((from_ns / unit_ns(to)).into()))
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
            (Date32, Date64) => finer(DAY_NS, TimeUnit::Millisecond),
            (Date32, Timestamp(unit, None)) => finer(DAY_NS, *unit),
            // Giving a time zone to a timestamp that has none moves it.
            (Timestamp(from, from_zone), Timestamp(to, to_zone))
                if from_zone.is_some() == to_zone.is_some() =>
            {
                finer(unit_ns(*from), *to)
            }
            (Time32(from) | Time64(from), Time32(to) | Time64(to)) => finer(unit_ns(*from), *to),
            _ => None,
        }
    }
}
