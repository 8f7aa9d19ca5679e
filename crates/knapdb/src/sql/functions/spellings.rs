//! Everyday ways to write a time that Arrow does not read.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringViewArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::kernel::{Arguments, Kernel};

/// A text, in the form that a cast to a timestamp reads.
pub(crate) const WITH_SECONDS: Kernel = Kernel {
    name: "with_seconds",
    returns: |_| DataType::Utf8View,
    run: |arguments| respelled(arguments, with_seconds),
};
/// The same for a cast to an interval.
pub(crate) const WITH_UNITS: Kernel = Kernel {
    name: "with_units",
    returns: |_| DataType::Utf8View,
    run: |arguments| respelled(arguments, with_units),
};
pub(super) const ALL: [Kernel; 2] = [WITH_SECONDS, WITH_UNITS];

fn respelled(arguments: &Arguments, respell: fn(&str) -> Option<String>) -> Result<ArrayRef> {
    let array = cast(&arguments.array(0)?, &DataType::Utf8View)?;
    let texts = array.as_string_view();
    if texts.iter().flatten().all(|text| respell(text).is_none()) {
        return Ok(array);
    }
    let readable = |text: &str| respell(text).unwrap_or_else(|| text.to_owned());
    Ok(Arc::new(texts.iter().map(|text| text.map(readable)).collect::<StringViewArray>()))
}

/// `2024-05-17 09:30`, with its seconds. `None` for any other text.
fn with_seconds(text: &str) -> Option<String> {
    const MINUTES_END: usize = "2024-05-17 09:30".len();
    let (start, rest) = text.split_at_checked(MINUTES_END)?;
    let has_minutes = matches!(start.as_bytes(), [.., b' ' | b'T', _, _, b':', _, _]);
    (has_minutes && !rest.starts_with(|next: char| next == ':' || next.is_ascii_digit()))
        .then(|| format!("{start}:00{rest}"))
}

/// An interval that ends as `1 day 02:30:00` does, with a unit for each number. `None` for any other text.
pub(in crate::sql) fn with_units(text: &str) -> Option<String> {
    let (start, clock) = text.trim().rsplit_once(' ').unwrap_or(("", text.trim()));
    let (sign, clock) = clock.strip_prefix('-').map_or(("", clock), |clock| ("-", clock));
    let is_whole = |part: &str| !part.is_empty() && part.bytes().all(|digit| digit.is_ascii_digit());
    let (hours, minutes, seconds) = match clock.split(':').collect::<Vec<_>>()[..] {
        [hours, minutes] => (hours, minutes, "0"),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return None,
    };
    // A number alone before it counts days.
    let unit = if start.ends_with(|last: char| last.is_ascii_digit()) { " days" } else { "" };
    ([hours, minutes].into_iter().chain(seconds.split('.')).all(is_whole)).then(|| {
        format!("{start}{unit} {sign}{hours} hours {sign}{minutes} minutes {sign}{seconds} seconds")
            .trim()
            .to_owned()
    })
}
