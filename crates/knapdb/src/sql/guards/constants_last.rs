//! Turns `constant < column` into `column > constant` before DataFusion merges filters.
//!
//! Its merge takes `d = '2001-01-01' AND '2001-01-01' = d` for a contradiction, and keeps the wrong
//! one of `d >= '2001-01-01' AND '2001-01-01' < d`. It does turn comparisons around itself, but
//! before it has worked out the casts of their constants.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, binary_expr};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

#[derive(Debug)]
pub(super) struct ConstantsLast;

impl OptimizerRule for ConstantsLast {
    fn name(&self) -> &str {
        "knapdb_constants_last"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, _config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        use Operator::*;
        let turn = |expr| match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Eq | Lt | LtEq | Gt | GtEq), right })
                if left.as_literal().is_some() && right.try_as_col().is_some() =>
            {
                Ok(Transformed::yes(binary_expr(*right, op.swap().unwrap_or(op), *left)))
            }
            other => Ok(Transformed::no(other)),
        };
        match plan {
            LogicalPlan::Filter(_) | LogicalPlan::Join(_) => {
                plan.map_expressions(|expr| expr.transform_up(turn))
            }
            _ => Ok(Transformed::no(plan)),
        }
    }
}
