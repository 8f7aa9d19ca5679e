//! The text of a single value, as PostgreSQL writes it.

use std::fmt::{self, Display, LowerExp, Write};

use super::calendar::{Hours, write_date, write_timestamp};
use super::cell::Cell;
use crate::zone::Zone;

/// A float is written without an exponent from this one, up to the digits that its type always keeps.
const LEAST_PLAIN_EXPONENT: i32 = -4;

/// Fails for what is not a single value.
pub(super) fn write(out: &mut String, cell: &Cell, zone: &Zone) -> fmt::Result {
    match *cell {
        Cell::Bool(truth) => out.write_char(if truth { 't' } else { 'f' }),
        Cell::Integer(number) => write!(out, "{number}"),
        Cell::Float4(number) => write_float(out, number, f32::DIGITS),
        Cell::Float8(number) => write_float(out, number, f64::DIGITS),
        Cell::Numeric(number) => write!(out, "{number}"),
        Cell::Text(text) => out.write_str(text),
        Cell::Bytes(bytes) => write!(out, "\\x{}", hex::encode(bytes)),
        Cell::Uuid(uuid) => write!(out, "{uuid}"),
        Cell::Date { days } => write_date(out, days),
        Cell::Time { nanos } => write!(out, "{}", Hours(nanos)),
        Cell::Timestamp { nanos, has_zone } => write_timestamp(out, nanos, has_zone.then_some(zone), false),
        Cell::Infinity { is_negative } => out.write_str(if is_negative { "-infinity" } else { "infinity" }),
        Cell::Interval(interval) => write!(out, "{interval}"),
        Cell::Null | Cell::List(..) | Cell::Struct(..) | Cell::Map(_) => Err(fmt::Error),
    }
}

/// With the fewest digits that read back as the same number.
fn write_float(out: &mut String, number: impl Display + LowerExp, kept_digits: u32) -> fmt::Result {
    let scientific = format!("{number:e}");
    let Some((mantissa, exponent)) = scientific.split_once('e') else {
        return out.write_str(&scientific.replace("inf", "Infinity"));
    };
    match exponent.parse().map_err(|_| fmt::Error)? {
        exponent if (LEAST_PLAIN_EXPONENT..kept_digits as i32).contains(&exponent) => write!(out, "{number}"),
        exponent => write!(out, "{mantissa}e{exponent:+03}"),
    }
}
