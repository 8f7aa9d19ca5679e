//! The literals that DataFusion plans rightly as they are written, and the others.

use datafusion::common::ScalarValue;
use datafusion::sql::sqlparser::ast::{self, UnaryOperator, Value, WindowFrameBound};

use crate::sql::functions::decimals::Digits;
use crate::sql::functions::spellings::with_units;

/// A constant that DataFusion must see as it is written.
pub(super) fn is_literal(expr: &ast::Expr) -> bool {
    match expr {
        _ if long_number(expr).is_some() => false,
        ast::Expr::Value(value) => !matches!(value.value, Value::Placeholder(_)),
        // DataFusion would negate only the first part of an interval.
        ast::Expr::UnaryOp { op: UnaryOperator::Minus | UnaryOperator::Plus, expr } => {
            !is_one_interval(expr) && is_literal(expr)
        }
        ast::Expr::Interval(interval) if respelled(interval).is_some() => false,
        ast::Expr::Interval(interval) => is_literal(&interval.value) || is_sum_of_literals(&interval.value),
        _ => false,
    }
}

pub(super) fn is_one_interval(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::Interval(interval) if !is_sum_of_literals(&interval.value))
}

/// As in `INTERVAL '1' + '2' DAY`, which some dialects have.
pub(super) fn is_sum_of_literals(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::BinaryOp { left, right, .. } if is_literal(right) && (is_literal(left) || is_sum_of_literals(left)))
}

/// A number that a float cannot hold and a decimal can, as each.
pub(super) fn long_number(expr: &ast::Expr) -> Option<(f64, ScalarValue)> {
    let (sign, number) = match expr {
        ast::Expr::UnaryOp { op: UnaryOperator::Minus, expr } => ("-", &**expr),
        other => ("", other),
    };
    let ast::Expr::Value(ast::ValueWithSpan { value: Value::Number(text, _), .. }) = number else {
        return None;
    };
    let text = [sign, text].concat();
    let decimal = Digits::lost_in_float(&text)?.value()?;
    Some((text.parse().ok()?, decimal))
}

/// `INTERVAL '02:30:00'` as DataFusion reads it.
pub(super) fn respelled(interval: &ast::Interval) -> Option<ast::Expr> {
    let (ast::Expr::Value(text), None) = (&*interval.value, &interval.leading_field) else { return None };
    let Value::SingleQuotedString(own) = &text.value else { return None };
    let value = ast::Expr::value(Value::SingleQuotedString(with_units(own)?).with_span(text.span));
    Some(ast::Expr::Interval(ast::Interval { value: Box::new(value), ..interval.clone() }))
}

/// In a frame, DataFusion takes `INTERVAL '7' DAY` and not `INTERVAL 7 DAY`.
pub(super) fn quote_interval(bound: &mut WindowFrameBound) {
    if let WindowFrameBound::Preceding(Some(offset)) | WindowFrameBound::Following(Some(offset)) = bound
        && let ast::Expr::Interval(interval) = &mut **offset
        && let ast::Expr::Value(amount) = &mut *interval.value
        && let Value::Number(digits, _) = &amount.value
    {
        amount.value = Value::SingleQuotedString(digits.clone());
    }
}
