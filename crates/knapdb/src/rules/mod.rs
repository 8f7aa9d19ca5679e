//! The rules that KnapDB adds to DataFusion's planner.

mod aggregates;
mod any_order;
mod casts;
mod constants_last;
mod durations;
mod epochs;
mod float_extremes;
mod lists;
mod table_order;
mod top;

use std::sync::Arc;

use datafusion::logical_expr::{Cast, Expr, LogicalPlan, TableScan};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::optimizer::{Optimizer, OptimizerRule};

pub(crate) use self::casts::{SHIELD, ShieldLossyCasts, unshielded};
pub(crate) use self::durations::CompareDurations;
pub(crate) use self::epochs::CountFromUtc;
pub(crate) use self::float_extremes::{OrderFloatExtremes, float_extreme};
pub(crate) use self::table_order::KeepTableOrder;
use crate::provider::KnapTable;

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

/// DataFusion's own rules, with those that mend them in their places.
pub(crate) fn mended_rules() -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    let mut rules = Optimizer::new().rules;
    let place = rules.iter().position(|rule| rule.name() == PushDownFilter::new().name());
    rules.insert(place.unwrap_or(0), Arc::new(constants_last::ConstantsLast));
    let place = rules.iter().position(|rule| rule.name() == SimplifyExpressions::new().name());
    rules.insert(place.unwrap_or(0), Arc::new(lists::ShieldLists));
    rules.push(Arc::new(casts::UnshieldJoinKeys));
    rules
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
