//! Aggregates over a window.
//!
//! DataFusion subtracts the rows that leave, so a large float spoils every later sum, and many
//! aggregates cannot subtract at all. Those keep no running total here. The frame is two stacks: the newer
//! rows have one total, and each older row has the total from itself to the last of the older ones.
//!
//! Unlike DataFusion's own, none of these claims that its results rise or fall, which with NULLs they do not.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, FieldRef, Float64Type, Schema};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature};
use datafusion::physical_expr::PhysicalExpr;

/// The starts of the names of those whose state is small, and whose rows may come in any order.
const MERGEABLE: [&str; 7] = ["var", "stddev", "covar", "corr", "regr_", "bool_", "bit_"];

pub(crate) fn sliding(stock: &Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    Arc::new(Sliding { name: format!("sliding_{}", stock.name()), stock: Arc::clone(stock) }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Sliding {
    name: String,
    stock: Arc<AggregateUDF>,
}

impl AggregateUDFImpl for Sliding {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        self.stock.signature()
    }

    fn coerce_types(&self, arg_types: &[DataType]) -> Result<Vec<DataType>> {
        self.stock.coerce_types(arg_types)
    }

    fn return_type(&self, arg_types: &[DataType]) -> Result<DataType> {
        self.stock.return_type(arg_types)
    }

    fn return_field(&self, arg_fields: &[FieldRef]) -> Result<FieldRef> {
        self.stock.return_field(arg_fields)
    }

    fn is_nullable(&self) -> bool {
        self.stock.is_nullable()
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.stock.state_fields(args)
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.stock.default_value(data_type)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.stock.accumulator(args)
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let name = self.stock.name();
        if ["sum", "avg"].contains(&name) && *args.return_type() == DataType::Float64 && !args.is_distinct {
            return Ok(Box::new(Framed(FloatSum { is_mean: name == "avg", ..FloatSum::default() })));
        }
        // These subtract exactly.
        if ["sum", "avg", "count", "min", "max"].contains(&name) && !args.is_distinct {
            return self.stock.create_sliding_accumulator(args);
        }
        let is_mergeable = MERGEABLE.iter().any(|start| name.starts_with(start)) && !args.is_distinct;
        let maker = Maker {
            stock: Arc::clone(&self.stock),
            return_field: args.return_field,
            schema: args.schema.clone(),
            ignore_nulls: args.ignore_nulls,
            is_distinct: args.is_distinct,
            exprs: args.exprs.to_vec(),
            expr_fields: args.expr_fields.to_vec(),
        };
        Ok(match is_mergeable {
            true => {
                Box::new(Framed(Merged { newer: maker.make()?, maker, rows: Vec::new(), older: Vec::new() }))
            }
            false => Box::new(Framed(Repeated { maker, rows: VecDeque::new() })),
        })
    }
}

/// The rows of a frame, which leave in the order that they came.
trait Frame: std::fmt::Debug + Send + Sync + 'static {
    fn push(&mut self, values: &[ArrayRef]) -> Result<()>;
    fn pop(&mut self) -> Result<()>;
    fn total(&mut self) -> Result<ScalarValue>;
}

#[derive(Debug)]
struct Framed<F>(F);

impl<F: Frame> Accumulator for Framed<F> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.0.push(values)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        (0..values[0].len()).try_for_each(|_| self.0.pop())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.0.total()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        datafusion::common::internal_err!("a frame has no state to share")
    }

    fn merge_batch(&mut self, _states: &[ArrayRef]) -> Result<()> {
        datafusion::common::internal_err!("a frame has no state to share")
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}

/// Totals are a sum and a count.
#[derive(Debug, Default)]
struct FloatSum {
    is_mean: bool,
    rows: Vec<Option<f64>>,
    newer: (f64, usize),
    older: Vec<(f64, usize)>,
}

fn plus((sum, count): (f64, usize), value: Option<f64>) -> (f64, usize) {
    value.map_or((sum, count), |value| (sum + value, count + 1))
}

impl Frame for FloatSum {
    fn push(&mut self, values: &[ArrayRef]) -> Result<()> {
        let values = values[0].as_primitive::<Float64Type>();
        self.newer = values.iter().fold(self.newer, plus);
        self.rows.extend(values);
        Ok(())
    }

    fn pop(&mut self) -> Result<()> {
        if self.older.is_empty() {
            let mut total = (0.0, 0);
            for value in self.rows.drain(..).rev() {
                total = plus(total, value);
                self.older.push(total);
            }
            self.newer = (0.0, 0);
        }
        self.older.pop();
        Ok(())
    }

    fn total(&mut self) -> Result<ScalarValue> {
        let older = self.older.last().copied().unwrap_or_default();
        let (sum, count) = (older.0 + self.newer.0, older.1 + self.newer.1);
        Ok((count > 0).then(|| if self.is_mean { sum / count as f64 } else { sum }).into())
    }
}

/// Makes DataFusion's plain accumulators.
#[derive(Debug)]
struct Maker {
    stock: Arc<AggregateUDF>,
    return_field: FieldRef,
    schema: Schema,
    ignore_nulls: bool,
    is_distinct: bool,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
    expr_fields: Vec<FieldRef>,
}

impl Maker {
    fn make(&self) -> Result<Box<dyn Accumulator>> {
        self.stock.accumulator(AccumulatorArgs {
            return_field: Arc::clone(&self.return_field),
            schema: &self.schema,
            ignore_nulls: self.ignore_nulls,
            order_bys: &[],
            is_reversed: false,
            name: self.stock.name(),
            is_distinct: self.is_distinct,
            exprs: &self.exprs,
            expr_fields: &self.expr_fields,
        })
    }
}

fn slice(values: &[ArrayRef], start: usize, len: usize) -> Vec<ArrayRef> {
    values.iter().map(|column| column.slice(start, len)).collect()
}

fn state_of(total: &mut dyn Accumulator) -> Result<Vec<ArrayRef>> {
    total.state()?.iter().map(ScalarValue::to_array).collect()
}

/// Totals are the states of accumulators.
#[derive(Debug)]
struct Merged {
    maker: Maker,
    rows: Vec<Vec<ArrayRef>>,
    newer: Box<dyn Accumulator>,
    older: Vec<Vec<ArrayRef>>,
}

impl Frame for Merged {
    fn push(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.rows.push(values.to_vec());
        self.newer.update_batch(values)
    }

    fn pop(&mut self) -> Result<()> {
        if self.older.is_empty() {
            let mut total = self.maker.make()?;
            for values in self.rows.drain(..).rev() {
                for row in (0..values[0].len()).rev() {
                    total.update_batch(&slice(&values, row, 1))?;
                    self.older.push(state_of(&mut *total)?);
                }
            }
            self.newer = self.maker.make()?;
        }
        self.older.pop();
        Ok(())
    }

    fn total(&mut self) -> Result<ScalarValue> {
        let mut total = self.maker.make()?;
        self.older.last().map_or(Ok(()), |older| total.merge_batch(older))?;
        total.merge_batch(&state_of(&mut *self.newer)?)?;
        total.evaluate()
    }
}

/// For the others, each frame is worked out anew.
#[derive(Debug)]
struct Repeated {
    maker: Maker,
    rows: VecDeque<Vec<ArrayRef>>,
}

impl Frame for Repeated {
    fn push(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.rows.extend((!values[0].is_empty()).then(|| values.to_vec()));
        Ok(())
    }

    fn pop(&mut self) -> Result<()> {
        if let Some(first) = self.rows.pop_front().filter(|first| first[0].len() > 1) {
            self.rows.push_front(slice(&first, 1, first[0].len() - 1));
        }
        Ok(())
    }

    fn total(&mut self) -> Result<ScalarValue> {
        let mut total = self.maker.make()?;
        self.rows.iter().try_for_each(|values| total.update_batch(values))?;
        total.evaluate()
    }
}
