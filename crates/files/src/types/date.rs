//! Dates, with or without a time.

use arrow::compute::kernels::cast_utils::string_to_datetime;
use chrono::{Month, NaiveDate, Utc};

use super::Facts;

pub(super) const DAY_SECONDS: i64 = 86_400;
pub(super) const SECOND_NANOS: i64 = 1_000_000_000;
/// The first year that two digits stand for, as in POSIX.
pub(super) const FIRST_SHORT_YEAR: u32 = 1969;
const FRACTION_DIGITS: usize = 9;

/// The order of day, month and year in a date that does not show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Order {
    Dmy,
    Mdy,
    Ymd,
}

/// A time since 1970, in UTC if it was written with a zone.
#[derive(Clone, Copy, Default)]
pub(super) struct Moment {
    pub(super) seconds: i64,
    pub(super) nanos: u32,
}

pub(super) fn parse(cell: &str, order: Order, facts: &mut Facts) -> Option<Moment> {
    let (mut rest, mut found) = (Rest(cell.as_bytes().trim_ascii()), Facts::NONE);
    let midnight = i64::from(rest.date(order, &mut found)?.to_epoch_days()) * DAY_SECONDS;
    let mut moment = Moment { seconds: midnight, nanos: 0 };
    if !rest.0.is_empty() {
        rest.take(b",");
        rest.take(b"T ")?;
        let (seconds, nanos) = rest.time(&mut found)?;
        let seconds = match rest.offset_seconds() {
            Some(offset) => midnight + seconds - offset,
            None => string_to_datetime(&Utc, cell).ok()?.timestamp(),
        };
        moment = Moment { seconds, nanos };
    }
    let nanos =
        moment.seconds.checked_mul(SECOND_NANOS).and_then(|whole| whole.checked_add(moment.nanos.into()));
    *facts |= found | Facts::BEYOND_NANOS.when(nanos.is_none());
    Some(moment)
}

/// What is left of a cell.
struct Rest<'a>(&'a [u8]);

impl Rest<'_> {
    #[inline]
    fn take(&mut self, any_of: &[u8]) -> Option<u8> {
        let (first, rest) =
            self.0.split_first().filter(|(first, _)| any_of.iter().any(|byte| byte == *first))?;
        self.0 = rest;
        Some(*first)
    }

    /// A number of up to `most` digits, and how many it has.
    #[inline]
    fn number(&mut self, most: usize) -> Option<(u32, usize)> {
        let (mut value, mut count) = (0, 0);
        while let [digit @ b'0'..=b'9', rest @ ..] = self.0
            && count < most
        {
            (value, count, self.0) = (value * 10 + u32::from(digit - b'0'), count + 1, rest);
        }
        (count > 0).then_some((value, count))
    }

    #[inline]
    fn two_digits(&mut self, below: u32) -> Option<u32> {
        self.number(2).filter(|&(value, count)| count == 2 && value < below).map(|(value, _)| value)
    }

    fn month_name(&mut self) -> Option<u32> {
        let (name, rest) =
            self.0.split_at(self.0.iter().take_while(|byte| byte.is_ascii_alphabetic()).count());
        let name = if name.eq_ignore_ascii_case(b"sept") { "sep" } else { str::from_utf8(name).ok()? };
        let month = name.parse::<Month>().ok()?;
        self.0 = rest;
        self.take(b".");
        Some(month.number_from_month())
    }

    #[inline]
    fn date(&mut self, order: Order, facts: &mut Facts) -> Option<NaiveDate> {
        let (year, month, day) = if let Some(first) = self.number(4) {
            let separator = self.take(b"-/. ")?;
            if let Some(second) = self.number(2) {
                self.take(&[separator]).filter(|&separator| separator != b' ')?;
                let third = self.number(4)?;
                // Short of a full year, only these are likelier to be dates than versions or codes.
                let is_usual = separator == b'/' || (separator == b'.' && (first.1, second.1) == (2, 2));
                match (first.1, third.1, order) {
                    (4, 1 | 2, _) if separator != b'.' || (second.1, third.1) == (2, 2) => {
                        (first, second.0, third.0)
                    }
                    (2, 2, Order::Ymd) => (first, second.0, third.0),
                    (1 | 2, digits, Order::Dmy | Order::Mdy) if digits == 4 || is_usual => {
                        *facts |= Facts::DEPENDS.when(first.0 != second.0);
                        if order == Order::Dmy {
                            (third, second.0, first.0)
                        } else {
                            (third, first.0, second.0)
                        }
                    }
                    _ => return None,
                }
            } else {
                self.take(b" ");
                let month = self.month_name()?;
                self.take(b"-/ ")?;
                let third = self.number(4)?;
                let is_year_first = first.1 == 4 || (order == Order::Ymd && third.1 <= 2);
                if is_year_first { (first, month, third.0) } else { (third, month, first.0) }
            }
        } else {
            let month = self.month_name()?;
            self.take(b"-/ ")?;
            let (day, _) = self.number(2)?;
            self.take(b",");
            self.take(b"-/ ")?;
            (self.number(4)?, month, day)
        };
        let year = match year {
            (year, 4) => year,
            (year, 2) => {
                *facts |= Facts::SHORT_YEAR;
                FIRST_SHORT_YEAR + (year + 100 - FIRST_SHORT_YEAR % 100) % 100
            }
            _ => return None,
        };
        NaiveDate::from_ymd_opt(year as i32, month, day)
    }

    /// The seconds since midnight, and the nanoseconds after them.
    #[inline]
    fn time(&mut self, facts: &mut Facts) -> Option<(i64, u32)> {
        let (mut hour, _) = self.number(2).filter(|&(hour, _)| hour < 24)?;
        self.take(b":")?;
        let (minute, mut second, mut nanos) = (self.two_digits(60)?, 0, 0);
        *facts |= Facts::TIME;
        if self.take(b":").is_some() {
            // A leap second counts as the second before it.
            second = self.two_digits(61)?.min(59);
            if self.take(b".,").is_some() {
                let (fraction, digits) = self.number(FRACTION_DIGITS)?;
                nanos = fraction * 10_u32.pow((FRACTION_DIGITS - digits) as u32);
                *facts |= [Facts::MILLIS, Facts::MICROS, Facts::NANOS][(digits - 1) / 3];
            }
        }
        if self.0.first().is_some_and(u8::is_ascii_digit) {
            return None;
        }
        self.0 = self.0.strip_prefix("\u{202f}".as_bytes()).unwrap_or(self.0).trim_ascii_start();
        if let [half @ (b'A' | b'a' | b'P' | b'p'), b'M' | b'm', rest @ ..] = self.0
            && (1..=12).contains(&hour)
            && !rest.first().is_some_and(u8::is_ascii_alphabetic)
        {
            hour = hour % 12 + if half.eq_ignore_ascii_case(&b'p') { 12 } else { 0 };
            self.0 = rest.trim_ascii_start();
        }
        Some((i64::from((hour * 60 + minute) * 60 + second), nanos))
    }

    /// The offset from UTC that ends the cell.
    #[inline]
    fn offset_seconds(&mut self) -> Option<i64> {
        if let b"" | b"Z" | b"z" | b"UTC" | b"GMT" = self.0 {
            return Some(0);
        }
        let sign = if self.take(b"+-")? == b'-' { -1 } else { 1 };
        let hours = self.two_digits(24)?;
        let minutes = if self.take(b":").is_none() && self.0.is_empty() { 0 } else { self.two_digits(60)? };
        self.0.is_empty().then_some(sign * i64::from(hours * 60 + minutes) * 60)
    }
}
