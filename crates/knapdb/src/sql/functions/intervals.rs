//! Intervals: their lengths and multiples.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray};
use datafusion::arrow::compute::{cast, try_binary};
use datafusion::arrow::datatypes::{
    DataType, Date32Type, Decimal256Type, Float64Type, Int64Type, IntervalMonthDayNano as Interval,
    IntervalMonthDayNanoType as IntervalType, IntervalUnit, TimeUnit, i256,
};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{Result, exec_err};

use super::kernel::{Arguments, Kernel};
use crate::{Error, ErrorKind};

pub(crate) const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
pub(crate) const DAY_NS: i64 = 86_400_000_000_000;
/// Where intervals are compared or a month is split.
const DAYS_IN_MONTH: i32 = 30;
const PACKED_TYPE: DataType = DataType::Decimal256(76, 0);

/// A duration as whole days and the rest.
pub(crate) const OF_DURATION: Kernel =
    Kernel { name: "interval_of", returns: |_| INTERVAL, run: of_duration };
/// An interval as a number that is ordered by its length, and from which [`UNPACKED`] gets it back.
pub(crate) const PACKED: Kernel = Kernel { name: "packed_interval", returns: |_| PACKED_TYPE, run: packed };
pub(crate) const UNPACKED: Kernel =
    Kernel { name: "unpacked_interval", returns: |_| INTERVAL, run: unpacked };
/// An interval times a DOUBLE.
pub(crate) const TIMES: Kernel =
    Kernel { name: "interval_times", returns: |_| INTERVAL, run: scaled::<false> };
pub(crate) const DIVIDED: Kernel =
    Kernel { name: "interval_divided", returns: |_| INTERVAL, run: scaled::<true> };
/// A DATE plus a BIGINT.
pub(crate) const ADD_DAYS: Kernel = Kernel { name: "add_days", returns: |_| DataType::Date32, run: add_days };
/// A timestamp in nanoseconds, if it has only whole microseconds.
pub(crate) const WHOLE_MICROSECONDS: Kernel =
    Kernel { name: "whole_microseconds", returns: DataType::clone, run: whole_microseconds };
/// An interval as a number with room to add up each of its parts, from whose sum [`OF_TOTAL`] makes an interval.
pub(crate) const SUMMAND: Kernel =
    Kernel { name: "interval_summand", returns: |_| PACKED_TYPE, run: summand };
pub(crate) const OF_TOTAL: Kernel = Kernel { name: "interval_total", returns: |_| INTERVAL, run: of_total };
/// What `date_bin` gave, and its other arguments. It gives a NULL where nanoseconds overflow.
pub(crate) const BINNED: Kernel = Kernel { name: "binned", returns: DataType::clone, run: binned };
pub(super) const ALL: [Kernel; 10] =
    [OF_DURATION, PACKED, UNPACKED, TIMES, DIVIDED, ADD_DAYS, WHOLE_MICROSECONDS, SUMMAND, OF_TOTAL, BINNED];

/// Of a [`SUMMAND`], the bits of its nanoseconds and of its days. They hold the sum of 2^40 intervals.
const SUMMAND_BITS: [u8; 2] = [104, 72];

pub(crate) fn unit_ns(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1_000_000_000,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    }
}

/// What a date, timestamp or duration counts.
pub(crate) fn tick_ns(data_type: &DataType) -> Option<i64> {
    match data_type {
        DataType::Date32 => Some(DAY_NS),
        DataType::Date64 => Some(unit_ns(TimeUnit::Millisecond)),
        DataType::Timestamp(unit, _) | DataType::Duration(unit) => Some(unit_ns(*unit)),
        _ => None,
    }
}

pub(crate) fn length_ns(interval: Interval) -> i128 {
    let days = i128::from(interval.months) * i128::from(DAYS_IN_MONTH) + i128::from(interval.days);
    days * i128::from(DAY_NS) + i128::from(interval.nanoseconds)
}

pub(super) fn out_of_range(what: &str) -> ArrowError {
    ArrowError::ExternalError(Box::new(Error::new(
        ErrorKind::Data,
        format_args!("overflow: {what} is out of range"),
    )))
}

fn of_duration(arguments: &Arguments) -> Result<ArrayRef> {
    let durations = arguments.array(0)?;
    let tick = tick_ns(durations.data_type()).unwrap_or(1);
    let split = |ticks: i64| {
        let days = (ticks / (DAY_NS / tick)).try_into().map_err(|_| out_of_range("an interval"))?;
        Ok::<_, ArrowError>(Interval::new(0, days, ticks % (DAY_NS / tick) * tick))
    };
    let ticks = cast(&durations, &DataType::Int64)?;
    Ok(Arc::new(ticks.as_primitive::<Int64Type>().try_unary::<_, IntervalType, _>(split)?))
}

fn packed(arguments: &Arguments) -> Result<ArrayRef> {
    let pack = |interval: Interval| {
        let parts = u128::from(interval.months.cast_unsigned()) << u32::BITS
            | u128::from(interval.days.cast_unsigned());
        i256::from_parts(parts, length_ns(interval))
    };
    let numbers = arguments.array(0)?.as_primitive::<IntervalType>().unary::<_, Decimal256Type>(pack);
    Ok(Arc::new(numbers.with_data_type(PACKED_TYPE)))
}

fn unpacked(arguments: &Arguments) -> Result<ArrayRef> {
    let unpack = |number: i256| {
        let (parts, length) = number.to_parts();
        let whole = Interval::new((parts >> u32::BITS) as i32, parts as i32, 0);
        Interval { nanoseconds: length.wrapping_sub(length_ns(whole)) as i64, ..whole }
    };
    Ok(Arc::new(arguments.array(0)?.as_primitive::<Decimal256Type>().unary::<_, IntervalType>(unpack)))
}

fn summand(arguments: &Arguments) -> Result<ArrayRef> {
    let pack = |Interval { months, days, nanoseconds }| {
        let above = (i256::from(months) << SUMMAND_BITS[1]).wrapping_add(i256::from(days));
        (above << SUMMAND_BITS[0]).wrapping_add(i256::from(nanoseconds))
    };
    let numbers = arguments.array(0)?.as_primitive::<IntervalType>().unary::<_, Decimal256Type>(pack);
    Ok(Arc::new(numbers.with_data_type(PACKED_TYPE)))
}

/// Time that nanoseconds cannot count becomes days.
fn of_total(arguments: &Arguments) -> Result<ArrayRef> {
    let split = |number: i256, bits: u8| {
        let low = number.as_i128() << (i128::BITS - u32::from(bits)) >> (i128::BITS - u32::from(bits));
        (number.wrapping_sub(i256::from_i128(low)) >> bits, low)
    };
    let unpack = |number: i256| {
        let (above, nanoseconds) = split(number, SUMMAND_BITS[0]);
        let (months, days) = split(above, SUMMAND_BITS[1]);
        let carried = if i64::try_from(nanoseconds).is_ok() { 0 } else { nanoseconds / i128::from(DAY_NS) };
        let rest = (nanoseconds - carried * i128::from(DAY_NS)) as i64;
        let parts = i32::try_from(months.as_i128()).ok().zip(i32::try_from(days + carried).ok());
        parts
            .map(|(months, days)| Interval::new(months, days, rest))
            .ok_or_else(|| out_of_range("an interval"))
    };
    let totals = arguments.array(0)?;
    Ok(Arc::new(totals.as_primitive::<Decimal256Type>().try_unary::<_, IntervalType, _>(unpack)?))
}

fn binned(arguments: &Arguments) -> Result<ArrayRef> {
    let (bins, strides, times) = (arguments.array(0)?, arguments.datum(1)?, arguments.array(2)?);
    match bins.null_count() > times.logical_null_count() && !strides.get().0.is_nullable() {
        true => exec_err!("date_bin takes times from 1677 to 2262, and within 292 years of its origin"),
        false => Ok(bins),
    }
}

/// A fraction of a month becomes days, and one of a day becomes time, to the microsecond.
fn scaled<const DIVIDES: bool>(arguments: &Arguments) -> Result<ArrayRef> {
    let scale = |interval: Interval, by: f64| {
        if DIVIDES && by == 0.0 {
            return Err(ArrowError::DivideByZero);
        }
        let scale = |number: f64| if DIVIDES { number / by } else { number * by };
        let months = scale(interval.months.into());
        let (days, of_months) = (scale(interval.days.into()), months.fract() * f64::from(DAYS_IN_MONTH));
        let of_months = (of_months * 1e6).round() / 1e6;
        let rest = days.fract() + of_months.fract();
        let whole_days = days.trunc() + of_months.trunc() + rest.trunc();
        let nanoseconds = match by.fract() == 0.0 && !DIVIDES {
            true => interval.nanoseconds.checked_mul(by as i64),
            false => {
                let microseconds = (scale(interval.nanoseconds as f64) + rest.fract() * DAY_NS as f64) / 1e3;
                (microseconds.round() as i64).checked_mul(1000)
            }
        };
        let narrow = |number: f64| (number.abs() <= i32::MAX.into()).then_some(number as i32);
        (|| Some(Interval::new(narrow(months)?, narrow(whole_days)?, nanoseconds?)))()
            .ok_or_else(|| out_of_range("an interval"))
    };
    let (intervals, numbers) = (arguments.array(0)?, arguments.array(1)?);
    let scaled: PrimitiveArray<IntervalType> =
        try_binary(intervals.as_primitive::<IntervalType>(), numbers.as_primitive::<Float64Type>(), scale)?;
    Ok(Arc::new(scaled))
}

fn add_days(arguments: &Arguments) -> Result<ArrayRef> {
    let add = |date: i32, days: i64| {
        days.checked_add(date.into())
            .and_then(|sum| sum.try_into().ok())
            .ok_or_else(|| out_of_range("a date"))
    };
    let (dates, days) = (arguments.array(0)?, arguments.array(1)?);
    let sums: PrimitiveArray<Date32Type> =
        try_binary(dates.as_primitive::<Date32Type>(), days.as_primitive::<Int64Type>(), add)?;
    Ok(Arc::new(sums))
}

fn whole_microseconds(arguments: &Arguments) -> Result<ArrayRef> {
    let times = arguments.array(0)?;
    match cast(&times, &DataType::Int64)?
        .as_primitive::<Int64Type>()
        .iter()
        .flatten()
        .all(|ns| ns % 1000 == 0)
    {
        true => Ok(times),
        false => {
            exec_err!("no type holds both nanoseconds and a time outside 1677 to 2262; cast to TIMESTAMP(6)")
        }
    }
}
