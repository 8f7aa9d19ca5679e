//! Answers an aggregate over exact filters alone from the store, if it has no `GROUP BY` or groups
//! by one column of whole numbers or dates with a narrow range.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, Result, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::functions_aggregate::{average::Avg, count::Count, min_max, sum::Sum};
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use knapdb_store::{Aggregate, Stat, is_indexable};

use super::{column_under, scan_under};
use crate::operators::filter::ComparedAs;
use crate::operators::{Output, TotalsTable};
use crate::sql::functions::sum::CheckedSum;

/// A decimal of up to this many digits fits the 64 bits that summaries hold.
const MAX_DECIMAL_DIGITS: u8 = 18;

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

    fn rewrite(&self, plan: LogicalPlan, _config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Aggregate(aggregate) = &plan else { return Ok(Transformed::no(plan)) };
        let Some((scan, table)) = scan_under(&aggregate.input) else { return Ok(Transformed::no(plan)) };
        let is_narrow = |column: usize| {
            let data_type = table.stored.schema.field(column).data_type();
            (data_type.is_integer() || *data_type == DataType::Date32)
                && table.stored.table.snapshot().narrow_span(column).is_some()
        };
        let key = match &aggregate.group_expr[..] {
            [] => None,
            [only]
                if let Some((column, None)) = column_under(&aggregate.input, only)
                    && is_narrow(column) =>
            {
                Some(column)
            }
            _ => return Ok(Transformed::no(plan)),
        };
        let fields = aggregate.schema.fields();
        let outputs = aggregate.aggr_expr.iter().zip(&fields[aggregate.group_expr.len()..]);
        let outputs = outputs
            .map(|(expr, field)| output(expr, field.data_type(), &aggregate.input, &table.stored.schema));
        let Some(outputs) = key.map(|_| Some(Output::Key)).into_iter().chain(outputs).collect() else {
            return Ok(Transformed::no(plan));
        };

        // A scan qualifies its columns by the table's name; a projection gives the old names back.
        let numbered =
            fields.iter().enumerate().map(|(at, field)| (**field).clone().with_name(format!("total_{at}")));
        let schema = Arc::new(Schema::new(numbered.collect::<Vec<_>>()));
        let renamed = aggregate.schema.iter().zip(schema.fields()).map(|((qualifier, field), total)| {
            Expr::Column(Column::from_name(total.name())).alias_qualified(qualifier.cloned(), field.name())
        });
        // Scans are compared by their names and not by their sources, so each such scan has a name of its own.
        let name = format!("{} (totals {})", scan.table_name, SCANS.fetch_add(1, Ordering::Relaxed));
        let totals =
            TotalsTable { table, filters: scan.filters.clone(), key, outputs, schema: Arc::clone(&schema) };
        let scan =
            LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(Arc::new(totals)), None)?;
        scan.project(renamed)?.build().map(Transformed::yes)
    }
}

/// How the store can work out `expr`, whose value has the type `result`, if it can.
fn output(expr: &Expr, result: &DataType, input: &LogicalPlan, table: &Schema) -> Option<Output> {
    let Expr::AggregateFunction(AggregateFunction { func, params }) = expr else {
        let Expr::Alias(alias) = expr else { return None };
        return output(&alias.expr, result, input, table);
    };
    let AggregateFunctionParams { args, distinct: false, filter: None, .. } = params else { return None };
    let ([argument], function) = (&args[..], func.inner()) else { return None };
    if function.is::<Count>() && argument.as_literal().is_some_and(|value| !value.is_null()) {
        return Some(Output::Plain(Aggregate::Rows));
    }
    let (column, cast) = column_under(input, argument)?;
    let (stored, plain) =
        (table.field(column).data_type(), |stat| Some(Output::Plain(Aggregate::Of(column, stat))));
    if function.is::<Count>() && cast.is_none() {
        return plain(Stat::Count);
    }
    let is_wide = matches!(stored, DataType::Decimal128(precision, _) if *precision > MAX_DECIMAL_DIGITS);
    if is_wide || !is_indexable(stored) || stored.is_string() {
        return None;
    }
    if function.is::<min_max::Min>() || function.is::<min_max::Max>() {
        return plain(if function.is::<min_max::Min>() { Stat::Min } else { Stat::Max })
            .filter(|_| cast.is_none() && result == stored);
    }

    let summed = cast.map_or(stored, |cast| cast.field.data_type());
    let factor = match (stored, result) {
        (DataType::Decimal128(_, from), DataType::Decimal128(_, to)) if summed == stored => {
            10i128.pow((to - from).try_into().ok()?)
        }
        (_, DataType::Float64) if (stored.is_integer() || stored.is_floating()) && summed == result => 1,
        _ if stored.is_integer() && summed.is_integer() && ComparedAs::new(stored, summed).is_some() => 1,
        _ => return None,
    };
    if function.is::<Avg>() {
        return Some(Output::Average { column, factor });
    }
    plain(Stat::Sum).filter(|_| function.is::<Sum>() || function.is::<CheckedSum>())
}
