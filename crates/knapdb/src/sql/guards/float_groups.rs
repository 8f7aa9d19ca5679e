//! Keeps DataFusion from holding only the best few groups of floats. In that table no NaN equals another.

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;

use super::{Operator, OperatorRule};

/// It runs DataFusion's rule on other plans.
#[derive(Debug)]
pub(super) struct UnlessFloatGroups(pub(super) OperatorRule);

fn groups_by_a_float(node: &Operator) -> bool {
    node.downcast_ref::<AggregateExec>().is_some_and(|groups| groups.group_expr().expr().len() == 1)
        && node.schema().field(0).data_type().is_floating()
}

impl PhysicalOptimizerRule for UnlessFloatGroups {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(&self, plan: Operator, config: &ConfigOptions) -> Result<Operator> {
        if plan.exists(|node| Ok(groups_by_a_float(node)))? {
            Ok(plan)
        } else {
            self.0.optimize(plan, config)
        }
    }
}
