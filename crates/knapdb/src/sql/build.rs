//! The steps of a plan, made from expressions that know their own types.
//!
//! Every column of a statement has a name that no other has. Until an expression is placed in a step,
//! its columns are *references*, which carry their types. Placing it turns those that the step's input
//! has into plain columns. Any that are left belong to an enclosing query.

use std::cell::Cell;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, NullEquality, NullHandling, Result, ScalarValue, UnnestOptions};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::{Case, WindowFunction};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, EmptyRelation, Expr, ExprSchemable, Filter, Join, JoinConstraint, JoinType, Limit,
    LogicalPlan, Projection, Sort, SortExpr, Subquery, Union, Unnest, Window, WindowFrame, WindowUDF, lit,
};

use super::functions::arithmetic::tightened;

/// Of a column's name in a plan, before its number.
const MAX_HINT_CHARS: usize = 32;

pub(super) static NO_COLUMNS: LazyLock<DFSchema> = LazyLock::new(DFSchema::empty);

/// Gives out the names of one statement's columns.
#[derive(Default)]
pub(super) struct Namer(Cell<usize>);

/// A value under a name of its own, which a step has yet to compute.
#[derive(Clone)]
pub(super) struct Definition {
    pub(super) value: Expr,
    pub(super) reference: Expr,
}

impl Namer {
    pub(super) fn name(&self, hint: &str) -> String {
        self.0.set(self.0.get() + 1);
        format!("{:.MAX_HINT_CHARS$}#{}", hint.split('#').next().unwrap_or(hint), self.0.get())
    }

    pub(super) fn define(&self, hint: &str, value: Expr) -> Result<Definition> {
        Ok(Definition { reference: reference(Column::from_name(self.name(hint)), type_of(&value)?), value })
    }

    /// A definition of each of `values`, and the references to them.
    pub(super) fn define_all(&self, hint: &str, values: &[Expr]) -> Result<(Vec<Expr>, Vec<Expr>)> {
        let define = |value: &Expr| {
            let definition = self.define(referred(value).map_or(hint, Column::name), value.clone())?;
            Ok((definition.aliased(), definition.reference))
        };
        values.iter().map(define).collect()
    }
}

impl Definition {
    pub(super) fn aliased(&self) -> Expr {
        named_as(self.value.clone(), &self.reference)
    }
}

/// `value`, as the column that `reference` stands for.
pub(super) fn named_as(value: Expr, reference: &Expr) -> Expr {
    match referred(reference) {
        Some(column) if value != *reference => value.alias_qualified(column.relation.clone(), column.name()),
        _ => value,
    }
}

/// It may always be NULL: an outer join can come between it and its use.
pub(super) fn reference(column: Column, data_type: DataType) -> Expr {
    Expr::OuterReferenceColumn(Arc::new(Field::new("", data_type, true)), column)
}

pub(super) fn references(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().iter().map(|entry| reference(Column::from(entry), entry.1.data_type().clone())).collect()
}

pub(super) fn referred(expr: &Expr) -> Option<&Column> {
    if let Expr::OuterReferenceColumn(_, column) = expr { Some(column) } else { None }
}

pub(super) fn type_of(expr: &Expr) -> Result<DataType> {
    expr.get_type(&*NO_COLUMNS)
}

pub(super) fn null(data_type: &DataType) -> Result<Expr> {
    ScalarValue::try_from(data_type).map(lit)
}

/// `CASE WHEN … THEN … ELSE … END`, of values that have one type.
pub(super) fn choice(branches: impl IntoIterator<Item = (Expr, Expr)>, otherwise: Option<Expr>) -> Expr {
    let branches = branches.into_iter().map(|(test, value)| (Box::new(test), Box::new(value)));
    Expr::Case(Case::new(None, branches.collect(), otherwise.map(Box::new)))
}

/// DataFusion's own `!` would mark `EXISTS` or `LIKE` as negated instead.
pub(super) fn not(test: Expr) -> Expr {
    Expr::Not(Box::new(test))
}

pub(super) fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery) => Some(subquery),
        Expr::Exists(exists) => Some(&exists.subquery),
        Expr::SetComparison(comparison) => Some(&comparison.subquery),
        _ => None,
    }
}

pub(super) fn contains(expr: &Expr, is_wanted: impl Fn(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(is_wanted(part))).unwrap_or(true)
}

pub(super) fn has_subquery(expr: &Expr) -> bool {
    contains(expr, |part| subquery_of(part).is_some())
}

/// Whether `reference` stands for a column of `plan`.
pub(super) fn has(plan: &LogicalPlan, reference: &Expr) -> bool {
    referred(reference).is_some_and(|column| is_in(plan, column))
}

fn is_in(plan: &LogicalPlan, column: &Column) -> bool {
    plan.schema()
        .iter()
        .any(|(table, field)| *field.name() == column.name && table == column.relation.as_ref())
}

/// Whether `expr` can be NULL for a row of `plan`.
pub(super) fn is_nullable(expr: &Expr, plan: &LogicalPlan) -> Result<bool> {
    placed(expr.clone(), &[plan])?.nullable(plan.schema())
}

/// `expr`, for a step over `inputs`.
pub(super) fn placed(expr: Expr, inputs: &[&LogicalPlan]) -> Result<Expr> {
    let place = |part| match part {
        Expr::OuterReferenceColumn(_, column) if inputs.iter().any(|input| is_in(input, &column)) => {
            Ok(Transformed::yes(Expr::Column(column)))
        }
        other => Ok(Transformed::yes(tightened(other))),
    };
    Ok(expr.transform_up(place)?.data)
}

/// The expression of a step over `inputs`, with references again.
pub(super) fn unplaced(expr: &Expr, inputs: &[&LogicalPlan]) -> Result<Expr> {
    let unplace = |part| {
        let Expr::Column(column) = &part else { return Ok(Transformed::no(part)) };
        let field = inputs.iter().find_map(|input| input.schema().qualified_field_from_column(column).ok());
        Ok(match field {
            Some((_, field)) => Transformed::yes(reference(column.clone(), field.data_type().clone())),
            None => Transformed::no(part),
        })
    };
    Ok(expr.clone().transform_up(unplace)?.data)
}

fn all_placed(exprs: impl IntoIterator<Item = Expr>, input: &LogicalPlan) -> Result<Vec<Expr>> {
    exprs.into_iter().map(|expr| placed(expr, &[input])).collect()
}

/// The references in `expr`, and those of its subqueries to what lies outside them. Each comes once.
pub(super) fn references_in(expr: &Expr) -> Vec<Expr> {
    let mut found = Vec::new();
    gather(expr, &[], &mut found);
    found
}

/// The references of `plan` to what lies outside it. Each comes once.
pub(super) fn outer_references(plan: &LogicalPlan) -> Vec<Expr> {
    let (mut found, inputs) = (Vec::new(), plan.inputs());
    _ = plan.apply_expressions(|expr| {
        gather(expr, &inputs, &mut found);
        Ok(TreeNodeRecursion::Continue)
    });
    // The right side of a lateral join refers to the left.
    let siblings = if matches!(plan, LogicalPlan::Join(_)) { &inputs[..1] } else { &[] };
    for input in &inputs {
        outer_references(input).iter().for_each(|reference| gather(reference, siblings, &mut found));
    }
    found
}

fn gather(expr: &Expr, inputs: &[&LogicalPlan], found: &mut Vec<Expr>) {
    _ = expr.apply(|part| {
        if let Some(subquery) = subquery_of(part) {
            outer_references(&subquery.subquery).iter().for_each(|inner| gather(inner, inputs, found));
        } else if referred(part).is_some()
            && !inputs.iter().any(|input| has(input, part))
            && !found.contains(part)
        {
            found.push(part.clone());
        }
        Ok(TreeNodeRecursion::Continue)
    });
}

/// `expr` with each outermost part that `replacement` has a value for replaced, in its subqueries too.
pub(super) fn replaced(expr: Expr, replacement: &dyn Fn(&Expr) -> Option<Expr>) -> Result<Expr> {
    let in_subquery = |subquery: &mut Subquery| {
        subquery.subquery = Arc::new(replaced_in(LogicalPlan::clone(&subquery.subquery), replacement)?);
        Result::<()>::Ok(())
    };
    let replace = |mut part: Expr| {
        if let Some(new) = replacement(&part) {
            return Ok(Transformed::new(new, true, TreeNodeRecursion::Jump));
        }
        match &mut part {
            Expr::ScalarSubquery(subquery) => in_subquery(subquery)?,
            Expr::Exists(exists) => in_subquery(&mut exists.subquery)?,
            Expr::SetComparison(comparison) => in_subquery(&mut comparison.subquery)?,
            _ => {}
        }
        Ok(Transformed::yes(part))
    };
    Ok(expr.transform_down(replace)?.data)
}

/// As [`replaced`], for the parts of `plan` that refer outwards.
pub(super) fn replaced_in(
    plan: LogicalPlan,
    replacement: &dyn Fn(&Expr) -> Option<Expr>,
) -> Result<LogicalPlan> {
    let outer = |part: &Expr| replacement(part).filter(|_| part.contains_outer());
    let replace =
        |step: LogicalPlan| step.map_expressions(|expr| replaced(expr, &outer).map(Transformed::yes));
    Ok(plan.transform_up(replace)?.data)
}

/// `expr` with each of `old` replaced by the one of `new` at its place.
pub(super) fn substituted(expr: Expr, old: &[Expr], new: &[Expr]) -> Result<Expr> {
    replaced(expr, &|part| old.iter().position(|old| old == part).map(|at| new[at].clone()))
}

pub(super) fn one_row() -> LogicalPlan {
    LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: true, schema: Arc::new(DFSchema::empty()) })
}

/// Each of `columns` is a reference or has an alias.
pub(super) fn project(input: LogicalPlan, columns: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    let place = |column: Expr| match &column {
        // Keeps the name of a reference that is not the input's.
        Expr::OuterReferenceColumn(_, name) if !has(&input, &column) => {
            Ok(column.clone().alias_qualified(name.relation.clone(), name.name()))
        }
        _ => placed(column, &[&input]),
    };
    let columns = columns.into_iter().map(place).collect::<Result<_>>()?;
    Projection::try_new(columns, Arc::new(input)).map(LogicalPlan::Projection)
}

/// `input` with more columns.
pub(super) fn extend(input: LogicalPlan, more: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    let more = all_placed(more, &input)?;
    if more.is_empty() {
        return Ok(input);
    }
    let columns = input.schema().columns().into_iter().map(Expr::Column).chain(more).collect();
    Projection::try_new(columns, Arc::new(input)).map(LogicalPlan::Projection)
}

pub(super) fn filter(input: LogicalPlan, terms: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    match conjunction(all_placed(terms, &input)?) {
        Some(test) => Filter::try_new(test, Arc::new(input)).map(LogicalPlan::Filter),
        None => Ok(input),
    }
}

/// It is lateral if `right` refers to `left`.
pub(super) fn join(
    left: LogicalPlan,
    right: LogicalPlan,
    kind: JoinType,
    terms: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    let test = conjunction(terms).map(|test| placed(test, &[&left, &right])).transpose()?;
    let test = test.or_else(|| (kind != JoinType::Inner).then(|| lit(true)));
    let (left, right, nulls) = (Arc::new(left), Arc::new(right), NullEquality::NullEqualsNothing);
    Join::try_new(left, right, Vec::new(), test, kind, JoinConstraint::On, nulls, false)
        .map(LogicalPlan::Join)
}

/// `keys` are references to `input`, or one grouping set of them. `calls` have aliases.
pub(super) fn aggregate(
    input: LogicalPlan,
    keys: impl IntoIterator<Item = Expr>,
    calls: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    let (keys, calls) = (all_placed(keys, &input)?, all_placed(calls, &input)?);
    let groups = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input), keys, calls)?);
    // DataFusion takes this column of grouping sets away again, so no later step may pass it on.
    let (inner, own): (Vec<_>, Vec<_>) = references(&groups).into_iter().partition(is_grouping_id);
    if inner.is_empty() { Ok(groups) } else { project(groups, own) }
}

pub(super) fn is_grouping_id(reference: &Expr) -> bool {
    referred(reference).is_some_and(|column| column.name == Aggregate::INTERNAL_GROUPING_ID)
}

pub(super) fn count_rows() -> Expr {
    count_udaf().call(vec![lit(1i64)])
}

/// `calls` have aliases, and the same partitions and order.
pub(super) fn window(input: LogicalPlan, calls: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    let mut window = Window::try_new(all_placed(calls, &input)?, Arc::new(input))?;
    // DataFusion sees that a `row_number` settles the other columns only if it has no alias.
    let bare: Vec<_> = window.window_expr.iter().map(|call| call.clone().unalias()).collect();
    let numbers_all_rows = |call: &Expr| {
        matches!(call, Expr::WindowFunction(call)
            if call.fun.name() == "row_number" && call.params.partition_by.is_empty())
    };
    if bare.iter().any(numbers_all_rows)
        && let Ok(bare) = Window::try_new(bare, Arc::clone(&window.input))
    {
        let settled = bare.schema.functional_dependencies().clone();
        window.schema = Arc::new(DFSchema::clone(&window.schema).with_functional_dependencies(settled)?);
    }
    Ok(LogicalPlan::Window(window))
}

pub(super) fn ranking(function: Arc<WindowUDF>, partition_by: Vec<Expr>, order_by: Vec<SortExpr>) -> Expr {
    let mut call = WindowFunction::new(function, Vec::new());
    call.params.window_frame = WindowFrame::new((!order_by.is_empty()).then_some(true));
    (call.params.partition_by, call.params.order_by) = (partition_by, order_by);
    Expr::from(call)
}

pub(super) fn sort(input: LogicalPlan, keys: Vec<SortExpr>) -> Result<LogicalPlan> {
    if keys.is_empty() {
        return Ok(input);
    }
    let place = |key: SortExpr| Ok(SortExpr { expr: placed(key.expr, &[&input])?, ..key });
    let expr = keys.into_iter().map(place).collect::<Result<_>>()?;
    Ok(LogicalPlan::Sort(Sort { expr, input: Arc::new(input), fetch: None }))
}

/// `OFFSET` and `LIMIT`, as values of type BIGINT.
#[derive(Clone, Default)]
pub(super) struct Cut {
    pub(super) skip: Option<Expr>,
    pub(super) fetch: Option<Expr>,
}

impl Cut {
    pub(super) fn first(rows: i64) -> Self {
        Self { skip: None, fetch: Some(lit(rows)) }
    }

    /// The values must be constants.
    pub(super) fn of_all(self, input: LogicalPlan) -> LogicalPlan {
        if self.skip.is_none() && self.fetch.is_none() {
            return input;
        }
        let (skip, fetch) = (self.skip.map(Box::new), self.fetch.map(Box::new));
        LogicalPlan::Limit(Limit { skip, fetch, input: Arc::new(input) })
    }

    /// Cuts the rows of each partition.
    pub(super) fn of_each(
        self,
        input: LogicalPlan,
        partition_by: Vec<Expr>,
        order_by: Vec<SortExpr>,
        namer: &Namer,
    ) -> Result<LogicalPlan> {
        let number = namer.define("row_number", ranking(row_number_udwf(), partition_by, order_by))?;
        let terms = self.terms(&number.reference, &number.reference)?;
        filter(window(input, [number.aliased()])?, terms)
    }

    /// The tests of a row that has this number, and whose first peer has the number `rank`.
    pub(super) fn terms(self, number: &Expr, rank: &Expr) -> Result<Vec<Expr>> {
        let signed = |number: &Expr| number.clone().cast_to(&DataType::Int64, &*NO_COLUMNS);
        let skip =
            self.skip.map_or(lit(0i64), |skip| choice([(skip.clone().is_null(), lit(0i64))], Some(skip)));
        let rank = signed(rank)?;
        let is_within = self.fetch.map(|fetch| (rank - skip.clone()).lt_eq(fetch).is_not_false());
        Ok([signed(number)?.gt(skip)].into_iter().chain(is_within).collect())
    }
}

/// The rows of all `inputs`. The values of each become `columns`, and have their types.
pub(super) fn union(inputs: Vec<(LogicalPlan, Vec<Expr>)>, columns: &[Expr]) -> Result<LogicalPlan> {
    // The columns of a union have no table.
    let flat = |column: &Expr| match referred(column) {
        Some(own) if own.relation.is_some() => {
            Ok(reference(Column::from_name(format!("{own}#")), type_of(column)?))
        }
        _ => Ok(column.clone()),
    };
    let flat = columns.iter().map(flat).collect::<Result<Vec<_>>>()?;
    let renamed = |input, values: Vec<Expr>, names: &[Expr]| {
        project(input, values.into_iter().zip(names).map(|(value, name)| named_as(value, name)))
    };
    let inputs = inputs.into_iter().map(|(input, values)| renamed(input, values, &flat));
    let mut inputs = inputs.collect::<Result<Vec<_>>>()?;
    let all = match inputs.len() {
        1 => inputs.remove(0),
        _ => LogicalPlan::Union(Union::try_new_with_loose_types(inputs.into_iter().map(Arc::new).collect())?),
    };
    if flat == columns { Ok(all) } else { renamed(all, flat, columns) }
}

/// A row for each item of `lists`, which are references. Each then stands for its items.
pub(super) fn unnest(input: LogicalPlan, lists: &[Expr], nulls: NullHandling) -> Result<LogicalPlan> {
    let columns = lists.iter().filter_map(referred).cloned().collect();
    let options = UnnestOptions::new().with_null_handling(nulls);
    Unnest::try_new(Arc::new(input), columns, options).map(LogicalPlan::Unnest)
}
