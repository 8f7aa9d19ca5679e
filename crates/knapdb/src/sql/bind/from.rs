//! The tables of `FROM`: stored ones, views, subqueries and functions.

use std::collections::HashSet;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::catalog::TableFunctionArgs;
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::functions::math::expr_fn::random;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, ObjectName, Spanned, TableAlias, TableFactor, TableSample,
    TableSampleKind, TableSampleUnit,
};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::definitions::View;
use super::items::fields_of;
use super::scope::{Clause, Level, Named, Reach, parts_of};
use super::{Binder, Relation, Table, position, refuse, unsupported, wrong};
use crate::sql::build::{self, Cut, references};
use crate::sql::functions::intervals::INTERVAL;
use crate::{Error, Result};

/// Table functions that have a scalar function of the same name, which gives their rows as a list.
const SERIES: [&str; 2] = ["generate_series", "range"];

pub(super) fn scan_of(name: String, table: Table) -> Result<LogicalPlan> {
    Ok(LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(table), None)?.build()?)
}

impl Binder<'_> {
    pub(super) fn table_name(&self, name: &ObjectName) -> Result<TableReference> {
        let lowers = self.state.config_options().sql_parser.enable_ident_normalization;
        object_name_to_table_reference(name.clone(), lowers)
            .map_err(|error| Error::from(error).at(position(name.span())))
    }

    /// A view keeps the files that it was made over, for when they are gone or closed to the session.
    pub(super) fn table(&mut self, name: &TableReference, span: Span) -> Result<Table> {
        let kept =
            || self.views.last()?.1.iter().find(|(file, _)| file == name).map(|(_, table)| table.clone());
        let table = self.catalog.table(name).or_else(|error| kept().ok_or(error.at(position(span))))?;
        self.files.extend(self.catalog.is_file(&table).then(|| (name.clone(), table.clone())));
        Ok(table)
    }

    /// Each scan has a name of its own in the plan.
    pub(super) fn scan(&mut self, name: &TableReference, table: Table) -> Result<Relation> {
        let own = name.table().to_owned();
        let plan =
            scan_of(if self.scan_names.insert(own.clone()) { own } else { self.namer.name(&own) }, table)?;
        let column = |(field, value): (&datafusion::arrow::datatypes::FieldRef, Expr)| {
            self.spellings.add(field.name());
            Named::new(Some(name.clone()), field.name(), value)
        };
        Ok(Relation {
            columns: plan.schema().fields().iter().zip(references(&plan)).map(column).collect(),
            plan,
        })
    }

    pub(super) fn named_table(&mut self, name: &ObjectName) -> Result<Relation> {
        if let [only] = &parts_of(name)?[..]
            && let Some(common) = self.common(only)?
        {
            return Ok(common);
        }
        let (span, name) = (name.span(), self.table_name(name)?);
        let table = self.table(&name, span)?;
        let Some(view) = table.downcast_ref::<View>() else { return self.scan(&name, table) };
        let mut rows = self
            .view(&name, view)
            .map_err(|error| error.inside(format_args!("view {:?}", name.table())).at(position(span)))?;
        rows.columns.iter_mut().for_each(|column| column.table = Some(name.clone()));
        Ok(rows)
    }

    pub(super) fn factor(&mut self, factor: TableFactor) -> Result<Relation> {
        let (rows, alias, sample) = match factor {
            TableFactor::Table {
                name,
                alias,
                args,
                with_hints,
                version,
                with_ordinality,
                partitions,
                json_path,
                sample,
                index_hints,
            } => {
                refuse(
                    name.span(),
                    [
                        (!with_hints.is_empty() || !index_hints.is_empty(), "hints after a table"),
                        (version.is_some(), "an earlier version of a table"),
                        (with_ordinality, "WITH ORDINALITY"),
                        (!partitions.is_empty(), "PARTITION after a table"),
                        (json_path.is_some(), "a path after a table"),
                        (args.as_ref().is_some_and(|args| args.settings.is_some()), "SETTINGS"),
                    ],
                )?;
                match args {
                    Some(args) => (self.table_function(&name, args.args)?, alias, sample),
                    None => (self.named_table(&name)?, alias, sample),
                }
            }
            TableFactor::Function { name, args, with_ordinality, alias, lateral: _ } => {
                refuse(name.span(), [(with_ordinality, "WITH ORDINALITY")])?;
                (self.table_function(&name, args)?, alias, None)
            }
            TableFactor::Derived { subquery, alias, sample, lateral: _ } => {
                (self.query(*subquery)?, alias, sample)
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                (self.joins(*table_with_joins)?, alias, None)
            }
            TableFactor::UNNEST {
                alias,
                array_exprs,
                with_offset,
                with_offset_alias: _,
                with_ordinality,
            } => {
                let span = array_exprs.first().map_or_else(Span::empty, Spanned::span);
                refuse(span, [(with_offset, "WITH OFFSET"), (with_ordinality, "WITH ORDINALITY")])?;
                let lists = self.over("FROM", &[], |binder| {
                    array_exprs.into_iter().map(|list| binder.expr(list)).collect::<Result<Vec<_>>>()
                })?;
                (
                    self.items_of(
                        lists
                            .into_iter()
                            .map(|list| (format!("UNNEST({})", list.name), list.value))
                            .collect(),
                        span,
                    )?,
                    alias,
                    None,
                )
            }
            other => return Err(unsupported(other.span(), &other)),
        };
        let rows = match sample {
            Some(TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) => {
                self.sampled(rows, *sample)?
            }
            None => rows,
        };
        alias.map_or(Ok(rows.clone()), |alias| self.aliased(rows, &alias))
    }

    /// A name that is there already gets a number. Fewer names than columns rename the first ones.
    pub(super) fn aliased(
        &self,
        Relation { plan, columns }: Relation,
        alias: &TableAlias,
    ) -> Result<Relation> {
        let TableAlias { name, columns: names, at, explicit: _ } = alias;
        refuse(
            name.span,
            [
                (at.is_some(), "AT after an alias"),
                (names.iter().any(|name| name.data_type.is_some()), "types in an alias"),
            ],
        )?;
        let columns: Vec<_> = columns
            .into_iter()
            .filter(|column| {
                column.reach != Reach::WithTable && (names.is_empty() || column.reach != Reach::Unlisted)
            })
            .collect();
        if names.len() > columns.len() {
            return Err(wrong(
                name.span,
                format_args!("{name} has {} column(s), but is given {} names", columns.len(), names.len()),
            ));
        }
        let (table, mut taken) = (TableReference::bare(self.spellings.of(name)), HashSet::new());
        let rename = |(at, column): (usize, Named)| {
            let own = names.get(at).map_or_else(|| column.name.clone(), |name| self.spellings.of(&name.name));
            let numbered = (1..).map(|number| format!("{own}:{number}"));
            let free = [own.clone()].into_iter().chain(numbered).find(|name| taken.insert(name.clone()));
            let (is_unlisted, name) = (column.reach == Reach::Unlisted, free.unwrap_or(own));
            let mut column = if is_unlisted { column.also_called(&name) } else { column.renamed(name) };
            column.table = Some(table.clone());
            column
        };
        Ok(Relation { plan, columns: columns.into_iter().enumerate().map(rename).collect() })
    }

    /// The items of `lists`, side by side, each under its name.
    fn items_of(&mut self, lists: Vec<(String, Expr)>, span: Span) -> Result<Relation> {
        let (columns, level) = self.within(Level::new(Clause::Select, Vec::new()), |binder| {
            let mut columns = Vec::new();
            for (name, list) in lists {
                let of = build::type_of(&list)?;
                if !of.is_nested() {
                    return Err(wrong(span, format_args!("unnest takes a list or a struct, and not {of}")));
                }
                let items =
                    binder.lift(Expr::Unnest(datafusion::logical_expr::expr::Unnest::new(list)), span)?;
                columns.extend(fields_of(Named::new(None, name, items))?);
            }
            Ok(columns)
        })?;
        let plan = self.with_unnests(build::one_row(), level.lifted.unnests)?;
        self.projected(plan, columns)
    }

    fn table_function(&mut self, name: &ObjectName, args: Vec<FunctionArg>) -> Result<Relation> {
        let (span, own) = (name.span(), self.table_name(name)?.table().to_owned());
        let Some(function) = self.state.table_functions().get(&own) else {
            return Err(Error::from(datafusion::common::plan_datafusion_err!(
                "table function '{own}' not found"
            ))
            .at(position(span)));
        };
        let args = self.over("FROM", &[], |binder| {
            let bind = |argument| match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Ok(match binder.expr(value)?.value {
                    open @ Expr::Placeholder(_) => binder.meaning.cast(open, &DataType::Int64)?,
                    value if SERIES.contains(&&*own) => binder.of_series(value, span)?,
                    value => value,
                }),
                other => Err(unsupported(span, format_args!("the argument {other} of {own}"))),
            };
            args.into_iter().map(bind).collect::<Result<Vec<_>>>()
        })?;
        let constants = args.iter().map(|value| self.meaning.constant(value).map(|value| value.map(lit)));
        let table = TableReference::bare(format!("{own}()"));
        let mut rows = match constants.collect::<Result<Option<Vec<_>>, _>>()? {
            Some(constants) => {
                let rows =
                    function.create_table_provider_with_args(TableFunctionArgs::new(&constants, self.state));
                self.scan(&table, rows.map_err(|error| Error::from(error).at(position(span)))?)?
            }
            None if SERIES.contains(&&*own)
                && let Some(list) = self.state.scalar_functions().get(&own) =>
            {
                let list = self
                    .meaning
                    .settle(list.call(args))
                    .map_err(|error| Error::from(error).at(position(span)))?;
                self.items_of(vec![("value".into(), list)], span)?
            }
            None => return Err(wrong(span, format_args!("the arguments of {own} must be constants"))),
        };
        if SERIES.contains(&&*own) {
            rows.columns.push(rows.columns[0].also_called(&own));
        }
        rows.columns.iter_mut().for_each(|column| column.table = Some(table.clone()));
        Ok(rows)
    }

    /// An argument of one of [`SERIES`], in a type that it takes.
    fn of_series(&self, value: Expr, span: Span) -> Result<Expr> {
        let value = self.meaning.in_session_zone(value)?;
        let to = match build::type_of(&value)? {
            DataType::Timestamp(_, label) => DataType::Timestamp(TimeUnit::Nanosecond, label),
            DataType::Interval(_) | DataType::Duration(_) => INTERVAL,
            of if of.is_integer() => DataType::Int64,
            of @ (DataType::Null | DataType::Date32) => of,
            of => {
                return Err(wrong(
                    span,
                    format_args!("a series takes whole numbers, or times and an interval, and not {of}"),
                ));
            }
        };
        Ok(self.meaning.cast(value, &to)?)
    }

    /// Every row is as likely to be taken as any other, whichever method is named.
    fn sampled(&mut self, Relation { plan, columns }: Relation, sample: TableSample) -> Result<Relation> {
        let TableSample { name, quantity, seed, bucket, offset, modifier: _ } = sample;
        let span = quantity.as_ref().map_or_else(Span::empty, |quantity| quantity.value.span());
        refuse(
            span,
            [
                (seed.is_some(), "a seed for a sample"),
                (bucket.is_some(), "BUCKET"),
                (offset.is_some(), "OFFSET in a sample"),
            ],
        )?;
        let quantity = quantity.ok_or_else(|| wrong(span, "a sample needs a size"))?;
        let amount = self.over("a sample", &[], |binder| binder.expr(quantity.value))?.value;
        let amount = match self.meaning.constant(&self.meaning.cast(amount, &DataType::Float64)?)? {
            Some(datafusion::common::ScalarValue::Float64(Some(amount @ 0.0..))) => amount,
            _ => return Err(wrong(span, "the size of a sample must be a constant from 0 up")),
        };
        let counts_rows =
            quantity.unit.map_or(matches!(name, None | Some(ast::TableSampleMethod::Row)), |unit| {
                unit == TableSampleUnit::Rows
            });
        let plan = match counts_rows {
            true if amount.fract() == 0.0 => {
                let (kept, lot) = (references(&plan), self.namer.define("lot", random())?);
                let shuffled = build::sort(
                    build::extend(plan, [lot.aliased()])?,
                    vec![lot.reference.sort(true, false)],
                )?;
                build::project(Cut::first(amount as i64).of_all(shuffled), kept)?
            }
            false if amount <= 100.0 => {
                let (kept, lot) = (references(&plan), self.namer.define("lot", random())?);
                let chosen = build::filter(
                    build::extend(plan, [lot.aliased()])?,
                    [lot.reference.lt(lit(amount / 100.0))],
                )?;
                build::project(chosen, kept)?
            }
            _ => return Err(wrong(span, "a sample is a whole number of ROWS, or up to 100 PERCENT")),
        };
        Ok(Relation { plan, columns })
    }
}
