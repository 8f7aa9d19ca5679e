//! Expressions over a subquery, a list or a row of values.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions::core::expr_fn::{coalesce, get_field};
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::logical_expr::expr::{SetComparison, SetQuantifier};
use datafusion::logical_expr::{Expr, ExprFunctionExt, LogicalPlan, Operator, SortExpr, lit};
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Query, Spanned,
};
use datafusion::sql::sqlparser::tokenizer::Span;

use super::expression::{Bound, Operands};
use super::scope::Named;
use super::{Binder, Relation, position, unsupported, wrong};
use crate::sql::build::{self, null};
use crate::sql::subqueries::{exists, scalar, subquery};
use crate::{Error, Result};

/// A longer list of rows is joined, and not compared one by one.
const MAX_COMPARED_ROWS: usize = 64;

const COMPARISONS: [(BinaryOperator, Operator); 6] = [
    (BinaryOperator::Eq, Operator::Eq),
    (BinaryOperator::NotEq, Operator::NotEq),
    (BinaryOperator::Lt, Operator::Lt),
    (BinaryOperator::GtEq, Operator::GtEq),
    (BinaryOperator::Gt, Operator::Gt),
    (BinaryOperator::LtEq, Operator::LtEq),
];

/// Its place in [`COMPARISONS`], where each stands beside its opposite.
fn place_of(op: &BinaryOperator) -> Option<usize> {
    COMPARISONS.iter().position(|(known, _)| known == op)
}

/// The values of `(a, b)` or `ROW(a, b)`.
fn values_of(row: &ast::Expr) -> Option<Vec<&ast::Expr>> {
    let values = match row {
        ast::Expr::Tuple(values) => values.iter().collect(),
        ast::Expr::Function(Function { name, args: FunctionArguments::List(list), .. })
            if name.to_string().eq_ignore_ascii_case("row") =>
        {
            let values = list.args.iter().map(|argument| {
                if let FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) = argument {
                    Some(value)
                } else {
                    None
                }
            });
            values.collect::<Option<Vec<_>>>()?
        }
        _ => return None,
    };
    Some(values).filter(|values| !values.is_empty())
}

fn is_row(expr: &ast::Expr) -> bool {
    values_of(expr).is_some()
}

fn negated_if(is_negated: bool, test: Expr) -> Expr {
    if is_negated { build::not(test) } else { test }
}

fn names(values: &[Bound]) -> String {
    values.iter().map(|value| &*value.name).collect::<Vec<_>>().join(", ")
}

impl Binder<'_> {
    /// Any other node is passed on.
    pub(super) fn nested(&mut self, expr: ast::Expr) -> Result<Bound> {
        use ast::Expr as Sql;
        let not = |is_negated| if is_negated { "NOT " } else { "" };
        match expr {
            Sql::Subquery(query) => {
                let (Relation { plan, columns }, span) = self.subquery(*query, Some(1))?;
                let mut only = Bound::new(
                    scalar(build::project(plan, [columns[0].value.clone()])?)?,
                    &columns[0].name,
                    span,
                );
                only.origin = Bound::of_column(&columns[0], span).origin;
                Ok(only)
            }
            Sql::Exists { subquery, negated } => {
                let (rows, span) = self.subquery(*subquery, None)?;
                Ok(Bound::new(
                    negated_if(negated, exists(rows.plan)),
                    format!("{}EXISTS", not(negated)),
                    span,
                ))
            }
            Sql::InSubquery { expr, subquery, negated } => {
                let row = self.row(*expr)?;
                let (rows, _) = self.subquery(*subquery, Some(row.len()))?;
                Ok(Bound::new(
                    negated_if(negated, self.any(&row, Operator::Eq, rows)?),
                    format!("{}IN", not(negated)),
                    row[0].span,
                ))
            }
            Sql::AnyOp { left, compare_op, right, is_some: _ } => {
                self.quantified(*left, &compare_op, *right, false)
            }
            Sql::AllOp { left, compare_op, right } => self.quantified(*left, &compare_op, *right, true),
            Sql::InList { expr, list, negated }
                if is_row(&expr) && list.iter().all(is_row) && !list.is_empty() =>
            {
                let row = self.row(*expr)?;
                let others = list.into_iter().map(|other| self.row(other)).collect::<Result<Vec<_>>>()?;
                let is_among = if others.len() > MAX_COMPARED_ROWS {
                    let rows = self.rows(
                        others
                            .into_iter()
                            .map(|other| other.into_iter().map(|value| value.value).collect())
                            .collect(),
                        row[0].span,
                    )?;
                    self.has_subqueries = true;
                    self.any(&row, Operator::Eq, rows)?
                } else {
                    let equal = others.iter().map(|other| self.rows_compared(&row, Operator::Eq, other));
                    equal.collect::<Result<Vec<_>>>()?.into_iter().reduce(Expr::or).unwrap_or(lit(false))
                };
                Ok(Bound::new(
                    negated_if(negated, is_among),
                    format!("({}) {}IN", names(&row), not(negated)),
                    row[0].span,
                ))
            }
            Sql::BinaryOp { left, op, right }
                if let Some(place) = place_of(&op)
                    && is_row(&left)
                    && (is_row(&right) || matches!(*right, Sql::Subquery(_))) =>
            {
                let (row, op) = (self.row(*left)?, COMPARISONS[place].1);
                let (value, others) = match *right {
                    Sql::Subquery(query) => {
                        let (Relation { plan, columns }, span) = self.subquery(*query, Some(row.len()))?;
                        let others: Vec<_> =
                            columns.iter().map(|column| Bound::of_column(column, span)).collect();
                        let test = self.namer.define("test", self.rows_compared(&row, op, &others)?)?;
                        (scalar(build::project(plan, [test.aliased()])?)?, others)
                    }
                    right => {
                        let others = self.row(right)?;
                        (self.rows_compared(&row, op, &others)?, others)
                    }
                };
                Ok(Bound::new(
                    value,
                    format!("struct({}) {op} struct({})", names(&row), names(&others)),
                    row[0].span,
                ))
            }
            other => self.plain_node(other, Operands::default()),
        }
    }

    /// The values of `(a, b)`, or else the one that `expr` is.
    fn row(&mut self, expr: ast::Expr) -> Result<Vec<Bound>> {
        match values_of(&expr) {
            Some(values) => values.into_iter().map(|value| self.expr(value.clone())).collect(),
            None => Ok(vec![self.expr(expr)?]),
        }
    }

    /// `ARRAY(subquery)`: its values, in its order.
    pub(super) fn list_of(&mut self, query: Query) -> Result<Bound> {
        let (Relation { plan, columns }, span) = self.subquery(query, Some(1))?;
        let (mut rows, mut value, mut order) = (&plan, columns[0].value.clone(), Vec::new());
        if let LogicalPlan::Projection(top) = &plan {
            let under = if let LogicalPlan::Limit(limit) = &*top.input { &limit.input } else { &top.input };
            if let LogicalPlan::Sort(sort) = &**under {
                let key = |key: &SortExpr| Ok(key.with_expr(build::unplaced(&key.expr, &[&sort.input])?));
                order = sort.expr.iter().map(key).collect::<Result<_>>()?;
                (rows, value) = (&top.input, build::unplaced(&top.expr[0], &[&top.input])?.unalias());
            }
        }
        let list = self.namer.define("list", array_agg_udaf().call(vec![value]).order_by(order).build()?)?;
        let none =
            ScalarValue::List(ScalarValue::new_list_nullable(&[], &build::type_of(&columns[0].value)?));
        let list = scalar(build::aggregate(rows.clone(), [], [list.aliased()])?)?;
        Ok(Bound::new(self.meaning.settle(coalesce(vec![list, lit(none)]))?, "array", span))
    }

    fn subquery(&mut self, query: Query, columns: Option<usize>) -> Result<(Relation, Span)> {
        let span = query.body.as_select().map_or_else(Span::empty, |select| select.select_token.0.span);
        self.has_subqueries = true;
        let mut rows = self.query(query)?;
        // One struct may stand for a row of values.
        if let [only] = &rows.columns[..]
            && let DataType::Struct(fields) = build::type_of(&only.value)?
            && columns == Some(fields.len())
            && fields.len() > 1
        {
            let fields = fields
                .iter()
                .map(|field| Named::new(None, field.name(), get_field(only.value.clone(), field.name())));
            rows = self.projected(rows.plan.clone(), fields.collect())?;
        }
        match columns.filter(|&wanted| wanted != rows.columns.len()) {
            Some(wanted) => Err(wrong(
                span,
                format_args!("this subquery must have {wanted} column(s), but has {}", rows.columns.len()),
            )),
            None => Ok((rows, span)),
        }
    }

    /// Rows are compared from their first values on, and a NULL leaves it open unless an earlier value settles it.
    fn rows_compared(&self, left: &[Bound], op: Operator, right: &[Bound]) -> Result<Expr> {
        if left.len() != right.len() {
            return Err(wrong(
                left[0].span,
                format_args!("a row of {} values cannot be compared with one of {}", left.len(), right.len()),
            ));
        }
        let compare = |at: usize, op| {
            let test = self.meaning.compare(left[at].value.clone(), op, right[at].value.clone());
            test.map_err(|error| Error::from(error).at(position(left[at].span)))
        };
        let last = left.len() - 1;
        (0..last).rev().try_fold(compare(last, op)?, |rest, at| {
            Ok(match op {
                Operator::Eq => compare(at, op)?.and(rest),
                Operator::NotEq => compare(at, op)?.or(rest),
                Operator::Lt | Operator::LtEq => {
                    compare(at, Operator::Lt)?.or(compare(at, Operator::Eq)?.and(rest))
                }
                _ => compare(at, Operator::Gt)?.or(compare(at, Operator::Eq)?.and(rest)),
            })
        })
    }

    /// `row op ANY (rows)`.
    fn any(&self, row: &[Bound], op: Operator, Relation { plan, columns }: Relation) -> Result<Expr> {
        let ([only], [column]) = (row, &columns[..]) else {
            let others: Vec<_> = columns.iter().map(|column| Bound::of_column(column, row[0].span)).collect();
            let test = self.rows_compared(row, op, &others)?;
            let is_open = exists(build::filter(plan.clone(), [test.clone().is_null()])?);
            return Ok(exists(build::filter(plan, [test])?).or(is_open.and(null(&DataType::Boolean)?)));
        };
        let both = self.meaning.compared(vec![only.value.clone(), column.value.clone()]);
        let mut both = both.map_err(|error| Error::from(error).at(position(only.span)))?;
        let (value, column) = (both.remove(0), self.namer.define(&column.name, both.remove(0))?);
        let rows = subquery(build::project(plan, [column.aliased()])?);
        Ok(Expr::SetComparison(SetComparison::new(Box::new(value), rows, op, SetQuantifier::Any)))
    }

    /// `x op ALL (…)` is `NOT (x opposite ANY (…))`.
    fn quantified(
        &mut self,
        left: ast::Expr,
        op: &BinaryOperator,
        right: ast::Expr,
        is_all: bool,
    ) -> Result<Bound> {
        let quantifier = if is_all { "ALL" } else { "ANY" };
        let place =
            place_of(op).ok_or_else(|| unsupported(left.span(), format_args!("{op} {quantifier}")))?;
        let (row, any_op) = (self.row(left)?, COMPARISONS[place ^ usize::from(is_all)].1);
        let (name, span) = (format!("{} {op} {quantifier}", names(&row)), row[0].span);
        if let ast::Expr::Subquery(query) = right {
            let (rows, _) = self.subquery(*query, Some(row.len()))?;
            return Ok(Bound::new(negated_if(is_all, self.any(&row, any_op, rows)?), name, span));
        }
        let ([value], list) = (&row[..], self.expr(right)?) else {
            return Err(unsupported(span, format_args!("a row of values before {quantifier} of a list")));
        };
        if any_op == Operator::Eq
            && let Some(ScalarValue::List(constant)) =
                self.meaning.constant(&list.value)?.filter(|list| !list.is_null())
        {
            let items = constant.value(0);
            let items = (0..items.len()).map(|at| ScalarValue::try_from_array(&items, at).map(lit));
            let test = match items.collect::<Result<Vec<_>, _>>()? {
                none if none.is_empty() => lit(is_all),
                items => self.meaning.settle(value.value.clone().in_list(items, is_all))?,
            };
            return Ok(Bound::new(test, name, span));
        }
        // DataFusion keeps to the rules for NULL in ALL of a list, and not in ANY.
        let (is_open, mut operands) = (self.parameters.values.is_none(), Operands::default());
        let (left, right) = (operands.add(value.clone()), operands.add(list));
        let node = match is_all {
            true => ast::Expr::AllOp { left, compare_op: op.clone(), right },
            false if is_open => ast::Expr::AnyOp { left, compare_op: op.clone(), right, is_some: false },
            false => ast::Expr::AllOp { left, compare_op: COMPARISONS[place ^ 1].0.clone(), right },
        };
        let test = self.plain_node(node, operands)?.value;
        Ok(Bound::new(negated_if(!is_all && !is_open, test), name, span))
    }
}
