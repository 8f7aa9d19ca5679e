//! The place of a parameter: what it is stored in, compared with or passed as.
//!
//! DataFusion infers only some, and refuses a parameter that has two.

use std::sync::Arc;

use datafusion_postgres::pgwire::api::Type;
use knapdb::arrow::datatypes::{DataType, Field, FieldRef, IntervalUnit};
use knapdb::datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use knapdb::datafusion::common::{Column, DFSchema};
use knapdb::datafusion::logical_expr::expr::{Case, Placeholder};
use knapdb::datafusion::logical_expr::type_coercion::functions::{UDFCoercionExt, fields_with_udf};
use knapdb::datafusion::logical_expr::utils::merge_schema;
use knapdb::datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};

use crate::values::arrow_type;
use crate::zone::Zone;

/// Functions whose first argument is a list, and whose second is one of its items.
const SEARCHES: [&str; 5] =
    ["array_append", "array_has", "array_position", "array_positions", "array_remove"];
/// Functions whose arguments are alike, and like their result.
const CHOICES: [&str; 5] = ["coalesce", "greatest", "least", "nullif", "nvl"];

type Place = Option<FieldRef>;

#[derive(Default)]
pub(crate) struct Places {
    /// For each parameter, the first of its places that has a type.
    pub(crate) fields: Vec<Place>,
    /// For each column of the result, the parameter that it is, if it is just one.
    pub(crate) echoes: Vec<Option<usize>>,
}

impl Places {
    pub(super) fn of(plan: &LogicalPlan, given: &[Option<Type>], zone: &Zone) -> Self {
        let given: Vec<_> = given.iter().map(|given| plain(arrow_type(given.as_ref()?, zone))).collect();
        let mut search = Search { found: vec![None; given.len()], given };
        // In `$1 = $2 AND $2 = a`, the first has its type from the second.
        search.plan(plan, &[]);
        if search.found.contains(&None) {
            search.plan(plan, &[]);
        }
        let echoes = plan.schema().columns().iter().map(|column| echo(plan, column)).collect();
        Self { fields: search.found, echoes }
    }
}

/// The parameter that `column` of `plan` is, if it is only passed on.
fn echo(plan: &LogicalPlan, column: &Column) -> Option<usize> {
    match plan {
        LogicalPlan::Projection(step) => {
            match unaliased(&step.expr[step.schema.maybe_index_of_column(column)?]) {
                Expr::Column(inner) => echo(&step.input, inner),
                other => number(other),
            }
        }
        LogicalPlan::Filter(_) | LogicalPlan::Limit(_) | LogicalPlan::Sort(_) => {
            echo(plan.inputs()[0], column)
        }
        _ => None,
    }
}

fn plain(data_type: DataType) -> Place {
    typed(&Arc::new(Field::new("", data_type, true)))
}

fn typed(field: &FieldRef) -> Place {
    let is_open = match field.data_type() {
        DataType::List(item) => item.data_type().is_null(),
        other => other.is_null(),
    };
    (!is_open).then(|| Arc::clone(field))
}

fn item_of(list: &Place) -> Place {
    match list.as_ref()?.data_type() {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => typed(item),
        _ => None,
    }
}

fn unaliased(expr: &Expr) -> &Expr {
    if let Expr::Alias(alias) = expr { unaliased(&alias.expr) } else { expr }
}

/// From 0.
fn number(expr: &Expr) -> Option<usize> {
    let Expr::Placeholder(placeholder) = expr else { return None };
    placeholder.id.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)
}

struct Search {
    given: Vec<Place>,
    found: Vec<Place>,
}

impl Search {
    /// `wanted` has the places of the first columns of `plan`.
    fn plan(&mut self, plan: &LogicalPlan, wanted: &[Place]) {
        let schema = &merge_schema(&plan.inputs());
        let wanted = |at: usize| wanted.get(at).cloned().flatten();
        let own = |at: usize| wanted(at).or_else(|| typed(plan.schema().fields().get(at)?));
        let mut of_inputs = vec![None; schema.fields().len()];
        match plan {
            LogicalPlan::Projection(projection) => {
                for (at, expr) in projection.expr.iter().enumerate() {
                    self.expr(expr, wanted(at), schema);
                    // `INSERT` casts the columns of its query to those of its table.
                    let (inner, place) = match unaliased(expr) {
                        Expr::Cast(cast) => (&*cast.expr, typed(&cast.field)),
                        other => (other, wanted(at)),
                    };
                    if let Expr::Column(column) = inner
                        && let Some(at) = schema.maybe_index_of_column(column)
                    {
                        of_inputs[at] = place;
                    }
                }
            }
            LogicalPlan::Values(values) => {
                let cells = values.values.iter().flat_map(|row| row.iter().enumerate());
                cells.for_each(|(at, cell)| self.expr(cell, own(at), schema));
            }
            LogicalPlan::Dml(change) => {
                of_inputs = change.target.schema().fields().iter().map(typed).collect()
            }
            LogicalPlan::Union(union) => {
                let of_any =
                    |at: usize| union.inputs.iter().find_map(|input| typed(input.schema().fields().get(at)?));
                of_inputs =
                    (0..union.schema.fields().len()).map(|at| of_any(at).or_else(|| wanted(at))).collect();
            }
            _ => {
                let place = match plan {
                    LogicalPlan::Filter(_) | LogicalPlan::Join(_) => plain(DataType::Boolean),
                    LogicalPlan::Limit(_) => plain(DataType::Int64),
                    _ => None,
                };
                plan.expressions().iter().for_each(|expr| self.expr(expr, place.clone(), schema));
                // A column that is only passed on keeps its place.
                for (at, column) in plan.schema().columns().iter().enumerate() {
                    if let Some(own) = schema.maybe_index_of_column(column) {
                        of_inputs[own] = wanted(at);
                    }
                }
            }
        }
        _ = plan.apply_subqueries(|subquery| {
            self.plan(subquery, &[]);
            Ok(TreeNodeRecursion::Continue)
        });
        let mut rest = &of_inputs[..];
        for input in plan.inputs() {
            self.plan(input, rest);
            if let LogicalPlan::Join(_) = plan {
                rest = rest.get(input.schema().fields().len()..).unwrap_or_default();
            }
        }
    }

    /// With the types that its parameters are known to have so far.
    fn type_of(&self, expr: &Expr, schema: &DFSchema) -> Place {
        let retyped = expr.clone().transform(|expr| {
            let Some(at) = number(&expr) else { return Ok(Transformed::no(expr)) };
            let field = [&self.given, &self.found].into_iter().find_map(|places| places.get(at)?.clone());
            Ok(Transformed::yes(Expr::Placeholder(Placeholder::new_with_field(
                format!("${}", at + 1),
                field,
            ))))
        });
        typed(&retyped.ok()?.data.to_field(schema).ok()?.1)
    }

    /// Each has the type of the first of them that is no open parameter, or else that of `wanted`.
    fn alike<'a>(&mut self, all: impl IntoIterator<Item = &'a Expr>, wanted: Place, schema: &DFSchema) {
        let (parameters, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|expr| number(expr).is_some());
        let place = others.iter().chain(&parameters).find_map(|expr| self.type_of(expr, schema)).or(wanted);
        parameters.into_iter().chain(others).for_each(|expr| self.expr(expr, place.clone(), schema));
    }

    fn expr(&mut self, expr: &Expr, wanted: Place, schema: &DFSchema) {
        if let Some(found) = number(expr).and_then(|at| self.found.get_mut(at)) {
            *found = found.take().or(wanted);
            return;
        }
        if !expr.exists(|part| Ok(number(part).is_some())).unwrap_or(false) {
            return;
        }
        let of_parts = match expr {
            Expr::BinaryExpr(binary) => return self.binary(binary, wanted, schema),
            Expr::Case(case) => return self.case(case, wanted, schema),
            Expr::Between(range) => return self.alike([&*range.expr, &range.low, &range.high], None, schema),
            Expr::InList(list) => {
                return self.alike([&*list.expr].into_iter().chain(&list.list), None, schema);
            }
            Expr::ScalarFunction(call) => {
                return self.call(call.name(), &*call.func, &call.args, wanted, schema);
            }
            Expr::AggregateFunction(call) => {
                self.call(call.func.name(), &*call.func, &call.params.args, None, schema);
                call.params
                    .filter
                    .iter()
                    .for_each(|filter| self.expr(filter, plain(DataType::Boolean), schema));
                None
            }
            Expr::WindowFunction(call) => {
                match (call.fun.name(), &call.params.args[..]) {
                    ("ntile", [count]) => self.expr(count, plain(DataType::Int64), schema),
                    ("lag" | "lead" | "nth_value", [value, count, default @ ..]) => {
                        self.expr(count, plain(DataType::Int64), schema);
                        self.alike([value].into_iter().chain(default), None, schema);
                    }
                    _ => {}
                }
                None
            }
            Expr::Alias(_) => wanted,
            Expr::Negative(_) => wanted.or(plain(DataType::Decimal128(1, 0))),
            // A cast that the planner adds has lost the column's marks, such as that of a UUID.
            Expr::Cast(cast) => {
                wanted.filter(|own| own.data_type() == cast.field.data_type()).or(typed(&cast.field))
            }
            Expr::InSubquery(test) => test.subquery.subquery.schema().fields().first().and_then(typed),
            Expr::SetComparison(test) => test.subquery.subquery.schema().fields().first().and_then(typed),
            Expr::Like(_) | Expr::SimilarTo(_) => plain(DataType::Utf8),
            Expr::Not(_) | Expr::IsTrue(_) | Expr::IsFalse(_) | Expr::IsUnknown(_) => {
                plain(DataType::Boolean)
            }
            Expr::IsNotTrue(_) | Expr::IsNotFalse(_) | Expr::IsNotUnknown(_) => plain(DataType::Boolean),
            _ => None,
        };
        _ = expr.apply_children(|part| {
            self.expr(part, of_parts.clone(), schema);
            Ok(TreeNodeRecursion::Continue)
        });
    }

    fn binary(&mut self, BinaryExpr { left, op, right }: &BinaryExpr, wanted: Place, schema: &DFSchema) {
        if !op.is_numerical_operators() && !op.is_logic_operator() && *op != Operator::StringConcat {
            return self.alike([&**left, right], None, schema);
        }
        for (own, other) in [(left, right), (right, left)] {
            let place = match op.is_logic_operator() {
                true => plain(DataType::Boolean),
                false => {
                    self.type_of(other, schema).map_or(wanted.clone(), |other| operand(*op, other, &wanted))
                }
            };
            self.expr(own, place, schema);
        }
    }

    fn case(&mut self, case: &Case, wanted: Place, schema: &DFSchema) {
        let tests = case.when_then_expr.iter().map(|(test, _)| &**test);
        match &case.expr {
            Some(subject) => self.alike([&**subject].into_iter().chain(tests), None, schema),
            None => tests.for_each(|test| self.expr(test, plain(DataType::Boolean), schema)),
        }
        let results = case.when_then_expr.iter().map(|(_, result)| &**result);
        self.alike(results.chain(case.else_expr.as_deref()), wanted, schema);
    }

    fn call(
        &mut self,
        name: &str,
        function: &impl UDFCoercionExt,
        args: &[Expr],
        wanted: Place,
        schema: &DFSchema,
    ) {
        match args {
            _ if CHOICES.contains(&name) => return self.alike(args, wanted, schema),
            _ if name == "make_array" => return self.alike(args, item_of(&wanted), schema),
            [list] if name == "array_min" || name == "array_max" => {
                return self.expr(list, wanted.and_then(|item| plain(DataType::List(item))), schema);
            }
            [list, item, ..] if SEARCHES.contains(&name) => {
                self.expr(
                    list,
                    self.type_of(item, schema).and_then(|item| plain(DataType::List(item))),
                    schema,
                );
                self.expr(item, item_of(&self.type_of(list, schema)), schema);
            }
            _ => {}
        }
        // What the function would make of a NULL is what it takes.
        let null = || Arc::new(Field::new("", DataType::Null, true));
        let fields: Vec<_> = args.iter().map(|arg| self.type_of(arg, schema).unwrap_or_else(null)).collect();
        let taken = fields_with_udf(&fields, function).unwrap_or_default();
        for (at, arg) in args.iter().enumerate() {
            self.expr(arg, taken.get(at).and_then(typed), schema);
        }
    }
}

/// What goes with `other` in a sum, a product and the like, whose result has the place `wanted`.
fn operand(op: Operator, other: FieldRef, wanted: &Place) -> Place {
    let wants_moment =
        wanted.as_ref().is_some_and(|wanted| matches!(wanted.data_type(), DataType::Timestamp(..)));
    let interval = || plain(DataType::Interval(IntervalUnit::MonthDayNano));
    match (op, other.data_type()) {
        (Operator::StringConcat, own) if !own.is_nested() && !own.is_binary() => plain(DataType::Utf8),
        (Operator::Plus, DataType::Date32 | DataType::Date64) => plain(DataType::Int64),
        (Operator::Plus, DataType::Timestamp(..) | DataType::Time32(_) | DataType::Time64(_)) => interval(),
        (Operator::Minus, DataType::Timestamp(..)) if wants_moment => interval(),
        (Operator::Multiply | Operator::Divide, DataType::Interval(_) | DataType::Duration(_)) => {
            plain(DataType::Float64)
        }
        _ => Some(other),
    }
}
