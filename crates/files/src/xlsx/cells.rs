//! A cell's value as a field of CSV.

use std::fmt::Write;

use calamine::{DataRef, ExcelDateTime};
use chrono::{NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};

use crate::types::Mark;

/// From here on a float is not exact to the last digit, and is written with an exponent.
pub(super) const EXACT_BELOW: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;

pub(super) fn write_cell(
    csv: &mut String,
    value: &DataRef,
    mark: Mark,
    counts_from_1904: bool,
) -> std::fmt::Result {
    let mut write_text = |text: &str| match text.contains([',', '"', '\n', '\r']) {
        true => write!(csv, "\"{}\"", text.replace('"', "\"\"")),
        false => csv.write_str(text),
    };
    match value {
        DataRef::Empty => Ok(()),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => write_text(text),
        DataRef::SharedString(text) => write_text(text),
        DataRef::Float(value) => {
            let number = if value.abs() < EXACT_BELOW { value.to_string() } else { format!("{value:e}") };
            write_text(&if mark == Mark::Comma { number.replace('.', ",") } else { number })
        }
        DataRef::Int(value) => write!(csv, "{value}"),
        DataRef::Bool(value) => write!(csv, "{value}"),
        DataRef::Error(error) => write!(csv, "{error}"),
        DataRef::DateTime(time) => write_time(csv, time, counts_from_1904),
    }
}

/// The moment that `time` stands for, unless it is a span or a time of day.
fn moment(time: &ExcelDateTime, counts_from_1904: bool) -> Option<NaiveDateTime> {
    if !time.is_datetime() || time.as_f64().abs() < 1.0 {
        return None;
    }
    if time.as_f64() > 0.0 {
        return time.as_datetime();
    }
    // Excel has no dates before its epoch. LibreOffice and openpyxl count back from it, without the
    // leap day that Excel gives to 1900.
    let (year, month, day) = if counts_from_1904 { (1904, 1, 1) } else { (1899, 12, 30) };
    NaiveDate::from_ymd_opt(year, month, day)?
        .and_time(NaiveTime::MIN)
        .checked_add_signed(time.as_duration()?)
}

fn write_time(csv: &mut String, time: &ExcelDateTime, counts_from_1904: bool) -> std::fmt::Result {
    match (moment(time, counts_from_1904), time.as_duration()) {
        (Some(moment), _) if moment.time() == NaiveTime::MIN => write!(csv, "{}", moment.date()),
        (Some(moment), _) => write!(csv, "{moment}"),
        (None, Some(span)) => {
            let (sign, span) = (if span < TimeDelta::zero() { "-" } else { "" }, span.abs());
            write!(
                csv,
                "{sign}{:02}:{:02}:{:02}",
                span.num_hours(),
                span.num_minutes() % 60,
                span.num_seconds() % 60
            )?;
            match span.subsec_millis() {
                0 => Ok(()),
                millis => write!(csv, ".{millis:03}"),
            }
        }
        (None, None) => write!(csv, "{}", time.as_f64()),
    }
}
