//! Derived columns: an expression as a small code for each row, and a sorted list of values.
//!
//! | Method | For | Memory |
//! |---|---|---|
//! | Steps | Whole numbers and dates that lie close together | None |
//! | Table | A formula of inputs with few values, which is evaluated once for each combination | None for each row |
//! | Cuts | A formula of one number that only rises or only falls, in even steps | None for each row |
//! | Stored | Any other with few enough values | 1, 2 or 4 bytes for each row |

mod coder;
mod codes;
mod cuts;
mod storing;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;

pub(crate) use self::coder::ranked;
pub(crate) use self::codes::{Coded, Derived};
use self::codes::{Method, Steps};
use self::cuts::Cuts;
use crate::error::Decline;
use crate::learned::{Key, Learner, Price};
use crate::number::array_of;
use crate::question::{Expression, Formula, value_type};
use crate::strips::Strips;
use crate::{Error, Point, cost};

const MAX_CODES: usize = 1 << 18;
/// A table is made only if its shard has so many rows for each entry, or it is tiny.
const ROWS_PER_ENTRY: usize = 4;
const TINY_TABLE: usize = 64;
/// Finding cuts takes about as long as coding so many rows.
const ROWS_WORTH_CUTS: usize = 1 << 12;

impl Learner<'_> {
    fn most_entries(&self) -> usize {
        (self.shard.rows / ROWS_PER_ENTRY).clamp(TINY_TABLE, MAX_CODES)
    }

    fn steps(&self, position: usize, grain: i64) -> Option<Steps> {
        let data_type = self.shard.field(position).data_type();
        (!data_type.is_floating() && !data_type.is_string()).then_some(())?;
        let column = self.shard.column(position).ok().filter(|column| column.is_exact())?;
        let Some(Point::Number(least)) = column.least else { return None };
        let [first, last] =
            [least, least + i128::from(column.last_key)].map(|end| end.div_euclid(grain.into()));
        let least = first * i128::from(grain);
        // Some functions round a time before 1970 upwards.
        let fits = last - first < self.most_entries() as i128 && (grain == 1 || least >= 0);
        let fits = fits && u64::try_from((last - first + 1) * i128::from(grain)).is_ok();
        fits.then(|| Steps { position, least, grain: grain as u64, len: (last - first + 1) as u32 })
    }

    fn values_at(&self, steps: Steps) -> Result<ArrayRef, Error> {
        let value =
            |step| (step < steps.len).then(|| steps.least + i128::from(step) * i128::from(steps.grain));
        array_of(
            self.shard.field(steps.position).data_type(),
            (0..steps.len_with_null(self.shard)).map(value),
        )
    }

    /// It fails if the formula does, though no row may have the values for which it does.
    fn table(&self, formula: &Formula, inputs: &[Coded], steps: Option<Steps>) -> Result<Derived, Error> {
        let domains = match steps {
            Some(steps) => vec![self.values_at(steps)?],
            None => inputs.iter().map(|input| Arc::clone(input.values())).collect(),
        };
        let entries: usize = domains.iter().map(|domain| domain.len()).product();
        let (mut stride, mut columns) = (entries, Vec::new());
        for domain in &domains {
            stride /= domain.len();
            let codes = UInt32Array::from_iter_values(
                (0..entries).map(|entry| (entry / stride % domain.len()) as u32),
            );
            columns.push(take(domain, &codes, None)?);
        }
        let values = formula.evaluator.evaluate(columns, entries).ok_or(Decline::Fails)?;
        let (values, table) = ranked(&values)?;
        Ok(Derived { values, method: Method::Table(table, steps) })
    }

    fn cuts(&self, formula: &Formula) -> Result<Derived, Error> {
        let (position, shard) = (formula.inputs[0], self.shard);
        let column = shard.column(position).ok().filter(|column| column.is_exact()).ok_or(Decline::Fails)?;
        let Some(Point::Number(least)) = column.least else { return Err(Decline::Fails.into()) };
        let ends = [least, least + i128::from(column.last_key)];
        let (cuts, values) =
            Cuts::find(formula, shard.field(position).data_type(), ends, shard.nulls(position) > 0)?;
        Ok(Derived { values, method: Method::Cuts(cuts) })
    }

    /// Those of a formula's inputs, if they have few enough combinations. A float's are never stored for
    /// this, since they make the two zeros one.
    fn coded_inputs(&self, formula: &Formula, share: f64) -> Result<Option<Vec<Coded>>, Error> {
        let may_have = |&position: &usize| {
            let of = value_type(self.shard.field(position).data_type());
            of.is_string() || *of == DataType::Boolean || self.steps(position, 1).is_some()
        };
        if !formula.inputs.iter().all(may_have) {
            return Ok(None);
        }
        let inputs = formula.inputs.iter().map(|&position| self.coded(&Expression::Column(position), share));
        let inputs = inputs.collect::<Result<Option<Vec<_>>, _>>()?;
        let entries =
            |inputs: &[Coded]| inputs.iter().fold(1usize, |all, input| all.saturating_mul(input.len()));
        Ok(inputs.filter(|inputs| entries(inputs) <= self.most_entries()))
    }

    /// The codes of `expression`, if they are at hand or take no pass over the rows. The strings that it
    /// needs are coded if that has paid, counting that this query would read a `share` of them.
    pub(crate) fn tabled(&self, expression: &Expression, share: f64) -> Result<Option<Coded>, Error> {
        if let Some(derived) = self.find(&Key::Codes(expression.clone())) {
            return Ok(Some(Coded { derived, inputs: Vec::new() }));
        }
        let (steps, inputs) = match expression {
            Expression::Column(position) => (self.steps(*position, 1), None),
            Expression::Formula(formula) => match formula.inputs[..] {
                [only] if let Some(steps) = self.steps(only, formula.grain) => (Some(steps), None),
                _ => (None, self.coded_inputs(formula, share)?),
            },
        };
        let key = Key::Table(expression.clone());
        let derived = match (expression, steps, &inputs) {
            (Expression::Formula(formula), None, None)
                if formula.is_monotone && self.shard.rows >= ROWS_WORTH_CUTS =>
            {
                self.learn_trifle(&key, || self.cuts(formula))?
            }
            (_, None, None) | (Expression::Column(_), None, _) => None,
            (Expression::Column(_), Some(steps), _) => self.learn_trifle(&key, || {
                Ok(Derived { values: self.values_at(steps)?, method: Method::Steps(steps) })
            })?,
            (Expression::Formula(formula), ..) => {
                self.learn_trifle(&key, || self.table(formula, inputs.as_deref().unwrap_or_default(), steps))?
            }
        };
        Ok(derived.map(|derived| Coded { derived, inputs: inputs.unwrap_or_default() }))
    }

    /// As [`Learner::tabled`], and its own codes too are stored if that has paid.
    pub(crate) fn coded(&self, expression: &Expression, share: f64) -> Result<Option<Coded>, Error> {
        if let Some(tabled) = self.tabled(expression, share)? {
            return Ok(Some(tabled));
        }
        let (key, row_ns) =
            (Key::Codes(expression.clone()), cost::reading_ns(expression, self.shard.schema()));
        if share == 0.0 || !self.pay(&key, row_ns, share) {
            return Ok(None);
        }
        let make = || storing::store(self.crew, self.shard, expression, None);
        let made = self.learn(&key, Price { row_ns, bytes: self.shard.rows }, make)?;
        Ok(made.map(|derived| Coded { derived, inputs: Vec::new() }))
    }

    /// Codes for one query, which reads `only` these rows.
    pub(crate) fn coded_for_now(&self, expression: &Expression, only: &Strips<u64>) -> Result<Coded, Error> {
        let derived = Arc::new(storing::store(self.crew, self.shard, expression, Some(only))?);
        Ok(Coded { derived, inputs: Vec::new() })
    }

    /// About how many codes `expression` would have. `None` if they would be too many.
    pub(crate) fn expected_codes(&self, expression: &Expression) -> Result<Option<usize>, Error> {
        match self.tabled(expression, 0.0)? {
            Some(coded) => Ok(Some(coded.len())),
            None => {
                Ok(storing::sampled(self.crew.simd(), self.shard, expression, None)?.map(|seen| seen.len()))
            }
        }
    }
}
