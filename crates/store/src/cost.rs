//! What each kind of work on a question takes, and what a budget buys.
//!
//! Times are nanoseconds of one thread for each row. Choices rest on their ratios, which differ little between
//! machines, and on no clock: the same questions always lead to the same structures.

use arrow::datatypes::Schema;
use knapdb_index::Budget;

use crate::question::{Expression, Question};

/// Testing a byte of a column, at the speed of memory.
const SCAN_BYTE_NS: f64 = 0.09;
/// Testing a key of four bytes, which is the unit of demand.
pub(crate) const SCAN_NS: f64 = 4.0 * SCAN_BYTE_NS;
/// Evaluating a formula.
pub(crate) const FORMULA_NS: f64 = 2.0;
/// Finding the code of a value, or comparing a string.
pub(crate) const CODING_NS: f64 = 2.0;
/// Reading a key or an operand, and adding it in.
pub(crate) const TALLY_NS: f64 = 0.7;
/// Giving a row its bucket, and its place in the list of that.
pub(crate) const LISTING_NS: f64 = 3.0;
/// Reading a value at a row that is far from the last.
pub(crate) const FETCH_NS: f64 = 15.0;
/// Work in all for which one more thread is woken.
pub(crate) const WORTH_A_THREAD_NS: f64 = 150_000.0;

/// Getting the value of `expression`, in a form that can be compared.
pub(crate) fn reading_ns(expression: &Expression, table: &Schema) -> f64 {
    let of_column = |&position: &usize| {
        table
            .field(position)
            .data_type()
            .primitive_width()
            .map_or(CODING_NS, |bytes| bytes as f64 * SCAN_BYTE_NS)
    };
    let evaluating = if let Expression::Formula(_) = expression { FORMULA_NS } else { 0.0 };
    evaluating + expression.inputs().iter().map(of_column).sum::<f64>()
}

/// Adding a row to its group, once its keys have codes.
pub(crate) fn tallying_ns(question: Question) -> f64 {
    TALLY_NS * (question.view.keys.len() + question.view.aggregates.len()).max(1) as f64
}

/// A pass for `question` with nothing learned, if every row passed.
pub(crate) fn cold_ns(question: Question, table: &Schema) -> f64 {
    tallying_ns(question)
        + question.expressions().map(|expression| reading_ns(expression, table)).sum::<f64>()
}

/// The work in all that `budget` allows a query that would otherwise take `cold_ns` in all.
pub(crate) fn allowance_ns(budget: Budget, threads: usize, cold_ns: f64) -> f64 {
    match budget {
        Budget::Scans { multiple, floor } if multiple > 1.0 => {
            (multiple * cold_ns).max(floor.as_nanos() as f64)
        }
        Budget::Scans { .. } => 0.0,
        Budget::Time(time) => time.as_nanos() as f64 * threads as f64,
    }
}
