//! Comparisons, patterns and `CASE`.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Result, ScalarValue, plan_datafusion_err};
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::expr::{Between, Case, InList, Like};
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit};

use super::casts::plain_cast;
use super::time::{is_point, is_span, label_of};
use super::{Meaning, is_constant, value_type, value_types};
use crate::sql::build::{has_subquery, null, type_of};
use crate::sql::functions::PER_ROW;
use crate::sql::functions::intervals::{INTERVAL, tick_ns};
use crate::sql::functions::ordered::{NANOSECONDS, ORDERED};
use crate::sql::functions::patterns::{ANCHORED, BACKSLASHED};
use crate::sql::functions::value_of_call;
use crate::sql::functions::zones::UTC;

pub(in crate::sql) fn is_comparison(op: Operator) -> bool {
    use Operator::*;
    matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

pub(in crate::sql) fn is_interval(expr: &Expr) -> bool {
    matches!(type_of(expr), Ok(DataType::Interval(_)))
}

/// `expr` out of its dictionary, unless that is of strings. DataFusion treats other values there unlike plain ones.
pub(in crate::sql) fn unpacked(expr: Expr) -> Result<Expr> {
    match type_of(&expr)? {
        DataType::Dictionary(_, values) if values.is_primitive() => plain_cast(expr, &values),
        _ => Ok(expr),
    }
}

/// What to sort by, so that values which are equal in SQL are peers.
pub(in crate::sql) fn sort_key(expr: Expr) -> Result<Expr> {
    let expr = unpacked(expr)?;
    Ok(if is_interval(&expr) || type_of(&expr)?.is_floating() { ORDERED.call([expr]) } else { expr })
}

/// DataFusion takes an item for a constant if it gives one value for no rows, as a `CASE` may.
fn listed(value: Expr, list: Vec<Expr>, negated: bool) -> Expr {
    let varies = |item: &Expr| {
        item.contains_outer() || item.is_volatile() || has_subquery(item) || item.any_column_refs()
    };
    value.in_list(
        list.into_iter().map(|item| if varies(&item) { PER_ROW.call([item]) } else { item }).collect(),
        negated,
    )
}

impl Meaning {
    pub(in crate::sql) fn compare(&self, left: Expr, op: Operator, right: Expr) -> Result<Expr> {
        let mut both = self.compared(vec![left, right])?;
        Ok(binary_expr(both.remove(0), op, both.remove(0)))
    }

    /// `values` in one type, in which DataFusion compares them rightly.
    pub(in crate::sql) fn compared(&self, values: Vec<Expr>) -> Result<Vec<Expr>> {
        let values = self.decimals_compared(values)?;
        let types = value_types(&values)?;
        let are_all = |is_kind: fn(&DataType) -> bool| {
            types.iter().all(|of| is_kind(of) || of.is_string() || of.is_null())
        };
        let is_timestamp = |of: &DataType| matches!(of, DataType::Timestamp(..));
        if types.iter().any(is_span) && are_all(is_span) {
            let span =
                |(value, of): (Expr, &DataType)| self.cast(value, if is_span(of) { of } else { &INTERVAL });
            return self.times_compared(values.into_iter().zip(&types).map(span).collect::<Result<_>>()?);
        }
        if types.iter().any(is_timestamp) && are_all(is_point) {
            let of_columns = values
                .iter()
                .zip(&types)
                .filter(|(value, _)| value.contains_outer())
                .find_map(|(_, of)| label_of(of));
            // In UTC it is the constants that lose their zone, so that an index can serve the column.
            let label = of_columns
                .or_else(|| types.iter().find_map(label_of).filter(|label| self.zone_or(label) != UTC));
            let point = |(value, of): (Expr, &DataType)| match (of, label) {
                _ if of.is_null() => Ok(value),
                (_, None) if label_of(of).is_some() => self.wall_clock(value, UTC),
                _ if of.is_string() => self
                    .cast_in_range(value, &DataType::Timestamp(TimeUnit::Nanosecond, label.map(Into::into))),
                (_, Some(label)) if label_of(of).is_none() => self.instant(value, self.zone_or(label)),
                _ => plain_cast(value, of),
            };
            return self.times_compared(values.into_iter().zip(&types).map(point).collect::<Result<_>>()?);
        }
        let is_clock = |of: &DataType| matches!(of, DataType::Time32(_) | DataType::Time64(_));
        if types.iter().all(is_clock) && types.iter().any(|of| *of != types[0]) {
            return values
                .into_iter()
                .map(|value| plain_cast(value, &DataType::Time64(TimeUnit::Nanosecond)))
                .collect();
        }
        let common =
            values.iter().try_fold(DataType::Null, |so_far, value| match (so_far, type_of(value)?) {
                (DataType::Null, only) => Ok(only),
                (one, other) => comparison_coercion(&one, &other).ok_or_else(|| {
                    plan_datafusion_err!("cannot compare {one} with {other}; cast one of them")
                }),
            })?;
        let common = if common.is_null() { DataType::Boolean } else { common };
        values.into_iter().map(|value| self.cast(value, &common)).collect()
    }

    /// No time is cast to a finer unit, which could overflow, or to a coarser. Constants get the type of the
    /// column if that holds them exactly; else all are counted in nanoseconds.
    fn times_compared(&self, values: Vec<Expr>) -> Result<Vec<Expr>> {
        let anchor = type_of(
            values
                .iter()
                .min_by_key(|value| (!value.contains_outer(), is_constant(value)))
                .unwrap_or(&values[0]),
        )?;
        let exactly = |value: &Expr| {
            let (tick, of) = (i128::from(tick_ns(&anchor)?), type_of(value).ok()?);
            if tick_ns(&of) == tick_ns(&anchor) || of.is_null() {
                return plain_cast(value.clone(), &anchor).ok();
            }
            let length = value_of_call(ORDERED, vec![self.constant(value).ok()??]).ok()?;
            let ScalarValue::Decimal128(Some(nanoseconds), ..) = length else { return null(&anchor).ok() };
            let ticks = i64::try_from(nanoseconds / tick).ok().filter(|_| nanoseconds % tick == 0)?;
            ScalarValue::from(ticks).cast_to(&anchor).ok().map(lit)
        };
        if let Some(exact) = values.iter().map(exactly).collect() {
            return Ok(exact);
        }
        let counted = |value: Expr| {
            if type_of(&value)?.is_null() { null(&NANOSECONDS) } else { Ok(ORDERED.call([value])) }
        };
        values.into_iter().map(counted).collect()
    }

    pub(super) fn between(&self, Between { expr, negated, low, high }: Between) -> Result<Expr> {
        let mut all = self.compared(vec![*expr, *low, *high])?.into_iter().map(Box::new);
        let mut next = || all.next().unwrap_or_default();
        Ok(Expr::Between(Between::new(next(), negated, next(), next())))
    }

    pub(super) fn in_list(&self, InList { expr, list, negated }: InList) -> Result<Expr> {
        let mut list = self.compared([*expr].into_iter().chain(list).collect())?;
        let value = list.remove(0);
        if !value_type(&value)?.is_floating() {
            return Ok(listed(value, list, negated));
        }
        // A long list is a set of bit patterns, which tells the two zeros apart.
        let constants =
            list.iter().map(|item| self.constant(item).ok().flatten()?.cast_to(&DataType::Float64).ok());
        let has_zero =
            constants.into_iter().any(|item| matches!(item, None | Some(ScalarValue::Float64(Some(0.0)))));
        let has_slots = list
            .iter()
            .any(|item| crate::sql::build::contains(item, |part| matches!(part, Expr::Placeholder(_))));
        if !has_zero || has_slots {
            return Ok(listed(value, list, negated));
        }
        Ok(listed(sort_key(value)?, list.into_iter().map(sort_key).collect::<Result<_>>()?, negated))
    }

    pub(super) fn case(&self, Case { expr, when_then_expr, else_expr }: Case) -> Result<Expr> {
        let (tests, values): (Vec<_>, Vec<_>) =
            when_then_expr.into_iter().map(|(test, value)| (*test, *value)).unzip();
        let (operand, tests) = match expr {
            Some(operand) => {
                let all = self.compared([*operand].into_iter().chain(tests).collect())?;
                let mut all = all.into_iter().map(sort_key).collect::<Result<Vec<_>>>()?;
                (Some(Box::new(all.remove(0))), all)
            }
            None => (None, tests),
        };
        let mut values =
            self.kinds_alike(values.into_iter().chain(else_expr.map(|value| *value)).collect())?;
        let otherwise = values.split_off(tests.len()).pop().map(Box::new);
        let branches = tests.into_iter().map(Box::new).zip(values.into_iter().map(Box::new));
        self.coerced(Expr::Case(Case::new(operand, branches.collect(), otherwise)))
    }

    pub(super) fn like(&self, mut like: Like) -> Result<Expr> {
        if let Some(escape) = like.escape_char.take().filter(|&escape| escape != '\\') {
            *like.pattern = BACKSLASHED.call([*like.pattern, lit(escape.to_string())]);
        }
        self.coerced(Expr::Like(like))
    }

    /// The pattern is a regular expression that must match all of the text.
    pub(super) fn similar_to(&self, mut like: Like) -> Result<Expr> {
        if like.escape_char.is_some() {
            return datafusion::common::not_impl_err!("ESCAPE after SIMILAR TO");
        }
        *like.pattern = ANCHORED.call([*like.pattern]);
        let op = if like.negated { Operator::RegexNotMatch } else { Operator::RegexMatch };
        self.coerced(binary_expr(*like.expr, op, *like.pattern))
    }
}
