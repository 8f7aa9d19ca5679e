//! The allow-list of filters that KnapDB answers exactly. DataFusion applies all others.
//!
//! A filter qualifies if it tests one indexable column against constants with `=`, `<>`, `<`,
//! `<=`, `>`, `>=`, `BETWEEN`, `IN` or `LIKE 'prefix%'`, under any `AND`, `OR` and `NOT`, or is
//! that column's `IS NOT NULL`. The column may be under one of the casts of [`ComparedAs`].
//!
//! Under an aggregate, any expression may stand in the place of that column.

mod compared;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{
    Between, BinaryExpr, Cast, Expr, ExprSchemable, Like, Operator, expr::InList,
};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{self, lit};
use knapdb_store::{Expression, Filter, Point, Term, ValueSet, is_indexable};

pub(crate) use self::compared::ComparedAs;
use crate::operators::formula::Formulas;
use crate::sql::bind::SLOT_PREFIX;
use crate::sql::functions::ordered::ORDERED;
use crate::sql::functions::shield::unshielded;
use crate::sql::functions::{Kernel, value_of_call};

/// Filters that are nested deeper are left to DataFusion, which can grow its stack.
const MAX_DEPTH: usize = 64;

/// A filter on one column, whose constants may be slots that are filled in later.
#[derive(Clone, Debug)]
pub(crate) struct Condition {
    pub(crate) column: usize,
    test: Test,
}

/// The same on any expression.
#[derive(Clone, Debug)]
pub(crate) struct Clause {
    pub(crate) subject: Expression,
    test: Test,
}

#[derive(Clone, Debug)]
enum Test {
    True,
    NotNull,
    /// The constant NULL, which DataFusion leaves where it finds a comparison with NULL.
    Unknown,
    Compare(ComparedAs, Operator, Operand),
    Like(Operand),
    Not(Box<Test>),
    Any(Vec<Test>),
    All(Vec<Test>),
}

#[derive(Clone, Debug)]
enum Operand {
    Value(ScalarValue),
    Slot(usize),
    Cast(Box<Operand>, DataType),
    Call(Kernel, Vec<Operand>),
    Arithmetic(Operator, Box<[Operand; 2]>),
}

/// The values for which a test is true, and those for which it is false. For others it is NULL.
struct Truth {
    yes: ValueSet,
    no: ValueSet,
}

impl Condition {
    /// `None` unless `expr` is on the allow-list. Its types must have been coerced.
    pub(crate) fn compile(expr: &Expr, schema: &Schema) -> Option<Self> {
        let type_of = |subject: &Expr| {
            let field = schema.field_with_name(&subject.try_as_col()?.name).ok()?;
            Some(field.data_type().clone()).filter(is_indexable)
        };
        let (subject, test) = Compiler::compile(expr, &type_of)?;
        Some(Self { test, column: schema.index_of(&subject.try_as_col()?.name).ok()? })
    }

    /// As [`Condition::compile`], for a filter that has all its values, and good ones.
    pub(crate) fn exact(expr: &Expr, schema: &Schema) -> Option<Self> {
        Self::compile(expr, schema).filter(|condition| condition.test.truth(&[]).is_some())
    }
}

impl Clause {
    /// `None` unless the `plain` test compares one expression with constants or slots.
    pub(crate) fn comparing(plain: &Expr, formulas: &Formulas) -> Option<Self> {
        let type_of = |subject: &Expr| {
            subject
                .get_type(formulas.schema())
                .ok()
                .filter(|of| is_indexable(of) && subject.any_column_refs())
        };
        let (subject, test) = Compiler::compile(plain, &type_of)?;
        Some(Self { subject: formulas.expression(subject)?, test })
    }

    /// Any `plain` test that has no slots, and is pure.
    pub(crate) fn of(plain: &Expr, formulas: &Formulas) -> Option<Self> {
        let as_a_whole = || {
            let subject = formulas.expression(plain)?;
            let is_test = *subject.value_type(formulas.schema().as_arrow()) == DataType::Boolean;
            is_test.then_some(Self { subject, test: Test::True })
        };
        Self::comparing(plain, formulas).filter(|clause| clause.test.truth(&[]).is_some()).or_else(as_a_whole)
    }
}

/// One term for each subject of `filters` and `clauses`. `None` as for [`bind`].
pub(crate) fn terms_of(filters: &[Filter], clauses: &[Clause], slots: &[ScalarValue]) -> Option<Vec<Term>> {
    let mut terms: Vec<_> = filters.iter().cloned().map(Term::from).collect();
    for Clause { subject, test } in clauses {
        let values = test.truth(slots)?.yes;
        match terms.iter_mut().find(|term| term.subject == *subject) {
            Some(term) => term.values = ValueSet::intersection([term.values.clone(), values]),
            None => terms.push(Term { subject: subject.clone(), values }),
        }
    }
    Some(terms)
}

/// One filter for each column that `conditions` test. `None` if a value is of no use here: it
/// cannot be cast, or is a pattern that is not a prefix.
pub(crate) fn bind(conditions: &[Condition], slots: &[ScalarValue]) -> Option<Vec<Filter>> {
    let mut filters: Vec<Filter> = Vec::new();
    for Condition { column, test } in conditions {
        let values = test.truth(slots)?.yes;
        match filters.iter_mut().find(|filter| filter.column == *column) {
            Some(filter) => filter.values = ValueSet::intersection([filter.values.clone(), values]),
            None => filters.push(Filter { column: *column, values }),
        }
    }
    Some(filters)
}

struct Compiler<'a> {
    /// `None` for what cannot be a subject.
    type_of: &'a dyn Fn(&Expr) -> Option<DataType>,
    /// The only one that may be tested.
    subject: Option<&'a Expr>,
}

impl<'a> Compiler<'a> {
    fn compile(expr: &'a Expr, type_of: &'a dyn Fn(&Expr) -> Option<DataType>) -> Option<(&'a Expr, Test)> {
        let mut compiler = Self { type_of, subject: None };
        let test = match expr {
            Expr::IsNotNull(operand) => compiler.view(operand).map(|_| Test::NotNull),
            _ => compiler.test(expr, 0),
        };
        compiler.subject.zip(test)
    }

    fn test(&mut self, expr: &'a Expr, depth: usize) -> Option<Test> {
        let negate = |negated: bool, test| if negated { Test::Not(Box::new(test)) } else { test };
        let expr = unshielded(expr);
        Some(match expr {
            _ if depth > MAX_DEPTH => return None,
            Expr::Literal(value, _) if value.is_null() => Test::Unknown,
            Expr::Not(inner) => negate(true, self.test(inner, depth + 1)?),
            Expr::BinaryExpr(BinaryExpr { op: op @ (Operator::And | Operator::Or), .. }) => {
                let tests = terms(expr, *op).map(|term| self.test(term, depth + 1)).collect::<Option<_>>()?;
                if *op == Operator::And { Test::All(tests) } else { Test::Any(tests) }
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match Operand::of(right) {
                Some(_) => self.compare(left, *op, right)?,
                None => self.compare(right, op.swap()?, left)?,
            },
            Expr::Between(Between { expr, negated, low, high }) => {
                let ends =
                    vec![self.compare(expr, Operator::GtEq, low)?, self.compare(expr, Operator::LtEq, high)?];
                negate(*negated, Test::All(ends))
            }
            Expr::InList(InList { expr, list, negated }) if !list.is_empty() => {
                let tests = list.iter().map(|item| self.compare(expr, Operator::Eq, item));
                negate(*negated, Test::Any(tests.collect::<Option<_>>()?))
            }
            Expr::Like(Like { negated, expr, pattern, escape_char: None, case_insensitive: false }) => {
                self.view(expr).filter(ComparedAs::is_text)?;
                negate(*negated, Test::Like(Operand::of(pattern)?))
            }
            _ => return None,
        })
    }

    fn compare(&mut self, column: &'a Expr, op: Operator, value: &Expr) -> Option<Test> {
        use Operator::*;
        matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq).then_some(())?;
        Some(Test::Compare(self.view(column)?, op, Operand::of(value)?))
    }

    fn view(&mut self, expr: &'a Expr) -> Option<ComparedAs> {
        let counted = ORDERED.operand_of(expr);
        let whole = unshielded(counted.unwrap_or(expr));
        let under_cast = || {
            let Expr::Cast(Cast { expr, field }) = whole else { return None };
            Some((&**expr, ComparedAs::new(&(self.type_of)(expr)?, field.data_type())?))
        };
        let as_it_is = || Some((whole, (self.type_of)(whole).and_then(|of| ComparedAs::new(&of, &of))?));
        let (subject, view) = under_cast().or_else(as_it_is)?;
        let is_same = |known: &Expr| match (known, subject) {
            (Expr::Column(known), Expr::Column(own)) => known.name == own.name,
            // Constants that differ only in their zones are equal.
            _ => {
                std::ptr::eq(known, subject) || (known == subject && known.to_string() == subject.to_string())
            }
        };
        is_same(self.subject.get_or_insert(subject)).then_some(())?;
        if counted.is_some() { view.ordered() } else { Some(view) }
    }
}

/// The terms of a chain of one operator, which may be too long to walk by recursion.
fn terms(chain: &Expr, joint: Operator) -> impl Iterator<Item = &Expr> {
    let mut pending = vec![chain];
    std::iter::from_fn(move || {
        loop {
            match pending.pop()? {
                Expr::BinaryExpr(BinaryExpr { left, op, right }) if *op == joint => {
                    pending.extend([&**right, &**left])
                }
                term => return Some(term),
            }
        }
    })
}

/// The number of the slot that `expr` is, if it is one.
pub(crate) fn slot_number(expr: &Expr) -> Option<usize> {
    let Expr::Placeholder(placeholder) = expr else { return None };
    placeholder.id.strip_prefix(SLOT_PREFIX)?.parse().ok()
}

impl Operand {
    fn of(expr: &Expr) -> Option<Self> {
        match expr {
            Expr::Literal(value, _) => Some(Self::Value(value.clone())),
            Expr::Cast(Cast { expr, field }) => {
                Some(Self::Cast(Box::new(Self::of(expr)?), field.data_type().clone()))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.is_numerical_operators() => {
                let right = Self::of(right)?;
                Some(Self::Arithmetic(*op, Box::new([Self::of(left)?, right])))
            }
            _ if let Some((kernel, arguments)) = Kernel::of(expr) => {
                Some(Self::Call(kernel, arguments.iter().map(Self::of).collect::<Option<_>>()?))
            }
            _ => slot_number(expr).map(Self::Slot),
        }
    }

    fn value(&self, slots: &[ScalarValue]) -> Option<ScalarValue> {
        match self {
            Self::Value(value) => Some(value.clone()),
            Self::Slot(slot) => slots.get(*slot).cloned(),
            Self::Cast(operand, data_type) => operand.value(slots)?.cast_to(data_type).ok(),
            Self::Call(kernel, operands) => value_of_call(
                *kernel,
                operands.iter().map(|operand| operand.value(slots)).collect::<Option<_>>()?,
            )
            .ok(),
            Self::Arithmetic(op, operands) => {
                let [left, right] = operands.each_ref().map(|operand| operand.value(slots).map(lit));
                let value = expressions::BinaryExpr::new(left?, *op, right?)
                    .evaluate(&RecordBatch::new_empty(Arc::new(Schema::empty())));
                ScalarValue::try_from_array(
                    &value.ok()?.into_array(1).ok().filter(|values| !values.is_empty())?,
                    0,
                )
                .ok()
            }
        }
    }
}

impl Truth {
    const UNKNOWN: Self = Self { yes: ValueSet::NONE, no: ValueSet::NONE };

    fn exactly(yes: ValueSet) -> Self {
        Self { no: yes.clone().complement(), yes }
    }

    fn negated(self) -> Self {
        Self { yes: self.no, no: self.yes }
    }

    fn any(parts: impl Iterator<Item = Option<Self>>) -> Option<Self> {
        let (yes, no): (Vec<_>, Vec<_>) =
            parts.map(|part| part.map(|part| (part.yes, part.no))).collect::<Option<_>>()?;
        Some(Self { yes: ValueSet::union(yes), no: ValueSet::intersection(no) })
    }
}

impl Test {
    fn truth(&self, slots: &[ScalarValue]) -> Option<Truth> {
        match self {
            Self::True => Some(Truth::exactly(ValueSet::of_numbers(vec![1]))),
            Self::NotNull => Some(Truth::exactly(ValueSet::ALL)),
            Self::Unknown => Some(Truth::UNKNOWN),
            Self::Not(test) => test.truth(slots).map(Truth::negated),
            Self::Any(tests) => Truth::any(tests.iter().map(|test| test.truth(slots))),
            Self::All(tests) => {
                Truth::any(tests.iter().map(|test| test.truth(slots).map(Truth::negated))).map(Truth::negated)
            }
            Self::Compare(view, op, operand) => match operand.value(slots)? {
                value if value.is_null() => Some(Truth::UNKNOWN),
                value => Some(Truth::exactly(compared(view, *op, view.point(&value)?))),
            },
            Self::Like(operand) => match operand.value(slots)?.try_as_str()? {
                None => Some(Truth::UNKNOWN),
                Some(pattern) => like(pattern).map(Truth::exactly),
            },
        }
    }
}

/// The column's values that stand in the relation `op` to `point`.
fn compared(view: &ComparedAs, op: Operator, point: Point) -> ValueSet {
    let above = || ValueSet::starting_at(point.next().and_then(|next| view.first_reaching(next)));
    let at_least = || ValueSet::starting_at(view.first_reaching(point.clone()));
    let unequal = || ValueSet::union([at_least().complement(), above()]);
    match op {
        Operator::Gt => above(),
        Operator::GtEq => at_least(),
        Operator::Lt => at_least().complement(),
        Operator::LtEq => above().complement(),
        Operator::NotEq => unequal(),
        _ => unequal().complement(),
    }
}

/// The strings that match a pattern whose only wildcards are `%` at its end.
fn like(pattern: &str) -> Option<ValueSet> {
    let prefix = pattern.trim_end_matches('%');
    if prefix.contains(['%', '_', '\\']) {
        return None;
    }
    // No byte of UTF-8 is 0xFF, so every string with the prefix is below the prefix and that byte.
    let past = [prefix.as_bytes(), &[if prefix == pattern { 0 } else { u8::MAX }]].concat();
    let [from, past] =
        [prefix.as_bytes(), &past].map(|text| ValueSet::starting_at(Some(Point::Text(text.into()))));
    Some(ValueSet::intersection([from, past.complement()]))
}
