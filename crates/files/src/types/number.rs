//! Numbers, as programs and as people write them.

use super::Facts;

/// This many digits fit an `i64`, and this many are exact in an `f64`.
const INTEGER_DIGITS: usize = 18;
const FLOAT_DIGITS: usize = 15;
const POWERS_OF_TEN: [f64; FLOAT_DIGITS + 1] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
const GROUP_DIGITS: usize = 3;
/// `192.168.100.200` has as many groups.
const ADDRESS_GROUPS: usize = 4;
const GROUP_MARKS: [char; 8] = ['.', ',', ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'];

/// What stands before a fraction. The other of the two may stand between thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Mark {
    Point,
    Comma,
}

impl Mark {
    pub(crate) fn byte(self) -> u8 {
        match self {
            Self::Point => b'.',
            Self::Comma => b',',
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Number {
    Integer(i64),
    Float(f64),
}

/// The number in `cell`. A code such as `00501` or `+4930123` is none.
#[inline]
pub(super) fn parse(cell: &str, mark: Mark, facts: &mut Facts) -> Option<Number> {
    let bytes = cell.as_bytes();
    let is_negative = bytes.first() == Some(&b'-');
    let unsigned = &bytes[usize::from(is_negative)..];
    let (value, whole) = digits(0, unsigned);
    if whole > 1 && unsigned[0] == b'0' {
        return None;
    }
    match &unsigned[whole..] {
        [] if (1..=FLOAT_DIGITS).contains(&whole) => {
            return Some(Number::Integer(if is_negative { -(value as i64) } else { value as i64 }));
        }
        [] if whole > 0 => {
            let short = if is_negative { (value as i64).wrapping_neg() } else { value as i64 };
            return Some(integer(if whole <= INTEGER_DIGITS { short } else { cell.parse().ok()? }, facts));
        }
        [first, rest @ ..] if *first == mark.byte() && (1..=FLOAT_DIGITS).contains(&whole) => {
            let marked = if mark == Mark::Comma { Facts::DEPENDS | Facts::COMMA } else { Facts::DEPENDS };
            if whole + rest.len() <= FLOAT_DIGITS {
                let (value, places) = digits(value, rest);
                if places == rest.len() {
                    // Both are exact, so the quotient is the nearest float.
                    let size = value as i64 as f64 / POWERS_OF_TEN[places];
                    *facts |= marked | Facts::FRACTION;
                    return Some(Number::Float(if is_negative { -size } else { size }));
                }
            } else if mark == Mark::Point
                && let Some(value) = float(bytes)
            {
                *facts |= marked | Facts::FRACTION;
                return Some(Number::Float(value));
            }
        }
        _ => {}
    }
    spelled(cell, mark, facts)
}

/// Appends the digits that `bytes` starts with to `value`, and counts them.
#[inline]
fn digits(mut value: u64, bytes: &[u8]) -> (u64, usize) {
    let mut count = 0;
    while let Some(digit @ 0..10) = bytes.get(count).map(|byte| byte.wrapping_sub(b'0')) {
        value = value.wrapping_mul(10).wrapping_add(digit.into());
        count += 1;
    }
    (value, count)
}

fn integer(value: i64, facts: &mut Facts) -> Number {
    if value as f64 as i128 != i128::from(value) {
        *facts |= Facts::INEXACT;
    }
    Number::Integer(value)
}

fn float(bytes: &[u8]) -> Option<f64> {
    lexical_core::parse::<f64>(bytes).ok().filter(|value| value.is_finite())
}

/// Reads exponents, marks between thousands, and the minus signs of typesetters and accountants.
fn spelled(cell: &str, mark: Mark, facts: &mut Facts) -> Option<Number> {
    let (cell, mut found) = (cell.trim(), Facts::NONE);
    if let "NaN" | "nan" | "inf" | "-inf" | "Inf" | "-Inf" | "Infinity" | "-Infinity" = cell {
        *facts |= Facts::FRACTION;
        return cell.parse().ok().map(Number::Float);
    }
    let owed = cell.strip_suffix('-').or_else(|| cell.strip_prefix('(')?.strip_suffix(')'));
    let negative = owed.or_else(|| cell.strip_prefix(['-', '\u{2212}']));
    let unsigned = negative.unwrap_or(cell);
    if !unsigned.starts_with(|first: char| first.is_ascii_digit() || first == '.') {
        return None;
    }
    let (mantissa, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, fraction) = match mantissa.split_once(char::from(mark.byte())) {
        Some((whole, fraction)) => (whole, Some(fraction)),
        None => (mantissa, None),
    };
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let group_mark = whole.chars().find(|character| !character.is_ascii_digit());
    if !is_digits(fraction.unwrap_or_default()) || (whole.len() > 1 && whole.starts_with('0')) {
        return None;
    }
    if let Some(group_mark) = group_mark {
        let mut groups = whole.split(group_mark);
        let is_grouped = GROUP_MARKS.contains(&group_mark)
            && groups.next().is_some_and(|first| (1..=GROUP_DIGITS).contains(&first.len()))
            && groups.all(|group| group.len() == GROUP_DIGITS && is_digits(group));
        if !is_grouped || !exponent.is_empty() {
            return None;
        }
        if group_mark == ' ' || (group_mark == '.' && whole.split('.').count() == ADDRESS_GROUPS) {
            found |= Facts::MAY_BE_CODE;
        }
    }
    found |= Facts::MAY_BE_CODE.when(owed.is_some())
        | Facts::DEPENDS.when(mantissa.contains(['.', ',']))
        | Facts::COMMA.when(mantissa.contains(','));

    let mut plain = String::with_capacity(cell.len());
    plain.extend(negative.map(|_| '-').into_iter().chain(whole.chars().filter(char::is_ascii_digit)));
    let number = if fraction.is_none() && exponent.is_empty() {
        integer(plain.parse().ok()?, &mut found)
    } else {
        // An id that was saved with `.0` after it is no more to be rounded than one without.
        let is_whole =
            exponent.is_empty() && fraction.is_some_and(|places| places.bytes().all(|digit| digit == b'0'));
        if let Some(value) = plain.parse().ok().filter(|_| is_whole) {
            integer(value, &mut found);
        }
        plain.extend([".", fraction.unwrap_or_default(), exponent]);
        found |= Facts::FRACTION;
        Number::Float(float(plain.as_bytes())?)
    };
    *facts |= found;
    Some(number)
}
