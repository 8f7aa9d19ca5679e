//! The keys of joins.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::{
    conjunction, find_valid_equijoin_key_pair, merge_schema, split_conjunction, split_conjunction_owned,
};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::sql::functions::ordered::ORDERED;
use crate::sql::functions::rows::ROW_KEY;
use crate::sql::functions::shield::unshielded;

/// Turns `IS NOT DISTINCT FROM` between the sides of a join into an equality of keys that are never NULL.
///
/// DataFusion marks the whole join as one where NULLs match, and later rules add plain equalities to
/// it or drop the mark. Beside a plain equality, it does not use the comparison as a key at all.
#[derive(Debug)]
pub(super) struct NullsAsKeys;

impl OptimizerRule for NullsAsKeys {
    fn name(&self) -> &str {
        "knapdb_nulls_as_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let is_null_safe =
            |term: &&Expr| matches!(term, Expr::BinaryExpr(both) if both.op == Operator::IsNotDistinctFrom);
        let mut join = match plan {
            LogicalPlan::Join(join)
                if join.filter.iter().flat_map(split_conjunction).any(|term| is_null_safe(&term)) =>
            {
                join
            }
            other => return Ok(Transformed::no(other)),
        };
        let schema = merge_schema(&[&join.left, &join.right]);
        let key = |side: Expr| {
            let is_float = side.get_type(&schema)?.is_floating();
            Result::<_>::Ok(ROW_KEY.call([if is_float { ORDERED.call([side]) } else { side }]))
        };
        let rewrite = |term| match term {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::IsNotDistinctFrom, right })
                if find_valid_equijoin_key_pair(&left, &right, join.left.schema(), join.right.schema())?
                    .is_some() =>
            {
                let can_both_be_null = left.nullable(&schema)? && right.nullable(&schema)?;
                Ok(if can_both_be_null { key(*left)?.eq(key(*right)?) } else { (*left).eq(*right) })
            }
            other => Ok(other),
        };
        let terms = join.filter.take().into_iter().flat_map(split_conjunction_owned).map(rewrite);
        join.filter = conjunction(terms.collect::<Result<Vec<_>>>()?);
        Ok(Transformed::yes(LogicalPlan::Join(join)))
    }
}

/// Leaves a key of floats one zero, since DataFusion's join tells the two apart. It also takes off a cast's
/// shield: a key is compared with no constant, and gets a name of its own only if the cast is seen.
#[derive(Debug)]
pub(super) struct PlainKeys;

impl OptimizerRule for PlainKeys {
    fn name(&self) -> &str {
        "knapdb_plain_join_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, _config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Join(mut join) = plan else { return Ok(Transformed::no(plan)) };
        let mut has_changed = false;
        for (key, side) in
            join.on.iter_mut().flat_map(|(left, right)| [(left, &join.left), (right, &join.right)])
        {
            let mut plain = unshielded(key).clone();
            let float = match &mut plain {
                Expr::Cast(cast) if cast.expr.get_type(side.schema())?.is_numeric() => &mut *cast.expr,
                other => other,
            };
            if float.get_type(side.schema())?.is_floating() && ORDERED.operand_of(float).is_none() {
                *float = ORDERED.call([std::mem::take(float)]);
            }
            has_changed |= std::mem::replace(key, plain) != *key;
        }
        Ok(Transformed::new_transformed(LogicalPlan::Join(join), has_changed))
    }
}
