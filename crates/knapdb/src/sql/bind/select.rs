//! One `SELECT`, with its clauses in the order in which they take effect.

use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr};
use datafusion::sql::sqlparser::ast::{
    self, Distinct, GroupByExpr, NamedWindowDefinition, Select, SelectFlavor, SelectItem,
    WildcardAdditionalOptions,
};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::groups::Grouping;
use super::order::Ending;
use super::scope::{Clause, Level, Named, Reach};
use super::{Binder, Relation, refuse, wrong};
use crate::Result;
use crate::sql::build::{self, Cut, contains, has, references, references_in, replaced};

/// What a `SELECT` does to the rows of its `FROM`. By default it passes them on.
pub(super) struct Clauses {
    pub(super) span: Span,
    pub(super) items: Vec<SelectItem>,
    pub(super) filter: Option<ast::Expr>,
    pub(super) group_by: GroupByExpr,
    having: Option<ast::Expr>,
    windows: Vec<NamedWindowDefinition>,
    qualify: Option<ast::Expr>,
    distinct: Option<Distinct>,
    has_no_table: bool,
}

impl Default for Clauses {
    fn default() -> Self {
        Self {
            span: Span::empty(),
            items: vec![SelectItem::Wildcard(WildcardAdditionalOptions::default())],
            filter: None,
            group_by: GroupByExpr::Expressions(Vec::new(), Vec::new()),
            having: None,
            windows: Vec::new(),
            qualify: None,
            distinct: None,
            has_no_table: false,
        }
    }
}

/// The clauses, bound.
struct Parts {
    results: Vec<Named>,
    filter: Option<Expr>,
    grouping: Grouping,
    having: Option<Expr>,
    qualify: Option<Expr>,
    distinct_on: Vec<Expr>,
    order: Vec<SortExpr>,
}

impl Parts {
    /// Those that are worked out after grouping.
    fn late(&mut self) -> impl Iterator<Item = &mut Expr> {
        let results = self.results.iter_mut().map(|result| &mut result.value);
        let keys = self.distinct_on.iter_mut().chain(self.order.iter_mut().map(|key| &mut key.expr));
        results.chain(&mut self.having).chain(&mut self.qualify).chain(keys)
    }
}

impl Binder<'_> {
    pub(super) fn select(&mut self, select: Select, ending: Ending) -> Result<Relation> {
        let Select {
            select_token,
            distinct,
            select_modifiers,
            top,
            projection,
            exclude,
            into,
            from,
            lateral_views,
            prewhere,
            selection,
            connect_by,
            group_by,
            cluster_by,
            distribute_by,
            sort_by,
            having,
            named_window,
            qualify,
            value_table_mode,
            flavor,
            // The first is a comment, and the others say how it was written.
            optimizer_hints: _,
            top_before_distinct: _,
            window_before_qualify: _,
        } = select;
        let span = select_token.0.span;
        refuse(
            span,
            [
                (select_modifiers.is_some(), "MySQL's modifiers of SELECT"),
                (top.is_some(), "TOP; write LIMIT"),
                (exclude.is_some(), "EXCLUDE, except after *"),
                (into.is_some(), "INTO in a part of a query"),
                (!lateral_views.is_empty(), "LATERAL VIEW"),
                (prewhere.is_some(), "PREWHERE"),
                (!connect_by.is_empty(), "CONNECT BY"),
                (!cluster_by.is_empty(), "CLUSTER BY"),
                (!sort_by.is_empty(), "SORT BY"),
                (value_table_mode.is_some(), "SELECT AS"),
            ],
        )?;
        let items =
            if flavor == SelectFlavor::FromFirstNoSelect { Clauses::default().items } else { projection };
        let (has_no_table, input) = (from.is_empty(), self.from(from)?);
        // It only says which thread takes a row.
        self.over("DISTRIBUTE BY", &input.columns, |binder| {
            distribute_by.into_iter().try_for_each(|key| binder.expr(key).map(drop))
        })?;
        let clauses = Clauses {
            span,
            items,
            filter: selection,
            group_by,
            having,
            windows: named_window,
            qualify,
            distinct,
            has_no_table,
        };
        self.select_from(input, clauses, ending)
    }

    pub(super) fn select_from(
        &mut self,
        input: Relation,
        mut clauses: Clauses,
        ending: Ending,
    ) -> Result<Relation> {
        let (span, is_distinct) = (clauses.span, clauses.distinct == Some(Distinct::Distinct));
        let mut level = Level::new(Clause::Select, input.columns);
        (level.windows, level.has_no_table) = (std::mem::take(&mut clauses.windows), clauses.has_no_table);
        let (mut parts, mut level) = self.within(level, |binder| binder.parts(clauses, ending.order))?;
        if parts.late().any(|expr| contains(expr, |part| matches!(part, Expr::Unnest(_)))) {
            return Err(wrong(span, "the unnest of a struct must be a whole result"));
        }

        level.lifted.part_unnests(&self.namer)?;
        let mut plan = build::filter(input.plan, parts.filter.take())?;
        if parts.grouping.is_written() || parts.having.is_some() || !level.lifted.aggregates.is_empty() {
            let late = parts.late().map(|expr| expr.clone()).collect();
            parts.grouping.add_dependents(&plan, late)?;
            let grouped;
            (plan, grouped) = self.grouped(plan, std::mem::take(&mut parts.grouping), &mut level, span)?;
            let calls = level.lifted.windows.iter_mut().chain(&mut level.lifted.unnests);
            for expr in parts.late().chain(calls.map(|call| &mut call.value)) {
                *expr = grouped.rewrite(std::mem::take(expr), &level.columns, span)?;
            }
            plan = build::filter(plan, parts.having.take())?;
        }
        let (windows, mut unnests) = (level.lifted.windows, level.lifted.unnests);
        if windows.iter().any(|window| super::lifted::uses(&window.value, &unnests)) {
            plan = self.with_unnests(plan, std::mem::take(&mut unnests))?;
        }
        plan = build::filter(self.with_windows(plan, windows)?, parts.qualify.take())?;
        plan = self.with_unnests(plan, unnests)?;

        // A key that is a result, or has one, takes its value and does not work it out again.
        let values: Vec<_> = parts.results.iter().map(|result| result.value.clone()).collect();
        let Relation { mut plan, mut columns } = self.extended(plan, parts.results)?;
        let as_results = |key: &mut Expr, values: &[Expr], columns: &[Named]| {
            let result = |part: &Expr| {
                values
                    .iter()
                    .position(|value| value == part && part.as_literal().is_none())
                    .map(|at| columns[at].value.clone())
            };
            replaced(std::mem::take(key), &result).map(|new| *key = new)
        };
        for key in parts.distinct_on.iter_mut().chain(parts.order.iter_mut().map(|key| &mut key.expr)) {
            as_results(key, &values, &columns)?;
        }
        if is_distinct {
            let (before, all): (Vec<_>, _) =
                (columns.iter().map(|column| column.value.clone()).collect(), references(&plan));
            let is_gone = |used: &Expr| all.contains(used) && !before.contains(used);
            if parts.order.iter().any(|key| references_in(&key.expr).iter().any(is_gone)) {
                return Err(wrong(span, "with SELECT DISTINCT, ORDER BY can use only the results"));
            }
            let after;
            (plan, after) = self.distinct(plan, &before, Vec::new())?;
            columns.iter_mut().zip(after).for_each(|(column, value)| column.value = value);
            parts.order.iter_mut().try_for_each(|key| as_results(&mut key.expr, &before, &columns))?;
        } else if !parts.distinct_on.is_empty() {
            let on = parts.distinct_on.into_iter().map(|key| key.sort(true, false)).collect();
            let (with_keys, on) = self.with_keys(plan, on, true)?;
            let (with_keys, order) = self.with_keys(with_keys, parts.order.clone(), false)?;
            plan = Cut::first(1).of_each(
                with_keys,
                on.into_iter().map(|key| key.expr).collect(),
                order,
                &self.namer,
            )?;
        }
        self.projected(self.ordered(plan, parts.order, ending.cut, ending.with_ties)?, columns)
    }

    fn parts(&mut self, clauses: Clauses, order: Option<ast::OrderBy>) -> Result<Parts> {
        let Clauses { span, items, filter, group_by, having, qualify, distinct, windows: _, has_no_table: _ } =
            clauses;
        let results = self.items(items)?;
        let test = |binder: &mut Self, clause: Clause, test: Option<ast::Expr>| {
            binder.level().clause = clause;
            let test = test.map(|test| binder.test(test, clause.name())).transpose()?;
            test.iter().try_for_each(|test| binder.level().lifted.check(test, clause, span)).map(|()| test)
        };
        let filter = test(self, Clause::Where, filter)?;
        self.level().clause = Clause::GroupBy;
        let grouping = self.grouping(group_by, &results, span)?;
        if grouping.is_written() || having.is_some() || !self.level().lifted.aggregates.is_empty() {
            self.level().kept = Some(grouping.keys.clone());
        }
        let (having, qualify) = (test(self, Clause::Having, having)?, test(self, Clause::Qualify, qualify)?);
        self.level().clause = Clause::OrderBy;
        let distinct_on = match distinct {
            Some(Distinct::On(none)) if none.is_empty() => {
                return Err(wrong(span, "DISTINCT ON needs a key"));
            }
            Some(Distinct::On(keys)) => {
                keys.into_iter().map(|key| self.key(key, &results)).collect::<Result<_>>()?
            }
            Some(Distinct::Distinct) => {
                self.level().kept = Some(results.iter().map(|result| result.value.clone()).collect());
                Vec::new()
            }
            Some(Distinct::All) | None => Vec::new(),
        };
        let order = self.order(order, &results)?;
        Ok(Parts { results, filter, grouping, having, qualify, distinct_on, order })
    }

    /// `columns`, each of which is then a column of `plan` and no other is the same, and those that are new.
    fn defined(
        &self,
        plan: &LogicalPlan,
        mut columns: Vec<Named>,
    ) -> Result<(Vec<Named>, Vec<Option<Expr>>)> {
        let (mut taken, mut defined) = (std::collections::HashSet::new(), Vec::new());
        for column in &mut columns {
            column.reach = Reach::Any;
            let is_there = has(plan, &column.value) && taken.insert(column.value.clone());
            let own =
                (!is_there).then(|| self.namer.define(&column.name, column.value.clone())).transpose()?;
            defined.push(own.as_ref().map(build::Definition::aliased));
            own.into_iter().for_each(|own| column.value = own.reference);
        }
        Ok((columns, defined))
    }

    fn extended(&self, plan: LogicalPlan, columns: Vec<Named>) -> Result<Relation> {
        let (columns, defined) = self.defined(&plan, columns)?;
        Ok(Relation { plan: build::extend(plan, defined.into_iter().flatten())?, columns })
    }

    /// A plan with just `columns`.
    pub(super) fn projected(&self, plan: LogicalPlan, columns: Vec<Named>) -> Result<Relation> {
        let (columns, defined) = self.defined(&plan, columns)?;
        let values =
            columns.iter().zip(defined).map(|(column, own)| own.unwrap_or_else(|| column.value.clone()));
        Ok(Relation { plan: build::project(plan, values)?, columns })
    }
}
