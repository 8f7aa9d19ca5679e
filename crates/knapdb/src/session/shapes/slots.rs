//! Finding the values of a query that can be slots.

use std::ops::ControlFlow;

use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, CastKind, UnaryOperator, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::Location;

use crate::sql::bind::SLOT_PREFIX;

/// A literal that became a slot: where it starts, and whether a minus sign stood before it.
pub(super) type Opened = (Location, bool);

/// Which values may be slots.
pub(super) struct Reach {
    /// Whether those that are compared with an expression may, or only those that are with a column.
    pub(super) has_expressions: bool,
    /// Literals whose terms must stay as they are.
    pub(super) closed: Vec<Location>,
}

struct Opening<'a> {
    reach: &'a Reach,
    opened: Vec<Opened>,
}

/// Puts a placeholder for each value in those terms of each `WHERE` clause that compare one subject
/// with values and do nothing else. The slots are numbered in the order returned.
pub(super) fn open(statement: &mut Statement, reach: &Reach) -> Vec<Opened> {
    let mut opening = Opening { reach, opened: Vec::new() };
    if let Statement::Statement(statement) = statement {
        _ = statement.visit(&mut opening);
    }
    opening.opened
}

impl VisitorMut for Opening<'_> {
    type Break = ();

    fn post_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<()> {
        let mut terms: Vec<_> = select.selection.iter_mut().collect();
        while let Some(term) = terms.pop() {
            match term {
                ast::Expr::Nested(inner) => terms.push(inner),
                ast::Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                    terms.extend([&mut **right, left])
                }
                _ => {
                    let (mut own, before) = (term.clone(), self.opened.len());
                    for value in compared_values(&mut own, self.reach).unwrap_or_default() {
                        open_values(value, &mut self.opened);
                    }
                    match self.opened[before..]
                        .iter()
                        .any(|(location, _)| self.reach.closed.contains(location))
                    {
                        true => self.opened.truncate(before),
                        false => *term = own,
                    }
                }
            }
        }
        ControlFlow::Continue(())
    }
}

fn is_column(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_))
}

fn is_value(expr: &ast::Expr) -> bool {
    use BinaryOperator::{Divide, Minus, Multiply, Plus};
    match expr {
        ast::Expr::Value(_) | ast::Expr::TypedString(_) => true,
        ast::Expr::UnaryOp { op: UnaryOperator::Minus, expr } => {
            matches!(&**expr, ast::Expr::Value(value) if matches!(value.value, Value::Number(..)))
        }
        ast::Expr::Nested(inner) => is_value(inner),
        ast::Expr::Interval(interval) => is_value(&interval.value),
        ast::Expr::BinaryOp { left, op: Plus | Minus | Multiply | Divide, right } => {
            is_value(left) && is_value(right)
        }
        // The planner casts a number to a timestamp in a way of its own.
        ast::Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, .. } => {
            matches!(&**expr, ast::Expr::Value(value) if matches!(value.value, Value::SingleQuotedString(_)))
        }
        _ => false,
    }
}

/// The values in `term`, if all that it does is compare one subject with them.
fn compared_values<'a>(term: &'a mut ast::Expr, reach: &Reach) -> Option<Vec<&'a mut ast::Expr>> {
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
    let (values, subjects): (Vec<_>, Vec<_>) = operands.into_iter().partition(|operand| is_value(operand));
    let subject = subjects.first().filter(|subject| reach.has_expressions || is_column(subject))?;
    subjects.iter().all(|other| other == subject).then_some(values)
}

fn open_values(expr: &mut ast::Expr, opened: &mut Vec<Opened>) {
    match expr {
        ast::Expr::Nested(inner) => open_values(inner, opened),
        ast::Expr::BinaryOp { left, right, .. } => {
            [left, right].into_iter().for_each(|side| open_values(side, opened))
        }
        _ => opened.extend(open_value(expr, opened.len())),
    }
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
