//! PostgreSQL's `numeric`.

use std::fmt;

use bytes::{BufMut, BytesMut};
use knapdb::ScalarValue;
use knapdb::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, i256};

use super::fault::Fault;

/// The binary form counts in groups of so many digits, from the point outwards.
const GROUP_DIGITS: usize = 4;
const POSITIVE: u16 = 0;
const NEGATIVE: u16 = 0x4000;
const MAX_DIGITS: i64 = DECIMAL256_MAX_PRECISION as i64;
const TOO_LONG: Fault = Fault::NoForm("a decimal has at most 76 digits");
const NOT_FINITE: Fault = Fault::NoForm("a decimal cannot be NaN or infinite; send it as a float");

/// `digits`, with the point `scale` places from their end.
#[derive(Clone, Copy)]
pub(super) struct Numeric {
    pub(super) digits: i256,
    pub(super) scale: i8,
}

impl Numeric {
    /// The digits before the point, of which there is at least one, and those after it.
    fn halves(self) -> (String, String) {
        let places = usize::from(self.scale.unsigned_abs());
        let mut whole = self.digits.to_string().replace('-', "");
        if self.scale < 0 {
            let zeros = if self.digits == i256::ZERO { 0 } else { places };
            return (whole + &"0".repeat(zeros), String::new());
        }
        whole.insert_str(0, &"0".repeat((places + 1).saturating_sub(whole.len())));
        let fraction = whole.split_off(whole.len() - places);
        (whole, fraction)
    }

    pub(super) fn put(self, out: &mut BytesMut) {
        let (whole, fraction) = self.halves();
        let [before, after] = [&whole, &fraction].map(|half| half.len().next_multiple_of(GROUP_DIGITS));
        let padded = format!("{whole:0>before$}{fraction:0<after$}");
        let number = |group: &[u8]| group.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit - b'0'));
        let groups: Vec<_> = padded.as_bytes().chunks(GROUP_DIGITS).map(number).collect();
        let first = groups.iter().position(|&group| group != 0);
        let end = groups.iter().rposition(|&group| group != 0).map_or(0, |last| last + 1);
        let groups = &groups[first.unwrap_or(0)..end];
        out.put_u16(groups.len() as u16);
        out.put_i16(first.map_or(0, |first| (before / GROUP_DIGITS) as i16 - 1 - first as i16));
        out.put_u16(if self.digits.is_negative() { NEGATIVE } else { POSITIVE });
        out.put_u16(fraction.len() as u16);
        groups.iter().for_each(|&group| out.put_u16(group));
    }
}

impl fmt::Display for Numeric {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (whole, fraction) = self.halves();
        let sign = if self.digits.is_negative() { "-" } else { "" };
        write!(out, "{sign}{whole}{}{fraction}", if fraction.is_empty() { "" } else { "." })
    }
}

pub(super) fn from_text(text: &str) -> Result<ScalarValue, Fault> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    if ["nan", "inf", "infinity"].iter().any(|word| word.eq_ignore_ascii_case(unsigned)) {
        return Err(NOT_FINITE);
    }
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, fraction].concat();
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(Fault::Syntax);
    }
    let scale = fraction.len() as i64 - i64::from(exponent.parse::<i32>().map_err(|_| Fault::Syntax)?);
    decimal(text.starts_with('-'), &digits, scale, scale)
}

pub(super) fn from_binary(bytes: &[u8]) -> Result<ScalarValue, Fault> {
    let (words, []) = bytes.as_chunks() else { return Err(Fault::Layout) };
    let words: Vec<_> = words.iter().map(|&word| u16::from_be_bytes(word)).collect();
    let [count, weight, sign, shown_scale, ref groups @ ..] = words[..] else { return Err(Fault::Layout) };
    if groups.len() != usize::from(count) || groups.iter().any(|&group| group > 9999) {
        return Err(Fault::Layout);
    }
    if sign != POSITIVE && sign != NEGATIVE {
        return Err(NOT_FINITE);
    }
    let digits = groups.iter().map(|group| format!("{group:04}")).collect::<Vec<_>>().concat();
    let scale = (i64::from(count) - 1 - i64::from(weight.cast_signed())) * GROUP_DIGITS as i64;
    decimal(sign == NEGATIVE, &digits, scale, shown_scale.into())
}

/// The narrowest decimal that is exact. Zeros at its end reach to `shown_scale`, as far as they fit.
fn decimal(is_negative: bool, digits: &str, scale: i64, shown_scale: i64) -> Result<ScalarValue, Fault> {
    let digits = digits.trim_start_matches('0');
    let significant = digits.trim_end_matches('0');
    let least_scale = if digits.is_empty() { 0 } else { scale - (digits.len() - significant.len()) as i64 };
    let whole_digits = (significant.len() as i64 - least_scale).max(0);
    let scale = shown_scale.min(MAX_DIGITS - whole_digits).max(least_scale).max(0);
    let data_type = decimal_type(whole_digits, scale)?;
    let (sign, zeros) = (if is_negative { "-" } else { "" }, "0".repeat((scale - least_scale) as usize));
    let digits = i256::from_string(&format!("{sign}0{significant}{zeros}")).ok_or(TOO_LONG)?;
    Ok(match data_type {
        DataType::Decimal128(precision, scale) => ScalarValue::Decimal128(digits.to_i128(), precision, scale),
        _ => ScalarValue::Decimal256(Some(digits), (whole_digits + scale) as u8, scale as i8),
    })
}

fn decimal_type(whole_digits: i64, scale: i64) -> Result<DataType, Fault> {
    match (whole_digits + scale).max(1) {
        digits if digits > MAX_DIGITS => Err(TOO_LONG),
        digits if digits > DECIMAL128_MAX_PRECISION.into() => {
            Ok(DataType::Decimal256(digits as u8, scale as i8))
        }
        digits => Ok(DataType::Decimal128(digits as u8, scale as i8)),
    }
}

/// The narrowest type that holds all the decimals among `values`.
pub(super) fn type_for_all(values: &[ScalarValue]) -> Result<DataType, Fault> {
    let (mut whole_digits, mut most_scale) = (0, 0);
    for value in values {
        if let ScalarValue::Decimal128(Some(_), precision, scale)
        | ScalarValue::Decimal256(Some(_), precision, scale) = *value
        {
            whole_digits = whole_digits.max(i64::from(precision) - i64::from(scale));
            most_scale = most_scale.max(scale.into());
        }
    }
    decimal_type(whole_digits, most_scale)
}
