//! `ORDER BY`, `LIMIT`, `OFFSET` and `FETCH`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::TreeNode;
use datafusion::functions_window::rank::rank_udwf;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, lit};
use datafusion::sql::planner::NullOrdering;
use datafusion::sql::sqlparser::ast::{
    self, Fetch, LimitClause, OrderBy, OrderByExpr, OrderByKind, OrderByOptions, Spanned, Value,
};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::scope::Named;
use super::{Binder, refuse, wrong};
use crate::Result;
use crate::sql::build::{self, Cut, has, ranking, type_of};
use crate::sql::meaning::{is_interval, sort_key};

/// The clauses that follow the body of a query.
#[derive(Default)]
pub(super) struct Ending {
    pub(super) order: Option<OrderBy>,
    pub(super) cut: Cut,
    pub(super) with_ties: bool,
}

impl Ending {
    pub(super) fn is_empty(&self) -> bool {
        self.order.is_none() && self.cut.skip.is_none() && self.cut.fetch.is_none()
    }
}

/// The result that `key` stands for, if it is a number.
pub(super) fn place_of(key: &ast::Expr, results: usize, clause: &str) -> Result<Option<usize>> {
    let ast::Expr::Value(value) = key else { return Ok(None) };
    let Value::Number(number, _) = &value.value else { return Ok(None) };
    match number.parse::<usize>() {
        Ok(place) if (1..=results).contains(&place) => Ok(Some(place - 1)),
        _ => Err(wrong(value.span, format_args!("{clause} {number} names no result; there are {results}"))),
    }
}

impl Binder<'_> {
    pub(super) fn ending(
        &mut self,
        order: Option<OrderBy>,
        limit: Option<LimitClause>,
        fetch: Option<Fetch>,
    ) -> Result<Ending> {
        let span = limit.as_ref().map_or_else(Span::empty, Spanned::span);
        let (skip, mut rows) = match limit {
            None => (None, None),
            Some(LimitClause::OffsetCommaLimit { offset, limit }) => (Some(offset), Some(limit)),
            Some(LimitClause::LimitOffset { limit, offset, limit_by }) => {
                refuse(span, [(!limit_by.is_empty(), "LIMIT BY")])?;
                (offset.map(|offset| offset.value), limit)
            }
        };
        let with_ties = fetch.as_ref().is_some_and(|fetch| fetch.with_ties);
        if let Some(Fetch { percent, quantity, with_ties: _ }) = fetch {
            let span = quantity.as_ref().map_or(span, Spanned::span);
            refuse(
                span,
                [
                    (percent, "FETCH of a PERCENT"),
                    (rows.is_some(), "both LIMIT and FETCH"),
                    (with_ties && order.is_none(), "WITH TIES without ORDER BY"),
                ],
            )?;
            rows = Some(quantity.unwrap_or_else(|| ast::Expr::value(Value::Number("1".into(), false))));
        }
        Ok(Ending {
            order,
            cut: Cut { skip: self.count(skip, "OFFSET")?, fetch: self.count(rows, "LIMIT")? },
            with_ties,
        })
    }

    /// `None` if it is NULL.
    pub(super) fn count(&mut self, count: Option<ast::Expr>, clause: &'static str) -> Result<Option<Expr>> {
        let Some(count) = count else { return Ok(None) };
        let count = self.over(clause, &[], |binder| binder.expr(count))?;
        let of = type_of(&count.value)?;
        if matches!(count.value, Expr::Placeholder(_)) {
            return Ok(Some(count.value));
        } else if !of.is_integer() && !of.is_null() {
            return Err(wrong(count.span, format_args!("{clause} takes a whole number, and not {of}")));
        }
        let value = self.meaning.cast(count.value, &DataType::Int64)?;
        match self.meaning.constant(&value)? {
            Some(ScalarValue::Int64(Some(..0))) => {
                Err(wrong(count.span, format_args!("{clause} cannot be negative")))
            }
            Some(constant) => Ok((!constant.is_null()).then(|| lit(constant))),
            None => Ok(Some(value)),
        }
    }

    /// A key of `ORDER BY` or `DISTINCT ON`. A bare name is a result's before it is a column's.
    pub(super) fn key(&mut self, key: ast::Expr, results: &[Named]) -> Result<Expr> {
        if let Some(at) = place_of(&key, results.len(), "ORDER BY")? {
            return Ok(results[at].value.clone());
        }
        if let ast::Expr::Identifier(name) = &key {
            let aliases = self.level().aliases.clone();
            let alias = self.spellings.among(name, &aliases).pop().map(|alias| alias.value.clone());
            if let Some(value) = alias.map_or_else(
                || {
                    self.spellings
                        .only(&[], name, results)
                        .map(|result| result.map(|result| result.value.clone()))
                },
                |value| Ok(Some(value)),
            )? {
                return Ok(value);
            }
        }
        Ok(self.expr(key)?.value)
    }

    pub(super) fn order(&mut self, order: Option<OrderBy>, results: &[Named]) -> Result<Vec<SortExpr>> {
        let Some(order) = order else { return Ok(Vec::new()) };
        let (span, nulls) = (
            order.span(),
            NullOrdering::from(&*self.state.config_options().sql_parser.default_null_ordering),
        );
        refuse(span, [(order.interpolate.is_some(), "INTERPOLATE")])?;
        let sorted = |value: Expr, OrderByOptions { asc, nulls_first }| {
            let asc = asc.unwrap_or(true);
            value.sort(asc, nulls_first.unwrap_or_else(|| nulls.nulls_first(asc)))
        };
        let all = |options| Ok(results.iter().map(|result| sorted(result.value.clone(), options)).collect());
        match order.kind {
            OrderByKind::All(options) => all(options),
            OrderByKind::Expressions(keys) => {
                if let [OrderByExpr { expr: ast::Expr::Identifier(word), options, with_fill: None }] =
                    &keys[..]
                    && word.quote_style.is_none()
                    && word.value.eq_ignore_ascii_case("all")
                    && self.key(keys[0].expr.clone(), results).is_err()
                {
                    return all(*options);
                }
                let key = |OrderByExpr { expr, options, with_fill }| {
                    refuse(span, [(with_fill.is_some(), "WITH FILL")])?;
                    Ok(sorted(self.key(expr, results)?, options))
                };
                keys.into_iter().map(key).collect()
            }
        }
    }

    /// `input` with a column for each of `keys`, and what to sort by. Constants are left out. The two
    /// zeros of a last key may come in either order, unless `has_peers`.
    pub(super) fn with_keys(
        &self,
        input: LogicalPlan,
        keys: Vec<SortExpr>,
        has_peers: bool,
    ) -> Result<(LogicalPlan, Vec<SortExpr>)> {
        let (mut defined, mut sorted, count) = (Vec::new(), Vec::<SortExpr>::new(), keys.len());
        // DataFusion's operator for the first few groups fails on a NaN. It takes only a plain column.
        let is_grouped = input.exists(|step| Ok(matches!(step, LogicalPlan::Aggregate(_))))?;
        for (at, key) in keys.into_iter().enumerate().filter(|(_, key)| key.expr.as_literal().is_none()) {
            let mut value = key.expr.clone();
            if !has(&input, &value) {
                let column = self.namer.define("key", value)?;
                defined.push(column.aliased());
                value = column.reference;
            }
            let is_exact = at + 1 == count && !has_peers && !is_interval(&value) && !is_grouped;
            let value = if is_exact { value } else { sort_key(value)? };
            if sorted.iter().all(|known| known.expr != value) {
                sorted.push(key.with_expr(value));
            }
        }
        Ok((build::extend(input, defined)?, sorted))
    }

    /// `input` in `order` and cut, perhaps with more columns.
    pub(super) fn ordered(
        &self,
        input: LogicalPlan,
        order: Vec<SortExpr>,
        cut: Cut,
        with_ties: bool,
    ) -> Result<LogicalPlan> {
        let (input, order) = self.with_keys(input, order, with_ties)?;
        let is_known = |count: &Expr| count.as_literal().is_some() || matches!(count, Expr::Placeholder(_));
        if !with_ties && cut.skip.iter().chain(&cut.fetch).all(is_known) {
            return Ok(cut.of_all(build::sort(input, order)?));
        }
        let place = |function| self.namer.define("place", ranking(function, Vec::new(), order.clone()));
        let number = place(row_number_udwf())?;
        let rank = with_ties.then(|| place(rank_udwf())).transpose()?;
        let numbered =
            build::window(input, [&number].into_iter().chain(&rank).map(build::Definition::aliased))?;
        let terms = cut.terms(&number.reference, &rank.as_ref().unwrap_or(&number).reference)?;
        Ok(build::sort(build::filter(numbered, terms)?, order)?)
    }
}
