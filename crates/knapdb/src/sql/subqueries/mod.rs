//! Turns subqueries and lateral joins into plain joins.
//!
//! The general method is that of Neumann and Kemper, "Unnesting Arbitrary Queries" (BTW 2015), and is in
//! [`dependent`]. [`hoisting`] is a shorter way for the common shapes. Either gives the rows of a subquery
//! and how they match an outer row, from which [`forms`] works out its value. An outer subquery goes
//! before those inside it, so each refers only to the rows that it is joined to.
//!
//! DataFusion keeps one shape: a subquery that stands for one value and refers to nothing outside.

mod dependent;
mod forms;
mod hoisting;
mod joins;

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, not_impl_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Union};

pub(super) use self::forms::{exists, scalar, subquery};
use super::build::{self, Namer, has_subquery, named_as, references, subquery_of, unplaced};
use super::limits;

/// Makes a plan with no references into a table that runs it once, however often it is read.
pub(super) type Spooler<'a> = &'a dyn Fn(LogicalPlan) -> Result<LogicalPlan>;

pub(super) struct Unnester<'a> {
    namer: &'a Namer,
    spool: Spooler<'a>,
    /// Whether DataFusion is set to work out a subquery that stands for one value.
    leaves_values: bool,
    steps: Cell<usize>,
}

/// A subquery that no longer refers to anything outside. For an outer row, it gives those of `rows` that pass `terms`.
struct Matched {
    rows: LogicalPlan,
    terms: Vec<Expr>,
}

impl<'a> Unnester<'a> {
    pub(super) fn new(namer: &'a Namer, spool: Spooler<'a>, options: &ConfigOptions) -> Self {
        let leaves_values = options.optimizer.enable_physical_uncorrelated_scalar_subquery;
        Self { namer, spool, leaves_values, steps: Cell::new(0) }
    }

    /// `plan` must refer to nothing outside it.
    pub(super) fn unnest(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        limits::with_stack(|| {
            self.count_step()?;
            let plan = match plan {
                LogicalPlan::Join(join) => return self.join(join),
                // What is under it is a view of DataFusion's.
                LogicalPlan::SubqueryAlias(_) => return Ok(plan),
                other => other.map_children(|input| self.unnest(input).map(Transformed::yes))?.data,
            };
            match plan {
                LogicalPlan::Filter(filter) if has_pending(&filter.predicate) => {
                    let terms = split_conjunction_owned(unplaced(&filter.predicate, &[&filter.input])?);
                    self.filter(Arc::unwrap_or_clone(filter.input), terms)
                }
                LogicalPlan::Projection(projection) if projection.expr.iter().any(has_pending) => {
                    let values = projection.expr.iter().map(|value| unplaced(value, &[&projection.input]));
                    let values = values.collect::<Result<_>>()?;
                    let (input, values) = self.values(Arc::unwrap_or_clone(projection.input), values)?;
                    build::project(input, values)
                }
                LogicalPlan::Union(union) => {
                    Union::try_new_with_loose_types(union.inputs).map(LogicalPlan::Union)
                }
                other => other.recompute_schema(),
            }
        })
    }

    fn count_step(&self) -> Result<()> {
        self.steps.set(self.steps.get() + 1);
        Ok(limits::check_unnesting(self.steps.get())?)
    }

    /// The rows of `input` that pass `terms`.
    fn filter(&self, input: LogicalPlan, terms: Vec<Expr>) -> Result<LogicalPlan> {
        let columns = references(&input);
        let terms = terms.into_iter().flat_map(|term| split_conjunction_owned(forms::when_true(term)));
        let (pending, plain): (Vec<_>, Vec<_>) = terms.partition(has_pending);
        let mut rows = build::filter(input, plain)?;
        for term in pending {
            rows = self.passing(rows, term)?;
        }
        if rows.schema().fields().len() == columns.len() { Ok(rows) } else { build::project(rows, columns) }
    }

    /// `values` without subqueries, and `input` with the columns that they then need.
    fn values(&self, mut input: LogicalPlan, mut values: Vec<Expr>) -> Result<(LogicalPlan, Vec<Expr>)> {
        while let Some(subquery) = values.iter().find_map(innermost_pending) {
            let value;
            (input, value) = self.value(input, &subquery)?;
            let replace = |part: Expr| {
                Ok(match part == subquery {
                    true => Transformed::new(value.clone(), true, TreeNodeRecursion::Jump),
                    false => Transformed::no(part),
                })
            };
            values = values
                .into_iter()
                .map(|expr| Ok(expr.transform_down(replace)?.data))
                .collect::<Result<_>>()?;
        }
        Ok((input, values))
    }

    /// `plan` in a form that gives the same rows each time that it is read.
    pub(super) fn repeatable(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if is_repeatable(&plan) {
            return Ok(plan);
        }
        if reads_recursion(&plan) {
            return not_impl_err!("this subquery in the recursive part of WITH");
        }
        let (columns, spooled) = (references(&plan), (self.spool)(plan)?);
        let renamed =
            references(&spooled).into_iter().zip(&columns).map(|(value, column)| named_as(value, column));
        build::project(spooled.clone(), renamed)
    }
}

/// One that is done, and left to DataFusion, is marked by having a span.
fn is_pending(expr: &Expr) -> bool {
    subquery_of(expr).is_some_and(|subquery| subquery.spans.0.is_empty())
}

fn has_pending(expr: &Expr) -> bool {
    has_subquery(expr) && build::contains(expr, is_pending)
}

/// The operand of `IN` goes before the `IN`.
fn innermost_pending(expr: &Expr) -> Option<Expr> {
    let mut found = None;
    _ = expr.apply(|part| {
        let is_ready =
            is_pending(part) && !matches!(part, Expr::SetComparison(any) if has_pending(&any.expr));
        found = is_ready.then(|| part.clone());
        Ok(if is_ready { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    found
}

fn any_step(plan: &LogicalPlan, is_wanted: impl Fn(&LogicalPlan) -> bool) -> bool {
    let stop_at = |step: &LogicalPlan| {
        Ok(if is_wanted(step) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    plan.apply_with_subqueries(stop_at).is_ok_and(|walk| walk == TreeNodeRecursion::Stop)
}

/// Whether it reads the rows of the last round of a recursive query that it is part of.
pub(super) fn reads_recursion(plan: &LogicalPlan) -> bool {
    let (mut reads, mut recursions) = (0, 0);
    _ = plan.apply_with_subqueries(|step| {
        match step {
            LogicalPlan::TableScan(scan) => {
                reads += usize::from(
                    source_as_provider(&scan.source).is_ok_and(|table| table.is::<CteWorkTable>()),
                )
            }
            LogicalPlan::RecursiveQuery(_) => recursions += 1,
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    });
    reads > recursions
}

/// Whether its rows depend neither on chance nor on the order in which its threads run.
pub(super) fn is_repeatable(plan: &LogicalPlan) -> bool {
    let depends_on_order = |call: &Expr, input: &LogicalPlan| {
        build::contains(call, |part| match part {
            Expr::AggregateFunction(call) => match call.func.name() {
                "count" | "min" | "max" | "bool_and" | "bool_or" | "grouping" => false,
                "sum" | "avg" => part.get_type(input.schema()).is_ok_and(|of| of.is_floating()),
                _ => true,
            },
            _ => false,
        })
    };
    !any_step(plan, |step| match step {
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::RecursiveQuery(_) => true,
        LogicalPlan::Aggregate(grouped) => {
            grouped.aggr_expr.iter().any(|call| depends_on_order(call, &grouped.input))
        }
        LogicalPlan::TableScan(_) => false,
        _ => step.expressions().iter().any(Expr::is_volatile),
    })
}
