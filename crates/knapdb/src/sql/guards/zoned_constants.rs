//! Keeps DataFusion from working out two expressions as one if they differ in the zone of a constant.
//!
//! It holds two timestamps to be equal whatever their zones.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::common_subexpr_eliminate::CommonSubexprEliminate;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

/// It stands in for DataFusion's rule, which walks the plan itself.
#[derive(Debug, Default)]
pub(super) struct ShareUnlessZonesDiffer(CommonSubexprEliminate);

/// Whether one number is a constant in two zones.
fn has_twins(plan: &LogicalPlan) -> Result<bool> {
    let mut times = Vec::new();
    let mut note = |part: &Expr| {
        if let Some(time) = part.as_literal()
            && let DataType::Timestamp(_, zone) = time.data_type()
        {
            times.push((time.cast_to(&DataType::Int64).and_then(i64::try_from).ok(), zone));
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(|node| node.apply_expressions(|expr| expr.apply(&mut note)))?;
    times.sort_unstable();
    Ok(times.windows(2).any(|two| two[0].0 == two[1].0 && two[0].1 != two[1].1))
}

impl OptimizerRule for ShareUnlessZonesDiffer {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if has_twins(&plan)? { Ok(Transformed::no(plan)) } else { self.0.rewrite(plan, config) }
    }
}
