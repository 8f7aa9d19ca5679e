//! Makes a plan forget which columns DataFusion takes to settle others, before a rule that would act on it.
//!
//! What it infers is unsound above a join, an `unnest` or a grouping set. It would drop keys of `GROUP BY` and
//! `ORDER BY`, and joins that repeat rows.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, FunctionalDependencies, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

#[derive(Debug)]
pub(super) struct ForgetDependencies;

impl OptimizerRule for ForgetDependencies {
    fn name(&self) -> &str {
        "knapdb_forget_dependencies"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        mut plan: LogicalPlan,
        _config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let schema = match &mut plan {
            LogicalPlan::Projection(step) => &mut step.schema,
            LogicalPlan::Aggregate(step) => &mut step.schema,
            LogicalPlan::Join(step) => &mut step.schema,
            LogicalPlan::Window(step) => &mut step.schema,
            LogicalPlan::Union(step) => &mut step.schema,
            LogicalPlan::Unnest(step) => &mut step.schema,
            LogicalPlan::SubqueryAlias(step) => &mut step.schema,
            LogicalPlan::RecursiveQuery(step) => &mut step.schema,
            LogicalPlan::EmptyRelation(step) => &mut step.schema,
            LogicalPlan::TableScan(step) => &mut step.projected_schema,
            _ => return Ok(Transformed::no(plan)),
        };
        let has_any = !schema.functional_dependencies().is_empty();
        if has_any {
            *schema = Arc::new(
                DFSchema::clone(schema).with_functional_dependencies(FunctionalDependencies::empty())?,
            );
        }
        Ok(Transformed::new_transformed(plan, has_any))
    }
}
