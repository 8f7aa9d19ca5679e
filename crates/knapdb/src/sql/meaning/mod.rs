//! What each operator and function means in SQL, in terms that DataFusion gets right.
//!
//! Expressions are *settled* one node at a time, from the leaves up. A settled expression has all its
//! casts, so DataFusion's own analysis finds nothing to add.

mod aggregates;
mod calls;
mod casts;
mod comparisons;
mod decimals;
mod numbers;
mod time;

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRewriter};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, Operator, TryCast, Volatility};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

pub(super) use self::comparisons::{is_comparison, is_interval, sort_key, unpacked};
use super::build::{NO_COLUMNS, contains, not, referred, subquery_of, type_of};

/// The settings on which meaning depends.
#[derive(Clone)]
pub(crate) struct Meaning {
    pub(crate) options: Arc<ConfigOptions>,
    pub(crate) integers_wrap: bool,
}

impl Meaning {
    /// `expr`, whose operands are settled. The result may have an aggregate or a window's call inside.
    pub(super) fn settle(&self, expr: Expr) -> Result<Expr> {
        match expr {
            Expr::Alias(alias) => Ok(*alias.expr),
            Expr::Cast(Cast { expr, field }) => self.written_cast(*expr, field),
            Expr::TryCast(TryCast { expr, field }) => self.tried_cast(*expr, field),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_comparison(op) => {
                self.compare(*left, op, *right)
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right })
                if op.is_numerical_operators()
                    || matches!(op, Operator::BitwiseShiftLeft | Operator::BitwiseShiftRight) =>
            {
                self.arithmetic(*left, op, *right)
            }
            Expr::Not(test) => self.cast(*test, &DataType::Boolean).map(not),
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::IntegerDivide, right }) => {
                self.arithmetic(*left, Operator::Divide, *right)
            }
            Expr::Negative(operand) => self.negative(*operand),
            Expr::Between(between) => self.between(between),
            Expr::InList(list) => self.in_list(list),
            Expr::Case(case) => self.case(case),
            Expr::Like(like) => self.like(like),
            Expr::SimilarTo(like) => self.similar_to(like),
            Expr::ScalarFunction(call) => self.scalar_call(call),
            Expr::AggregateFunction(call) => self.aggregate_call(call),
            Expr::WindowFunction(call) => self.window_call(*call),
            Expr::Unnest(_) => Ok(expr),
            other => self.coerced(other),
        }
    }

    /// `expr` with the casts that DataFusion gives its operands, each with our meaning.
    fn coerced(&self, expr: Expr) -> Result<Expr> {
        // This gives the fuller message for arguments that do not fit.
        if matches!(expr, Expr::ScalarFunction(_) | Expr::AggregateFunction(_) | Expr::WindowFunction(_)) {
            type_of(&expr)?;
        }
        let own = |operand| match operand {
            Expr::Cast(Cast { expr, field }) if field.metadata().is_empty() => {
                self.cast(*expr, field.data_type()).map(Transformed::yes)
            }
            other => Ok(Transformed::no(other)),
        };
        Ok(TypeCoercionRewriter::new(&NO_COLUMNS).f_up(expr)?.data.map_children(own)?.data)
    }

    /// `expr` as the test of `clause`.
    pub(super) fn test(&self, expr: Expr, clause: &str) -> Result<Expr> {
        match type_of(&expr)? {
            DataType::Boolean | DataType::Null => self.cast(expr, &DataType::Boolean),
            DataType::Dictionary(_, values) if *values == DataType::Boolean => self.cast(expr, &values),
            other => {
                plan_err!("{clause} takes a test that is true or false, and not a value of type {other}")
            }
        }
    }

    /// The value of `expr`, if it is the same for every row and every run. It fails if working that out does.
    pub(super) fn constant(&self, expr: &Expr) -> Result<Option<ScalarValue>> {
        match expr {
            Expr::Literal(value, _) => return Ok(Some(value.clone())),
            Expr::Cast(cast) if let Some(value) = cast.expr.as_literal() => {
                return value.cast_to(cast.field.data_type()).map(Some);
            }
            _ if !is_constant(expr) => return Ok(None),
            _ => {}
        }
        let context = SimplifyContext::builder().with_config_options(Arc::clone(&self.options)).build();
        Ok(ExprSimplifier::new(context).simplify(expr.clone())?.as_literal().cloned())
    }
}

fn is_constant(expr: &Expr) -> bool {
    !contains(expr, |part| match part {
        Expr::ScalarFunction(call) => call.func.signature().volatility != Volatility::Immutable,
        Expr::Placeholder(_)
        | Expr::LambdaVariable(_)
        | Expr::AggregateFunction(_)
        | Expr::WindowFunction(_) => true,
        _ => referred(part).is_some() || subquery_of(part).is_some(),
    })
}

/// The type of the values of `expr`, be they in a dictionary or not.
fn value_type(expr: &Expr) -> Result<DataType> {
    Ok(match type_of(expr)? {
        DataType::Dictionary(_, values) => *values,
        other => other,
    })
}

fn value_types(exprs: &[Expr]) -> Result<Vec<DataType>> {
    exprs.iter().map(value_type).collect()
}
