//! Keeps DataFusion from moving a lossy cast to the other side of a comparison.
//!
//! It turns `CAST(x AS DECIMAL(10,1)) = 7.4` into `x = 7.400`, which misses 7.412. It likewise
//! truncates a timestamp to its column's unit. Wrapping the cast in a function that returns its
//! argument hides it from that rewrite.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, LogicalPlan, TryCast};
use datafusion::optimizer::AnalyzerRule;

use super::ordered_cast::OrderedCast;
use crate::sql::functions::shield::SHIELD;

#[derive(Debug)]
pub(super) struct ShieldLossyCasts;

impl AnalyzerRule for ShieldLossyCasts {
    fn name(&self) -> &str {
        "knapdb_shield_lossy_casts"
    }

    fn analyze(&self, plan: LogicalPlan, _config: &ConfigOptions) -> Result<LogicalPlan> {
        let shield_node = |node: LogicalPlan| {
            let schema = merge_schema(&node.inputs());
            let shield = |expr: Expr| match is_lossy(&expr, &schema) {
                true => Ok(Transformed::yes(SHIELD.call(vec![expr]))),
                false => Ok(Transformed::no(expr)),
            };
            node.map_expressions(|expr| expr.transform_up(shield))
        };
        plan.transform_up_with_subqueries(shield_node).data()
    }
}

/// Whether `expr` is a cast that DataFusion would move, though that may change the comparison.
fn is_lossy(expr: &Expr, schema: &DFSchema) -> bool {
    let (Expr::Cast(Cast { expr: operand, field }) | Expr::TryCast(TryCast { expr: operand, field })) = expr
    else {
        return false;
    };
    let (Ok(from), to) = (operand.get_type(schema), field.data_type()) else { return false };
    let is_movable =
        |data_type: &DataType| data_type.is_integer() || data_type.is_decimal() || data_type.is_temporal();
    let is_safe = &from == to
        || (!from.is_temporal() && OrderedCast::new(&from, to).is_some_and(OrderedCast::is_lossless));
    is_movable(&from) && is_movable(to) && !is_safe && (operand.any_column_refs() || operand.contains_outer())
}
