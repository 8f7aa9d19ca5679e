//! Puts our `min` and `max` of floats under each `GROUP BY`, those that the optimizer adds too.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::sql::functions::float_extremes::float_extreme;

#[derive(Debug)]
pub(super) struct OrderFloatExtremes;

impl OptimizerRule for OrderFloatExtremes {
    fn name(&self) -> &str {
        "knapdb_order_float_extremes"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let schema = match &plan {
            LogicalPlan::Aggregate(grouped) if !grouped.group_expr.is_empty() => {
                Arc::clone(grouped.input.schema())
            }
            _ => return Ok(Transformed::no(plan)),
        };
        let rewrite = |expr: Expr| match expr {
            Expr::AggregateFunction(AggregateFunction { func, params })
                if (func.inner().is::<Min>() || func.inner().is::<Max>())
                    && params.args[0].get_type(&schema)?.is_floating() =>
            {
                Ok(Transformed::yes(Expr::AggregateFunction(AggregateFunction {
                    func: float_extreme(func),
                    params,
                })))
            }
            other => Ok(Transformed::no(other)),
        };
        plan.map_expressions(|expr| expr.transform_up(rewrite))
    }
}
