//! The dependent join.
//!
//! The *domain* is the distinct values of the outer columns that a subquery refers to. It is pushed down
//! the subquery until nothing below refers to them, and joined there. Every step on the way then works on
//! each value of the domain apart, and passes it up in columns of its own.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, not_impl_err};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Aggregate, Expr, GroupingSet, Join, JoinType, Limit, LogicalPlan, Operator, SortExpr, binary_expr,
};

use super::hoisting::{Key, Keyed};
use super::{Unnester, forms};
use crate::sql::build::{
    self, Cut, has, named_as, outer_references, references, substituted, type_of, unplaced,
};
use crate::sql::limits;

struct Domain<'a> {
    unnester: &'a Unnester<'a>,
    /// Its columns are `outer`.
    values: LogicalPlan,
    outer: Vec<Expr>,
}

/// A plan for all values of the domain at once, and the columns that have those.
type Pushed = (LogicalPlan, Vec<Expr>);

/// What it cuts, the order of that, and where.
pub(super) fn parts_of(limit: &Limit) -> Result<(&LogicalPlan, Vec<SortExpr>, Cut)> {
    let cut = Cut { skip: limit.skip.as_deref().cloned(), fetch: limit.fetch.as_deref().cloned() };
    let LogicalPlan::Sort(sort) = &*limit.input else { return Ok((&limit.input, Vec::new(), cut)) };
    let order = sort.expr.iter().map(|key| Ok(key.with_expr(unplaced(&key.expr, &[&sort.input])?)));
    Ok((&sort.input, order.collect::<Result<_>>()?, cut))
}

fn same(left: &[Expr], right: &[Expr]) -> Vec<Expr> {
    left.iter()
        .zip(right)
        .map(|(left, right)| binary_expr(left.clone(), Operator::IsNotDistinctFrom, right.clone()))
        .collect()
}

impl Unnester<'_> {
    pub(super) fn by_domain(
        &self,
        outer: LogicalPlan,
        subquery: &LogicalPlan,
    ) -> Result<(LogicalPlan, Keyed)> {
        let used: Vec<_> = outer_references(subquery).into_iter().filter(|used| has(&outer, used)).collect();
        let outer = self.repeatable(outer)?;
        let values = build::aggregate(outer.clone(), used.clone(), [])?;
        let (rows, columns) = Domain { unnester: self, values, outer: used.clone() }.push(subquery)?;
        let key = |(inner, outer)| Key { inner, op: Operator::IsNotDistinctFrom, outer };
        let keys = columns.into_iter().zip(used).map(key).collect();
        Ok((outer, Keyed { rows: self.unnest(rows)?, keys, guards: Vec::new() }))
    }
}

impl Domain<'_> {
    fn is_used_by(&self, plan: &LogicalPlan) -> bool {
        outer_references(plan).iter().any(|reference| self.outer.contains(reference))
    }

    /// The domain under new names.
    fn copy(&self) -> Result<Pushed> {
        let (columns, references) = self.unnester.namer.define_all("", &self.outer)?;
        Ok((build::project(self.values.clone(), columns)?, references))
    }

    /// The expressions of a step over `inputs`, where `columns` have the domain.
    fn inner<'a>(
        &self,
        exprs: impl IntoIterator<Item = &'a Expr>,
        inputs: &[&LogicalPlan],
        columns: &[Expr],
    ) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| substituted(unplaced(expr, inputs)?, &self.outer, columns)).collect()
    }

    fn push(&self, plan: &LogicalPlan) -> Result<Pushed> {
        self.unnester.count_step()?;
        if !self.is_used_by(plan) {
            let (values, columns) = self.copy()?;
            return Ok(match plan {
                LogicalPlan::EmptyRelation(empty) if empty.produce_one_row => (values, columns),
                _ => (build::join(values, plan.clone(), JoinType::Inner, [])?, columns),
            });
        }
        limits::with_stack(|| self.push_through(plan))
    }

    fn push_through(&self, plan: &LogicalPlan) -> Result<Pushed> {
        let inputs = plan.inputs();
        match plan {
            LogicalPlan::Filter(filter) => {
                let (input, columns) = self.push(&filter.input)?;
                Ok((build::filter(input, self.inner([&filter.predicate], &inputs, &columns)?)?, columns))
            }
            LogicalPlan::Projection(projection) => {
                let (input, columns) = self.push(&projection.input)?;
                let values = self.inner(&projection.expr, &inputs, &columns)?;
                Ok((build::project(input, [values, columns.clone()].concat())?, columns))
            }
            LogicalPlan::Sort(sort) => self.push(&sort.input),
            LogicalPlan::Limit(limit) => {
                let (input, order, cut) = parts_of(limit)?;
                let (input, columns) = self.push(input)?;
                let key =
                    |key: SortExpr| Ok(key.with_expr(substituted(key.expr.clone(), &self.outer, &columns)?));
                let order = order.into_iter().map(key).collect::<Result<_>>()?;
                Ok((cut.of_each(input, columns.clone(), order, self.unnester.namer)?, columns))
            }
            LogicalPlan::Window(window) => {
                let (input, columns) = self.push(&window.input)?;
                let partitioned = |mut part| {
                    if let Expr::WindowFunction(call) = &mut part {
                        call.params.partition_by.splice(..0, columns.iter().cloned());
                    }
                    Ok(Transformed::yes(part))
                };
                let calls = self.inner(&window.window_expr, &inputs, &columns)?.into_iter();
                let calls =
                    calls.map(|call| Ok(call.transform_up(partitioned)?.data)).collect::<Result<Vec<_>>>()?;
                Ok((build::window(input, calls)?, columns))
            }
            LogicalPlan::Unnest(unnest) => {
                let (input, columns) = self.push(&unnest.input)?;
                let lists: Vec<_> = unnest.exec_columns.iter().cloned().map(Expr::Column).collect();
                Ok((
                    build::unnest(
                        input,
                        &self.inner(&lists, &inputs, &columns)?,
                        unnest.options.null_handling,
                    )?,
                    columns,
                ))
            }
            LogicalPlan::Union(_) => {
                let (_, columns) = self.unnester.namer.define_all("", &self.outer)?;
                let branch = |input: &&LogicalPlan| {
                    let (pushed, own) = self.push(input)?;
                    Ok((pushed, [references(input), own].concat()))
                };
                let branches = inputs.iter().map(branch).collect::<Result<_>>()?;
                Ok((build::union(branches, &[references(plan), columns.clone()].concat())?, columns))
            }
            LogicalPlan::Aggregate(grouped) => self.push_through_groups(grouped),
            LogicalPlan::Join(join) => self.push_through_join(join),
            _ => not_impl_err!("a recursive query that refers to a query around it"),
        }
    }

    /// An aggregate without keys has a row even for a value of the domain that finds no rows.
    fn push_through_groups(&self, grouped: &Aggregate) -> Result<Pushed> {
        let (input, columns) = self.push(&grouped.input)?;
        let keys = self.inner(&grouped.group_expr, &[&grouped.input], &columns)?;
        let calls = self.inner(&grouped.aggr_expr, &[&grouped.input], &columns)?;
        let outputs = references(&LogicalPlan::Aggregate(grouped.clone()));
        match &keys[..] {
            [] => {
                let (values, own) = self.copy()?;
                let terms = same(&own, &columns);
                let (joined, totals) = self.unnester.with_totals(values, input, columns, terms, calls)?;
                let totals = totals.into_iter().zip(&outputs).map(|(total, output)| named_as(total, output));
                Ok((build::project(joined, totals.chain(own.clone()))?, own))
            }
            [Expr::GroupingSet(GroupingSet::GroupingSets(sets))] => {
                let with_domain = sets.iter().map(|set| [&set[..], &columns].concat()).collect();
                let with_domain = Expr::GroupingSet(GroupingSet::GroupingSets(with_domain));
                let outputs: Vec<_> =
                    outputs.into_iter().filter(|output| !build::is_grouping_id(output)).collect();
                let all = [outputs.clone(), columns.clone()].concat();
                let mut branches =
                    vec![(build::aggregate(input.clone(), [with_domain], calls.clone())?, all.clone())];
                for _ in sets.iter().filter(|set| set.is_empty()) {
                    let (values, own) = self.copy()?;
                    let unmatched =
                        build::join(values, input.clone(), JoinType::LeftAnti, same(&own, &columns))?;
                    let keys =
                        outputs[..outputs.len() - calls.len()].iter().map(|key| build::null(&type_of(key)?));
                    let row = keys.chain(calls.iter().map(forms::of_no_rows)).chain(own.into_iter().map(Ok));
                    branches.push((unmatched, row.collect::<Result<_>>()?));
                }
                Ok((build::union(branches, &all)?, columns))
            }
            _ => Ok((build::aggregate(input, [keys, columns.clone()].concat(), calls)?, columns)),
        }
    }

    fn push_through_join(&self, join: &Join) -> Result<Pushed> {
        use JoinType::*;
        let (left, right, kind) = match join.join_type {
            Right | RightSemi | RightAnti => (&*join.right, &*join.left, join.join_type.swap()),
            kind => (&*join.left, &*join.right, kind),
        };
        let terms = |columns: &[Expr]| {
            Result::<_>::Ok(
                self.inner(&join.filter, &[left, right], columns)?
                    .into_iter()
                    .flat_map(split_conjunction_owned),
            )
        };
        let is_lateral = outer_references(right).iter().any(|reference| has(left, reference));
        if kind == Inner && !is_lateral && !self.is_used_by(left) {
            let (right, columns) = self.push(right)?;
            return Ok((build::join(left.clone(), right, kind, terms(&columns)?)?, columns));
        }
        let (pushed, columns) = self.push(left)?;
        if kind != Full && (is_lateral || !self.is_used_by(right)) {
            // What the right side has of the domain, it now takes from the left.
            let inner =
                |part: &Expr| self.outer.iter().position(|outer| outer == part).map(|at| columns[at].clone());
            let right = build::replaced_in(right.clone(), &inner)?;
            return Ok((build::join(pushed, right, kind, terms(&columns)?)?, columns));
        }
        let (other, others) = self.push(right)?;
        let joined = build::join(pushed, other, kind, terms(&columns)?.chain(same(&columns, &others)))?;
        if kind != Full {
            return Ok((joined, columns));
        }
        let either: Vec<_> =
            columns.into_iter().zip(others).map(|(left, right)| coalesce(vec![left, right])).collect();
        let (either, columns) = self.unnester.namer.define_all("domain", &either)?;
        Ok((build::extend(joined, either)?, columns))
    }
}
