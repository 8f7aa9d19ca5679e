//! Between instants and what a clock shows in a time zone.
//!
//! Arrow refuses a time that a change of the clocks skips or repeats. Here a skipped one has the
//! offset from before the change and a repeated one that from after it, as in PostgreSQL.

use chrono::{DateTime, Days, Months, NaiveDateTime, Offset, TimeDelta, TimeZone, Timelike};
use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, make_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::compute::kernels::cast_utils::string_to_datetime;
use datafusion::arrow::datatypes::{
    DataType, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, TimeUnit,
};
use datafusion::common::Result;

use super::intervals::{out_of_range, tick_ns};
use super::kernel::{Arguments, Kernel};
use crate::{Error, ErrorKind};

pub(crate) const UTC: &str = "+00:00";
const SECOND_NS: i128 = 1_000_000_000;

/// The instant at which a clock in a zone shows a timestamp.
pub(crate) const INSTANT: Kernel = Kernel { name: "instant", returns: in_utc, run: instant };
/// What a clock in a zone shows at an instant.
pub(crate) const WALL_CLOCK: Kernel = Kernel {
    name: "wall_clock",
    returns: |data_type| DataType::Timestamp(unit(data_type), None),
    run: wall_clock,
};
/// An instant, a zone and an interval, whose months and days are those of that zone's calendar.
pub(crate) const SHIFTED: Kernel = Kernel { name: "shifted", returns: DataType::clone, run: shifted };
/// A NULL of a timestamp's type, a zone, and a text that is in that zone unless it names its own.
pub(crate) const PARSED: Kernel = Kernel { name: "parsed_instant", returns: DataType::clone, run: parsed };
pub(crate) const PARSED_OR_NULL: Kernel =
    Kernel { name: "tried_instant", returns: DataType::clone, run: |arguments| arguments.tried(PARSED) };
pub(super) const ALL: [Kernel; 5] = [INSTANT, WALL_CLOCK, SHIFTED, PARSED, PARSED_OR_NULL];

fn unit(data_type: &DataType) -> TimeUnit {
    if let DataType::Timestamp(unit, _) = data_type { *unit } else { TimeUnit::Nanosecond }
}

fn in_utc(data_type: &DataType) -> DataType {
    DataType::Timestamp(unit(data_type), Some(UTC.into()))
}

pub(crate) fn zone_named(name: &str) -> Result<Tz, Error> {
    let is_utc = ["utc", "gmt", "z"].iter().any(|utc| name.eq_ignore_ascii_case(utc));
    (if is_utc { UTC } else { name }).parse().map_err(|_| {
        Error::new(
            ErrorKind::Data,
            format_args!("unknown time zone {name:?}; write one such as 'Europe/Oslo' or '+02:00'"),
        )
    })
}

fn time_of(nanoseconds: i128) -> Option<NaiveDateTime> {
    let (seconds, rest) = (nanoseconds.div_euclid(SECOND_NS), nanoseconds.rem_euclid(SECOND_NS));
    DateTime::from_timestamp(seconds.try_into().ok()?, rest as u32).map(|time| time.naive_utc())
}

fn nanoseconds_of(time: NaiveDateTime) -> i128 {
    i128::from(time.and_utc().timestamp()) * SECOND_NS + i128::from(time.nanosecond())
}

fn to_clock(instant: NaiveDateTime, zone: &Tz) -> Option<NaiveDateTime> {
    instant.checked_add_offset(zone.offset_from_utc_datetime(&instant).fix())
}

fn to_instant(clock: NaiveDateTime, zone: &Tz) -> Option<NaiveDateTime> {
    let before = || Some(zone.offset_from_utc_datetime(&clock.checked_sub_days(Days::new(1))?));
    clock.checked_sub_offset(zone.offset_from_local_datetime(&clock).latest().or_else(before)?.fix())
}

/// A column of type `result`, with the time that `time_at` gives for each row and its zone, which is
/// the second argument. `Some(None)` is a NULL, and `None` is out of range.
fn each_row(
    arguments: &Arguments,
    result: DataType,
    time_at: impl Fn(usize, &Tz) -> Result<Option<Option<NaiveDateTime>>>,
) -> Result<ArrayRef> {
    let (constant, tick) = (arguments.text(1).map(zone_named).transpose()?, tick_ns(&result).unwrap_or(1));
    let names = constant
        .is_none()
        .then(|| Result::<_>::Ok(cast(&arguments.array(1)?, &DataType::Utf8)?))
        .transpose()?;
    let ticks = |row| {
        let zone = match (constant, names.as_ref().map(|names| names.as_string::<i32>())) {
            (Some(zone), _) => zone,
            (_, Some(names)) if names.is_valid(row) => zone_named(names.value(row))?,
            _ => return Ok(None),
        };
        let ticks = |time| i64::try_from(nanoseconds_of(time).div_euclid(tick.into())).ok();
        let ticks =
            time_at(row, &zone)?.and_then(|time| time.map_or(Some(None), |time| ticks(time).map(Some)));
        Ok(ticks.ok_or_else(|| out_of_range("a timestamp"))?)
    };
    let ticks = (0..arguments.rows).map(ticks).collect::<Result<Int64Array>>()?;
    Ok(make_array(ticks.into_data().into_builder().data_type(result).build()?))
}

/// As [`each_row`], for a function of the timestamps that are the first argument.
fn each_time(
    arguments: &Arguments,
    result: fn(&DataType) -> DataType,
    change: impl Fn(usize, NaiveDateTime, &Tz) -> Option<Option<NaiveDateTime>>,
) -> Result<ArrayRef> {
    let times = arguments.array(0)?;
    let (ticks, tick) =
        (cast(&times, &DataType::Int64)?, i128::from(tick_ns(times.data_type()).unwrap_or(1)));
    let ticks = ticks.as_primitive::<Int64Type>();
    each_row(arguments, result(times.data_type()), |row, zone| {
        Ok(match ticks.is_valid(row) {
            true => time_of(i128::from(ticks.value(row)) * tick).and_then(|time| change(row, time, zone)),
            false => Some(None),
        })
    })
}

fn instant(arguments: &Arguments) -> Result<ArrayRef> {
    each_time(arguments, INSTANT.returns, |_, clock, zone| to_instant(clock, zone).map(Some))
}

fn wall_clock(arguments: &Arguments) -> Result<ArrayRef> {
    each_time(arguments, WALL_CLOCK.returns, |_, instant, zone| to_clock(instant, zone).map(Some))
}

fn shifted(arguments: &Arguments) -> Result<ArrayRef> {
    let intervals = arguments.array(2)?;
    let intervals = intervals.as_primitive::<IntervalMonthDayNanoType>();
    each_time(arguments, DataType::clone, |row, mut instant, zone| {
        if intervals.is_null(row) {
            return Some(None);
        }
        let IntervalMonthDayNano { months, days, nanoseconds } = intervals.value(row);
        if months != 0 || days != 0 {
            let (clock, count) = (to_clock(instant, zone)?, Months::new(months.unsigned_abs()));
            let clock =
                if months < 0 { clock.checked_sub_months(count) } else { clock.checked_add_months(count) };
            instant = to_instant(clock?.checked_add_signed(TimeDelta::try_days(days.into())?)?, zone)?;
        }
        instant.checked_add_signed(TimeDelta::nanoseconds(nanoseconds)).map(Some)
    })
}

fn parsed(arguments: &Arguments) -> Result<ArrayRef> {
    let texts = cast(&arguments.array(2)?, &DataType::Utf8)?;
    let (texts, [utc, other]) = (texts.as_string::<i32>(), [zone_named(UTC)?, zone_named("+01:00")?]);
    each_row(arguments, arguments.values[0].data_type(), |row, zone| {
        if texts.is_null(row) {
            return Ok(Some(None));
        }
        let time = string_to_datetime(&utc, texts.value(row))?.naive_utc();
        let names_its_zone = time == string_to_datetime(&other, texts.value(row))?.naive_utc();
        Ok(if names_its_zone { Some(Some(time)) } else { to_instant(time, zone).map(Some) })
    })
}
