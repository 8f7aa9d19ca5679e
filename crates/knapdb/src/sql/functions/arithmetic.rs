//! Arithmetic that reports an overflow, where DataFusion's wraps around.

use std::ops::BitOr;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, Datum, PrimitiveArray, Scalar, downcast_integer, make_array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{
    ArrowNativeTypeOp, ArrowPrimitiveType, DataType, Decimal128Type, Float32Type, Float64Type,
};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{DataFusionError, Result, exec_err, internal_err};
use datafusion::logical_expr::{Expr, lit};

use super::kernel::{Arguments, Kernel};
use super::ordered::ONE_NAN;
use crate::{Error, ErrorKind};

/// An integer, a text with a sign for each operation, and the other operand of each, from left to right.
pub(crate) const CHECKED: Kernel = Kernel { name: "checked", returns: DataType::clone, run: checked };
pub(crate) const NEGATE: Kernel = Kernel { name: "checked_negate", returns: DataType::clone, run: negate };
/// A decimal, if it has no more digits than its type. Arrow checks only that it fits 128 bits.
pub(crate) const FITTING: Kernel = Kernel { name: "fitting", returns: DataType::clone, run: fitting };
/// A DOUBLE, unless a cast to REAL would make an infinity of it.
pub(crate) const WITHIN_REAL: Kernel =
    Kernel { name: "within_real", returns: DataType::clone, run: within_real };
/// A NULL of type REAL, and a DOUBLE, which is NULL too unless it fits that.
pub(crate) const REAL_OR_NULL: Kernel =
    Kernel { name: "tried_real", returns: DataType::clone, run: real_or_null };
/// A rounded DOUBLE, and the one that it was made from. That has no digits left to round if scaling it overflowed.
pub(crate) const UNLESS_OVERFLOWED: Kernel =
    Kernel { name: "unless_overflowed", returns: DataType::clone, run: unless_overflowed };
pub(super) const ALL: [Kernel; 6] = [CHECKED, NEGATE, FITTING, WITHIN_REAL, REAL_OR_NULL, UNLESS_OVERFLOWED];

/// `expr` with the checks of its operands made part of its own. That saves passes over the values, and
/// keeps a long sum from being a deep one. Arithmetic passes on any NaN, and is exact to 128 bits.
pub(crate) fn tightened(mut expr: Expr) -> Expr {
    let is_checked = CHECKED.operand_of(&expr).is_some_and(|first| CHECKED.operand_of(first).is_some());
    let (operands, checks): (Vec<_>, &[_]) = match &mut expr {
        Expr::BinaryExpr(both) if both.op.is_numerical_operators() => {
            (vec![&mut *both.left, &mut *both.right], &[ONE_NAN, FITTING])
        }
        Expr::AggregateFunction(call)
            if ["sum", "avg"].contains(&call.func.name()) && !call.params.distinct =>
        {
            (call.params.args.iter_mut().collect(), &[ONE_NAN])
        }
        Expr::ScalarFunction(outer) if is_checked => {
            let later = outer.args.split_off(1);
            if let Some(Expr::ScalarFunction(inner)) = outer.args.pop() {
                outer.args = inner.args;
            }
            let signs = [&outer.args[1], &later[0]]
                .map(|signs| signs.as_literal().and_then(|signs| signs.try_as_str()?));
            outer.args[1] = lit(signs.into_iter().flatten().collect::<String>());
            outer.args.extend(later.into_iter().skip(1));
            return expr;
        }
        _ => return expr,
    };
    for operand in operands {
        if checks.iter().any(|check| check.operand_of(operand).is_some())
            && let Expr::ScalarFunction(call) = operand
        {
            *operand = call.args.swap_remove(0);
        }
    }
    expr
}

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
                    '>' => (u32::try_from(other).ok().and_then(|by| self.checked_shr(by)).unwrap_or(0), false),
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

fn checked(arguments: &Arguments) -> Result<ArrayRef> {
    let mut so_far = arguments.datum(0)?;
    for (sign, at) in arguments.text(1).unwrap_or_default().chars().zip(2..) {
        let apply = match sign {
            '+' => binary::<'+'>,
            '-' => binary::<'-'>,
            '*' => binary::<'*'>,
            '>' => binary::<'>'>,
            _ => binary::<'<'>,
        };
        let other = arguments.datum(at)?;
        let is_one = so_far.get().1 && other.get().1;
        let result = apply(&*so_far, &*other, if is_one { 1 } else { arguments.rows })?;
        so_far = if is_one { Box::new(Scalar::new(result)) } else { Box::new(result) };
    }
    Ok(make_array(so_far.get().0.to_data()))
}

fn binary<const SIGN: char>(left: &dyn Datum, right: &dyn Datum, rows: usize) -> Result<ArrayRef> {
    macro_rules! typed {
        ($type:ty) => {
            of_integers::<$type, SIGN>(left, right, rows)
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

fn as_real(value: f64) -> Option<f32> {
    Some(value as f32).filter(|real| real.is_infinite() == value.is_infinite())
}

fn within_real(arguments: &Arguments) -> Result<ArrayRef> {
    let array = arguments.array(0)?;
    match array.as_primitive::<Float64Type>().iter().flatten().find(|&value| as_real(value).is_none()) {
        Some(value) => exec_err!("overflow: {value:e} does not fit REAL"),
        None => Ok(array),
    }
}

fn real_or_null(arguments: &Arguments) -> Result<ArrayRef> {
    Ok(Arc::new(arguments.array(1)?.as_primitive::<Float64Type>().unary_opt::<_, Float32Type>(as_real)))
}

fn unless_overflowed(arguments: &Arguments) -> Result<ArrayRef> {
    let (rounded, own) = (arguments.array(0)?, arguments.array(1)?);
    let choose = |rounded: f64, own| if rounded.is_finite() { rounded } else { own };
    let chosen: PrimitiveArray<Float64Type> = datafusion::arrow::compute::binary(
        rounded.as_primitive::<Float64Type>(),
        own.as_primitive::<Float64Type>(),
        choose,
    )?;
    Ok(Arc::new(chosen))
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
