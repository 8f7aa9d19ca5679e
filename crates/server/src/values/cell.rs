//! One value of an Arrow array, whatever its width, unit or encoding.

use knapdb::arrow::array::{
    Array, ArrayRef, AsArray, StructArray, downcast_dictionary_array, downcast_run_array,
};
use knapdb::arrow::datatypes::*;
use uuid::Uuid;

use super::calendar::{DAY_NS, unit_ns, within_calendar};
use super::fault::Fault;
use super::interval::Interval;
use super::numeric::Numeric;
use super::types::is_uuid;

/// Arrow has no infinite date or timestamp. As in DuckDB, the greatest one stands for it, and its
/// negative for the other.
pub(super) const INFINITE_DAYS: i32 = i32::MAX;
pub(super) const INFINITE_MICROS: i64 = i64::MAX;

pub(super) enum Cell<'a> {
    Null,
    Bool(bool),
    Integer(i64),
    Float4(f32),
    Float8(f64),
    Numeric(Numeric),
    Text(&'a str),
    Bytes(&'a [u8]),
    Uuid(Uuid),
    Date {
        days: i64,
    },
    Time {
        nanos: i128,
    },
    Timestamp {
        nanos: i128,
        has_zone: bool,
    },
    Infinity {
        is_negative: bool,
    },
    Interval(Interval),
    List(&'a Field, ArrayRef),
    Struct(&'a StructArray, usize),
    /// Its keys and its values.
    Map(StructArray),
}

impl<'a> Cell<'a> {
    /// Fails for a time that PostgreSQL does not have.
    pub(super) fn of(field: &Field, array: &'a dyn Array, row: usize) -> Result<Self, Fault> {
        macro_rules! value {
            ($type:ty) => {
                array.as_primitive::<$type>().value(row)
            };
        }
        if array.is_null(row) {
            return Ok(Self::Null);
        }
        let numeric =
            |digits: i128, scale: i8| Self::Numeric(Numeric { digits: i256::from_i128(digits), scale });
        Ok(match *array.data_type() {
            DataType::Null => Self::Null,
            DataType::Boolean => Self::Bool(array.as_boolean().value(row)),
            DataType::Int8 => Self::Integer(value!(Int8Type).into()),
            DataType::Int16 => Self::Integer(value!(Int16Type).into()),
            DataType::Int32 => Self::Integer(value!(Int32Type).into()),
            DataType::Int64 => Self::Integer(value!(Int64Type)),
            DataType::UInt8 => Self::Integer(value!(UInt8Type).into()),
            DataType::UInt16 => Self::Integer(value!(UInt16Type).into()),
            DataType::UInt32 => Self::Integer(value!(UInt32Type).into()),
            DataType::UInt64 => numeric(value!(UInt64Type).into(), 0),
            DataType::Float16 => Self::Float4(value!(Float16Type).to_f32()),
            DataType::Float32 => Self::Float4(value!(Float32Type)),
            DataType::Float64 => Self::Float8(value!(Float64Type)),
            DataType::Decimal32(_, scale) => numeric(value!(Decimal32Type).into(), scale),
            DataType::Decimal64(_, scale) => numeric(value!(Decimal64Type).into(), scale),
            DataType::Decimal128(_, scale) => numeric(value!(Decimal128Type), scale),
            DataType::Decimal256(_, scale) => {
                Self::Numeric(Numeric { digits: value!(Decimal256Type), scale })
            }
            DataType::Utf8 => Self::Text(array.as_string::<i32>().value(row)),
            DataType::LargeUtf8 => Self::Text(array.as_string::<i64>().value(row)),
            DataType::Utf8View => Self::Text(array.as_string_view().value(row)),
            DataType::Binary => Self::Bytes(array.as_binary::<i32>().value(row)),
            DataType::LargeBinary => Self::Bytes(array.as_binary::<i64>().value(row)),
            DataType::BinaryView => Self::Bytes(array.as_binary_view().value(row)),
            DataType::FixedSizeBinary(_) => match array.as_fixed_size_binary().value(row) {
                bytes if is_uuid(field) => Uuid::from_slice(bytes).map_or(Self::Bytes(bytes), Self::Uuid),
                bytes => Self::Bytes(bytes),
            },
            DataType::Date32 => match value!(Date32Type) {
                days if days.saturating_abs() == INFINITE_DAYS => Self::Infinity { is_negative: days < 0 },
                days => Self::date(i128::from(days) * DAY_NS)?,
            },
            DataType::Date64 => Self::date(nanos(value!(Date64Type), TimeUnit::Millisecond))?,
            DataType::Time32(unit @ TimeUnit::Second) => Self::time(nanos(value!(Time32SecondType), unit))?,
            DataType::Time32(unit) => Self::time(nanos(value!(Time32MillisecondType), unit))?,
            DataType::Time64(unit @ TimeUnit::Microsecond) => {
                Self::time(nanos(value!(Time64MicrosecondType), unit))?
            }
            DataType::Time64(unit) => Self::time(nanos(value!(Time64NanosecondType), unit))?,
            DataType::Timestamp(unit, ref zone) => {
                let count = match unit {
                    TimeUnit::Second => value!(TimestampSecondType),
                    TimeUnit::Millisecond => value!(TimestampMillisecondType),
                    TimeUnit::Microsecond => value!(TimestampMicrosecondType),
                    TimeUnit::Nanosecond => value!(TimestampNanosecondType),
                };
                match unit == TimeUnit::Microsecond && count.saturating_abs() == INFINITE_MICROS {
                    true => Self::Infinity { is_negative: count < 0 },
                    false => Self::Timestamp {
                        nanos: within_calendar(nanos(count, unit))?,
                        has_zone: zone.is_some(),
                    },
                }
            }
            DataType::Duration(unit) => {
                let count = match unit {
                    TimeUnit::Second => value!(DurationSecondType),
                    TimeUnit::Millisecond => value!(DurationMillisecondType),
                    TimeUnit::Microsecond => value!(DurationMicrosecondType),
                    TimeUnit::Nanosecond => value!(DurationNanosecondType),
                };
                // In days and the rest, as PostgreSQL gives the difference of two timestamps.
                let nanos = nanos(count, unit);
                Self::interval(0, (nanos / DAY_NS).try_into().map_err(|_| Fault::Range)?, nanos % DAY_NS)
            }
            DataType::Interval(IntervalUnit::YearMonth) => {
                Self::interval(value!(IntervalYearMonthType), 0, 0)
            }
            DataType::Interval(IntervalUnit::DayTime) => {
                let IntervalDayTime { days, milliseconds } = value!(IntervalDayTimeType);
                Self::interval(0, days, nanos(milliseconds, TimeUnit::Millisecond))
            }
            DataType::Interval(IntervalUnit::MonthDayNano) => {
                let IntervalMonthDayNano { months, days, nanoseconds } = value!(IntervalMonthDayNanoType);
                Self::interval(months, days, nanoseconds.into())
            }
            DataType::List(ref item) => Self::List(item, array.as_list::<i32>().value(row)),
            DataType::LargeList(ref item) => Self::List(item, array.as_list::<i64>().value(row)),
            DataType::ListView(ref item) => Self::List(item, array.as_list_view::<i32>().value(row)),
            DataType::LargeListView(ref item) => Self::List(item, array.as_list_view::<i64>().value(row)),
            DataType::FixedSizeList(ref item, _) => Self::List(item, array.as_fixed_size_list().value(row)),
            DataType::Struct(_) => Self::Struct(array.as_struct(), row),
            DataType::Map(..) => Self::Map(array.as_map().value(row)),
            DataType::Union(..) => {
                let union = array.as_union();
                Self::of(field, union.child(union.type_id(row)), union.value_offset(row))?
            }
            DataType::Dictionary(..) => downcast_dictionary_array! {
                array => Self::of(field, array.values(), array.keys().value(row).as_usize())?,
                _ => return Err(Fault::Layout),
            },
            DataType::RunEndEncoded(..) => downcast_run_array! {
                array => Self::of(field, array.values(), array.get_physical_index(row))?,
                _ => return Err(Fault::Layout),
            },
        })
    }

    fn date(nanos: i128) -> Result<Self, Fault> {
        Ok(Self::Date { days: within_calendar(nanos)?.div_euclid(DAY_NS) as i64 })
    }

    fn time(nanos: i128) -> Result<Self, Fault> {
        (0..=DAY_NS).contains(&nanos).then_some(Self::Time { nanos }).ok_or(Fault::Range)
    }

    fn interval(months: i32, days: i32, nanos: i128) -> Self {
        Self::Interval(Interval { months: months.into(), days: days.into(), nanos })
    }
}

fn nanos(count: impl Into<i128>, unit: TimeUnit) -> i128 {
    count.into() * unit_ns(unit)
}
