//! Tells a scan under an aggregate that the order of its rows makes no difference, so that it may
//! read them from copies in index order.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::operators::table::KnapTable;
use crate::sql::functions::float_extremes::{FLOAT_MAX, FLOAT_MIN};

/// Aggregates whose value does not depend on the order of their rows, but for the rounding of floats.
const ORDERLESS: [&str; 14] = [
    FLOAT_MIN,
    FLOAT_MAX,
    "count",
    "sum",
    "min",
    "max",
    "avg",
    "median",
    "stddev",
    "stddev_pop",
    "var",
    "var_pop",
    "bool_and",
    "bool_or",
];

#[derive(Debug)]
pub(super) struct AllowAnyOrder;

impl OptimizerRule for AllowAnyOrder {
    fn name(&self) -> &str {
        "knapdb_allow_any_order"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let table = match &plan {
            LogicalPlan::Aggregate(aggregate) if aggregate.aggr_expr.iter().all(is_orderless) => {
                table_under(&aggregate.input)
            }
            _ => None,
        };
        let Some(table) = table.filter(|table| !table.any_order && !table.has_places) else {
            return Ok(Transformed::no(plan));
        };
        KnapTable { any_order: true, ..table }.in_place_under(plan).map(Transformed::yes)
    }
}

fn is_orderless(expr: &Expr) -> bool {
    match expr {
        Expr::Alias(alias) => is_orderless(&alias.expr),
        Expr::AggregateFunction(call) => ORDERLESS.contains(&call.func.name()),
        _ => false,
    }
}

/// The table whose rows `plan` takes one at a time.
fn table_under(plan: &LogicalPlan) -> Option<KnapTable> {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            table_under(plan.inputs()[0])
        }
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() => KnapTable::behind(&scan.source),
        _ => None,
    }
}
