//! Keeps DataFusion from merging two `IN` lists over the same value.
//!
//! It merges them as sets, which forgets NULL: `x NOT IN (1, …) OR x NOT IN (2, …)` becomes true, and
//! `x IN (1, …) AND x NOT IN (NULL, …)` keeps 1. It does the same to chains of `x = 1 OR x = 2`, and to
//! lists of columns. A list inside a [`SHIELD`] is left alone.

use std::collections::HashMap;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::sql::functions::shield::{SHIELD, unshielded};

#[derive(Debug)]
pub(super) struct ShieldLists;

impl OptimizerRule for ShieldLists {
    fn name(&self) -> &str {
        "knapdb_shield_lists"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, _config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        plan.map_expressions(|expr| {
            let mut lists = HashMap::<Column, usize>::new();
            expr.apply(|part| {
                let column = listed(unshielded(part));
                column.inspect(|&column| *lists.entry(column.clone()).or_default() += 1);
                Ok(after(column.is_some()))
            })?;
            if lists.values().all(|&count| count < 2) {
                return Ok(Transformed::no(expr));
            }
            expr.transform_down(|part| {
                let count = listed(unshielded(&part)).and_then(|column| lists.get(column));
                let (next, is_exposed) = (after(count.is_some()), std::ptr::eq(unshielded(&part), &part));
                Ok(match count {
                    Some(2..) if is_exposed => Transformed::new(SHIELD.call(vec![part]), true, next),
                    _ => Transformed::new(part, false, next),
                })
            })
        })
    }
}

fn after(is_list: bool) -> TreeNodeRecursion {
    if is_list { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue }
}

/// If `expr` is a list, or a chain that would become one: a column of the value that it tests.
fn listed(expr: &Expr) -> Option<&Column> {
    let is_member = |term: &&Expr| match term {
        Expr::InList(list) => !list.negated,
        Expr::BinaryExpr(BinaryExpr { op, .. }) => *op == Operator::Eq,
        other => other.as_literal().is_some(),
    };
    match expr {
        Expr::InList(list) => list.expr.column_refs().into_iter().min(),
        Expr::BinaryExpr(BinaryExpr { op: Operator::Or, right, .. }) if is_member(&&**right) => {
            let columns =
                split_binary(expr, Operator::Or).iter().all(is_member).then(|| expr.column_refs())?;
            columns.iter().next().copied().filter(|_| columns.len() == 1)
        }
        _ => None,
    }
}
