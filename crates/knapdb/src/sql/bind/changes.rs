//! `INSERT`, `UPDATE` and `DELETE`.
//!
//! The plan of each is a query. It gives the new rows in the table's types; for the last two it also
//! gives, in a last column, the places of the rows that go.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, WriteOp, lit};
use datafusion::sql::sqlparser::ast::{
    self, AssignmentTarget, Delete, FromTable, Insert, Query, SetExpr, Spanned, SqliteOnConflict,
    TableFactor, TableObject, TableWithJoins, Update,
};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::scope::{Named, parts_of};
use super::{Binder, Relation, Table, position, refuse, unsupported, wrong};
use crate::sql::build::{self, Cut, null};
use crate::{Error, Result};

/// The table of an `UPDATE` or `DELETE`.
struct Target {
    name: TableReference,
    table: Table,
    rows: Relation,
    place: Named,
}

fn is_default(value: &ast::Expr) -> bool {
    matches!(value, ast::Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default"))
}

fn default_of(table: &Table, field: &FieldRef) -> Result<Expr> {
    Ok(table.get_column_default(field.name()).cloned().map_or_else(|| null(&DataType::Null), Ok)?)
}

/// The rows of `query`, if it is just `VALUES`.
fn plain_values(query: &mut Query) -> Option<ast::Values> {
    let is_plain = query.with.is_none()
        && query.order_by.is_none()
        && query.limit_clause.is_none()
        && query.fetch.is_none();
    match &mut *query.body {
        SetExpr::Values(values) if is_plain && query.pipe_operators.is_empty() => {
            Some(ast::Values { rows: std::mem::take(&mut values.rows), ..values.clone() })
        }
        _ => None,
    }
}

impl Binder<'_> {
    /// `value` as it is stored in `field`.
    pub(super) fn stored(&self, mut value: Expr, field: &FieldRef, span: Span) -> Result<Expr> {
        if let Expr::Placeholder(open) = &mut value {
            open.field.get_or_insert_with(|| Arc::clone(field));
            return Ok(value);
        }
        let cast = self.meaning.cast(value, field.data_type());
        let stored = cast.and_then(|value| Ok(self.meaning.constant(&value)?.map_or(value, lit)));
        stored.map_err(|error| {
            Error::from(error).inside(format_args!("column {:?}", field.name())).at(position(span))
        })
    }

    fn cell(&mut self, value: ast::Expr, table: Option<&Table>, field: &FieldRef) -> Result<Expr> {
        match table {
            Some(table) if is_default(&value) => self.stored(default_of(table, field)?, field, value.span()),
            _ => {
                let bound = self.expr(value)?;
                let span = bound.span;
                self.stored(bound.value_for(field.data_type()), field, span)
            }
        }
    }

    /// The rows of `query` for `fields`. Each cell of `VALUES` is converted alone.
    pub(super) fn new_rows(
        &mut self,
        mut query: Query,
        table: Option<&Table>,
        fields: &[FieldRef],
        span: Span,
    ) -> Result<Relation> {
        let check = |given: usize| match given == fields.len() {
            true => Ok(()),
            false => Err(wrong(
                span,
                format_args!("there are {} column(s) to fill, but {given} value(s)", fields.len()),
            )),
        };
        let mut rows = match plain_values(&mut query) {
            Some(values) => {
                let rows = self.over("VALUES", &[], |binder| {
                    let row = |row: ast::Parens<Vec<ast::Expr>>| {
                        check(row.content.len())?;
                        row.content
                            .into_iter()
                            .zip(fields)
                            .map(|(cell, field)| binder.cell(cell, table, field))
                            .collect()
                    };
                    values.rows.into_iter().map(row).collect()
                })?;
                self.rows(rows, span)?
            }
            None => self.query(query)?,
        };
        check(rows.columns.len())?;
        for (column, field) in rows.columns.iter_mut().zip(fields) {
            *column = Named::new(None, field.name(), self.stored(column.value.clone(), field, span)?);
        }
        Ok(rows)
    }

    fn change(&self, name: TableReference, table: Table, op: WriteOp, rows: Relation) -> Result<LogicalPlan> {
        let input = Arc::new(self.result(self.projected(rows.plan, rows.columns)?)?);
        Ok(LogicalPlan::Dml(DmlStatement::new(name, provider_as_source(table), op, input)))
    }

    pub(super) fn insert(&mut self, insert: Insert) -> Result<LogicalPlan> {
        let Insert {
            insert_token,
            or,
            ignore,
            table,
            table_alias,
            columns,
            overwrite,
            source,
            assignments,
            partitioned,
            after_columns,
            on,
            returning,
            output,
            replace_into,
            priority,
            insert_alias,
            settings,
            format_clause,
            multi_table_insert_type,
            multi_table_into_clauses,
            multi_table_when_clauses,
            multi_table_else_clause,
            optimizer_hints: _,
            into: _,
            has_table_keyword: _,
        } = insert;
        let span = insert_token.0.span;
        let has_several = multi_table_insert_type.is_some()
            || !multi_table_into_clauses.is_empty()
            || !multi_table_when_clauses.is_empty()
            || multi_table_else_clause.is_some();
        refuse(
            span,
            [
                (or == Some(SqliteOnConflict::Replace) || replace_into, "REPLACE INTO"),
                (or.is_some() || ignore || on.is_some(), "what INSERT is to do on a conflict"),
                (table_alias.is_some() || insert_alias.is_some(), "an alias in INSERT"),
                (!assignments.is_empty(), "INSERT … SET"),
                (partitioned.is_some() || !after_columns.is_empty(), "PARTITION in INSERT"),
                (returning.is_some() || output.is_some(), "RETURNING"),
                (priority.is_some() || settings.is_some() || format_clause.is_some(), "options of INSERT"),
                (has_several, "INSERT into several tables"),
            ],
        )?;
        let TableObject::TableName(written) = table else {
            return Err(unsupported(span, "INSERT into other than a table"));
        };
        let name = self.table_name(&written)?;
        let table = self.table(&name, written.span())?;
        let (schema, mut places) = (table.schema(), Vec::new());
        let known: Vec<_> =
            schema.fields().iter().map(|field| Named::new(None, field.name(), lit(field.name()))).collect();
        for column in &columns {
            let at = self.spellings.position(&parts_of(column)?, &known)?;
            if places.contains(&at) {
                return Err(wrong(column.span(), format_args!("column {:?} is named twice", known[at].name)));
            }
            places.push(at);
        }
        places.extend((0..known.len()).filter(|_| columns.is_empty() && source.is_some()));
        let fields: Vec<_> = places.iter().map(|&at| Arc::clone(&schema.fields()[at])).collect();
        let rows = match source {
            Some(query) => self.new_rows(*query, Some(&table), &fields, span)?,
            None => self.from(Vec::new())?,
        };
        let column = |(at, field): (usize, &FieldRef)| match places.iter().position(|&place| place == at) {
            Some(given) => Ok(rows.columns[given].clone()),
            None => Ok(Named::new(None, field.name(), self.stored(default_of(&table, field)?, field, span)?)),
        };
        let columns = schema.fields().iter().enumerate().map(column).collect::<Result<_>>()?;
        let op = WriteOp::Insert(if overwrite { InsertOp::Overwrite } else { InsertOp::Append });
        self.change(name, table, op, Relation { plan: rows.plan, columns })
    }

    fn target(
        &mut self,
        TableWithJoins { relation, joins }: TableWithJoins,
        filter: Option<ast::Expr>,
    ) -> Result<Target> {
        let span = relation.span();
        refuse(span, [(!joins.is_empty(), "a join in a change; use a subquery in WHERE")])?;
        let (written, alias) = match relation {
            TableFactor::Table {
                name,
                alias,
                args: None,
                version: None,
                with_ordinality: false,
                json_path: None,
                sample: None,
                with_hints,
                partitions,
                index_hints,
            } if with_hints.is_empty() && partitions.is_empty() && index_hints.is_empty() => (name, alias),
            other => return Err(unsupported(span, format_args!("a change to {other}"))),
        };
        let name = self.table_name(&written)?;
        let table = self.table(&name, span)?;
        let mut rows = self.scan(&name, self.catalog.with_places(&name, &table)?)?;
        let place = rows.columns.remove(rows.columns.len() - 1);
        let Relation { plan, columns } =
            alias.map_or(Ok(rows.clone()), |alias| self.aliased(rows, &alias))?;
        let test = filter
            .map(|test| self.over("WHERE", &columns, |binder| binder.test(test, "WHERE")))
            .transpose()?;
        Ok(Target { name, table, rows: Relation { plan: build::filter(plan, test)?, columns }, place })
    }

    pub(super) fn update(&mut self, update: Update) -> Result<LogicalPlan> {
        let Update {
            update_token,
            table,
            assignments,
            from,
            selection,
            returning,
            output,
            or,
            order_by,
            limit,
            optimizer_hints: _,
        } = update;
        refuse(
            update_token.0.span,
            [
                (from.is_some(), "UPDATE … FROM; use a subquery"),
                (returning.is_some() || output.is_some(), "RETURNING"),
                (or.is_some(), "what UPDATE is to do on a conflict"),
                (!order_by.is_empty() || limit.is_some(), "ORDER BY or LIMIT in UPDATE"),
            ],
        )?;
        let Target { name, table, rows, place } = self.target(table, selection)?;
        let (schema, mut values) = (table.schema(), vec![None; rows.columns.len()]);
        for assignment in assignments {
            let pairs = match (assignment.target, assignment.value) {
                (AssignmentTarget::ColumnName(column), value) => vec![(column, value)],
                (AssignmentTarget::Tuple(columns), ast::Expr::Tuple(values))
                    if columns.len() == values.len() =>
                {
                    columns.into_iter().zip(values).collect()
                }
                (target, value) => {
                    return Err(unsupported(
                        value.span(),
                        format_args!("setting {target} from other than as many values"),
                    ));
                }
            };
            for (column, value) in pairs {
                let at = self.spellings.position(&parts_of(&column)?, &rows.columns)?;
                let value = self.over("SET", &rows.columns, |binder| {
                    binder.cell(value, Some(&table), &schema.fields()[at])
                })?;
                if values[at].replace(value).is_some() {
                    return Err(Error::statement(format_args!(
                        "column {:?} is set twice",
                        rows.columns[at].name
                    )));
                }
            }
        }
        let new = rows
            .columns
            .into_iter()
            .zip(values)
            .map(|(old, new)| Named::new(None, old.name, new.unwrap_or(old.value)));
        self.change(
            name,
            table,
            WriteOp::Update,
            Relation { plan: rows.plan, columns: new.chain([place]).collect() },
        )
    }

    pub(super) fn delete(&mut self, delete: Delete) -> Result<LogicalPlan> {
        let Delete {
            delete_token,
            tables,
            from,
            using,
            selection,
            returning,
            output,
            order_by,
            limit,
            optimizer_hints: _,
        } = delete;
        let (FromTable::WithFromKeyword(mut from) | FromTable::WithoutKeyword(mut from)) = from;
        refuse(
            delete_token.0.span,
            [
                (!tables.is_empty() || from.len() != 1, "DELETE from several tables"),
                (using.is_some(), "DELETE … USING; use a subquery in WHERE"),
                (returning.is_some() || output.is_some(), "RETURNING"),
                (!order_by.is_empty(), "ORDER BY in DELETE"),
            ],
        )?;
        let op = if selection.is_none() && limit.is_none() { WriteOp::Truncate } else { WriteOp::Delete };
        let Target { name, table, rows, place } = self.target(from.remove(0), selection)?;
        let cut = Cut { skip: None, fetch: self.count(limit, "LIMIT")? };
        self.change(
            name,
            table,
            op,
            Relation { plan: self.ordered(rows.plan, Vec::new(), cut, false)?, columns: vec![place] },
        )
    }
}
