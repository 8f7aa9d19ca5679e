//! The planner's rules that make a query faster, and never change its answer.

mod aggregates;
mod any_order;
mod table_order;
mod top;

use std::sync::Arc;

use datafusion::logical_expr::{Cast, Expr, LogicalPlan, TableScan};
use datafusion::optimizer::OptimizerRule;

pub(crate) use self::table_order::KeepTableOrder;
use crate::operators::table::KnapTable;

/// Rules that answer `COUNT`, `SUM`, `MIN`, `MAX`, `AVG` and `ORDER BY … LIMIT` from the indexes, and
/// `GROUP BY` from copies in index order.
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
pub(crate) fn scan_under(plan: &LogicalPlan) -> Option<(&TableScan, KnapTable)> {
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

/// The column of the table under `plan` that `expr` is, and the cast around it, if there is one.
fn column_under<'a>(plan: &'a LogicalPlan, expr: &'a Expr) -> Option<(usize, Option<&'a Cast>)> {
    match expr {
        Expr::Alias(alias) => column_under(plan, &alias.expr),
        Expr::Cast(cast) => match column_under(plan, &cast.expr)? {
            (column, None) => Some((column, Some(cast))),
            _ => None,
        },
        Expr::Column(column) => output_under(plan, plan.schema().maybe_index_of_column(column)?),
        _ => None,
    }
}

fn output_under(plan: &LogicalPlan, output: usize) -> Option<(usize, Option<&Cast>)> {
    match plan {
        LogicalPlan::Projection(projection) => column_under(&projection.input, &projection.expr[output]),
        LogicalPlan::SubqueryAlias(alias) => output_under(&alias.input, output),
        LogicalPlan::TableScan(scan) => {
            Some((scan.projection.as_ref().map_or(output, |columns| columns[output]), None))
        }
        _ => None,
    }
}
