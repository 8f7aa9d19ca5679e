//! Lifts the tests that refer outwards to the top of a subquery, where they become those of a join.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::utils::{split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{BinaryExpr, Expr, JoinType, LogicalPlan, Operator, binary_expr};

use super::{Matched, Unnester};
use crate::sql::build::{self, has, has_subquery, outer_references, references, references_in, unplaced};

/// An equality, or `IS NOT DISTINCT FROM`, between a subquery's rows and the outer row.
pub(super) struct Key {
    pub(super) inner: Expr,
    pub(super) op: Operator,
    pub(super) outer: Expr,
}

/// The rows of a subquery, in groups of which an outer row has one or none.
pub(super) struct Keyed {
    pub(super) rows: LogicalPlan,
    /// The inner side of each is a column of `rows`.
    pub(super) keys: Vec<Key>,
    /// Tests of the outer row alone.
    pub(super) guards: Vec<Expr>,
}

impl Keyed {
    pub(super) fn columns(&self) -> Vec<Expr> {
        self.keys.iter().map(|key| key.inner.clone()).collect()
    }

    pub(super) fn terms(&self) -> impl Iterator<Item = Expr> {
        let keys = self.keys.iter().map(|key| binary_expr(key.outer.clone(), key.op, key.inner.clone()));
        keys.chain(self.guards.iter().cloned())
    }

    /// With what `step` makes of the rows and the columns of their keys.
    fn over(self, step: impl FnOnce(LogicalPlan, Vec<Expr>) -> Result<LogicalPlan>) -> Result<Matched> {
        let (columns, terms) = (self.columns(), self.terms().collect());
        Ok(Matched { rows: step(self.rows, columns)?, terms })
    }
}

impl Unnester<'_> {
    /// `None` unless each term is a key or a guard.
    pub(super) fn keyed(&self, Matched { rows, terms }: Matched) -> Result<Option<Keyed>> {
        let is_inner = |side: &Expr| references_in(side).iter().all(|reference| has(&rows, reference));
        let is_outer = |side: &Expr| !references_in(side).iter().any(|reference| has(&rows, reference));
        let (mut keys, mut guards, mut columns) = (Vec::new(), Vec::new(), Vec::new());
        for term in terms {
            let (inner, op, outer) = match term {
                _ if is_outer(&term) => {
                    guards.push(term);
                    continue;
                }
                Expr::BinaryExpr(BinaryExpr {
                    left,
                    op: op @ (Operator::Eq | Operator::IsNotDistinctFrom),
                    right,
                }) => match (is_inner(&left) && is_outer(&right), is_outer(&left) && is_inner(&right)) {
                    (true, _) => (*left, op, *right),
                    (_, true) => (*right, op, *left),
                    _ => return Ok(None),
                },
                _ => return Ok(None),
            };
            let column = self.namer.define("key", crate::sql::meaning::sort_key(inner)?)?;
            columns.push(column.aliased());
            keys.push(Key { inner: column.reference, op, outer });
        }
        Ok(Some(Keyed { rows: build::extend(rows, columns)?, keys, guards }))
    }

    /// `None` if a reference to `outer` is somewhere that it cannot be lifted from.
    pub(super) fn hoisted(&self, plan: &LogicalPlan, outer: &[Expr]) -> Result<Option<Matched>> {
        self.count_step()?;
        let refers = |found: Vec<Expr>| found.iter().any(|reference| outer.contains(reference));
        if !refers(outer_references(plan)) {
            return Ok(Some(Matched { rows: plan.clone(), terms: Vec::new() }));
        }
        let inputs = plan.inputs();
        let all_unplaced =
            |exprs: &[Expr]| exprs.iter().map(|expr| unplaced(expr, &inputs)).collect::<Result<Vec<_>>>();
        // The terms that stay and those that go up.
        let split = |test: Option<&Expr>| {
            let terms = test
                .map(|test| unplaced(test, &inputs))
                .transpose()?
                .into_iter()
                .flat_map(split_conjunction_owned);
            let (lifted, kept): (Vec<_>, Vec<_>) = terms.partition(|term| refers(references_in(term)));
            Result::<_>::Ok(
                (!lifted.iter().any(|term| has_subquery(term) || term.is_volatile()))
                    .then_some((kept, lifted)),
            )
        };
        macro_rules! some {
            ($option:expr) => {
                match $option {
                    Some(value) => value,
                    None => return Ok(None),
                }
            };
        }
        let is_plain =
            !plan.expressions().iter().any(|expr| refers(references_in(expr)) || expr.is_volatile());
        Ok(Some(match plan {
            LogicalPlan::Filter(filter) if !filter.predicate.is_volatile() => {
                let (kept, lifted) = some!(split(Some(&filter.predicate))?);
                let Matched { rows, terms } = some!(self.hoisted(&filter.input, outer)?);
                Matched { rows: build::filter(rows, kept)?, terms: [terms, lifted].concat() }
            }
            LogicalPlan::Projection(projection) if is_plain => {
                let Matched { rows, terms } = some!(self.hoisted(&projection.input, outer)?);
                let mut columns = all_unplaced(&projection.expr)?;
                for needed in terms.iter().flat_map(references_in).filter(|needed| has(&rows, needed)) {
                    columns.extend((!columns.contains(&needed)).then_some(needed));
                }
                Matched { rows: build::project(rows, columns)?, terms }
            }
            LogicalPlan::Sort(sort) => some!(self.hoisted(&sort.input, outer)?),
            LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
                let (kept, lifted) = some!(split(join.filter.as_ref())?);
                let (left, right) =
                    (some!(self.hoisted(&join.left, outer)?), some!(self.hoisted(&join.right, outer)?));
                let rows = build::join(left.rows, right.rows, JoinType::Inner, kept)?;
                Matched { rows, terms: [left.terms, right.terms, lifted].concat() }
            }
            LogicalPlan::Join(join)
                if matches!(join.join_type, JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti)
                    && is_plain
                    && !refers(outer_references(&join.right)) =>
            {
                let Matched { rows, terms } = some!(self.hoisted(&join.left, outer)?);
                let tests = join.filter.iter().flat_map(split_conjunction).cloned().collect::<Vec<_>>();
                let right = Arc::unwrap_or_clone(Arc::clone(&join.right));
                Matched { rows: build::join(rows, right, join.join_type, all_unplaced(&tests)?)?, terms }
            }
            LogicalPlan::Aggregate(grouped)
                if is_plain && grouped.group_expr.first().is_some_and(|key| key.try_as_col().is_some()) =>
            {
                let keyed = some!(self.keyed(some!(self.hoisted(&grouped.input, outer)?))?);
                let (keys, calls) = (all_unplaced(&grouped.group_expr)?, all_unplaced(&grouped.aggr_expr)?);
                keyed.over(|rows, columns| build::aggregate(rows, [keys, columns].concat(), calls))?
            }
            LogicalPlan::Limit(limit) if is_plain => {
                let (input, order, cut) = super::dependent::parts_of(limit)?;
                some!((!order.iter().any(|key| refers(references_in(&key.expr)))).then_some(()));
                let keyed = some!(self.keyed(some!(self.hoisted(input, outer)?))?);
                keyed.over(|rows, columns| cut.of_each(rows, columns, order, self.namer))?
            }
            _ => return Ok(None),
        }))
    }

    /// `outer`, and `subquery` as it matches its rows.
    pub(super) fn matched(
        &self,
        outer: LogicalPlan,
        subquery: &LogicalPlan,
    ) -> Result<(LogicalPlan, Matched)> {
        match self.hoisted(subquery, &references(&outer))? {
            Some(Matched { rows, terms }) => Ok((outer, Matched { rows: self.unnest(rows)?, terms })),
            None => {
                let (outer, keyed) = self.by_domain(outer, subquery)?;
                Ok((outer, keyed.over(|rows, _| Ok(rows))?))
            }
        }
    }

    /// As [`Self::matched`], by keys alone.
    pub(super) fn matched_by_keys(
        &self,
        outer: LogicalPlan,
        subquery: &LogicalPlan,
    ) -> Result<(LogicalPlan, Keyed)> {
        match self
            .hoisted(subquery, &references(&outer))?
            .map(|matched| self.keyed(matched))
            .transpose()?
            .flatten()
        {
            Some(keyed) => Ok((outer, Keyed { rows: self.unnest(keyed.rows)?, ..keyed })),
            None => self.by_domain(outer, subquery),
        }
    }
}
