//! Drops the parts of a query that read about things which KnapDB never has.
//!
//! They hold most of what DataFusion cannot plan, and their answer is known: no rows.

use std::ops::ControlFlow;

use knapdb::datafusion::sql::sqlparser::ast::{
    Expr, GroupByExpr, Ident, JoinOperator, Query, Select, SelectItem, SetExpr, Statement, TableFactor,
    Value, VisitMut, VisitorMut, visit_expressions,
};

const EMPTY_TABLES: [&str; 8] = [
    "pg_attrdef",
    "pg_collation",
    "pg_constraint",
    "pg_enum",
    "pg_index",
    "pg_inherits",
    "pg_sequence",
    "pg_trigger",
];
const AGGREGATES: [&str; 8] =
    ["array_agg", "bool_and", "bool_or", "count", "max", "min", "string_agg", "sum"];

pub(super) fn simplify(statement: &mut Statement) {
    let _: ControlFlow<()> = statement.visit(&mut Simplify);
}

struct Simplify;

fn null() -> Expr {
    Expr::value(Value::Null)
}

fn never() -> Option<Expr> {
    Some(Expr::value(Value::Boolean(false)))
}

fn is_emptied(query: &Query) -> bool {
    query
        .body
        .as_select()
        .is_some_and(|select| select.from.is_empty() && select.selection == never() && !aggregates(select))
}

fn is_empty(table: &TableFactor) -> bool {
    match table {
        TableFactor::Table { name, .. } => name
            .0
            .last()
            .and_then(|part| part.as_ident())
            .is_some_and(|name| EMPTY_TABLES.contains(&&*name.value)),
        TableFactor::Derived { subquery, .. } => is_emptied(subquery),
        _ => false,
    }
}

/// Whether it makes one row of none.
fn aggregates(select: &Select) -> bool {
    let is_aggregate = |expr: &Expr| matches!(expr, Expr::Function(call) if AGGREGATES.contains(&&*call.name.to_string().to_lowercase()));
    let found = visit_expressions(&select.projection, |expr| {
        if is_aggregate(expr) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    found.is_break() && matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty())
}

fn has_no_rows(select: &Select) -> bool {
    let is_inner = |join: &JoinOperator| matches!(join, JoinOperator::Join(_) | JoinOperator::Inner(_));
    let is_left = |join: &JoinOperator| matches!(join, JoinOperator::Left(_) | JoinOperator::LeftOuter(_));
    !aggregates(select)
        && select.from.iter().any(|from| {
            from.joins.iter().all(|join| is_inner(&join.join_operator) || is_left(&join.join_operator))
                && (is_empty(&from.relation)
                    || from
                        .joins
                        .iter()
                        .any(|join| is_inner(&join.join_operator) && is_empty(&join.relation)))
        })
}

/// A NULL with the item's name.
fn blank((at, item): (usize, &SelectItem)) -> Option<SelectItem> {
    let alias = match item {
        SelectItem::ExprWithAlias { alias, .. } | SelectItem::UnnamedExpr(Expr::Identifier(alias)) => {
            alias.clone()
        }
        SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) => parts.last()?.clone(),
        SelectItem::UnnamedExpr(_) => Ident::new(format!("column{at}")),
        _ => return None,
    };
    Some(SelectItem::ExprWithAlias { expr: null(), alias })
}

impl VisitorMut for Simplify {
    type Break = ();

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        if let SetExpr::Select(select) = &mut *query.body
            && has_no_rows(select)
            && let Some(blanks) = select.projection.iter().enumerate().map(blank).collect()
        {
            (select.projection, select.from, select.selection) = (blanks, Vec::new(), never());
            (select.group_by, select.having, query.order_by) =
                (GroupByExpr::Expressions(Vec::new(), Vec::new()), None, None);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let is_null = match &*expr {
            Expr::Subquery(query) => is_emptied(query),
            Expr::Case { conditions, else_result, .. } => conditions
                .iter()
                .map(|case| &case.result)
                .chain(else_result.as_deref())
                .all(|result| *result == null()),
            _ => false,
        };
        if is_null {
            *expr = null();
        }
        ControlFlow::Continue(())
    }
}
