//! Aggregates, windows and `unnest`. Each is lifted out of its expression, which then refers to its result,
//! and becomes a step of the query that it belongs to.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, NullHandling};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::scope::Clause;
use super::{Binder, wrong};
use crate::Result;
use crate::sql::build::{self, Definition, Namer, contains, has_subquery, named_as, references_in, type_of};

#[derive(Default)]
pub(super) struct Lifted {
    pub(super) aggregates: Vec<Definition>,
    pub(super) windows: Vec<Definition>,
    pub(super) unnests: Vec<Definition>,
    /// A reference for each use of an unnest that is not inside another.
    outermost: Vec<Expr>,
}

fn is_among(reference: &Expr, definitions: &[Definition]) -> bool {
    definitions.iter().any(|definition| definition.reference == *reference)
}

pub(super) fn uses(expr: &Expr, definitions: &[Definition]) -> bool {
    !definitions.is_empty() && references_in(expr).iter().any(|reference| is_among(reference, definitions))
}

impl Lifted {
    pub(super) fn defines(&self, reference: &Expr) -> bool {
        [&self.aggregates, &self.windows, &self.unnests]
            .into_iter()
            .any(|definitions| is_among(reference, definitions))
    }

    /// Gives each unnest its own copies of those inside it. All that are equally far from the outside are
    /// then read side by side.
    pub(super) fn part_unnests(&mut self, namer: &Namer) -> Result<()> {
        let all = std::mem::take(&mut self.unnests);
        let mut pending: Vec<_> =
            all.iter().filter(|unnest| self.outermost.contains(&unnest.reference)).cloned().collect();
        pending.reverse();
        while let Some(Definition { mut value, reference }) = pending.pop() {
            for inner in
                all.iter().filter(|inner| uses(&value, std::slice::from_ref(inner))).collect::<Vec<_>>()
            {
                let copy = namer.define("item", inner.value.clone())?;
                value = build::substituted(
                    value,
                    std::slice::from_ref(&inner.reference),
                    std::slice::from_ref(&copy.reference),
                )?;
                pending.push(copy);
            }
            self.unnests.push(Definition { value, reference });
        }
        Ok(())
    }

    /// Fails if `expr` has, through an alias, what `clause` is worked out before.
    pub(super) fn check(&self, expr: &Expr, clause: Clause, span: Span) -> Result<()> {
        let late = [
            (matches!(clause, Clause::Where | Clause::GroupBy), &self.aggregates, "an aggregate"),
            (clause != Clause::Qualify, &self.windows, "a window function"),
            (clause == Clause::Where, &self.unnests, "unnest"),
        ];
        match late.into_iter().find(|(is_late, definitions, _)| *is_late && uses(expr, definitions)) {
            Some((_, _, what)) => Err(misplaced(what, clause, span)),
            None => Ok(()),
        }
    }
}

fn misplaced(what: &str, clause: Clause, span: Span) -> crate::Error {
    let advice = match (what, clause) {
        ("an aggregate", Clause::Where) => "; write HAVING",
        ("a window function", Clause::Where | Clause::Having) => "; write QUALIFY",
        _ => "",
    };
    wrong(span, format_args!("{what} cannot be in {}{advice}", clause.name()))
}

fn is_lifted(expr: &Expr) -> bool {
    match expr {
        Expr::Unnest(unnest) => !matches!(type_of(&unnest.expr), Ok(DataType::Struct(_))),
        _ => matches!(expr, Expr::AggregateFunction(_) | Expr::WindowFunction(_)),
    }
}

impl Binder<'_> {
    pub(super) fn lift(&mut self, expr: Expr, span: Span) -> Result<Expr> {
        if !contains(&expr, is_lifted) {
            return Ok(expr);
        }
        let lift = |part: Expr| {
            Ok(if is_lifted(&part) {
                Transformed::yes(self.lift_call(part, span)?)
            } else {
                Transformed::no(part)
            })
        };
        Ok(expr.transform_up(lift)?.data)
    }

    /// An aggregate belongs to the innermost query that it has a column of.
    fn lift_call(&mut self, call: Expr, span: Span) -> Result<Expr> {
        use Clause::*;
        let (used, innermost) = (references_in(&call), self.levels.len() - 1);
        let owner = self.levels.iter().rposition(|level| used.iter().any(|reference| level.owns(reference)));
        let level = &mut self.levels
            [owner.filter(|_| matches!(call, Expr::AggregateFunction(_))).unwrap_or(innermost)];
        let (clause, lifted) = (level.clause, &mut level.lifted);
        let (definitions, hint, of) = match &call {
            Expr::AggregateFunction(_) if !matches!(clause, Select | Having | Qualify | OrderBy) => {
                return Err(misplaced("an aggregate", clause, span));
            }
            Expr::AggregateFunction(_) if uses(&call, &lifted.aggregates) || uses(&call, &lifted.windows) => {
                return Err(wrong(span, "an aggregate cannot have another, or a window function, inside it"));
            }
            Expr::AggregateFunction(inner) => (&mut lifted.aggregates, inner.func.name(), type_of(&call)?),
            Expr::WindowFunction(_) if !matches!(clause, Select | Qualify | OrderBy) => {
                return Err(misplaced("a window function", clause, span));
            }
            Expr::WindowFunction(_) if uses(&call, &lifted.windows) => {
                return Err(wrong(span, "a window function cannot have another inside it"));
            }
            Expr::WindowFunction(inner) => (&mut lifted.windows, inner.fun.name(), type_of(&call)?),
            _ if !matches!(clause, Select | GroupBy | OrderBy) => {
                return Err(misplaced("unnest", clause, span));
            }
            _ => (&mut lifted.unnests, "item", type_of(&call)?),
        };
        let (known, is_unnest) = (
            definitions.iter().find(|known| known.value == call && !call.is_volatile()),
            matches!(call, Expr::Unnest(_)),
        );
        let reference = match known {
            Some(known) => known.reference.clone(),
            None => {
                let reference = build::reference(Column::from_name(self.namer.name(hint)), of);
                definitions.push(Definition { value: call, reference: reference.clone() });
                reference
            }
        };
        if is_unnest {
            for inner in &used {
                if let Some(at) = lifted.outermost.iter().rposition(|known| known == inner) {
                    lifted.outermost.remove(at);
                }
            }
            lifted.outermost.push(reference.clone());
        }
        Ok(reference)
    }

    /// The aliased `calls`, and `input` with a column for each of their operands that has a subquery.
    pub(super) fn with_operands(
        &self,
        input: LogicalPlan,
        calls: Vec<Definition>,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let mut columns = Vec::new();
        let mut aliased = |Definition { value, reference }| {
            let is_window = matches!(value, Expr::WindowFunction(_));
            let plain = |operand: Expr| {
                let is_plain = build::referred(&operand).is_some() || references_in(&operand).is_empty();
                if !has_subquery(&operand) && (!is_window || (is_plain && !operand.is_volatile())) {
                    return Ok(Transformed::no(operand));
                }
                let known = columns
                    .iter()
                    .find(|known: &&Definition| known.value == operand && !operand.is_volatile())
                    .cloned();
                let column = known.map_or_else(
                    || self.namer.define("operand", operand).inspect(|new| columns.push(new.clone())),
                    Ok,
                )?;
                Ok(Transformed::yes(column.reference))
            };
            Ok(named_as(value.map_children(plain)?.data, &reference))
        };
        let calls = calls.into_iter().map(&mut aliased).collect::<Result<_>>()?;
        Ok((build::extend(input, columns.iter().map(Definition::aliased))?, calls))
    }

    pub(super) fn with_windows(&self, input: LogicalPlan, windows: Vec<Definition>) -> Result<LogicalPlan> {
        let (mut plan, mut calls) = self.with_operands(input, windows)?;
        let keys = |call: &Expr| match call.clone().unalias() {
            Expr::WindowFunction(call) => (call.params.partition_by, call.params.order_by),
            _ => Default::default(),
        };
        // A longer order goes first, since it may serve a shorter one.
        calls.sort_by_cached_key(|call| std::cmp::Reverse(keys(call).0.len() + keys(call).1.len()));
        while let Some(first) = calls.first().map(keys) {
            plan = build::window(plan, calls.extract_if(.., |call| keys(call) == first).collect::<Vec<_>>())?;
        }
        Ok(plan)
    }

    /// The outermost come last, and are read side by side.
    pub(super) fn with_unnests(&self, plan: LogicalPlan, unnests: Vec<Definition>) -> Result<LogicalPlan> {
        if unnests.is_empty() {
            return Ok(plan);
        }
        let is_inner = |unnest: &Definition| {
            unnests.iter().any(|other| uses(&other.value, std::slice::from_ref(unnest)))
        };
        let (inner, outermost): (Vec<_>, Vec<_>) = unnests.iter().cloned().partition(is_inner);
        let (mut lists, mut items, mut nulls) = (Vec::new(), Vec::new(), NullHandling::Drop);
        for Definition { value, reference } in outermost {
            if let Expr::Unnest(unnest) = value {
                nulls = if unnest.outer { NullHandling::PreserveAndExpandEmpty } else { nulls };
                lists.push(named_as(*unnest.expr, &reference));
                items.push(reference);
            }
        }
        Ok(build::unnest(build::extend(self.with_unnests(plan, inner)?, lists)?, &items, nulls)?)
    }
}
