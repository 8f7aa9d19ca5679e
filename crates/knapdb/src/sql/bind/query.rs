//! A query: its `WITH`, its body and what follows that.

use std::collections::HashMap;

use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::TableReference;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{
    self, Ident, ObjectName, Query, SelectItem, SetExpr, SetQuantifier, Spanned,
};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::order::Ending;
use super::scope::{Named, Origin};
use super::select::Clauses;
use super::{Binder, Relation, refuse, unsupported};
use crate::Result;
use crate::sql::build::{self, type_of};
use crate::sql::limits;

/// The names that the sides of `body` give their results, with the places of those.
fn names_of_sides(body: &SetExpr) -> Vec<(usize, Ident)> {
    let name = |item: &SelectItem| match item {
        SelectItem::ExprWithAlias { alias: name, .. }
        | SelectItem::UnnamedExpr(ast::Expr::Identifier(name)) => Some(Some(name.clone())),
        SelectItem::UnnamedExpr(ast::Expr::CompoundIdentifier(parts)) => Some(parts.last().cloned()),
        SelectItem::UnnamedExpr(_) => Some(None),
        _ => None,
    };
    match body {
        SetExpr::Select(select) => select
            .projection
            .iter()
            .map_while(name)
            .enumerate()
            .filter_map(|(at, name)| Some((at, name?)))
            .collect(),
        SetExpr::Query(query) => names_of_sides(&query.body),
        SetExpr::SetOperation {
            left,
            right,
            set_quantifier: SetQuantifier::All | SetQuantifier::Distinct | SetQuantifier::None,
            ..
        } => [names_of_sides(left), names_of_sides(right)].concat(),
        _ => Vec::new(),
    }
}

impl Binder<'_> {
    /// The plan of the result has just its columns.
    pub(super) fn query(&mut self, query: Query) -> Result<Relation> {
        self.queries += 1;
        limits::check_steps(self.queries)?;
        let depth = self.commons.len();
        let rows = limits::with_stack(|| self.whole_query(query));
        self.commons.truncate(depth);
        rows
    }

    fn whole_query(&mut self, query: Query) -> Result<Relation> {
        let uses = query.with.as_ref().map(|_| super::with::uses_in(&query)).unwrap_or_default();
        let Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause,
            settings,
            format_clause,
            pipe_operators,
        } = query;
        refuse(
            body.as_select().map_or_else(Span::empty, |select| select.select_token.0.span),
            [
                (!locks.is_empty(), "FOR UPDATE and FOR SHARE, since no row is ever locked"),
                (for_clause.is_some(), "FOR XML, FOR JSON and FOR BROWSE"),
                (settings.is_some(), "SETTINGS"),
                (format_clause.is_some(), "FORMAT"),
            ],
        )?;
        with.map_or(Ok(()), |with| self.open(with, &uses))?;
        let ending = self.ending(order_by, limit_clause, fetch)?;
        let rows = match *body {
            SetExpr::Select(select) => self.select(*select, ending)?,
            other if ending.is_empty() => self.body(other)?,
            other => {
                // ORDER BY may call a column what any side of a set operation does.
                let others = names_of_sides(&other);
                let mut rows = self.body(other)?;
                let others = others
                    .iter()
                    .filter_map(|(at, name)| Some(rows.columns.get(*at)?.also_called(&name.value)));
                rows.columns.extend(others.collect::<Vec<_>>());
                self.select_from(rows, Clauses::default(), ending)?
            }
        };
        pipe_operators.into_iter().try_fold(rows, |rows, pipe| self.pipe(rows, pipe))
    }

    pub(super) fn body(&mut self, body: SetExpr) -> Result<Relation> {
        match body {
            SetExpr::Select(select) => self.select(*select, Ending::default()),
            SetExpr::Query(query) => self.query(*query),
            SetExpr::Values(values) => self.values(values),
            SetExpr::SetOperation { .. } => limits::with_stack(|| self.set_operation(body)),
            SetExpr::Table(table) => {
                let parts = table.schema_name.into_iter().chain(table.table_name).map(Ident::new);
                let rows = self.named_table(&ObjectName::from(parts.collect::<Vec<_>>()))?;
                self.projected(rows.plan, rows.columns)
            }
            SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) | SetExpr::Merge(_) => {
                Err(unsupported(body.span(), "a change inside a query, or after WITH"))
            }
        }
    }

    /// The plan that is run, whose columns have the names that users see.
    pub(super) fn result(&self, Relation { plan, columns }: Relation) -> Result<LogicalPlan> {
        let mut uses = HashMap::<_, usize>::new();
        columns.iter().for_each(|column| *uses.entry(column.name.clone()).or_default() += 1);
        let named = |(at, column): (usize, &Named)| {
            let value = match (&column.origin, type_of(&column.value)?) {
                (Origin::InZone(zone), DataType::Timestamp(unit, Some(_))) if zone.parse::<Tz>().is_ok() => {
                    self.meaning.cast(column.value.clone(), &DataType::Timestamp(unit, Some(zone.clone())))?
                }
                _ => column.value.clone(),
            };
            // Columns of one name must differ in their tables.
            let table = (uses[&column.name] > 1).then(|| TableReference::bare(format!("result#{at}")));
            Ok(match build::referred(&value) {
                Some(own) if own.name == column.name && table.is_none() => value,
                _ => value.alias_qualified(table, &column.name),
            })
        };
        let values = columns.iter().enumerate().map(named).collect::<Result<Vec<_>>>()?;
        let plan = self.finished(plan)?;
        Ok(if values == build::references(&plan) { plan } else { build::project(plan, values)? })
    }
}
