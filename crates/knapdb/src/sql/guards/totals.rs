//! Keeps a filter above an aggregate that has a row even when its input has none.
//!
//! DataFusion moves a test that uses no column, such as a subquery in `HAVING`, under the aggregate.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

/// It stands in for DataFusion's rule.
#[derive(Debug, Default)]
pub(super) struct PushFiltersButNotUnderTotals(PushDownFilter);

fn has_total(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Filter(filter) => has_total(&filter.input),
        LogicalPlan::Aggregate(grouped) => matches!(grouped.group_expr[..], [] | [Expr::GroupingSet(_)]),
        _ => false,
    }
}

impl OptimizerRule for PushFiltersButNotUnderTotals {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if has_total(&plan) { Ok(Transformed::no(plan)) } else { self.0.rewrite(plan, config) }
    }
}
