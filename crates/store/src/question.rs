//! What the store is asked to add up: terms, groups and aggregates over expressions.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Schema};

use crate::{Stat, ValueSet, is_indexable};

/// Works out a [`Formula`]. The same inputs must always give the same values.
pub trait Evaluator: Any + Send + Sync {
    /// The value for each of `rows` rows. `None` if it fails on any. Neither they nor the inputs are in a dictionary.
    fn evaluate(&self, inputs: Vec<ArrayRef>, rows: usize) -> Option<ArrayRef>;

    /// Whether `other` is sure to give the same values.
    fn is(&self, other: &dyn Evaluator) -> bool;
}

/// A function of some columns of one row.
pub struct Formula {
    /// As users see it.
    pub text: String,
    /// The positions of its columns, of which there is at least one.
    pub inputs: Vec<usize>,
    /// If its one input is a timestamp, all ticks from a multiple of this up to the next give the same value. Else 1.
    pub grain: i64,
    /// Whether it has one input, and is sure never to fall as that rises, or never to rise.
    pub is_monotone: bool,
    /// The type of its values.
    pub data_type: DataType,
    /// The function.
    pub evaluator: Box<dyn Evaluator>,
}

impl PartialEq for Formula {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
            || (self.text == other.text
                && (&self.inputs, &self.data_type) == (&other.inputs, &other.data_type)
                && self.evaluator.is(&*other.evaluator))
    }
}

impl fmt::Debug for Formula {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

/// A value for each row.
#[derive(Clone, Debug, PartialEq)]
pub enum Expression {
    /// The column at this position.
    Column(usize),
    /// One that is worked out.
    Formula(Arc<Formula>),
}

/// Whether values of this type can be a key of groups, or the subject of a term.
pub fn is_groupable(data_type: &DataType) -> bool {
    let values = value_type(data_type);
    is_indexable(values) || *values == DataType::Boolean
}

/// The type of the values, be they in a dictionary or not.
pub fn value_type(data_type: &DataType) -> &DataType {
    if let DataType::Dictionary(_, values) = data_type { values } else { data_type }
}

impl Expression {
    /// The type of its values, outside any dictionary.
    pub fn value_type<'a>(&'a self, table: &'a Schema) -> &'a DataType {
        value_type(match self {
            Self::Column(position) => table.field(*position).data_type(),
            Self::Formula(formula) => &formula.data_type,
        })
    }

    /// As users see it.
    pub fn text<'a>(&'a self, table: &'a Schema) -> &'a str {
        match self {
            Self::Column(position) => table.field(*position).name(),
            Self::Formula(formula) => &formula.text,
        }
    }

    /// The positions of the columns that it reads.
    pub fn inputs(&self) -> &[usize] {
        match self {
            Self::Column(position) => std::slice::from_ref(position),
            Self::Formula(formula) => &formula.inputs,
        }
    }
}

/// The rows whose value in `column` is in `values`. A query has at most one for each column.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    /// The position of an indexable column.
    pub column: usize,
    /// The values that pass.
    pub values: ValueSet,
}

/// The rows whose `subject` is in `values`. False and true are the numbers 0 and 1.
#[derive(Clone, Debug, PartialEq)]
pub struct Term {
    /// Its type [is groupable](is_groupable).
    pub subject: Expression,
    /// The values that pass.
    pub values: ValueSet,
}

impl Term {
    /// The same as a filter, if an index could serve it.
    pub fn as_filter(&self, table: &Schema) -> Option<Filter> {
        let Expression::Column(column) = self.subject else { return None };
        is_indexable(table.field(column).data_type()).then(|| Filter { column, values: self.values.clone() })
    }

    /// As users see it.
    pub(crate) fn text(&self, table: &Schema) -> String {
        let (subject, data_type) = (self.subject.text(table), self.subject.value_type(table));
        match *data_type == DataType::Boolean && self.values == ValueSet::of_numbers(vec![1]) {
            true => subject.to_owned(),
            false => format!("{subject} in {}", self.values.text(data_type)),
        }
    }
}

impl From<Filter> for Term {
    fn from(Filter { column, values }: Filter) -> Self {
        Self { subject: Expression::Column(column), values }
    }
}

/// The terms, as users see them.
pub(crate) fn text_of_all(terms: &[Term], table: &Schema) -> String {
    terms.iter().map(|term| term.text(table)).collect::<Vec<_>>().join(" and ")
}

/// One value to work out for each group.
#[derive(Clone, Debug, PartialEq)]
pub struct Aggregate {
    /// Without an operand, it is a count of rows.
    pub stat: Stat,
    /// Its operand.
    pub of: Option<Expression>,
    /// It takes only the rows that also pass these.
    pub terms: Vec<Term>,
}

/// What one chart asks for, whatever its filters.
#[derive(Debug, PartialEq)]
pub struct View {
    /// With none, there is one group, even of no rows. Their types [are groupable](is_groupable).
    pub keys: Vec<Expression>,
    /// For each group.
    pub aggregates: Vec<Aggregate>,
}

impl View {
    /// As users see it.
    pub(crate) fn text(&self, table: &Schema) -> String {
        let aggregate = |Aggregate { stat, of, terms }: &Aggregate| {
            let call =
                format!("{stat:?}").to_lowercase() + "(" + of.as_ref().map_or("*", |of| of.text(table)) + ")";
            if terms.is_empty() { call } else { format!("{call} filter ({})", text_of_all(terms, table)) }
        };
        let aggregates = self.aggregates.iter().map(aggregate).collect::<Vec<_>>().join(", ");
        let keys = self.keys.iter().map(|key| key.text(table)).collect::<Vec<_>>().join(", ");
        if keys.is_empty() { aggregates } else { format!("{aggregates} by {keys}") }
    }
}

/// A view of the rows that pass some terms.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    /// The groups and their aggregates.
    pub view: &'a Arc<View>,
    /// At most one for each subject.
    pub terms: &'a [Term],
}

impl Question<'_> {
    /// Its terms but the one on `subject`.
    pub(crate) fn others(&self, subject: &Expression) -> impl Iterator<Item = &Term> + Clone {
        self.terms.iter().filter(move |term| term.subject != *subject)
    }

    pub(crate) fn term_on(&self, subject: &Expression) -> Option<&Term> {
        self.terms.iter().find(|term| term.subject == *subject)
    }

    /// All that it reads.
    pub(crate) fn expressions(&self) -> impl Iterator<Item = &Expression> {
        let aggregates = &self.view.aggregates;
        let terms = self.terms.iter().chain(aggregates.iter().flat_map(|aggregate| &aggregate.terms));
        let operands = aggregates.iter().filter_map(|aggregate| aggregate.of.as_ref());
        terms.map(|term| &term.subject).chain(operands).chain(&self.view.keys)
    }
}

/// Whether two lists have the same terms, in any order.
pub(crate) fn are_same<'a>(some: impl Iterator<Item = &'a Term> + Clone, others: &[Term]) -> bool {
    some.clone().count() == others.len() && some.into_iter().all(|term| others.contains(term))
}
