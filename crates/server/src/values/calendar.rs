//! Dates, times and timestamps as text. Days and nanoseconds count from 1970.

use std::fmt::{self, Write};
use std::ops::Range;

use chrono::{Datelike, NaiveDate};
use knapdb::arrow::datatypes::TimeUnit;

use super::fault::Fault;
use crate::zone::Zone;

pub(super) const MICROSECOND_NS: i128 = 1000;
pub(super) const SECOND_NS: i128 = 1_000_000_000;
pub(super) const MINUTE_NS: i128 = 60 * SECOND_NS;
pub(super) const HOUR_NS: i128 = 60 * MINUTE_NS;
pub(super) const DAY_NS: i128 = 24 * HOUR_NS;
/// The binary forms count from 2000.
pub(super) const BINARY_EPOCH_DAYS: i64 = 10_957;
/// PostgreSQL's timestamps reach from 24 November 4714 BC to the end of 294276.
const DAYS: Range<i128> = -2_440_588..106_762_940;
/// The calendar repeats after this, which carries `chrono` past its last year.
const CYCLE_YEARS: i64 = 400;
const CYCLE_DAYS: i64 = 146_097;
/// These also name zones whose clocks change, but after a time they stand for so many hours east.
const ABBREVIATIONS: [(&str, i32); 7] =
    [("CET", 1), ("EET", 2), ("EST", -5), ("HST", -10), ("MET", 1), ("MST", -7), ("WET", 0)];

pub(super) fn unit_ns(unit: TimeUnit) -> i128 {
    match unit {
        TimeUnit::Second => SECOND_NS,
        TimeUnit::Millisecond => 1000 * MICROSECOND_NS,
        TimeUnit::Microsecond => MICROSECOND_NS,
        TimeUnit::Nanosecond => 1,
    }
}

pub(super) fn within_calendar(nanos: i128) -> Result<i128, Fault> {
    DAYS.contains(&nanos.div_euclid(DAY_NS)).then_some(nanos).ok_or(Fault::Range)
}

/// A length of time as `HH:MM:SS`, with what digits its fraction needs.
pub(super) struct Hours(pub(super) i128);

impl fmt::Display for Hours {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = (self.0 / SECOND_NS) as i64;
        write!(out, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
        match self.0 % SECOND_NS {
            0 => Ok(()),
            fraction => out.write_str(format!(".{fraction:09}").trim_end_matches('0')),
        }
    }
}

/// Writes the date, and returns the era, which goes after all else.
fn write_day(out: &mut String, days: i64) -> Result<&'static str, fmt::Error> {
    let date = NaiveDate::from_epoch_days(days.rem_euclid(CYCLE_DAYS) as i32).ok_or(fmt::Error)?;
    let year = i64::from(date.year()) + days.div_euclid(CYCLE_DAYS) * CYCLE_YEARS;
    let (year, era) = if year > 0 { (year, "") } else { (1 - year, " BC") };
    write!(out, "{year:04}-{:02}-{:02}", date.month(), date.day()).map(|()| era)
}

pub(super) fn write_date(out: &mut String, days: i64) -> fmt::Result {
    write_day(out, days).map(|era| out.push_str(era))
}

/// In JSON it has a `T`, and an offset always has its minutes.
pub(super) fn write_timestamp(
    out: &mut String,
    nanos: i128,
    zone: Option<&Zone>,
    is_json: bool,
) -> fmt::Result {
    let offset_s = zone.map(|zone| zone.offset_at(nanos.div_euclid(SECOND_NS) as i64));
    let local = nanos + i128::from(offset_s.unwrap_or(0)) * SECOND_NS;
    let era = write_day(out, local.div_euclid(DAY_NS) as i64)?;
    write!(out, "{}{}", if is_json { 'T' } else { ' ' }, Hours(local.rem_euclid(DAY_NS)))?;
    if let Some(offset_s) = offset_s {
        let seconds = offset_s.abs();
        write!(out, "{}{:02}", if offset_s < 0 { '-' } else { '+' }, seconds / 3600)?;
        if is_json || seconds % 3600 != 0 {
            write!(out, ":{:02}", seconds / 60 % 60)?;
        }
        if seconds % 60 != 0 {
            write!(out, ":{:02}", seconds % 60)?;
        }
    }
    out.write_str(era)
}

/// What the text of a date, a time or a timestamp says.
pub(super) struct Moment {
    pub(super) days: Option<i64>,
    pub(super) time_ns: Option<i128>,
    offset_s: Option<i32>,
    zone: Option<Zone>,
}

impl Moment {
    /// Takes ISO 8601 and what PostgreSQL writes. A date must start with its year, so none is misread.
    pub(super) fn parse(text: &str) -> Result<Self, Fault> {
        let text = if text.eq_ignore_ascii_case("epoch") { "1970-01-01Z" } else { text };
        let text = text.to_ascii_uppercase();
        let (text, is_bc) = match text.strip_suffix("BC") {
            Some(text) => (text, true),
            None => (text.strip_suffix(" AD").unwrap_or(&text), false),
        };
        let mut rest = text.trim_end().trim_start_matches('+');
        let has_date = !rest.trim_start_matches(|next: char| next.is_ascii_digit()).starts_with(':');
        let days = has_date.then(|| take_date(&mut rest, is_bc)).transpose()?;
        rest = rest.trim_start();
        let is_number = |text: &&str| text.starts_with(|next: char| next.is_ascii_digit());
        rest = rest.strip_prefix('T').filter(is_number).unwrap_or(rest);
        let time_ns = is_number(&rest).then(|| take_time(&mut rest)).transpose()?;
        let (offset_s, zone) = match rest.trim_start() {
            "" => (None, None),
            "Z" => (Some(0), None),
            offset if offset.starts_with(['+', '-']) => (Some(parse_offset(offset)?), None),
            number if is_number(&number) => return Err(Fault::Syntax),
            name if let Some((_, hours)) = ABBREVIATIONS.iter().find(|(own, _)| *own == name) => {
                (Some(hours * 3600), None)
            }
            name => (None, Some(Zone::parse(name).ok_or(Fault::Syntax)?)),
        };
        Ok(Self { days, time_ns, offset_s, zone })
    }

    /// What a clock on the wall shows, whatever the zone.
    pub(super) fn local_ns(&self) -> Result<i128, Fault> {
        Ok(i128::from(self.days.ok_or(Fault::Syntax)?) * DAY_NS + self.time_ns.unwrap_or(0))
    }

    /// It is in `usual` unless it names a zone.
    pub(super) fn instant_ns(&self, usual: &Zone) -> Result<i128, Fault> {
        let (local, zone) = (self.local_ns()?, self.zone.as_ref().unwrap_or(usual));
        let offset_s =
            self.offset_s.unwrap_or_else(|| zone.offset_of_local(local.div_euclid(SECOND_NS) as i64));
        Ok(local - i128::from(offset_s) * SECOND_NS)
    }
}

fn take_digits<'a>(rest: &mut &'a str) -> &'a str {
    let digits;
    (digits, *rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    digits
}

/// The digits after `sign`, if that comes next.
fn take_after<'a>(rest: &mut &'a str, sign: char) -> Option<&'a str> {
    *rest = rest.strip_prefix(sign)?;
    Some(take_digits(rest))
}

fn number(digits: &str) -> Result<u32, Fault> {
    digits.parse().map_err(|_| Fault::Syntax)
}

fn take_date(rest: &mut &str, is_bc: bool) -> Result<i64, Fault> {
    let first = take_digits(rest);
    let sign = if rest.starts_with('/') { '/' } else { '-' };
    let (year, month, day) = match (take_after(rest, sign), take_after(rest, sign)) {
        (Some(month), Some(day)) if first.len() > 2 && month.len() <= 2 => (first, month, day),
        (None, _) if first.len() == "YYYYMMDD".len() => (&first[..4], &first[4..6], &first[6..]),
        _ => return Err(Fault::Syntax),
    };
    let year = Some(i64::from(number(year)?)).filter(|&year| year > 0).ok_or(Fault::Range)?;
    let year = if is_bc { 1 - year } else { year };
    let date = NaiveDate::from_ymd_opt(year.rem_euclid(CYCLE_YEARS) as i32, number(month)?, number(day)?);
    Ok(i64::from(date.ok_or(Fault::Range)?.to_epoch_days()) + year.div_euclid(CYCLE_YEARS) * CYCLE_DAYS)
}

/// `H:MM`, `H:MM:SS` or `HHMMSS`, the last two perhaps with a fraction, or `M:SS` with one.
pub(super) fn take_hours(rest: &mut &str) -> Result<i128, Fault> {
    let first = take_digits(rest);
    let (hours, minutes, seconds) = match (take_after(rest, ':'), take_after(rest, ':')) {
        (Some(seconds), None) if rest.starts_with('.') => ("0", first, Some(seconds)),
        (Some(minutes), seconds) => (first, minutes, seconds),
        (None, _) if first.len() == "HHMMSS".len() => (&first[..2], &first[2..4], Some(&first[4..])),
        _ => return Err(Fault::Syntax),
    };
    let fraction = seconds.and_then(|_| take_after(rest, '.')).unwrap_or_default();
    let (hours, minutes, seconds) = (number(hours)?, number(minutes)?, seconds.map_or(Ok(0), number)?);
    if minutes > 59 || seconds > 60 {
        return Err(Fault::Range);
    }
    let whole =
        i128::from(hours) * HOUR_NS + i128::from(minutes) * MINUTE_NS + i128::from(seconds) * SECOND_NS;
    Ok(whole + i128::from(number(&format!("{fraction:0<9.9}"))?))
}

fn take_time(rest: &mut &str) -> Result<i128, Fault> {
    let (mut nanos, noon) = (take_hours(rest)?, 12 * HOUR_NS);
    let (word, after) = rest.trim_start().split_once(' ').unwrap_or((rest.trim_start(), ""));
    if word == "AM" || word == "PM" {
        if nanos >= noon + HOUR_NS {
            return Err(Fault::Range);
        }
        (nanos, *rest) = (nanos % noon + if word == "PM" { noon } else { 0 }, after);
    }
    (nanos <= DAY_NS).then_some(nanos).ok_or(Fault::Range)
}

/// A sign and `H`, `HHMM`, `H:MM` or `H:MM:SS`, as seconds east of Greenwich.
fn parse_offset(text: &str) -> Result<i32, Fault> {
    let mut rest = &text[1..];
    let first = take_digits(&mut rest);
    let (hours, minutes) = match first.len() {
        3 | 4 => first.split_at(first.len() - 2),
        _ => (first, take_after(&mut rest, ':').unwrap_or("0")),
    };
    let seconds = take_after(&mut rest, ':').unwrap_or("0");
    match (number(hours)?, number(minutes)?, number(seconds)?) {
        _ if !rest.is_empty() => Err(Fault::Syntax),
        (hours @ ..24, minutes @ ..60, seconds @ ..60) => {
            Ok((hours * 3600 + minutes * 60 + seconds) as i32 * if text.starts_with('-') { -1 } else { 1 })
        }
        _ => Err(Fault::Range),
    }
}
