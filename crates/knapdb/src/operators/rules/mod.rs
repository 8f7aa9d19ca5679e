//! The planner's rules that make a query faster, and never change its answer.

mod aggregates;
mod any_order;
mod origins;
mod table_order;
mod top;

use std::sync::Arc;

use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use datafusion::optimizer::OptimizerRule;

pub(crate) use self::origins::over_input;
pub(crate) use self::table_order::KeepTableOrder;
use crate::operators::table::KnapTable;

/// Rules that answer counts, sums, extremes, means, variances and `ORDER BY … LIMIT` from what is learned of
/// a table, with or without `GROUP BY`.
///
/// A [`Database`](crate::Database) has them already. Add them to your own DataFusion context if it
/// uses KnapDB's tables; without them, filters alone use the indexes.
pub fn optimizer_rules() -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    vec![
        Arc::new(aggregates::PushDownAggregates),
        Arc::new(top::PushDownTop),
        Arc::new(any_order::AllowAnyOrder),
    ]
}

/// The scan whose rows `plan` returns one for one, if it reads a KnapDB table through exact
/// filters alone.
fn scan_under(plan: &LogicalPlan) -> Option<(&TableScan, KnapTable)> {
    match plan {
        LogicalPlan::Projection(projection) => scan_under(&projection.input),
        LogicalPlan::SubqueryAlias(alias) => scan_under(&alias.input),
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
            let table = KnapTable::behind(&scan.source)?;
            scan.filters.iter().all(|filter| table.is_exact(filter)).then_some((scan, table))
        }
        _ => None,
    }
}

/// The column of the table under `plan` that `expr` is.
fn column_under(plan: &LogicalPlan, expr: &Expr) -> Option<usize> {
    let rows = origins::Filtered::of(plan)?;
    rows.table.stored.schema.index_of(&rows.over_table(expr)?.try_as_col()?.name).ok()
}
