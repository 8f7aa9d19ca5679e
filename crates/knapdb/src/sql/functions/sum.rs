//! `SUM` that reports an overflow, where DataFusion's wraps around.
//!
//! It adds in a wider type, with DataFusion's own accumulators, and checks only the result. So the
//! outcome does not depend on the order of the rows, and is the same as an index gives.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Decimal128Type, Decimal256Type, FieldRef, Int64Type, UInt64Type, i256,
};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
};

use crate::{Error, ErrorKind};

const MAX_DIGITS_128: u8 = 38;
const MAX_DIGITS_256: u8 = 76;

pub(crate) fn overflow(data_type: &DataType) -> Error {
    Error::new(
        ErrorKind::Data,
        format_args!(
            "overflow: the sum does not fit {data_type}; cast the values to a wider DECIMAL or to DOUBLE"
        ),
    )
}

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct CheckedSum(Sum);

/// A sum's own type, and the one that it is added up in.
#[derive(Debug)]
struct Types {
    result: DataType,
    wide: DataType,
}

impl Types {
    /// `None` if the sum has room to spare in its own type.
    fn of(result: &FieldRef) -> Option<Self> {
        let wide = match *result.data_type() {
            DataType::Int64 | DataType::UInt64 => DataType::Decimal128(MAX_DIGITS_128, 0),
            DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) => {
                DataType::Decimal128(MAX_DIGITS_128, scale)
            }
            DataType::Decimal128(MAX_DIGITS_128, scale) => DataType::Decimal256(MAX_DIGITS_256, scale),
            _ => return None,
        };
        Some(Self { result: result.data_type().clone(), wide })
    }

    fn wide_field(&self, field: &FieldRef) -> FieldRef {
        Arc::new((**field).clone().with_data_type(self.wide.clone()))
    }

    fn widen(&self, values: &[ArrayRef]) -> Result<[ArrayRef; 1]> {
        let values = &values[0];
        // Arrow's cast would multiply each value by a power of ten, even if that is 1.
        Ok([match values.data_type() {
            DataType::Int64 => self.each::<Int64Type, Decimal128Type>(values, i128::from),
            DataType::UInt64 => self.each::<UInt64Type, Decimal128Type>(values, i128::from),
            DataType::Decimal128(..) => self.each::<Decimal128Type, Decimal256Type>(values, i256::from_i128),
            _ => cast_with_options(values, &self.wide, &CastOptions::default())?,
        }])
    }

    fn each<Narrow: ArrowPrimitiveType, Wide: ArrowPrimitiveType>(
        &self,
        values: &ArrayRef,
        widen: impl Fn(Narrow::Native) -> Wide::Native,
    ) -> ArrayRef {
        Arc::new(values.as_primitive::<Narrow>().unary::<_, Wide>(widen).with_data_type(self.wide.clone()))
    }

    fn narrow(&self, sums: &ArrayRef) -> Result<ArrayRef> {
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        cast_with_options(sums, &self.result, &strict).map_err(|_| overflow(&self.result).into())
    }
}

/// The accumulator that `make` gives, in the wide type if the sum needs one.
fn widened<A: ?Sized>(
    args: AccumulatorArgs,
    make: impl FnOnce(AccumulatorArgs) -> Result<Box<A>>,
    wrap: impl FnOnce(Widened<A>) -> Box<A>,
) -> Result<Box<A>> {
    let Some(types) = Types::of(&args.return_field) else { return make(args) };
    let inner = make(AccumulatorArgs { return_field: types.wide_field(&args.return_field), ..args })?;
    Ok(wrap(Widened { inner, types }))
}

impl AggregateUDFImpl for CheckedSum {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, arg_types: &[DataType]) -> Result<DataType> {
        self.0.return_type(arg_types)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let wide = Types::of(&args.return_field).map(|types| types.wide_field(&args.return_field));
        self.0.state_fields(StateFieldsArgs { return_field: wide.unwrap_or(args.return_field), ..args })
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        widened(args, |args| self.0.accumulator(args), |sum| Box::new(sum))
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        widened(args, |args| self.0.create_sliding_accumulator(args), |sum| Box::new(sum))
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        self.0.groups_accumulator_supported(args)
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        widened(args, |args| self.0.create_groups_accumulator(args), |sums| Box::new(sums))
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        self.0.reverse_expr()
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.0.order_sensitivity()
    }
}

#[derive(Debug)]
struct Widened<A: ?Sized> {
    inner: Box<A>,
    types: Types,
}

impl Accumulator for Widened<dyn Accumulator> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.update_batch(&self.types.widen(values)?)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.retract_batch(&self.types.widen(values)?)
    }

    fn supports_retract_batch(&self) -> bool {
        self.inner.supports_retract_batch()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.types.narrow(&self.inner.evaluate()?.to_array()?)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

impl GroupsAccumulator for Widened<dyn GroupsAccumulator> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.inner.update_batch(&self.types.widen(values)?, groups, filter, total)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        self.inner.convert_to_state(&self.types.widen(values)?, filter)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        self.types.narrow(&self.inner.evaluate(emit_to)?)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        self.inner.state(emit_to)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.inner.merge_batch(states, groups, total)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}
