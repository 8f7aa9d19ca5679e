//! Keeps DataFusion from moving a filter through an operator with several inputs.
//!
//! It finds a filter's columns in an input by their bare names, so with a `d` on both sides of a join it may
//! test the wrong one. Filters have passed joins already, in the logical plan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use super::OperatorRule;

/// It runs DataFusion's rule on each chain of operators that ends in a leaf.
#[derive(Debug)]
pub(super) struct AlongChains(pub(super) OperatorRule);

fn is_chain(plan: &Arc<dyn ExecutionPlan>) -> bool {
    match plan.children()[..] {
        [] => true,
        [only] => is_chain(only),
        _ => false,
    }
}

impl PhysicalOptimizerRule for AlongChains {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let push = |node| {
            if !is_chain(&node) {
                return Ok(Transformed::no(node));
            }
            let new = self.0.optimize(Arc::clone(&node), config)?;
            let has_changed = !Arc::ptr_eq(&new, &node);
            Ok(Transformed::new(new, has_changed, TreeNodeRecursion::Jump))
        };
        plan.transform_down(push).data()
    }
}
