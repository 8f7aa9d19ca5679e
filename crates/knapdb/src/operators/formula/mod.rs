//! Expressions over one table's row, in the form that the store takes. DataFusion still evaluates them.

mod grain;
mod monotone;

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, Operator, Volatility, binary_expr, cast, lit};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use knapdb_store::{Evaluator, Expression, Formula, value_type};

use crate::sql::functions::arithmetic::{CHECKED, FITTING};
use crate::sql::functions::ordered::ONE_NAN;
use crate::sql::functions::shield::unshielded;

/// The store's threads have small stacks.
const MAX_DEPTH: usize = 64;
/// A number decides how large their results are.
const OF_ANY_SIZE: [&str; 7] =
    ["array_repeat", "array_resize", "generate_series", "lpad", "range", "repeat", "rpad"];

/// Makes them for one table, under one session's settings.
#[derive(Clone, Debug)]
pub(crate) struct Formulas {
    /// The table's, with the values' type in place of each dictionary.
    schema: Arc<DFSchema>,
    options: Arc<ConfigOptions>,
}

/// `expr` as it is run, where the settings are `options`.
pub(crate) fn runnable(
    expr: &Expr,
    schema: &DFSchema,
    options: &Arc<ConfigOptions>,
) -> Result<Arc<dyn PhysicalExpr>> {
    create_physical_expr(expr, schema, &properties_of(options), &PhysicalPlanningContext::default())
}

pub(crate) fn properties_of(options: &Arc<ConfigOptions>) -> ExecutionProps {
    ExecutionProps { config_options: Some(Arc::clone(options)), ..ExecutionProps::new() }
}

/// Whether it is sure to give the same again, and may be tried on values that the query would not have given it.
fn is_harmless(expr: &Expr, depth: usize) -> bool {
    use Expr::*;
    let is_known = match expr {
        ScalarFunction(call) => {
            let is_pure = call.func.signature().volatility == Volatility::Immutable
                && !call.name().starts_with("arrow_");
            is_pure && !OF_ANY_SIZE.contains(&call.name())
        }
        Alias(_) | Column(_) | Literal(..) | BinaryExpr(_) | Like(_) | SimilarTo(_) | Not(_)
        | Negative(_) => true,
        IsNull(_) | IsNotNull(_) | IsTrue(_) | IsFalse(_) | IsUnknown(_) | IsNotTrue(_) | IsNotFalse(_) => {
            true
        }
        IsNotUnknown(_) | Between(_) | Case(_) | Cast(_) | TryCast(_) | InList(_) => true,
        _ => false,
    };
    let of_operand = |operand: &Expr| {
        Ok(if is_harmless(operand, depth + 1) {
            TreeNodeRecursion::Continue
        } else {
            TreeNodeRecursion::Stop
        })
    };
    is_known
        && depth < MAX_DEPTH
        && expr.apply_children(of_operand).is_ok_and(|last| last == TreeNodeRecursion::Continue)
}

impl Formulas {
    pub(crate) fn new(table: &Schema, options: Arc<ConfigOptions>) -> Option<Self> {
        let unpacked =
            |field: &Arc<Field>| Field::new(field.name(), value_type(field.data_type()).clone(), true);
        let schema = Schema::new(table.fields().iter().map(unpacked).collect::<Vec<_>>());
        Some(Self { schema: Arc::new(schema.try_into().ok()?), options })
    }

    pub(crate) fn schema(&self) -> &DFSchema {
        &self.schema
    }

    pub(crate) fn options(&self) -> &Arc<ConfigOptions> {
        &self.options
    }

    /// `expr`, which names the table's columns, with no dictionaries and nothing that the wording or the optimizer
    /// has left behind.
    pub(crate) fn plain(&self, expr: Expr) -> Option<Expr> {
        let plain = |part: Expr| {
            Ok(Transformed::yes(match part {
                Expr::Alias(alias) => *alias.expr,
                Expr::Column(column) => Expr::Column(Column::new_unqualified(column.name)),
                Expr::Literal(ScalarValue::Dictionary(_, value), _) => lit(*value),
                Expr::Cast(Cast { expr, field }) if field.metadata().is_empty() => {
                    match (*expr, value_type(field.data_type())) {
                        (operand, to) if operand.get_type(&*self.schema)? == *to => operand,
                        (Expr::Literal(value, _), to) if let Ok(value) = value.cast_to(to) => lit(value),
                        (operand, to) => cast(operand, to.clone()),
                    }
                }
                shield if !std::ptr::eq(unshielded(&shield), &shield) => unshielded(&shield).clone(),
                other => other,
            }))
        };
        Some(expr.transform_up(plain).ok()?.data)
    }

    /// The same as `plain`, which [`Formulas::plain`] has made. `None` if it reads no column, or is not [harmless](is_harmless).
    pub(crate) fn expression(&self, plain: &Expr) -> Option<Expression> {
        let table = self.schema.as_arrow();
        if let Expr::Column(column) = plain {
            return table.index_of(&column.name).ok().map(Expression::Column);
        }
        let inputs = plain.column_refs().into_iter().map(|column| table.index_of(&column.name).ok());
        let mut inputs = inputs.collect::<Option<Vec<_>>>().filter(|inputs| !inputs.is_empty())?;
        inputs.sort_unstable();
        is_harmless(plain, 0).then_some(())?;

        let schema = DFSchema::try_from(table.project(&inputs).ok()?).ok()?;
        let data_type = plain.get_type(&schema).ok().filter(|of| value_type(of) == of)?;
        let evaluator = Box::new(Evaluated {
            runnable: runnable(plain, &schema, &self.options).ok()?,
            identity: (plain.clone(), plain.to_string(), self.options.execution.time_zone.clone()),
            data_type: data_type.clone(),
            inputs: Arc::clone(schema.inner()),
        });
        let grain = if let [only] = inputs[..] { grain::of(plain, table.field(only).data_type()) } else { 1 };
        Some(Expression::Formula(Arc::new(Formula {
            text: text(plain.clone()),
            inputs,
            grain,
            is_monotone: monotone::is_monotone(plain, &schema),
            data_type,
            evaluator,
        })))
    }
}

/// Without the checks and casts that the front end adds.
fn text(expr: Expr) -> String {
    let as_written = |part: Expr| {
        let operator = |sign| match sign {
            '+' => Operator::Plus,
            '-' => Operator::Minus,
            '*' => Operator::Multiply,
            '<' => Operator::BitwiseShiftLeft,
            _ => Operator::BitwiseShiftRight,
        };
        Ok(Transformed::yes(match &part {
            Expr::ScalarFunction(call) if CHECKED.operand_of(&part).is_some() => {
                let signs =
                    call.args[1].as_literal().and_then(|signs| signs.try_as_str()?).unwrap_or_default();
                let steps = signs.chars().zip(&call.args[2..]);
                steps.fold(call.args[0].clone(), |left, (sign, right)| {
                    binary_expr(left, operator(sign), right.clone())
                })
            }
            Expr::Cast(cast) if cast.field.data_type().is_floating() => (*cast.expr).clone(),
            Expr::Literal(text, _) if let Some(Some(text)) = text.try_as_str() => {
                lit(format!("'{}'", text.replace('\'', "''")))
            }
            _ => ONE_NAN.operand_of(&part).or(FITTING.operand_of(&part)).cloned().unwrap_or(part),
        }))
    };
    expr.transform_up(as_written).map_or_else(|_| String::new(), |expr| expr.data.human_display().to_string())
}

struct Evaluated {
    runnable: Arc<dyn PhysicalExpr>,
    /// The expression; its text, since constants that differ only in their zones are equal; and the session's zone.
    identity: (Expr, String, Option<String>),
    inputs: SchemaRef,
    data_type: DataType,
}

impl Evaluator for Evaluated {
    fn evaluate(&self, inputs: Vec<ArrayRef>, rows: usize) -> Option<ArrayRef> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.inputs), inputs, &options).ok()?;
        // It is also tried on values that the query would never have given it.
        let evaluate = || self.runnable.evaluate(&batch)?.into_array(rows);
        let values = crate::error::guarded(|| Ok(evaluate()?)).ok()?;
        (*values.data_type() == self.data_type && values.len() == rows).then_some(values)
    }

    fn is(&self, other: &dyn Evaluator) -> bool {
        (other as &dyn Any).downcast_ref::<Self>().is_some_and(|other| self.identity == other.identity)
    }
}
