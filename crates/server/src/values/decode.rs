//! A parameter's bytes as the engine's value.

use std::num::{IntErrorKind, ParseIntError};
use std::str::FromStr;

use datafusion_postgres::pgwire::api::Type;
use knapdb::ScalarValue;
use knapdb::arrow::array::{ArrayRef, new_empty_array};
use knapdb::arrow::datatypes::{DataType, IntervalMonthDayNano, TimeUnit};
use uuid::Uuid;

use super::calendar::{BINARY_EPOCH_DAYS, DAY_NS, MICROSECOND_NS, Moment, unit_ns, within_calendar};
use super::cell::{INFINITE_DAYS, INFINITE_MICROS};
use super::encode::JSONB_VERSION;
use super::fault::Fault;
use super::interval::Interval;
use super::types::{arrow_type, element_type};
use super::{arrays, numeric};
use crate::zone::Zone;

/// A value keeps all its digits. Rounding it to the type of its place would change a comparison.
#[derive(Clone, Copy)]
pub(crate) struct Decoder<'a> {
    pub(crate) zone: &'a Zone,
    /// If not, a time that names no zone is in that of its place, as a literal is.
    pub(crate) has_set_zone: bool,
    /// The type of what the value is stored in or compared with. It decides between equal forms.
    pub(crate) place: &'a DataType,
    pub(crate) is_binary: bool,
}

impl Decoder<'_> {
    pub(crate) fn value(self, of: &Type, bytes: &[u8]) -> Result<ScalarValue, Fault> {
        match element_type(of) {
            Some(element) => self.list(element, bytes),
            None if self.is_binary => self.binary(of, bytes),
            None => self.text(of, utf8(bytes)?),
        }
    }

    /// The NULL that stands for any value of its type while a statement is described.
    pub(crate) fn null(self, of: &Type) -> ScalarValue {
        self.usual_type(of).try_into().unwrap_or(ScalarValue::Null)
    }

    fn usual_type(self, of: &Type) -> DataType {
        if let Some(element) = element_type(of) {
            let (items, dimensions) = self.of_items();
            let list = |item, _| DataType::new_list(item, true);
            return (0..dimensions.max(1)).fold(items.usual_type(&element), list);
        }
        match *of {
            Type::UUID => self.uuid(Uuid::nil()).data_type(),
            Type::TIME => self.time(0).map_or(DataType::Null, |midnight| midnight.data_type()),
            Type::INTERVAL if matches!(self.place, DataType::Duration(_)) => self.place.clone(),
            _ => arrow_type(of, self.zone),
        }
    }

    /// The decoder for what the place's innermost lists hold, and how many lists deep that is.
    fn of_items(mut self) -> (Self, usize) {
        let mut dimensions = 0;
        while let DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) =
            self.place
        {
            (self.place, dimensions) = (item.data_type(), dimensions + 1);
        }
        (self, dimensions)
    }

    fn list(self, mut of: Type, bytes: &[u8]) -> Result<ScalarValue, Fault> {
        let list = match self.is_binary {
            true => {
                let (list, oid) = arrays::from_binary(bytes)?;
                of = Type::from_oid(oid).filter(|own| element_type(own).is_none()).ok_or(Fault::Layout)?;
                list
            }
            false => arrays::from_text(bytes)?,
        };
        let array = arrays::assemble(&[&list], |singles| self.of_items().0.array(&of, &singles))?;
        ScalarValue::try_from_array(&array, 0).map_err(|_| Fault::Layout)
    }

    /// The values in one type that holds them all.
    fn array(self, of: &Type, singles: &[Option<&[u8]>]) -> Result<ArrayRef, Fault> {
        let value =
            |single: &Option<&[u8]>| single.map_or(Ok(ScalarValue::Null), |bytes| self.value(of, bytes));
        let values = singles.iter().map(value).collect::<Result<Vec<_>, _>>()?;
        let unit = |data_type: &DataType| match *data_type {
            DataType::Timestamp(unit, _) | DataType::Duration(unit) => unit,
            DataType::Time32(unit) | DataType::Time64(unit) => unit,
            _ => TimeUnit::Nanosecond,
        };
        let types = values.iter().filter(|value| !value.is_null()).map(ScalarValue::data_type);
        let data_type = match *of {
            Type::NUMERIC => numeric::type_for_all(&values)?,
            _ => types.max_by_key(unit).unwrap_or_else(|| self.usual_type(of)),
        };
        if values.is_empty() {
            return Ok(new_empty_array(&data_type));
        }
        let alike = |value: ScalarValue| {
            if value.data_type() == data_type { Ok(value) } else { value.cast_to(&data_type) }
        };
        let values = values.into_iter().map(alike).collect::<Result<Vec<_>, _>>();
        values.and_then(ScalarValue::iter_to_array).map_err(|_| Fault::Range)
    }

    fn text(self, of: &Type, whole: &str) -> Result<ScalarValue, Fault> {
        let text = whole.trim_ascii();
        let is_infinite = text.strip_prefix(['-', '+']).unwrap_or(text).eq_ignore_ascii_case("infinity");
        match *of {
            Type::BOOL => boolean(text).map(Into::into),
            Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => integer(text).map(Into::into),
            Type::FLOAT4 => float::<f32>(text).map(Into::into),
            Type::FLOAT8 => float::<f64>(text).map(Into::into),
            Type::NUMERIC => numeric::from_text(text),
            Type::BYTEA => Ok(ScalarValue::Binary(Some(bytea(whole)?))),
            Type::UUID => Ok(self.uuid(Uuid::try_parse(text).map_err(|_| Fault::Syntax)?)),
            Type::DATE | Type::TIMESTAMP | Type::TIMESTAMPTZ if is_infinite => {
                Ok(self.infinity(of, text.starts_with('-')))
            }
            Type::DATE => date(Moment::parse(text)?.days.ok_or(Fault::Syntax)?),
            Type::TIME => self.time(Moment::parse(text)?.time_ns.ok_or(Fault::Syntax)?),
            Type::TIMESTAMP => self.timestamp(of, Moment::parse(text)?.local_ns()?),
            Type::TIMESTAMPTZ => {
                let of_place = match self.place {
                    DataType::Timestamp(_, Some(name)) if !self.has_set_zone => Zone::of_arrow(name),
                    _ => None,
                };
                self.timestamp(of, Moment::parse(text)?.instant_ns(of_place.as_ref().unwrap_or(self.zone))?)
            }
            Type::INTERVAL => self.interval(Interval::parse(text)?),
            _ => Ok(whole.into()),
        }
    }

    fn binary(self, of: &Type, bytes: &[u8]) -> Result<ScalarValue, Fault> {
        let nanos = |micros: i64| i128::from(micros) * MICROSECOND_NS;
        match *of {
            Type::BOOL => Ok((fixed(bytes)? != [0]).into()),
            Type::INT2 => Ok(i64::from(i16::from_be_bytes(fixed(bytes)?)).into()),
            Type::INT4 => Ok(i64::from(i32::from_be_bytes(fixed(bytes)?)).into()),
            Type::OID => Ok(i64::from(u32::from_be_bytes(fixed(bytes)?)).into()),
            Type::INT8 => Ok(i64::from_be_bytes(fixed(bytes)?).into()),
            Type::FLOAT4 => Ok(f32::from_be_bytes(fixed(bytes)?).into()),
            Type::FLOAT8 => Ok(f64::from_be_bytes(fixed(bytes)?).into()),
            Type::NUMERIC => numeric::from_binary(bytes),
            Type::BYTEA => Ok(ScalarValue::Binary(Some(bytes.to_vec()))),
            Type::UUID => Ok(self.uuid(Uuid::from_bytes(fixed(bytes)?))),
            Type::DATE => match i32::from_be_bytes(fixed(bytes)?) {
                days @ (i32::MIN | i32::MAX) => Ok(self.infinity(of, days < 0)),
                days => date(i64::from(days) + BINARY_EPOCH_DAYS),
            },
            Type::TIME => self.time(nanos(i64::from_be_bytes(fixed(bytes)?))),
            Type::TIMESTAMP | Type::TIMESTAMPTZ => match i64::from_be_bytes(fixed(bytes)?) {
                micros @ (i64::MIN | i64::MAX) => Ok(self.infinity(of, micros < 0)),
                micros => self.timestamp(of, nanos(micros) + i128::from(BINARY_EPOCH_DAYS) * DAY_NS),
            },
            Type::INTERVAL => {
                let bytes: [u8; 16] = fixed(bytes)?;
                self.interval(Interval {
                    nanos: nanos(i64::from_be_bytes(fixed(&bytes[..8])?)),
                    days: i32::from_be_bytes(fixed(&bytes[8..12])?).into(),
                    months: i32::from_be_bytes(fixed(&bytes[12..])?).into(),
                })
            }
            Type::JSONB => utf8(bytes.strip_prefix(&[JSONB_VERSION]).ok_or(Fault::Layout)?).map(Into::into),
            Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::CHAR | Type::JSON | Type::XML => {
                utf8(bytes).map(Into::into)
            }
            _ => Err(Fault::NoForm("KnapDB has no such type; send the value as text")),
        }
    }

    fn uuid(self, uuid: Uuid) -> ScalarValue {
        match self.place {
            DataType::FixedSizeBinary(16) => ScalarValue::FixedSizeBinary(16, Some(uuid.into_bytes().into())),
            place if place.is_binary() => ScalarValue::Binary(Some(uuid.into_bytes().into())),
            _ => uuid.to_string().into(),
        }
    }

    fn infinity(self, of: &Type, is_negative: bool) -> ScalarValue {
        let sign = if is_negative { -1 } else { 1 };
        match *of {
            Type::DATE => ScalarValue::Date32(Some(sign * INFINITE_DAYS)),
            _ => self.in_unit(of, TimeUnit::Microsecond, i64::from(sign) * INFINITE_MICROS),
        }
    }

    /// A count of the place's unit if that is exact, so that its index serves. Else of one that is.
    fn counted(self, nanos: i128) -> Result<(TimeUnit, i64), Fault> {
        let preferred = match *self.place {
            DataType::Timestamp(unit, _) | DataType::Duration(unit) => unit.min(TimeUnit::Microsecond),
            _ => TimeUnit::Microsecond,
        };
        let exact =
            |unit| (nanos % unit_ns(unit) == 0).then_some((unit, (nanos / unit_ns(unit)).try_into().ok()?));
        [preferred, TimeUnit::Microsecond, TimeUnit::Nanosecond]
            .into_iter()
            .find_map(exact)
            .ok_or(Fault::Range)
    }

    /// In the unit of its place if that is exact: the engine compares only times of one unit.
    fn time(self, nanos: i128) -> Result<ScalarValue, Fault> {
        if !(0..=DAY_NS).contains(&nanos) {
            return Err(Fault::Range);
        }
        let unit = match *self.place {
            DataType::Time32(unit) | DataType::Time64(unit) if nanos % unit_ns(unit) == 0 => unit,
            _ => TimeUnit::Nanosecond,
        };
        let count = nanos / unit_ns(unit);
        Ok(match unit {
            TimeUnit::Second => ScalarValue::Time32Second(Some(count as i32)),
            TimeUnit::Millisecond => ScalarValue::Time32Millisecond(Some(count as i32)),
            TimeUnit::Microsecond => ScalarValue::Time64Microsecond(Some(count as i64)),
            TimeUnit::Nanosecond => ScalarValue::Time64Nanosecond(Some(count as i64)),
        })
    }

    fn timestamp(self, of: &Type, nanos: i128) -> Result<ScalarValue, Fault> {
        let (unit, count) = self.counted(within_calendar(nanos)?)?;
        Ok(self.in_unit(of, unit, count))
    }

    fn in_unit(self, of: &Type, unit: TimeUnit, count: i64) -> ScalarValue {
        let zone = (*of == Type::TIMESTAMPTZ).then(|| self.zone.in_arrow().into());
        match unit {
            TimeUnit::Second => ScalarValue::TimestampSecond(Some(count), zone),
            TimeUnit::Millisecond => ScalarValue::TimestampMillisecond(Some(count), zone),
            TimeUnit::Microsecond => ScalarValue::TimestampMicrosecond(Some(count), zone),
            TimeUnit::Nanosecond => ScalarValue::TimestampNanosecond(Some(count), zone),
        }
    }

    fn interval(self, Interval { months, days, nanos }: Interval) -> Result<ScalarValue, Fault> {
        let (Ok(months), Ok(days)) = (i32::try_from(months), i32::try_from(days)) else {
            return Err(Fault::Range);
        };
        // Arrow casts no interval with days to a duration.
        if matches!(self.place, DataType::Duration(_)) && months == 0 {
            return Ok(match self.counted(i128::from(days) * DAY_NS + nanos)? {
                (TimeUnit::Second, count) => ScalarValue::DurationSecond(Some(count)),
                (TimeUnit::Millisecond, count) => ScalarValue::DurationMillisecond(Some(count)),
                (TimeUnit::Microsecond, count) => ScalarValue::DurationMicrosecond(Some(count)),
                (TimeUnit::Nanosecond, count) => ScalarValue::DurationNanosecond(Some(count)),
            });
        }
        let nanos = nanos.try_into().map_err(|_| Fault::Range)?;
        Ok(ScalarValue::IntervalMonthDayNano(Some(IntervalMonthDayNano::new(months, days, nanos))))
    }
}

fn utf8(bytes: &[u8]) -> Result<&str, Fault> {
    str::from_utf8(bytes).map_err(|_| Fault::NotUtf8)
}

fn fixed<const BYTES: usize>(bytes: &[u8]) -> Result<[u8; BYTES], Fault> {
    bytes.try_into().map_err(|_| Fault::Layout)
}

fn date(days: i64) -> Result<ScalarValue, Fault> {
    within_calendar(i128::from(days) * DAY_NS).map(|_| ScalarValue::Date32(Some(days as i32)))
}

fn boolean(text: &str) -> Result<bool, Fault> {
    let text = text.to_ascii_lowercase();
    let starts = |words: [&str; 4]| words.iter().any(|word| word.starts_with(&text));
    match (starts(["true", "yes", "on", "1"]), starts(["false", "no", "off", "0"])) {
        (is_true, is_false) if is_true != is_false => Ok(is_true),
        _ => Err(Fault::Syntax),
    }
}

fn integer(text: &str) -> Result<i64, Fault> {
    text.parse().map_err(|cause: ParseIntError| match cause.kind() {
        IntErrorKind::PosOverflow | IntErrorKind::NegOverflow => Fault::Range,
        _ => Fault::Syntax,
    })
}

/// Rust would read a number that is too large as infinite, and one that is too small as 0.
fn float<Float: FromStr + Into<f64> + Copy>(text: &str) -> Result<Float, Fault> {
    let number: Float = text.parse().map_err(|_| Fault::Syntax)?;
    let mantissa = text.split(['e', 'E']).next().unwrap_or(text);
    let is_lost = (number.into().is_infinite() || number.into() == 0.0)
        && mantissa.contains(|digit| ('1'..='9').contains(&digit));
    if is_lost { Err(Fault::Range) } else { Ok(number) }
}

/// Hexadecimal digits after `\x`, or else text in which a backslash starts another, or three octal digits.
fn bytea(text: &str) -> Result<Vec<u8>, Fault> {
    if let Some(digits) = text.strip_prefix("\\x") {
        return hex::decode(digits.split_ascii_whitespace().collect::<String>()).map_err(|_| Fault::Syntax);
    }
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::new());
    loop {
        let (byte, length) = match *rest {
            [] => return Ok(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ..] => {
                ([high, middle, low].iter().fold(0, |sum, digit| sum * 8 + (digit - b'0')), 4)
            }
            [b'\\', ..] => return Err(Fault::Syntax),
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}
