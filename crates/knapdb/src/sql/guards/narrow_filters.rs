//! Takes the choice of columns out of each filter, before projections are pushed down.
//!
//! DataFusion moves a projection under a filter as if that passed on all its columns, and then reads the wrong ones.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::{FilterExec, FilterExecBuilder};
use datafusion::physical_plan::projection::ProjectionExec;

use super::Operator;

#[derive(Debug)]
pub(super) struct WidenFilters;

impl PhysicalOptimizerRule for WidenFilters {
    fn name(&self) -> &str {
        "knapdb_widen_filters"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Operator, _config: &ConfigOptions) -> Result<Operator> {
        let widen = |node: Operator| {
            let Some(filter) = node.downcast_ref::<FilterExec>() else { return Ok(Transformed::no(node)) };
            let Some(kept) = filter.projection() else { return Ok(Transformed::no(node)) };
            let wide = FilterExecBuilder::from(filter).apply_projection(None)?.build()?;
            let schema = wide.schema();
            let column = |&at: &usize| {
                let name = schema.field(at).name();
                (Arc::new(Column::new(name, at)) as Arc<dyn PhysicalExpr>, name.clone())
            };
            let narrow = ProjectionExec::try_new(kept.iter().map(column), Arc::new(wide))?;
            Ok(Transformed::yes(Arc::new(narrow) as Operator))
        };
        plan.transform_up(widen).data()
    }
}
