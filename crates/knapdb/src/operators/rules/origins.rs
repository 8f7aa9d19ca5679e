//! What an expression is in terms of the table under it, through any views, `WITH` and subqueries in `FROM`.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, not_impl_datafusion_err};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};

use crate::operators::table::KnapTable;

/// The most parts that writing out columns may add to an expression. Each level can double it.
const MAX_ADDED_PARTS: usize = 1_000;

/// `expr`, which is over the columns of `plan`, over those of its input. `None` unless `plan` only works out or renames
/// columns, or if `expr` would grow too large or be worked out anew from `random()`.
pub(crate) fn over_input(plan: &LogicalPlan, expr: Expr) -> Option<Expr> {
    let mut added = 0;
    let mut source = |column: &Column| {
        let at = plan.schema().maybe_index_of_column(column)?;
        let source = match plan {
            LogicalPlan::Projection(projection) => projection.expr[at].clone().unalias(),
            LogicalPlan::SubqueryAlias(alias) => {
                Expr::Column(alias.input.schema().qualified_field(at).into())
            }
            _ => return None,
        };
        let count = |_: &Expr| {
            added += 1;
            Ok(TreeNodeRecursion::Continue)
        };
        source.apply(count).ok()?;
        added -= 1;
        (added <= MAX_ADDED_PARTS && !source.is_volatile()).then_some(source)
    };
    let written_out = expr.transform_up(|part| match &part {
        Expr::Column(column) => {
            source(column).map(Transformed::yes).ok_or_else(|| not_impl_datafusion_err!("{column}"))
        }
        _ => Ok(Transformed::no(part)),
    });
    Some(written_out.ok()?.data)
}

/// The rows of a KnapDB table, under filters and projections alone.
pub(super) struct Filtered<'a> {
    /// From the top down.
    steps: Vec<&'a LogicalPlan>,
    pub(super) scan: &'a TableScan,
    pub(super) table: KnapTable,
}

impl<'a> Filtered<'a> {
    pub(super) fn of(plan: &'a LogicalPlan) -> Option<Self> {
        let mut steps = vec![plan];
        loop {
            match steps[steps.len() - 1] {
                LogicalPlan::Projection(projection) => steps.push(&projection.input),
                LogicalPlan::SubqueryAlias(alias) => steps.push(&alias.input),
                LogicalPlan::Filter(filter) => steps.push(&filter.input),
                LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
                    steps.pop();
                    let table = KnapTable::behind(&scan.source)
                        .filter(|table| !table.has_places && table.top.is_none())?;
                    return Some(Self { steps, scan, table });
                }
                _ => return None,
            }
        }
    }

    fn over_table_from(&self, step: usize, expr: &Expr) -> Option<Expr> {
        let mut steps = self.steps[step..].iter().filter(|step| !matches!(step, LogicalPlan::Filter(_)));
        let own = |part| match part {
            Expr::Column(column) => Ok(Transformed::yes(Expr::Column(Column::new_unqualified(column.name)))),
            other => Ok(Transformed::no(other)),
        };
        Some(steps.try_fold(expr.clone(), |expr, step| over_input(step, expr))?.transform_up(own).ok()?.data)
    }

    /// `expr`, which is over its columns, over the table's own.
    pub(super) fn over_table(&self, expr: &Expr) -> Option<Expr> {
        self.over_table_from(0, &expr.clone().unalias())
    }

    /// Those that its scan applies exactly, and the others from the bottom up, over the table's own columns.
    pub(super) fn filters(&self) -> Option<(Vec<Expr>, Vec<Expr>)> {
        let (exact, left): (Vec<_>, Vec<_>) =
            self.scan.filters.iter().cloned().partition(|filter| self.table.is_exact(filter));
        let above = self.steps.iter().enumerate().rev().filter_map(|(at, step)| match step {
            LogicalPlan::Filter(filter) => Some(self.over_table_from(at, &filter.predicate)),
            _ => None,
        });
        let left = left.iter().map(|filter| self.over_table_from(self.steps.len(), filter));
        Some((exact, left.chain(above).collect::<Option<_>>()?))
    }
}
