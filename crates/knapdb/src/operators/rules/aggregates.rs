//! Hands the store an aggregate over one table, if its groups are few enough for an array.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, Result, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::functions_aggregate::stddev::{Stddev, StddevPop};
use datafusion::functions_aggregate::variance::{VariancePopulation, VarianceSample};
use datafusion::functions_aggregate::{average::Avg, count::Count, min_max, sum::Sum};
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{self as logical, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use knapdb_store::{Aggregate, Expression, Stat, View, is_groupable, is_indexable, value_type};

use super::origins::Filtered;
use crate::operators::filter::{Clause, ComparedAs, terms_of};
use crate::operators::formula::Formulas;
use crate::operators::{Fallback, Output, TotalsTable};
use crate::sql::functions::float_extremes::{float_extreme, stock_of};
use crate::sql::functions::sum::CheckedSum;

static SCANS: AtomicU64 = AtomicU64::new(0);

#[derive(Debug)]
pub(super) struct PushDownAggregates;

impl OptimizerRule for PushDownAggregates {
    fn name(&self) -> &str {
        "knapdb_push_down_aggregates"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Aggregate(aggregate) = &plan else { return Ok(Transformed::no(plan)) };
        let Some((rows, totals)) = Filtered::of(&aggregate.input)
            .and_then(|rows| Some((rows.scan, totals(aggregate, &rows, config)?)))
        else {
            return Ok(Transformed::no(plan));
        };
        // A scan qualifies its columns by the table's name; a projection gives the old names back.
        let renamed =
            aggregate.schema.iter().zip(totals.schema.fields()).map(|((qualifier, field), total)| {
                Expr::Column(Column::from_name(total.name()))
                    .alias_qualified(qualifier.cloned(), field.name())
            });
        let renamed: Vec<_> = renamed.collect();
        // Scans are compared by their names and not by their sources, so each such scan has a name of its own.
        let name = format!("{} (totals {})", rows.table_name, SCANS.fetch_add(1, Ordering::Relaxed));
        let scan =
            LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(Arc::new(totals)), None)?;
        scan.project(renamed)?.build().map(Transformed::yes)
    }
}

fn totals(
    aggregate: &logical::Aggregate,
    rows: &Filtered,
    config: &dyn OptimizerConfig,
) -> Option<TotalsTable> {
    let (stored, fields) = (&rows.table.stored, aggregate.schema.fields());
    let over_table =
        |exprs: &[Expr]| exprs.iter().map(|expr| rows.over_table(expr)).collect::<Option<Vec<_>>>();
    let (keys, mut calls) = (over_table(&aggregate.group_expr)?, over_table(&aggregate.aggr_expr)?);
    (fields.len() == keys.len() + calls.len()).then_some(())?;

    let formulas = Formulas::new(&stored.schema, config.options())?;
    let mut drawing =
        Drawing { formulas: &formulas, view: View { keys: Vec::new(), aggregates: Vec::new() } };
    let mut outputs = keys
        .iter()
        .zip(fields)
        .map(|(key, field)| drawing.key(key, field.data_type()))
        .collect::<Option<Vec<_>>>()?;
    for (call, field) in calls.iter_mut().zip(&fields[keys.len()..]) {
        let Expr::AggregateFunction(call) = call else { return None };
        call.func = stock_of(&call.func);
        outputs.push(drawing.call(call, field.data_type())?);
        let is_extreme = call.func.inner().is::<min_max::Min>() || call.func.inner().is::<min_max::Max>();
        if is_extreme && field.data_type().is_floating() && !keys.is_empty() {
            call.func = float_extreme(Arc::clone(&call.func));
        }
    }
    let (exact, filters) = rows.filters()?;
    let (clauses, view) = (drawing.clauses(&filters)?, Arc::new(drawing.view));
    let groups =
        if keys.is_empty() { 1 } else { stored.table.snapshot().expected_groups(&view, &stored.indexer)? };

    let numbered =
        fields.iter().enumerate().map(|(at, field)| (**field).clone().with_name(format!("total_{at}")));
    Some(TotalsTable {
        table: rows.table.clone(),
        filters: exact,
        clauses,
        view,
        groups,
        outputs,
        schema: Arc::new(Schema::new(numbered.collect::<Vec<_>>())),
        fallback: Arc::new(Fallback { filters, keys, calls, options: Arc::clone(formulas.options()) }),
    })
}

/// A view as it is put together. Each step gives `None` for what the store cannot do.
struct Drawing<'a> {
    formulas: &'a Formulas,
    view: View,
}

impl Drawing<'_> {
    fn type_of<'a>(&'a self, expression: &'a Expression) -> &'a DataType {
        expression.value_type(self.formulas.schema().as_arrow())
    }

    fn key(&mut self, key: &Expr, result: &DataType) -> Option<Output> {
        let key = self.formulas.expression(&self.formulas.plain(key.clone())?)?;
        (is_groupable(result) && self.type_of(&key) == value_type(result)).then_some(())?;
        self.view.keys.push(key);
        Some(Output::Key(self.view.keys.len() - 1))
    }

    fn clauses<'a>(&self, filters: impl IntoIterator<Item = &'a Expr>) -> Option<Vec<Clause>> {
        let terms = filters.into_iter().flat_map(split_conjunction);
        terms.map(|term| Clause::of(&self.formulas.plain(term.clone())?, self.formulas)).collect()
    }

    fn place(&mut self, aggregate: Aggregate) -> usize {
        let aggregates = &mut self.view.aggregates;
        aggregates.iter().position(|known| *known == aggregate).unwrap_or_else(|| {
            aggregates.push(aggregate);
            aggregates.len() - 1
        })
    }

    /// `operand`, less a cast that only makes room for its sum.
    fn summand<'a>(&self, operand: &'a Expr) -> Option<&'a Expr> {
        let Expr::Cast(cast) = operand else { return Some(operand) };
        let (from, to) = (cast.expr.get_type(self.formulas.schema()).ok()?, cast.field.data_type());
        let is_wider = match to {
            DataType::Float64 => from.is_integer() || from == DataType::Float32,
            _ => from.is_integer() && to.is_integer() && ComparedAs::new(&from, to).is_some(),
        };
        Some(if is_wider { &cast.expr } else { operand })
    }

    /// `result` is the type of its value.
    fn call(
        &mut self,
        AggregateFunction { func, params }: &AggregateFunction,
        result: &DataType,
    ) -> Option<Output> {
        let AggregateFunctionParams { args, distinct: false, filter, order_by: _, null_treatment: _ } =
            params
        else {
            return None;
        };
        let ([argument], function) = (&args[..], func.inner()) else { return None };
        let terms = terms_of(&[], &self.clauses(filter.as_deref())?, &[])?;
        if function.is::<Count>() && argument.as_literal().is_some_and(|value| !value.is_null()) {
            return Some(Output::Total(self.place(Aggregate { stat: Stat::Count, of: None, terms })));
        }
        let argument = self.formulas.plain(argument.clone())?;
        let is_extreme = function.is::<min_max::Min>() || function.is::<min_max::Max>();
        let of = self.formulas.expression(if is_extreme { &argument } else { self.summand(&argument)? })?;
        let operand = self.type_of(&of).clone();
        let mut place = |stat| self.place(Aggregate { stat, of: Some(of.clone()), terms: terms.clone() });
        if function.is::<Count>() {
            return Some(Output::Total(place(Stat::Count)));
        }
        (is_indexable(&operand) && !operand.is_string()).then_some(())?;
        if is_extreme {
            return (*result == operand).then(|| {
                Output::Total(place(if function.is::<min_max::Min>() { Stat::Min } else { Stat::Max }))
            });
        }

        let factor = match (&operand, result) {
            (DataType::Decimal128(_, from), DataType::Decimal128(_, to)) => {
                10i128.checked_pow((to - from).try_into().ok()?)?
            }
            (_, DataType::Float64) if operand.is_integer() || operand.is_floating() => 1,
            (_, DataType::Int64 | DataType::UInt64) if operand.is_integer() => 1,
            _ => return None,
        };
        let is_of_sample = function.is::<VarianceSample>() || function.is::<Stddev>();
        let is_root = function.is::<Stddev>() || function.is::<StddevPop>();
        if function.is::<Sum>() || function.is::<CheckedSum>() {
            Some(Output::Total(place(Stat::Sum)))
        } else if function.is::<Avg>() {
            Some(Output::Mean { sum: place(Stat::Sum), count: place(Stat::Count), factor })
        } else if (is_of_sample || is_root || function.is::<VariancePopulation>())
            && *result == DataType::Float64
        {
            Some(Output::Variance {
                spread: place(Stat::Spread),
                count: place(Stat::Count),
                is_of_sample,
                is_root,
            })
        } else {
            None
        }
    }
}
