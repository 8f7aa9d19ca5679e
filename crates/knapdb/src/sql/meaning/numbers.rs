//! Arithmetic: an overflow is an error, and there is one NaN.

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, binary_expr, lit};

use super::casts::plain_cast;
use super::time::{is_point, is_span};
use super::{Meaning, value_type};
use crate::sql::build::type_of;
use crate::sql::functions::arithmetic::{CHECKED, FITTING, NEGATE, tightened};
use crate::sql::functions::ordered::ONE_NAN;

/// How far down an expression's range is looked for.
const MAX_RANGE_DEPTH: usize = 8;
const MAX_SHORT_CHAIN: usize = 16;

/// The least and the greatest value, of a decimal without its point.
type Range = (i128, i128);

impl Meaning {
    pub(super) fn arithmetic(&self, left: Expr, op: Operator, right: Expr) -> Result<Expr> {
        let types = [value_type(&left)?, value_type(&right)?];
        if types.iter().any(|of| is_point(of) || is_span(of)) {
            return self.time_arithmetic(left, op, right);
        }
        let expr =
            self.coerced(binary_expr(plain_cast(left, &types[0])?, op, plain_cast(right, &types[1])?))?;
        let of = type_of(&expr)?;
        let fitted = |expr: Expr| if is_long(&expr) { tightened(expr) } else { expr };
        let sign = match op {
            _ if of.is_floating() => return Ok(ONE_NAN.call([fitted(expr)])),
            // DataFusion makes decimals of a signed and an unsigned BIGINT.
            Operator::Divide if of.is_decimal() && types.iter().all(DataType::is_integer) => {
                let Expr::BinaryExpr(BinaryExpr { left, right, .. }) = expr else { return Ok(expr) };
                let (whole, rest) = (type_of(&left)?, (*left).clone() % (*right).clone());
                return plain_cast(self.coerced(self.coerced(*left - rest)? / *right)?, &whole);
            }
            Operator::Divide | Operator::Modulo if !of.is_decimal() => return Ok(expr),
            _ if is_within_type(&expr, &of) => return Ok(expr),
            _ if matches!(of, DataType::Decimal128(DECIMAL128_MAX_PRECISION, _)) => {
                return Ok(FITTING.call([fitted(expr)]));
            }
            Operator::BitwiseShiftRight if of.is_integer() => ">",
            _ if self.integers_wrap || !of.is_integer() => return Ok(expr),
            Operator::Plus => "+",
            Operator::Minus => "-",
            Operator::Multiply => "*",
            _ => "<",
        };
        let Expr::BinaryExpr(BinaryExpr { left, right, .. }) = expr else { return Ok(expr) };
        Ok(fitted(CHECKED.call([*left, lit(sign), *right])))
    }

    pub(super) fn negative(&self, operand: Expr) -> Result<Expr> {
        let of = type_of(&operand)?;
        if of.is_signed_integer() && !self.integers_wrap {
            return Ok(NEGATE.call([operand]));
        }
        let negated = self.coerced(Expr::Negative(Box::new(operand)))?;
        Ok(if of.is_floating() { ONE_NAN.call([negated]) } else { negated })
    }
}

/// A short chain stays as it is written until its step is made, since its start may be a key of `GROUP BY`.
fn is_long(expr: &Expr) -> bool {
    let mut chain = std::iter::successors(Some(expr), |expr| match *expr {
        Expr::BinaryExpr(both) => Some(&*both.left),
        Expr::ScalarFunction(call) => call.args.first(),
        _ => None,
    });
    chain.nth(MAX_SHORT_CHAIN).is_some()
}

/// Whether the types of its operands show that it cannot overflow, as for an INT plus 1.
fn is_within_type(expr: &Expr, of: &DataType) -> bool {
    let bounds = range_of_type(of).zip(worked_range(expr, MAX_RANGE_DEPTH));
    bounds.is_some_and(|((least, greatest), (low, high))| least <= low && high <= greatest)
}

fn range_of_type(of: &DataType) -> Option<Range> {
    let bits = 8 * of.primitive_width()?;
    match of {
        DataType::Decimal128(digits, _) => {
            10i128.checked_pow((*digits).into()).map(|limit| (1 - limit, limit - 1))
        }
        _ if of.is_signed_integer() => Some((-1 << (bits - 1), (1 << (bits - 1)) - 1)),
        _ => of.is_unsigned_integer().then(|| (0, (1 << bits) - 1)),
    }
}

fn scale_of(expr: &Expr) -> Option<u32> {
    match type_of(expr).ok()? {
        DataType::Decimal128(_, scale) => scale.try_into().ok(),
        other => other.is_integer().then_some(0),
    }
}

fn range(expr: &Expr, depth: usize) -> Option<Range> {
    let (least, greatest) = range_of_type(&type_of(expr).ok()?)?;
    let worked = depth.checked_sub(1).and_then(|depth| worked_range(expr, depth));
    Some(worked.filter(|&(low, high)| least <= low && high <= greatest).unwrap_or((least, greatest)))
}

/// From those of its operands.
fn worked_range(expr: &Expr, depth: usize) -> Option<Range> {
    let rescaled = |operand: &Expr| {
        let factor = 10i128.checked_pow(scale_of(expr)?.checked_sub(scale_of(operand)?)?)?;
        let (low, high) = range(operand, depth)?;
        low.checked_mul(factor).zip(high.checked_mul(factor))
    };
    match expr {
        Expr::Literal(ScalarValue::Int64(Some(value)), _) => Some(((*value).into(), (*value).into())),
        Expr::Cast(cast) => rescaled(&cast.expr),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right }) => {
            let ((a, b), (c, d)) = (range(left, depth)?, range(right, depth)?);
            let corners = [a.checked_mul(c)?, a.checked_mul(d)?, b.checked_mul(c)?, b.checked_mul(d)?];
            corners.into_iter().min().zip(corners.into_iter().max())
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match (rescaled(left)?, op, rescaled(right)?) {
            ((a, b), Operator::Plus, (c, d)) => a.checked_add(c).zip(b.checked_add(d)),
            ((a, b), Operator::Minus, (c, d)) => a.checked_sub(d).zip(b.checked_sub(c)),
            _ => None,
        },
        _ => None,
    }
}
