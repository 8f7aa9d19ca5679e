//! Moving the filters that have slots into their tables, where the planner does not see them.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::utils::{conjunction, split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{self as logical, Expr, ExprSchemable, Filter, JoinType, LogicalPlan};

use crate::operators::filter::{Clause, Condition, bind, slot_number, terms_of};
use crate::operators::formula::Formulas;
use crate::operators::rules::over_input;
use crate::operators::table::KnapTable;

pub(super) struct Sinking<'a> {
    /// What the slots hold for now.
    pub(super) values: &'a [ScalarValue],
    pub(super) options: &'a Arc<ConfigOptions>,
    /// Whether a term with slots has turned out to have one, beside which a long number keeps its digits.
    pub(super) has_decimal: bool,
}

/// The number of one of the slots in `term`.
fn a_slot_in(term: &Expr) -> Option<usize> {
    let mut found = None;
    _ = term.exists(|part| {
        found = slot_number(part);
        Ok(found.is_some())
    });
    found
}

impl Sinking<'_> {
    /// `plan` with no slots left in sight. If it fails, it names a slot of each term that could not be moved.
    pub(super) fn all(&mut self, plan: LogicalPlan) -> Result<LogicalPlan, Vec<usize>> {
        let mut stuck = Vec::new();
        let sink_filter = |node| match node {
            LogicalPlan::Filter(Filter { predicate, input, .. }) if a_slot_in(&predicate).is_some() => {
                let (slotted, others): (Vec<_>, Vec<_>) = split_conjunction_owned(predicate)
                    .into_iter()
                    .partition(|term| a_slot_in(term).is_some());
                let mut input = Arc::unwrap_or_clone(input);
                for term in slotted {
                    let has = |is_it: &dyn Fn(&Expr, DataType) -> bool| {
                        term.exists(|part| Ok(part.get_type(input.schema()).is_ok_and(|of| is_it(part, of))))
                    };
                    self.has_decimal |= has(&|_, of| of.is_decimal())?;
                    // Whether a date stays one when an interval is added hangs on that interval's value.
                    let has_span = has(&|part, of| {
                        matches!(of, DataType::Interval(_) | DataType::Duration(_))
                            && a_slot_in(part).is_some()
                    })? && has(&|_, of| matches!(of, DataType::Date32 | DataType::Date64))?;
                    match self.one(&input, term.clone(), &others).filter(|_| !has_span) {
                        Some(with_it) => input = with_it,
                        None => stuck.extend(a_slot_in(&term)),
                    }
                }
                Ok(Transformed::yes(match conjunction(others) {
                    Some(rest) => LogicalPlan::Filter(Filter::try_new(rest, Arc::new(input))?),
                    None => input,
                }))
            }
            other => Ok(Transformed::no(other)),
        };
        let sunk = plan.transform_up(sink_filter);
        sunk.ok().filter(|_| stuck.is_empty()).map(|plan| plan.data).ok_or(stuck)
    }

    /// `plan`, with `term` among the conditions of the table that has its columns. `others` are the terms that stay above it.
    fn one(&self, plan: &LogicalPlan, term: Expr, others: &[Expr]) -> Option<LogicalPlan> {
        let under =
            |input: &Arc<LogicalPlan>, term, others: &[Expr]| self.one(input, term, others).map(Arc::new);
        let mut own = plan.clone();
        match &mut own {
            LogicalPlan::Filter(filter) => {
                let others: Vec<_> =
                    others.iter().chain(split_conjunction(&filter.predicate)).cloned().collect();
                filter.input = under(&filter.input, term, &others)?;
            }
            LogicalPlan::Projection(logical::Projection { input, .. })
            | LogicalPlan::SubqueryAlias(logical::SubqueryAlias { input, .. }) => {
                let others: Vec<_> =
                    others.iter().filter_map(|other| over_input(plan, other.clone())).collect();
                *input = under(input, over_input(plan, term)?, &others)?;
            }
            LogicalPlan::Join(join) => {
                use JoinType::*;
                let columns = term.column_refs();
                // The planner copies a filter on a join's key to the other side, but only if it sees it.
                let joins_on_it =
                    |expr: &Expr| expr.column_refs().len() > 1 && !expr.column_refs().is_disjoint(&columns);
                let is_key =
                    others.iter().chain(join.filter.iter().flat_map(split_conjunction)).any(joins_on_it);
                let has_all =
                    |side: &LogicalPlan| columns.iter().all(|column| side.schema().has_column(column));
                // A side that is padded with NULLs must be filtered after the join.
                let side = match (has_all(&join.left), has_all(&join.right), join.join_type) {
                    _ if is_key => return None,
                    (true, false, Inner | Left | LeftSemi | LeftAnti) => &mut join.left,
                    (false, true, Inner | Right | RightSemi | RightAnti) => &mut join.right,
                    _ => return None,
                };
                *side = under(side, term, others)?;
            }
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
                let mut table = KnapTable::behind(&scan.source)?;
                match Condition::compile(&term, &table.stored.schema) {
                    Some(condition) => table.conditions.push(condition),
                    None => {
                        let formulas = Formulas::new(&table.stored.schema, Arc::clone(self.options))?;
                        table.clauses.push(Clause::comparing(&formulas.plain(term)?, &formulas)?);
                    }
                }
                terms_of(&bind(&table.conditions, self.values)?, &table.clauses, self.values)?;
                table.slots = self.values.to_vec();
                return table.in_place_under(own).ok();
            }
            _ => return None,
        }
        Some(own)
    }
}
