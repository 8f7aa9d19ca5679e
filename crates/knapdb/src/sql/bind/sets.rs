//! `UNION`, `INTERSECT` and `EXCEPT`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::NullHandling;
use datafusion::functions::core::expr_fn::least;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_nested::range::range_udf;
use datafusion::logical_expr::binary::type_union_coercion;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use datafusion::sql::sqlparser::ast::{SetExpr, SetOperator, SetQuantifier};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::scope::{Named, Origin};
use super::{Binder, Relation, position, refuse, wrong};
use crate::sql::build::{self, count_rows, null};
use crate::{Error, Result};

fn span_of(body: &SetExpr) -> Span {
    match body {
        SetExpr::Select(select) => select.select_token.0.span,
        SetExpr::Query(query) => span_of(&query.body),
        SetExpr::Values(values) => super::values::span_of(values),
        _ => Span::empty(),
    }
}

impl Binder<'_> {
    /// A chain of one kind of `UNION` is one step.
    pub(super) fn set_operation(&mut self, mut body: SetExpr) -> Result<Relation> {
        let SetExpr::SetOperation { op: kind, set_quantifier: how, .. } = body else {
            return self.body(body);
        };
        let mut sides = Vec::new();
        let first = loop {
            match body {
                SetExpr::SetOperation { left, op, set_quantifier, right }
                    if sides.is_empty()
                        || (op, set_quantifier) == (kind, how) && op == SetOperator::Union =>
                {
                    sides.push(*right);
                    body = *left;
                }
                first => break first,
            }
        };
        let span = span_of(&sides[0]);
        let sides = [first].into_iter().chain(sides.into_iter().rev()).map(|side| self.body(side));
        let sides = sides.collect::<Result<_>>()?;
        self.combined(sides, kind, how, span)
    }

    /// There are two `sides`, or more for a `UNION`.
    pub(super) fn combined(
        &self,
        mut sides: Vec<Relation>,
        kind: SetOperator,
        how: SetQuantifier,
        span: Span,
    ) -> Result<Relation> {
        use SetQuantifier::*;
        let (is_all, is_by_name) =
            (matches!(how, All | AllByName), matches!(how, ByName | AllByName | DistinctByName));
        refuse(span, [(is_by_name && kind != SetOperator::Union, &format!("{kind} BY NAME"))])?;
        if is_by_name {
            self.align_by_name(&mut sides, span)?;
        }
        if let Some(other) = sides.iter().find(|side| side.columns.len() != sides[0].columns.len()) {
            let (first, other) = (sides[0].columns.len(), other.columns.len());
            return Err(wrong(
                span,
                format_args!("the sides of {kind} must have as many columns, but have {first} and {other}"),
            ));
        }
        let mut columns = sides[0].columns.clone();
        let mut rows = vec![Vec::new(); sides.len()];
        for (at, column) in columns.iter_mut().enumerate() {
            let is_mixed = sides.iter().any(|side| side.columns[at].origin != column.origin);
            let value = |own: &Named| match own.origin {
                Origin::Ranking if is_mixed && build::type_of(&own.value)? == DataType::UInt64 => {
                    self.meaning.cast(own.value.clone(), &DataType::Int64)
                }
                _ => Ok(own.value.clone()),
            };
            let values = sides.iter().map(|side| value(&side.columns[at])).collect::<Result<_, _>>()?;
            let values = self
                .meaning
                .alike(values, type_union_coercion)
                .map_err(|error| Error::from(error).at(position(span)))?;
            if is_mixed {
                column.origin = Origin::Other;
            }
            column.value = self.namer.define(&column.name, values[0].clone())?.reference;
            rows.iter_mut().zip(values).for_each(|(row, value)| row.push(value));
        }
        let mut keys: Vec<_> = columns.iter().map(|column| column.value.clone()).collect();
        let mut inputs: Vec<_> = sides.into_iter().map(|side| side.plan).zip(rows).collect();
        let (plan, values) = if kind != SetOperator::Union {
            // Each row is counted on both sides.
            let mark = self.namer.define("is_left", lit(true))?.reference;
            inputs[0].1.push(lit(true));
            inputs[1].1.push(null(&DataType::Boolean)?);
            let both = build::union(inputs, &[&keys[..], std::slice::from_ref(&mark)].concat())?;
            let [left, all] =
                [count_udaf().call(vec![mark]), count_rows()].map(|count| self.namer.define("count", count));
            let (left, all) = (left?, all?);
            let (plan, values) = self.distinct(both, &keys, vec![left.clone(), all.clone()])?;
            let (left, right) = (left.reference.clone(), all.reference - left.reference);
            (self.repeated(plan, kind, is_all, left, right)?, values)
        } else if is_all {
            (build::union(inputs, &keys)?, std::mem::take(&mut keys))
        } else {
            self.distinct(build::union(inputs, &keys)?, &keys, Vec::new())?
        };
        columns.iter_mut().zip(values).for_each(|(column, value)| column.value = value);
        self.projected(plan, columns)
    }

    /// Each of the distinct `rows` as often as it is due, given how often each side has it.
    fn repeated(
        &self,
        rows: LogicalPlan,
        kind: SetOperator,
        is_all: bool,
        left: Expr,
        right: Expr,
    ) -> Result<LogicalPlan> {
        let times = match kind {
            SetOperator::Intersect => least(vec![left, right]),
            _ if is_all => left - right,
            _ => return Ok(build::filter(rows, [right.eq(lit(0i64))])?),
        };
        let rows = build::filter(rows, [times.clone().gt(lit(0i64))])?;
        if !is_all {
            return Ok(rows);
        }
        let copies = self.namer.define("copy", range_udf().call(vec![times]))?;
        Ok(build::unnest(build::extend(rows, [copies.aliased()])?, &[copies.reference], NullHandling::Drop)?)
    }

    /// Gives each side all the names that any has, in one order. What it lacks is NULL.
    fn align_by_name(&self, sides: &mut [Relation], span: Span) -> Result<()> {
        let mut names: Vec<String> = Vec::new();
        let is_like = |one: &str, other: &str| one.to_lowercase() == other.to_lowercase();
        for column in sides.iter().flat_map(|side| &side.columns) {
            if !names.iter().any(|name| is_like(name, &column.name)) {
                names.push(column.name.clone());
            }
        }
        for side in sides {
            let column = |name: &String| match &side
                .columns
                .iter()
                .filter(|column| is_like(name, &column.name))
                .collect::<Vec<_>>()[..]
            {
                [] => Ok(Named::new(None, name, null(&DataType::Null)?)),
                [only] => Ok((*only).clone()),
                _ => {
                    Err(wrong(span, format_args!("a side of UNION BY NAME has two columns called {name:?}")))
                }
            };
            side.columns = names.iter().map(column).collect::<Result<_>>()?;
        }
        Ok(())
    }
}
