//! Making a plan fit to be sent to workers, or saying why it cannot be.

use knapdb::datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use knapdb::datafusion::common::{Result, ScalarValue, exec_err, not_impl_err};
use knapdb::datafusion::execution::SessionState;
use knapdb::datafusion::logical_expr::expr_rewriter::NamePreserver;
use knapdb::datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use knapdb::datafusion::physical_plan::collect;

pub(crate) fn check_sendable(plan: &LogicalPlan, state: &SessionState) -> Result<()> {
    let options = state.config_options();
    let check = |expr: &Expr| match expr {
        Expr::ScalarFunction(call)
            if options.execution.time_zone.is_some()
                && call.func.inner().with_updated_config(options).is_some() =>
        {
            not_impl_err!("{} on workers while a time zone is set, for they do not know it", call.name())
        }
        _ => Ok(TreeNodeRecursion::Continue),
    };
    let walk = plan.apply_with_subqueries(|node| match node {
        LogicalPlan::RecursiveQuery(_) => not_impl_err!("a recursive query on workers"),
        _ => node.apply_expressions(|expr| expr.apply(check)),
    });
    walk.map(drop)
}

/// `plan`, with the value of each scalar subquery in its place. DataFusion would pass that value
/// between operators in memory, and they may be on different machines.
pub(crate) async fn with_subqueries_answered(
    plan: &LogicalPlan,
    state: &SessionState,
) -> Result<LogicalPlan> {
    let mut subqueries = Vec::new();
    let mut note = |expr: &Expr| {
        if let Expr::ScalarSubquery(query) = expr
            && query.outer_ref_columns.is_empty()
            && !subqueries.contains(query)
        {
            subqueries.push(query.clone());
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(|node| node.apply_expressions(|expr| expr.apply(&mut note)))?;
    let mut values = Vec::new();
    for query in &subqueries {
        let first_two =
            LogicalPlanBuilder::from(LogicalPlan::clone(&query.subquery)).limit(0, Some(2))?.build()?;
        let mut batches =
            collect(state.query_planner().create_physical_plan(&first_two, state).await?, state.task_ctx())
                .await?;
        batches.retain(|batch| batch.num_rows() > 0);
        let value = match &batches[..] {
            [] => ScalarValue::try_from(query.subquery.schema().field(0).data_type())?,
            [only] if only.num_rows() == 1 => ScalarValue::try_from_array(only.column(0), 0)?,
            _ => return exec_err!("a scalar subquery returned more than one row"),
        };
        values.push(value);
    }
    let answered = |expr: Expr| match subqueries
        .iter()
        .position(|query| matches!(&expr, Expr::ScalarSubquery(own) if own == query))
    {
        Some(at) => Ok(Transformed::yes(Expr::Literal(values[at].clone(), None))),
        None => Ok(Transformed::no(expr)),
    };
    let rewrite_node = |node: LogicalPlan| {
        let names = NamePreserver::new(&node);
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr.transform_up(answered)?.update_data(|expr| name.restore(expr)))
        })
    };
    plan.clone().transform_up(rewrite_node).data()
}
