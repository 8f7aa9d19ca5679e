//! `to_timestamp` of an integer counts seconds from midnight in UTC, whatever the session's time zone.
//!
//! DataFusion counts from the zone's own midnight, though not for a float or in `to_timestamp_seconds`.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr_rewriter::FunctionRewrite;
use datafusion::logical_expr::{Expr, ExprSchemable, cast};

#[derive(Debug)]
pub(crate) struct CountFromUtc;

impl FunctionRewrite for CountFromUtc {
    fn name(&self) -> &str {
        "knapdb_count_from_utc"
    }

    fn rewrite(&self, expr: Expr, schema: &DFSchema, config: &ConfigOptions) -> Result<Transformed<Expr>> {
        let is_affected = config.execution.time_zone.is_some()
            && matches!(&expr, Expr::ScalarFunction(call) if call.name() == "to_timestamp"
                && matches!(&call.args[..], [seconds] if seconds.get_type(schema).is_ok_and(|it| it.is_integer())));
        if !is_affected {
            return Ok(Transformed::no(expr));
        }
        let instant = DataType::Timestamp(TimeUnit::Second, Some("+00:00".into()));
        expr.map_children(|seconds| {
            Ok(Transformed::yes(cast(cast(seconds, DataType::Int64), instant.clone())))
        })
    }
}
