//! The parser gives some operators too much of what follows them: `IS DISTINCT FROM` takes `AND` and `OR`, and
//! `<<` and `>>` take `&`. This gives those back.

use std::ops::ControlFlow;

use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, UnaryOperator, Value, visit_expressions_mut};

/// Returns whether anything changed.
pub(crate) fn mend(statement: &mut Statement) -> bool {
    let mut has_changed = false;
    let mend_node = |node: &mut Expr| {
        has_changed |= rotate(node);
        ControlFlow::<()>::Continue(())
    };
    _ = match statement {
        Statement::Explain(explain) => return mend(&mut explain.statement),
        Statement::Statement(statement) => visit_expressions_mut(statement, mend_node),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => {
            visit_expressions_mut(query, mend_node)
        }
        _ => return false,
    };
    has_changed
}

/// Turns `a op (b AND c)`, written without parentheses, into `(a op b) AND c`. The operands are right already.
fn rotate(node: &mut Expr) -> bool {
    let take = |expr: &mut Expr| std::mem::replace(expr, Expr::value(Value::Null));
    use BinaryOperator::{And, BitwiseAnd, Or, PGBitwiseShiftLeft, PGBitwiseShiftRight};
    let (last, looser): (_, &[_]) = match node {
        Expr::IsDistinctFrom(_, last)
        | Expr::IsNotDistinctFrom(_, last)
        | Expr::UnaryOp { op: UnaryOperator::Not, expr: last } => (last, &[And, Or]),
        Expr::BinaryOp { op: Or, right, .. } => (right, &[Or]),
        Expr::BinaryOp { op: PGBitwiseShiftLeft | PGBitwiseShiftRight, right, .. } => {
            (right, &[And, Or, BitwiseAnd])
        }
        Expr::BinaryOp { right, .. } => (right, &[And, Or]),
        _ => return false,
    };
    let mut freed = Vec::new();
    while let Expr::BinaryOp { left, op, right } = &mut **last
        && looser.contains(op)
    {
        freed.push((op.clone(), Box::new(take(right))));
        **last = take(left);
    }
    let has_changed = !freed.is_empty();
    for (op, right) in freed.into_iter().rev() {
        *node = Expr::BinaryOp { left: Box::new(take(node)), op, right };
    }
    has_changed
}
