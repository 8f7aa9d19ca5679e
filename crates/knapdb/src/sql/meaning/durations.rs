//! Comparing a duration, such as the difference of two timestamps, with a constant interval.
//!
//! DataFusion makes the duration an interval of nanoseconds alone, and compares months first and days
//! next. So eight days would be less than `INTERVAL '1 day'`. This gives the constant the same form.

use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;

const DAYS_IN_MONTH: i128 = 30;
const NANOSECONDS_IN_DAY: i128 = 86_400_000_000_000;

#[derive(Debug)]
pub(crate) struct CompareDurations;

impl AnalyzerRule for CompareDurations {
    fn name(&self) -> &str {
        "knapdb_compare_durations"
    }

    fn analyze(&self, plan: LogicalPlan, _config: &ConfigOptions) -> Result<LogicalPlan> {
        let rewrite_node = |node: LogicalPlan| {
            let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
            let rewrite = |expr: Expr| match compares_duration(&expr, &schema) {
                true => expr.map_children(in_nanoseconds),
                false => Ok(Transformed::no(expr)),
            };
            node.map_expressions(|expr| {
                if !expr.exists(|part| Ok(compares_duration(part, &schema)))? {
                    return Ok(Transformed::no(expr));
                }
                let name = names.save(&expr);
                Ok(expr.transform_up(rewrite)?.update_data(|expr| name.restore(expr)))
            })
        };
        plan.transform_up_with_subqueries(rewrite_node).data()
    }
}

fn compares_duration(expr: &Expr, schema: &DFSchema) -> bool {
    let is_duration = |side: &Expr| {
        matches!(super::casts::unshielded(side), Expr::Cast(cast) if matches!(cast.field.data_type(), DataType::Interval(_))
            && matches!(cast.expr.get_type(schema), Ok(DataType::Duration(_))))
    };
    match expr {
        Expr::BinaryExpr(both) => {
            !both.op.is_numerical_operators() && (is_duration(&both.left) || is_duration(&both.right))
        }
        Expr::Between(between) => is_duration(&between.expr),
        Expr::InList(list) => is_duration(&list.expr),
        _ => false,
    }
}

fn in_nanoseconds(expr: Expr) -> Result<Transformed<Expr>> {
    let Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(interval)), metadata) = expr else {
        return Ok(Transformed::no(expr));
    };
    let days = i128::from(interval.months) * DAYS_IN_MONTH + i128::from(interval.days);
    let total =
        i64::try_from(days * NANOSECONDS_IN_DAY + i128::from(interval.nanoseconds)).map_err(|_| {
            plan_datafusion_err!("a duration cannot be compared with an interval of over 292 years")
        })?;
    let same = ScalarValue::IntervalMonthDayNano(Some(IntervalMonthDayNano::new(0, 0, total)));
    Ok(Transformed::yes(Expr::Literal(same, metadata)))
}
