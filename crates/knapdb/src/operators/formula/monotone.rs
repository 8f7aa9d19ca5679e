//! The expressions that only rise, or only fall, with their one column. Rounding never turns them back.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions::math::{ceil::CeilFunc, floor::FloorFunc, round::RoundFunc, trunc::TruncFunc};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};

use crate::sql::functions::arithmetic::{CHECKED, NEGATE};
use crate::sql::functions::ordered::ONE_NAN;

/// Zero or an infinity could make a NaN.
fn is_factor(expr: &Expr, may_be_zero: bool) -> bool {
    let number = expr
        .as_literal()
        .filter(|value| value.data_type().is_numeric())
        .and_then(|value| value.cast_to(&DataType::Float64).ok());
    matches!(number, Some(ScalarValue::Float64(Some(number))) if number.is_finite() && (may_be_zero || number != 0.0))
}

pub(super) fn is_monotone(expr: &Expr, schema: &DFSchema) -> bool {
    let Some(is_float) = expr.get_type(schema).ok().filter(DataType::is_numeric).map(|of| of.is_floating())
    else {
        return false;
    };
    let operand = match expr {
        Expr::Column(_) => return true,
        Expr::Cast(cast) => &cast.expr,
        Expr::Negative(operand) if is_float => operand,
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Divide if is_factor(right, false) => left,
            // Whole numbers may wrap around.
            Operator::Plus | Operator::Minus | Operator::Multiply if is_float => {
                match [left, right].map(|side| is_factor(side, *op != Operator::Multiply)) {
                    [_, true] => left,
                    [true, _] => right,
                    _ => return false,
                }
            }
            _ => return false,
        },
        Expr::ScalarFunction(call) => {
            let function = call.func.inner();
            let rounds = function.is::<FloorFunc>()
                || function.is::<CeilFunc>()
                || function.is::<RoundFunc>()
                || function.is::<TruncFunc>();
            let is_arithmetic = CHECKED.operand_of(expr).is_some()
                && call.args[2..].iter().all(|operand| is_factor(operand, true));
            match [ONE_NAN, NEGATE].iter().any(|kernel| kernel.operand_of(expr).is_some())
                || is_arithmetic
                || (rounds && call.args.len() == 1)
            {
                true => &call.args[0],
                false => return false,
            }
        }
        _ => return false,
    };
    is_monotone(operand, schema)
}
