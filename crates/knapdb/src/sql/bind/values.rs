//! `VALUES`.

use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use datafusion::common::DFSchema;
use datafusion::logical_expr::binary::type_union_resolution;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Values};
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::tokenizer::Span;

use super::scope::Named;
use super::{Binder, Relation, position, wrong};
use crate::sql::build::{self, NO_COLUMNS, has_subquery, references, type_of};
use crate::{Error, Result};

pub(super) fn span_of(values: &ast::Values) -> Span {
    values.rows.first().map_or_else(Span::empty, |row| row.opening_token.0.span)
}

impl Binder<'_> {
    pub(super) fn values(&mut self, values: ast::Values) -> Result<Relation> {
        let span = span_of(&values);
        let rows = self.over("VALUES", &[], |binder| {
            let row = |row: ast::Parens<Vec<ast::Expr>>| {
                row.content.into_iter().map(|cell| Ok(binder.expr(cell)?.value)).collect()
            };
            values.rows.into_iter().map(row).collect()
        })?;
        self.rows(rows, span)
    }

    /// Each column gets a type that holds all its values.
    pub(super) fn rows(&self, rows: Vec<Vec<Expr>>, span: Span) -> Result<Relation> {
        let (width, height) = (rows.first().map_or(0, Vec::len), rows.len());
        if width == 0 || rows.iter().any(|row| row.len() != width) {
            return Err(wrong(
                span,
                "each row of VALUES must have the same number of values, and at least one",
            ));
        }
        let mut columns = vec![Vec::with_capacity(height); width];
        rows.into_iter()
            .for_each(|row| columns.iter_mut().zip(row).for_each(|(column, cell)| column.push(cell)));
        let (mut rows, mut fields) = (vec![Vec::with_capacity(width); height], Vec::new());
        for column in columns {
            let column =
                self.meaning.alike(column, |one, other| type_union_resolution(&[one.clone(), other.clone()]));
            let column = column.map_err(|error| Error::from(error).at(position(span)))?;
            let is_nullable = column.iter().any(|cell| cell.nullable(&*NO_COLUMNS).unwrap_or(true));
            fields.push(Field::new(self.namer.name("column"), type_of(&column[0])?, is_nullable));
            rows.iter_mut().zip(column).for_each(|(row, cell)| row.push(cell));
        }
        let schema = Arc::new(DFSchema::from_unqualified_fields(fields.into(), Default::default())?);
        let names =
            references(&LogicalPlan::Values(Values { schema: Arc::clone(&schema), values: Vec::new() }));
        // DataFusion works out the cells of its own VALUES while it plans.
        let plan = match rows.iter().flatten().any(|cell| cell.contains_outer() || has_subquery(cell)) {
            true => build::union(rows.into_iter().map(|row| (build::one_row(), row)).collect(), &names)?,
            false => LogicalPlan::Values(Values { schema, values: rows }),
        };
        let columns = names
            .into_iter()
            .enumerate()
            .map(|(at, value)| Named::new(None, format!("column{}", at + 1), value));
        Ok(Relation { plan, columns: columns.collect() })
    }
}
