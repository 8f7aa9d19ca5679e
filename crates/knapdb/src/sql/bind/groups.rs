//! `GROUP BY` and `DISTINCT`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, get_target_functional_dependencies};
use datafusion::functions_aggregate::min_max::min_udaf;
use datafusion::logical_expr::{Expr, GroupingSet, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, GroupByExpr, GroupByWithModifier, Spanned};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::lifted::uses;
use super::order::place_of;
use super::scope::{Clause, Level, Named};
use super::{Binder, unsupported, wrong};
use crate::Result;
use crate::sql::build::{self, Definition, choice, count_rows, has, references, references_in, replaced};
use crate::sql::meaning::{is_interval, sort_key, unpacked};

const MAX_GROUPING_SETS: usize = 4096;

/// Lists of places among the keys.
type Sets = Vec<Vec<usize>>;

#[derive(Default)]
pub(super) struct Grouping {
    pub(super) keys: Vec<Expr>,
    /// `None` without `GROUP BY`.
    sets: Option<Sets>,
}

/// What stands for each key once the rows are grouped.
pub(super) struct Grouped {
    keys: Vec<Expr>,
    values: Vec<Expr>,
    /// The columns of the rows that were grouped.
    gone: Vec<Expr>,
}

impl Grouping {
    pub(super) fn is_written(&self) -> bool {
        self.sets.is_some()
    }

    /// Makes keys of the other columns in `late` that the keys settle, as when one is a subquery's `row_number()`.
    pub(super) fn add_dependents(&mut self, input: &LogicalPlan, late: Vec<Expr>) -> Result<()> {
        let mut used = Vec::new();
        for expr in late {
            used.extend(references_in(&replaced(expr, &|part| {
                self.keys.contains(part).then(Expr::default)
            })?));
        }
        let names: Vec<_> = self.keys.iter().filter_map(build::referred).map(Column::flat_name).collect();
        let (places, columns) =
            (get_target_functional_dependencies(input.schema(), &names), references(input));
        if self.sets.as_ref().is_some_and(|sets| sets.len() == 1) {
            let settled = places
                .into_iter()
                .flatten()
                .filter_map(|at| columns.get(at))
                .filter(|column| used.contains(column));
            settled.for_each(|column| _ = self.place(column.clone()));
        }
        Ok(())
    }

    fn place(&mut self, key: Expr) -> usize {
        self.keys.iter().position(|known| *known == key).unwrap_or_else(|| {
            self.keys.push(key);
            self.keys.len() - 1
        })
    }
}

fn rollup(parts: &Sets) -> Sets {
    (0..=parts.len()).rev().map(|kept| parts[..kept].concat()).collect()
}

fn product(left: &Sets, right: &Sets, span: Span) -> Result<Sets> {
    if left.len() * right.len() > MAX_GROUPING_SETS {
        return Err(wrong(span, format_args!("GROUP BY may have at most {MAX_GROUPING_SETS} grouping sets")));
    }
    Ok(left.iter().flat_map(|left| right.iter().map(move |right| [&left[..], right].concat())).collect())
}

fn cube(parts: Sets, span: Span) -> Result<Sets> {
    parts.into_iter().try_fold(vec![Vec::new()], |sets, part| product(&sets, &vec![part, Vec::new()], span))
}

impl Grouped {
    /// `expr` over the groups. A constant stands for a key only if it is the whole of `expr`.
    pub(super) fn rewrite(&self, expr: Expr, columns: &[Named], span: Span) -> Result<Expr> {
        let value =
            |part: &Expr| self.keys.iter().position(|key| key == part).map(|at| self.values[at].clone());
        let inner = |part: &Expr| {
            value(part).filter(|_| part.contains_outer() || part.is_volatile() || build::has_subquery(part))
        };
        let expr = value(&expr).map_or_else(|| replaced(expr, &inner), Ok)?;
        let Some(gone) = references_in(&expr)
            .into_iter()
            .find(|used| self.gone.contains(used) && !self.values.contains(used))
        else {
            return Ok(expr);
        };
        let name = columns.iter().find(|column| column.value == gone).map_or("?", |column| &column.name);
        Err(wrong(span, format_args!("column {name:?} must be in GROUP BY or inside an aggregate")))
    }
}

impl Binder<'_> {
    pub(super) fn grouping(
        &mut self,
        group_by: GroupByExpr,
        results: &[Named],
        span: Span,
    ) -> Result<Grouping> {
        let mut grouping = Grouping::default();
        let (mut sets, modifiers) = match group_by {
            GroupByExpr::Expressions(none, modifiers) if none.is_empty() && modifiers.is_empty() => {
                return Ok(grouping);
            }
            GroupByExpr::Expressions(items, modifiers) => {
                let mut sets = vec![Vec::new()];
                for item in items {
                    sets = product(&sets, &self.sets(item, results, &mut grouping)?, span)?;
                }
                (sets, modifiers)
            }
            GroupByExpr::All(modifiers) => {
                let lifted = &self.level().lifted;
                let is_key =
                    |value: &&Expr| !uses(value, &lifted.aggregates) && !uses(value, &lifted.windows);
                let keys = results.iter().map(|result| &result.value).filter(is_key);
                (vec![keys.map(|key| grouping.place(key.clone())).collect()], modifiers)
            }
        };
        for modifier in modifiers {
            let parts = sets.concat().into_iter().map(|key| vec![key]).collect();
            sets = match modifier {
                GroupByWithModifier::Rollup if sets.len() == 1 => rollup(&parts),
                GroupByWithModifier::Cube if sets.len() == 1 => cube(parts, span)?,
                GroupByWithModifier::GroupingSets(listed) if sets.len() == 1 => {
                    let (named, listed) = (grouping.keys.len(), self.sets(listed, results, &mut grouping)?);
                    (named == 0 || named == grouping.keys.len()).then_some(listed).ok_or_else(|| {
                        unsupported(span, "a grouping set with a key that is not listed before it")
                    })?
                }
                other => return Err(unsupported(span, other)),
            };
        }
        for set in &mut sets {
            set.sort_unstable();
            set.dedup();
        }
        Ok(Grouping { sets: Some(sets), ..grouping })
    }

    fn sets(&mut self, item: ast::Expr, results: &[Named], grouping: &mut Grouping) -> Result<Sets> {
        let span = item.span();
        let mut parts = |binder: &mut Self, lists: Vec<Vec<ast::Expr>>| {
            lists
                .into_iter()
                .map(|list| Ok(binder.sets(ast::Expr::Tuple(list), results, grouping)?.concat()))
                .collect::<Result<Sets>>()
        };
        Ok(match item {
            ast::Expr::Rollup(lists) => rollup(&parts(self, lists)?),
            ast::Expr::Cube(lists) => cube(parts(self, lists)?, span)?,
            ast::Expr::GroupingSets(lists) => product(&parts(self, lists)?, &vec![Vec::new()], span)?,
            ast::Expr::Tuple(keys) => {
                let keys = keys.into_iter().map(|key| self.sets(key, results, grouping));
                vec![keys.collect::<Result<Vec<_>>>()?.concat().concat()]
            }
            key => {
                let key = match place_of(&key, results.len(), "GROUP BY")? {
                    Some(at) => results[at].value.clone(),
                    None => self.expr(key)?.value,
                };
                self.level().lifted.check(&key, Clause::GroupBy, span)?;
                vec![vec![grouping.place(key)]]
            }
        })
    }

    /// The groups of `input`, with the aggregates of `level`.
    pub(super) fn grouped(
        &self,
        input: LogicalPlan,
        mut grouping: Grouping,
        level: &mut Level,
        span: Span,
    ) -> Result<(LogicalPlan, Grouped)> {
        let (aggregates, unnests) = (std::mem::take(&mut level.lifted.aggregates), &mut level.lifted.unnests);
        let is_early = |all: &[Definition]| {
            grouping.keys.iter().chain(aggregates.iter().map(|call| &call.value)).any(|expr| uses(expr, all))
        };
        let input =
            if is_early(unnests) { self.with_unnests(input, std::mem::take(unnests))? } else { input };
        let sets = grouping.sets.take().unwrap_or_else(|| vec![Vec::new()]);
        let gone = references(&input);
        let (plan, values) = self.groups(input, &grouping.keys, &sets, aggregates, span)?;
        Ok((plan, Grouped { keys: grouping.keys, values, gone }))
    }

    /// Also returns what stands for each of `keys`. Of intervals of one length, one stands for all.
    fn groups(
        &self,
        input: LogicalPlan,
        keys: &[Expr],
        sets: &Sets,
        mut calls: Vec<Definition>,
        span: Span,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let (mut defined, mut columns, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for key in keys {
            let mut column = key.clone();
            // DataFusion tells the two zeros apart in a dictionary.
            let is_packed =
                matches!(build::type_of(key)?, DataType::Dictionary(_, values) if values.is_floating());
            if !has(&input, key) || is_interval(key) || is_packed {
                let own = match key.clone() {
                    key if is_interval(&key) => sort_key(key)?,
                    key if is_packed => unpacked(key)?,
                    key => key,
                };
                let own = self.namer.define("key", own)?;
                column = own.reference.clone();
                defined.push(own.aliased());
            }
            values.push(if is_interval(key) {
                let lift = |part| {
                    let Expr::AggregateFunction(_) = part else { return Ok(Transformed::no(part)) };
                    let call = self.namer.define("interval", part)?;
                    calls.push(call.clone());
                    Ok(Transformed::yes(call.reference))
                };
                let least = self.meaning.settle(min_udaf().call(vec![key.clone()]))?.transform_up(lift)?.data;
                choice([(column.clone().is_not_null(), least)], None)
            } else {
                column.clone()
            });
            columns.push(column);
        }
        for call in &mut calls {
            if let Expr::AggregateFunction(grouping) = &mut call.value
                && grouping.func.name() == "grouping"
            {
                for argument in &mut grouping.params.args {
                    let at = keys.iter().position(|key| key == argument);
                    *argument = columns
                        [at.ok_or_else(|| wrong(span, "grouping takes only keys of GROUP BY"))?]
                    .clone();
                }
            }
        }
        if calls.is_empty() && columns.is_empty() {
            calls.push(self.namer.define("count", count_rows())?);
        }
        let (input, calls) = self.with_operands(build::extend(input, defined)?, calls)?;
        let set = |set: &Vec<usize>| set.iter().map(|&at| columns[at].clone()).collect::<Vec<_>>();
        let keys = match &sets[..] {
            [_] => columns.clone(),
            _ if columns.is_empty() => {
                return Err(unsupported(span, "several grouping sets that are all empty"));
            }
            _ => vec![Expr::GroupingSet(GroupingSet::GroupingSets(sets.iter().map(set).collect()))],
        };
        Ok((build::aggregate(input, keys, calls)?, values))
    }

    /// The groups of rows with the same `columns`, and the values of those.
    pub(super) fn distinct(
        &self,
        input: LogicalPlan,
        columns: &[Expr],
        calls: Vec<Definition>,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let mut grouping = Grouping::default();
        let places: Vec<_> = columns.iter().map(|column| grouping.place(column.clone())).collect();
        let (plan, values) = self.groups(input, &grouping.keys, &vec![Vec::new()], calls, Span::empty())?;
        Ok((plan, places.into_iter().map(|at| values[at].clone()).collect()))
    }
}
