//! The value of each kind of subquery, with NULLs as SQL has them.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Location, Result, Span, Spans, internal_err};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::expr::{Exists, SetComparison};
use datafusion::logical_expr::{
    BinaryExpr, Expr, JoinType, LogicalPlan, Operator, Subquery, binary_expr, lit,
};

use super::hoisting::{Key, Keyed};
use super::{Matched, Unnester, has_pending, reads_recursion};
use crate::sql::build::{
    self, Cut, choice, count_rows, is_nullable, null, outer_references, references, substituted, type_of,
    unplaced,
};
use crate::sql::functions::rows::{ONLY_ROW, OR_NULL};

/// An outer plan with more columns, and a value in terms of them.
type Valued = (LogicalPlan, Expr);

pub(in crate::sql) fn subquery(plan: LogicalPlan) -> Subquery {
    Subquery { subquery: Arc::new(plan), outer_ref_columns: Vec::new(), spans: Spans::new() }
}

pub(in crate::sql) fn exists(plan: LogicalPlan) -> Expr {
    Expr::Exists(Exists::new(subquery(plan), false))
}

/// The value of a plan with one column. DataFusion forgets that it is NULL if there is no row.
pub(in crate::sql) fn scalar(plan: LogicalPlan) -> Result<Expr> {
    Ok(OR_NULL.call([Expr::ScalarSubquery(subquery(plan)), null(&DataType::Boolean)?]))
}

/// A test that is true for the same rows as `term`, but need not tell false from NULL.
pub(super) fn when_true(term: Expr) -> Expr {
    let is_never = |side: &Expr| matches!(side, Expr::BinaryExpr(both) if both.op == Operator::And && both.right.as_literal().is_some_and(|it| it.is_null()));
    match term {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) if is_never(&right) => *left,
        Expr::Not(once) if matches!(*once, Expr::Not(_)) => match *once {
            Expr::Not(twice) => when_true(*twice),
            once => build::not(once),
        },
        other => other,
    }
}

/// The value of an aggregate's call.
pub(super) fn of_no_rows(call: &Expr) -> Result<Expr> {
    match call {
        Expr::Alias(alias) => of_no_rows(&alias.expr),
        Expr::AggregateFunction(grouping) if grouping.func.name() == "grouping" => {
            Ok(lit((1i32 << grouping.params.args.len().min(30)) - 1))
        }
        Expr::AggregateFunction(inner) => inner.func.default_value(&type_of(call)?).map(lit),
        _ => internal_err!("{call} is no aggregate"),
    }
}

fn only_column(plan: &LogicalPlan) -> Expr {
    references(plan).swap_remove(0)
}

/// `plan` without the steps on top that keep the number of its rows.
fn without_columns(plan: &LogicalPlan) -> &LogicalPlan {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::Sort(_) | LogicalPlan::Window(_) => {
            without_columns(plan.inputs()[0])
        }
        _ => plan,
    }
}

/// `plan` without the projections on top that refer outwards, and its one column in terms of what is left.
fn with_outer_value(plan: &LogicalPlan) -> Result<(&LogicalPlan, Expr)> {
    let (mut plan, mut value) = (plan, only_column(plan));
    while let LogicalPlan::Projection(projection) = plan
        && !projection.expr.iter().any(Expr::is_volatile)
    {
        let values = projection.expr.iter().map(|value| Ok(unplaced(value, &[&projection.input])?.unalias()));
        value = substituted(value, &references(plan), &values.collect::<Result<Vec<_>>>()?)?;
        plan = &projection.input;
    }
    Ok((plan, value))
}

impl Unnester<'_> {
    /// The rows of `outer` that pass `term`, perhaps with more columns.
    pub(super) fn passing(&self, outer: LogicalPlan, term: Expr) -> Result<LogicalPlan> {
        let (test, kind) = match &term {
            Expr::Not(test) => (&**test, JoinType::LeftAnti),
            test => (test, JoinType::LeftSemi),
        };
        match test {
            Expr::Exists(exists)
                if !exists.negated && !outer_references(&exists.subquery.subquery).is_empty() =>
            {
                let (outer, Matched { rows, terms }) =
                    self.matched(outer, without_columns(&exists.subquery.subquery))?;
                build::join(outer, rows, kind, terms)
            }
            Expr::SetComparison(any)
                if any.op == Operator::Eq && !has_pending(&any.expr) && !any.expr.is_volatile() =>
            {
                let (plan, value) = (&*any.subquery.subquery, (*any.expr).clone());
                let is_equal = value.clone().eq(only_column(plan));
                if kind == JoinType::LeftSemi
                    || !(is_nullable(&value, &outer)? || plan.schema().field(0).is_nullable())
                {
                    let (outer, Matched { rows, terms }) = self.matched(outer, plan)?;
                    return build::join(outer, rows, kind, terms.into_iter().chain([is_equal]));
                }
                let (outer, keyed) = self.matched_by_keys(outer, plan)?;
                let keyed = Keyed { rows: self.repeatable(keyed.rows)?, ..keyed };
                let unmatched =
                    build::join(outer, keyed.rows.clone(), kind, keyed.terms().chain([is_equal]))?;
                let (outer, is_unknown) = self.meets_null(unmatched, &keyed, value, only_column(plan))?;
                build::filter(outer, [!is_unknown])
            }
            _ => {
                let (outer, terms) = self.values(outer, vec![term])?;
                build::filter(outer, terms)
            }
        }
    }

    pub(super) fn value(&self, outer: LogicalPlan, subquery: &Expr) -> Result<Valued> {
        match subquery {
            Expr::ScalarSubquery(subquery) => self.only_value(outer, &subquery.subquery),
            Expr::Exists(exists) if !exists.negated => {
                self.any_row(outer, without_columns(&exists.subquery.subquery))
            }
            Expr::SetComparison(any) => self.any_true(outer, any),
            _ => internal_err!("{subquery} is no subquery"),
        }
    }

    /// `outer` beside the totals of its group of `rows`, and the values of `calls` in terms of those.
    /// `terms` find the group by its `keys`.
    pub(super) fn with_totals(
        &self,
        outer: LogicalPlan,
        rows: LogicalPlan,
        keys: Vec<Expr>,
        terms: Vec<Expr>,
        calls: Vec<Expr>,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let calls: Vec<_> = calls.into_iter().map(Expr::unalias).collect();
        let (named, totals) = self.namer.define_all("total", &calls)?;
        let (renamed, own) = self.namer.define_all("key", &keys)?;
        let groups = build::aggregate(rows, keys.clone(), named)?;
        let groups = build::project(groups, [renamed, totals.clone()].concat())?;
        let terms =
            terms.into_iter().map(|term| substituted(term, &keys, &own)).collect::<Result<Vec<_>>>()?;
        let kind = if terms.is_empty() { JoinType::Inner } else { JoinType::Left };
        // Only counts are other than NULL for no rows, and they are never NULL for some.
        let value = |(call, total): (&Expr, Expr)| match of_no_rows(call)? {
            Expr::Literal(none, _) if none.is_null() => Ok(total),
            none => Ok(choice([(total.clone().is_not_null(), total)], Some(none))),
        };
        Ok((
            build::join(outer, groups, kind, terms)?,
            calls.iter().zip(totals).map(value).collect::<Result<_>>()?,
        ))
    }

    fn summary(
        &self,
        outer: LogicalPlan,
        keyed: &Keyed,
        calls: Vec<Expr>,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        self.with_totals(outer, keyed.rows.clone(), keyed.columns(), keyed.terms().collect(), calls)
    }

    /// DataFusion works such a subquery out once, before all else.
    fn is_left_to_datafusion(&self, plan: &LogicalPlan) -> bool {
        self.leaves_values && outer_references(plan).is_empty() && !reads_recursion(plan)
    }

    fn only_value(&self, outer: LogicalPlan, plan: &LogicalPlan) -> Result<Valued> {
        if self.is_left_to_datafusion(plan) {
            let start = Location { line: 1, column: 1 };
            let done = Subquery {
                spans: Spans(vec![Span::new(start, start)]),
                ..subquery(self.unnest(plan.clone())?)
            };
            return Ok((outer, Expr::ScalarSubquery(done)));
        }
        match with_outer_value(plan)? {
            (LogicalPlan::EmptyRelation(empty), value) if empty.produce_one_row => return Ok((outer, value)),
            (top @ LogicalPlan::Aggregate(grouped), value)
                if grouped.group_expr.is_empty() && !grouped.aggr_expr.iter().any(Expr::contains_outer) =>
            {
                let calls = grouped.aggr_expr.iter().map(|call| unplaced(call, &[&grouped.input]));
                let (outer, keyed) = self.matched_by_keys(outer, &grouped.input)?;
                let (outer, totals) = self.summary(outer, &keyed, calls.collect::<Result<_>>()?)?;
                return Ok((outer, substituted(value, &references(top), &totals)?));
            }
            _ => {}
        }
        let (outer, keyed) = self.matched_by_keys(outer, plan)?;
        let (outer, totals) = self.summary(
            outer,
            &keyed,
            vec![first_value_udaf().call(vec![only_column(plan)]), count_rows()],
        )?;
        Ok((outer, ONLY_ROW.call(totals)))
    }

    fn any_row(&self, outer: LogicalPlan, plan: &LogicalPlan) -> Result<Valued> {
        if self.is_left_to_datafusion(plan) {
            let count = self.namer.define("count", count_rows())?;
            let counted = build::aggregate(Cut::first(1).of_all(plan.clone()), [], [count.aliased()])?;
            let (outer, count) = self.only_value(outer, &counted)?;
            return Ok((outer, count.gt(lit(0i64))));
        }
        let (outer, keyed) = self.matched_by_keys(outer, plan)?;
        let (outer, mut totals) = self.summary(outer, &keyed, vec![count_rows()])?;
        Ok((outer, totals.swap_remove(0).gt(lit(0i64))))
    }

    /// Whether a comparison of `value` with some row's `column` is NULL.
    fn meets_null(&self, outer: LogicalPlan, keyed: &Keyed, value: Expr, column: Expr) -> Result<Valued> {
        if !is_nullable(&value, &outer)? && !is_nullable(&column, &keyed.rows)? {
            return Ok((outer, lit(false)));
        }
        let (outer, totals) =
            self.summary(outer, keyed, vec![count_rows(), count_udaf().call(vec![column])])?;
        let (rows, values) = (totals[0].clone(), totals[1].clone());
        Ok((outer, rows.clone().gt(lit(0i64)).and(value.is_null().or(values.lt(rows)))))
    }

    /// `value op ANY (subquery)`. `IN` and `ALL` are bound as this.
    fn any_true(&self, outer: LogicalPlan, any: &SetComparison) -> Result<Valued> {
        let (plan, operand) = (&*any.subquery.subquery, self.namer.define("operand", (*any.expr).clone())?);
        let (outer, keyed) = self.matched_by_keys(build::extend(outer, [operand.aliased()])?, plan)?;
        let (value, column) = (operand.reference, only_column(plan));
        let mut keyed = Keyed { rows: self.repeatable(keyed.rows)?, ..keyed };
        let (outer, is_unknown) = self.meets_null(outer, &keyed, value.clone(), column.clone())?;
        let (outer, is_true) = if any.op == Operator::Eq {
            keyed.keys.push(Key { inner: column, op: Operator::Eq, outer: value });
            let (outer, mut totals) = self.summary(outer, &keyed, vec![count_rows()])?;
            (outer, totals.swap_remove(0).gt(lit(0i64)))
        } else {
            let ends = [min_udaf(), max_udaf()].map(|end| end.call(vec![column.clone()]));
            let (outer, ends) = self.summary(outer, &keyed, ends.into())?;
            let [least, greatest] = [0, 1].map(|end| binary_expr(value.clone(), any.op, ends[end].clone()));
            (outer, least.or(greatest))
        };
        Ok((outer, choice([(is_true, lit(true)), (is_unknown, null(&DataType::Boolean)?)], Some(lit(false)))))
    }
}
