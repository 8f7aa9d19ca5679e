//! The type of a column of text, from all of its cells.
//!
//! Each chunk of a column is tried under each *reading*, which for most fails at the first cell. The
//! *facts* of the readings that hold are its *evidence*, and the array of the first is its *draft*.
//! The evidence of all chunks gives a *verdict*. Only a draft that cannot be converted to the
//! verdict's type needs its cells again.

mod column;
mod date;
mod evidence;
mod number;
mod verdict;

use std::ops::{BitOr, BitOrAssign};

use arrow::datatypes::{DataType, TimeUnit};

pub(crate) use self::date::Order;
pub(crate) use self::evidence::{Draft, Evidence};
pub(crate) use self::number::Mark;
pub(crate) use self::verdict::{Habits, Verdict, decide};
use crate::Options;

/// In a column of numbers, dates or truth values, these stand for no value, in either case.
const NULL_WORDS: [&str; 8] = ["", "na", "n/a", "#n/a", "nat", "null", "none", "\\N"];

/// The cells of one column of one chunk. An empty one has no value.
pub(crate) trait Cells<'a>: ExactSizeIterator<Item = &'a str> + Clone {}

impl<'a, T: ExactSizeIterator<Item = &'a str> + Clone> Cells<'a> for T {}

/// A way to take cells for something other than text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reading {
    Boolean,
    Number(Mark),
    Date(Order),
}

const READINGS: [Reading; 6] = [
    Reading::Boolean,
    Reading::Number(Mark::Point),
    Reading::Number(Mark::Comma),
    Reading::Date(Order::Dmy),
    Reading::Date(Order::Mdy),
    Reading::Date(Order::Ymd),
];

impl Reading {
    /// Whether both give numbers, or dates, or truth values.
    fn is_like(self, other: Self) -> bool {
        std::mem::discriminant(&self) == std::mem::discriminant(&other)
    }
}

/// A set of readings, as a bit for each.
pub(crate) type Readings = u8;

pub(crate) fn readings(is_in: impl Fn(Reading) -> bool) -> Readings {
    READINGS.iter().enumerate().map(|(at, &reading)| u8::from(is_in(reading)) << at).sum()
}

/// The readings of `column` that the options forbid.
pub(crate) fn ruled_out(column: &str, options: &Options) -> Readings {
    if options.keeps_as_text(column) { readings(|_| true) } else { ruled_out_everywhere(options) }
}

/// The readings that the options forbid for all columns.
pub(crate) fn ruled_out_everywhere(options: &Options) -> Readings {
    readings(|reading| match reading {
        Reading::Boolean => false,
        Reading::Number(mark) => options.decimal.is_some_and(|set| set != mark),
        Reading::Date(order) => options.date_order.map_or(order == Order::Ymd, |set| set != order),
    })
}

pub(crate) fn is_null_word(cell: &str) -> bool {
    let cell = cell.trim();
    NULL_WORDS.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

/// Whether `cell` alone could be something other than text.
pub(crate) fn looks_typed(cell: &str) -> bool {
    READINGS
        .iter()
        .any(|&reading| facts_of(cell, reading).and_then(|facts| facts.data_type(reading)).is_some())
}

fn facts_of(cell: &str, reading: Reading) -> Option<Facts> {
    let mut facts = Facts::NONE;
    match reading {
        Reading::Boolean => column::boolean(cell).map(|_| facts),
        Reading::Number(mark) => number::parse(cell, mark, &mut facts).map(|_| facts),
        Reading::Date(order) => date::parse(cell, order, &mut facts).map(|_| facts),
    }
}

/// What is true of some cell under a reading.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Facts(u16);

impl Facts {
    const NONE: Self = Self(0);
    /// It cannot be read so.
    const FAILED: Self = Self(1);
    const VALUES: Self = Self(1 << 1);
    const NULL_WORDS: Self = Self(1 << 2);
    /// A like reading would take it otherwise, or not at all.
    const DEPENDS: Self = Self(1 << 3);
    const COMMA: Self = Self(1 << 4);
    const FRACTION: Self = Self(1 << 5);
    /// It is an integer that a float would round.
    const INEXACT: Self = Self(1 << 6);
    /// It is a number only among fractions, as `(1)` and `123 456` are.
    const MAY_BE_CODE: Self = Self(1 << 7);
    const SHORT_YEAR: Self = Self(1 << 8);
    const TIME: Self = Self(1 << 9);
    const MILLIS: Self = Self(1 << 10);
    const MICROS: Self = Self(1 << 11);
    const NANOS: Self = Self(1 << 12);
    /// It is outside the years that nanoseconds reach.
    const BEYOND_NANOS: Self = Self(1 << 13);

    fn has(self, fact: Self) -> bool {
        self.0 & fact.0 != 0
    }

    fn when(self, is_true: bool) -> Self {
        if is_true { self } else { Self::NONE }
    }

    /// The type that holds all the cells unchanged.
    fn data_type(self, reading: Reading) -> Option<DataType> {
        let timestamp = |unit| Some(DataType::Timestamp(unit, None));
        match reading {
            Reading::Boolean => Some(DataType::Boolean),
            Reading::Number(_) if self.has(Self::FRACTION) => {
                (!self.has(Self::INEXACT)).then_some(DataType::Float64)
            }
            Reading::Number(_) => (!self.has(Self::MAY_BE_CODE)).then_some(DataType::Int64),
            Reading::Date(_) if self.has(Self::NANOS) && self.has(Self::BEYOND_NANOS) => None,
            Reading::Date(_) if self.has(Self::NANOS) => timestamp(TimeUnit::Nanosecond),
            Reading::Date(_) if self.has(Self::MICROS) => timestamp(TimeUnit::Microsecond),
            Reading::Date(_) if self.has(Self::MILLIS) => timestamp(TimeUnit::Millisecond),
            Reading::Date(_) if self.has(Self::TIME) => timestamp(TimeUnit::Second),
            Reading::Date(_) => Some(DataType::Date32),
        }
    }
}

impl BitOr for Facts {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Facts {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}
