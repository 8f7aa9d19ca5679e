//! Arithmetic that reports an overflow, where DataFusion's wraps around.

use std::ops::BitOr;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Datum, PrimitiveArray, downcast_integer};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{ArrowNativeTypeOp, ArrowPrimitiveType, DataType, Decimal128Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{DataFusionError, Result, internal_err};

use super::kernel::{Arguments, Kernel};
use crate::{Error, ErrorKind};

/// Of two integers of one type, as are the next three.
pub(crate) const ADD: Kernel = Kernel { name: "checked_add", returns: DataType::clone, run: binary::<'+'> };
pub(crate) const SUBTRACT: Kernel =
    Kernel { name: "checked_subtract", returns: DataType::clone, run: binary::<'-'> };
pub(crate) const MULTIPLY: Kernel =
    Kernel { name: "checked_multiply", returns: DataType::clone, run: binary::<'*'> };
pub(crate) const SHIFT_LEFT: Kernel =
    Kernel { name: "checked_shift_left", returns: DataType::clone, run: binary::<'<'> };
pub(crate) const NEGATE: Kernel = Kernel { name: "checked_negate", returns: DataType::clone, run: negate };
/// A decimal, if it has no more digits than its type. Arrow checks only that it fits 128 bits.
pub(crate) const FITTING: Kernel = Kernel { name: "fitting", returns: DataType::clone, run: fitting };
pub(super) const ALL: [Kernel; 6] = [ADD, SUBTRACT, MULTIPLY, SHIFT_LEFT, NEGATE, FITTING];

fn overflow(what: impl std::fmt::Display, data_type: &DataType) -> DataFusionError {
    let advice = "cast the values to a wider type, or SET knapdb.integer_overflow = 'wrap'";
    Error::new(ErrorKind::Data, format_args!("overflow: {what} does not fit {data_type}; {advice}")).into()
}

/// An integer's operations, each with whether it overflowed.
trait Overflowing: ArrowNativeTypeOp + std::fmt::Display {
    fn apply<const SIGN: char>(self, other: Self) -> (Self, bool);
}

macro_rules! overflowing {
    ($($integer:ty),*) => {$(
        impl Overflowing for $integer {
            #[inline]
            fn apply<const SIGN: char>(self, other: Self) -> (Self, bool) {
                // Comparisons, unlike the processor's flag, let a loop be vectorized.
                let is_negative = other.is_lt(0);
                match SIGN {
                    '+' => (self.wrapping_add(other), (self.wrapping_add(other) < self) != is_negative),
                    '-' => (self.wrapping_sub(other), (self.wrapping_sub(other) > self) != is_negative),
                    '*' => self.overflowing_mul(other),
                    _ => match u32::try_from(other).ok().and_then(|by| Some((self.checked_shl(by)?, by))) {
                        Some((shifted, by)) => (shifted, shifted >> by != self),
                        None => (0, self != 0 || is_negative),
                    },
                }
            }
        }
    )*};
}
overflowing!(i8, i16, i32, i64, u8, u16, u32, u64);

fn binary<const SIGN: char>(arguments: &Arguments) -> Result<ArrayRef> {
    let (left, right) = (arguments.datum(0)?, arguments.datum(1)?);
    macro_rules! typed {
        ($type:ty) => {
            of_integers::<$type, SIGN>(&*left, &*right, arguments.rows)
        };
    }
    let data_type = left.get().0.data_type();
    downcast_integer! { data_type => (typed), other => internal_err!("{other} is no integer") }
}

fn of_integers<T: ArrowPrimitiveType<Native: Overflowing>, const SIGN: char>(
    left: &dyn Datum,
    right: &dyn Datum,
    rows: usize,
) -> Result<ArrayRef> {
    let [(left, is_left_one), (right, is_right_one)] =
        [left, right].map(|side| (side.get().0.as_primitive::<T>(), side.get().1));
    if (is_left_one && left.is_null(0)) || (is_right_one && right.is_null(0)) {
        return Ok(Arc::new(PrimitiveArray::<T>::new_null(rows)));
    }
    let (mut has_overflowed, a, b) = (false, left.values(), right.values());
    let mut apply = |a: T::Native, b| {
        let (value, is_over) = a.apply::<SIGN>(b);
        has_overflowed = has_overflowed.bitor(is_over);
        value
    };
    let (values, nulls): (Vec<_>, _) = match (is_left_one, is_right_one) {
        (true, _) => (b.iter().map(|&b| apply(a[0], b)).collect(), right.nulls().cloned()),
        (_, true) => (a.iter().map(|&a| apply(a, b[0])).collect(), left.nulls().cloned()),
        _ => (
            a.iter().zip(b).map(|(&a, &b)| apply(a, b)).collect(),
            NullBuffer::union(left.nulls(), right.nulls()),
        ),
    };
    // What lies under a NULL is arbitrary, and may overflow.
    let is_valid = |row: &usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row));
    let pair = |row| (a[if is_left_one { 0 } else { row }], b[if is_right_one { 0 } else { row }]);
    let mut pairs = (0..if has_overflowed { values.len() } else { 0 }).filter(is_valid).map(pair);
    match pairs.find(|&(a, b)| a.apply::<SIGN>(b).1) {
        Some((a, b)) if SIGN == '<' => Err(overflow(format_args!("{a} << {b}"), &T::DATA_TYPE)),
        Some((a, b)) => Err(overflow(format_args!("{a} {SIGN} {b}"), &T::DATA_TYPE)),
        None => Ok(Arc::new(PrimitiveArray::<T>::new(values.into(), nulls))),
    }
}

fn negate(arguments: &Arguments) -> Result<ArrayRef> {
    let values = arguments.array(0)?;
    numeric::neg(&values).map_err(|error| match error {
        ArrowError::ArithmeticOverflow(_) => overflow("the least integer, negated,", values.data_type()),
        other => other.into(),
    })
}

fn fitting(arguments: &Arguments) -> Result<ArrayRef> {
    let array = arguments.array(0)?;
    let values = array.as_primitive::<Decimal128Type>();
    let limit = 10u128.pow(values.precision().into());
    // The upper halves alone settle it for all but the largest values.
    let magnitudes =
        values.values().iter().map(|value| (value >> u64::BITS) as i64).map(|high| high ^ (high >> 63));
    let is_small = (magnitudes.fold(0, i64::bitor) as u128) < limit >> u64::BITS;
    match is_small || values.iter().flatten().all(|value| value.unsigned_abs() < limit) {
        true => Ok(array),
        false => Err(Error::new(
            ErrorKind::Data,
            format_args!("overflow: a result does not fit {}; cast the values to DOUBLE", array.data_type()),
        )
        .into()),
    }
}

#[test]
fn overflows_are_those_of_wider_arithmetic() {
    fn check<T: Overflowing + Into<i64> + TryFrom<i64>>(values: impl Iterator<Item = T> + Clone) {
        for (a, b) in values.clone().flat_map(|a| values.clone().map(move |b| (a, b))) {
            let (wide_a, wide_b): (i64, i64) = (a.into(), b.into());
            let shifted = (wide_b >= 0).then(|| wide_a << wide_b.min(32));
            let exact = [Some(wide_a + wide_b), Some(wide_a - wide_b), Some(wide_a * wide_b), shifted];
            let ours = [a.apply::<'+'>(b), a.apply::<'-'>(b), a.apply::<'*'>(b), a.apply::<'<'>(b)];
            assert_eq!(
                ours.map(|(value, is_over)| (!is_over).then_some(value)),
                exact.map(|exact| T::try_from(exact?).ok()),
                "{a}, {b}"
            );
        }
    }
    check(i8::MIN..=i8::MAX);
    check(u8::MIN..=u8::MAX);
}
