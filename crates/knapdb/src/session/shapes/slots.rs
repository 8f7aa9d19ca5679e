//! Finding the values of a query that can be slots, and moving their filters into the table.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue, not_impl_datafusion_err};
use datafusion::logical_expr::utils::{conjunction, split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, JoinType, LogicalPlan};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, CastKind, UnaryOperator, Value};
use datafusion::sql::sqlparser::tokenizer::Location;

use crate::operators::filter::{Condition, slot_number};
use crate::operators::rules::scan_under;
use crate::sql::bind::SLOT_PREFIX;

/// A literal that became a slot: where it starts, and whether a minus sign stood before it.
pub(super) type Opened = (Location, bool);

/// Puts a placeholder for each value in those terms of the `WHERE` clause that compare one column
/// with values and do nothing else. The slots are numbered in the order returned.
pub(super) fn open(statement: &mut Statement) -> Vec<Opened> {
    let mut opened = Vec::new();
    let Statement::Statement(statement) = statement else { return opened };
    let ast::Statement::Query(query) = &mut **statement else { return opened };
    let ast::SetExpr::Select(select) = &mut *query.body else { return opened };
    let mut terms: Vec<_> = select.selection.iter_mut().collect();
    while let Some(term) = terms.pop() {
        match term {
            ast::Expr::Nested(inner) => terms.push(inner),
            ast::Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                terms.extend([&mut **right, left])
            }
            _ => {
                for value in compared_values(term).unwrap_or_default() {
                    opened.extend(open_value(value, opened.len()));
                }
            }
        }
    }
    opened
}

fn is_column(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_))
}

fn is_value(expr: &ast::Expr) -> bool {
    match expr {
        ast::Expr::Value(_) | ast::Expr::TypedString(_) => true,
        ast::Expr::UnaryOp { op: UnaryOperator::Minus, expr } => {
            matches!(&**expr, ast::Expr::Value(value) if matches!(value.value, Value::Number(..)))
        }
        // The planner casts a number to a timestamp in a way of its own.
        ast::Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, .. } => {
            matches!(&**expr, ast::Expr::Value(value) if matches!(value.value, Value::SingleQuotedString(_)))
        }
        _ => false,
    }
}

/// The values in `term`, if all that it does is compare one column with them.
fn compared_values(term: &mut ast::Expr) -> Option<Vec<&mut ast::Expr>> {
    use BinaryOperator::*;
    let (mut tests, mut operands) = (vec![term], Vec::new());
    while let Some(test) = tests.pop() {
        match test {
            ast::Expr::Nested(inner) | ast::Expr::UnaryOp { op: UnaryOperator::Not, expr: inner } => {
                tests.push(inner)
            }
            ast::Expr::BinaryOp { left, op, right } => match op {
                And | Or => tests.extend([&mut **right, left]),
                Eq | NotEq | Lt | LtEq | Gt | GtEq => operands.extend([&mut **left, right]),
                _ => return None,
            },
            ast::Expr::Between { expr, low, high, .. } => operands.extend([&mut **expr, low, high]),
            ast::Expr::InList { expr, list, .. } => operands.extend([&mut **expr].into_iter().chain(list)),
            ast::Expr::Like { expr, pattern, escape_char: None, any: false, .. } => {
                operands.extend([&mut **expr, pattern])
            }
            _ => return None,
        }
    }
    let (columns, values): (Vec<_>, Vec<_>) = operands.into_iter().partition(|operand| is_column(operand));
    let is_one_column = !columns.is_empty() && columns.iter().all(|column| *column == columns[0]);
    (is_one_column && values.iter().all(|value| is_value(value))).then_some(values)
}

fn open_value(expr: &mut ast::Expr, number: usize) -> Option<Opened> {
    let slot = ast::Expr::value(Value::Placeholder(format!("{SLOT_PREFIX}{number}")));
    let (value, is_negated, replacement) = match expr {
        ast::Expr::Cast { expr, .. } => return open_value(expr, number),
        ast::Expr::Value(value) => (&*value, false, slot),
        ast::Expr::UnaryOp { expr, .. } => match &**expr {
            ast::Expr::Value(value) => (value, true, slot),
            _ => return None,
        },
        ast::Expr::TypedString(typed) if matches!(typed.value.value, Value::SingleQuotedString(_)) => {
            let (expr, data_type) = (Box::new(slot), typed.data_type.clone());
            (
                &typed.value,
                false,
                ast::Expr::Cast { kind: CastKind::Cast, expr, data_type, array: false, format: None },
            )
        }
        _ => return None,
    };
    let is_literal =
        matches!(value.value, Value::Number(..) | Value::SingleQuotedString(_) | Value::Placeholder(_));
    let opened = is_literal.then_some((value.span.start, is_negated))?;
    *expr = replacement;
    Some(opened)
}

/// Takes each filter that has a slot out of the plan, and gives it to the table under it.
pub(super) fn absorb(plan: LogicalPlan, values: &[ScalarValue]) -> Result<LogicalPlan> {
    let has_slot = |term: &Expr| term.exists(|expr| Ok(slot_number(expr).is_some())).unwrap_or(true);
    let absorb_filter = |node| match node {
        LogicalPlan::Filter(Filter { predicate, input, .. }) if has_slot(&predicate) => {
            let (slotted, others): (Vec<_>, Vec<_>) =
                split_conjunction_owned(predicate).into_iter().partition(has_slot);
            let mut input = Arc::unwrap_or_clone(input);
            for term in slotted {
                input = sink(input, &term, &others, values)
                    .ok_or_else(|| not_impl_datafusion_err!("a slot outside an exact filter"))?;
            }
            Ok(Transformed::yes(match conjunction(others) {
                Some(rest) => LogicalPlan::Filter(Filter::try_new(rest, Arc::new(input))?),
                None => input,
            }))
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(plan.transform_up(absorb_filter)?.data)
}

/// `plan`, with `term` among the conditions of the table that has its one column. `others` are the
/// terms that stay above it.
fn sink(plan: LogicalPlan, term: &Expr, others: &[Expr], values: &[ScalarValue]) -> Option<LogicalPlan> {
    let column = term.column_refs().into_iter().next()?;
    if let LogicalPlan::Join(mut join) = plan {
        use JoinType::*;
        // The planner copies a filter on a join's key to the other side, but only if it sees it.
        let is_it = |expr: &Expr| expr.column_refs().contains(column);
        let mut terms = others.iter().chain(join.filter.iter().flat_map(split_conjunction));
        let is_key = terms.any(|expr| is_it(expr) && expr.column_refs().len() > 1);
        // A side that is padded with NULLs must be filtered after the join.
        let side = match (join.left.schema().has_column(column), join.join_type) {
            _ if is_key => return None,
            (true, Inner | Left | LeftSemi | LeftAnti) => &mut join.left,
            (false, Inner | Right | RightSemi | RightAnti) => &mut join.right,
            _ => return None,
        };
        *side = Arc::new(sink(LogicalPlan::clone(side), term, others, values)?);
        return Some(LogicalPlan::Join(join));
    }
    let (_, mut table) = scan_under(&plan).filter(|_| matches!(plan, LogicalPlan::TableScan(_)))?;
    table.conditions.push(Condition::compile(term, &table.stored.schema)?);
    table.slots = values.to_vec();
    crate::operators::filter::bind(&table.conditions, values)?;
    table.in_place_under(plan).ok()
}
