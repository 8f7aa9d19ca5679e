//! `MIN` and `MAX` of floats under `GROUP BY`, with NaN as the largest value.
//!
//! DataFusion's own let any value replace a NaN, so their result depends on the order of the rows,
//! and they never return the infinity at their far end.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::datatypes::{
    ArrowNativeTypeOp, ArrowPrimitiveType, DataType, Float16Type, Float32Type, Float64Type,
};
use datafusion::common::Result;
use datafusion::functions_aggregate::min_max::Max;
use datafusion::logical_expr::expr::AggregateFunctionParams;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, GroupsAccumulator, Signature};
use datafusion_functions_aggregate_common::aggregate::groups_accumulator::prim_op::PrimitiveGroupsAccumulator;

pub(crate) const FLOAT_MIN: &str = "float_min";
pub(crate) const FLOAT_MAX: &str = "float_max";

/// What stands in for DataFusion's `min` or `max`. Results keep that name; plans have one of its own,
/// by which a worker finds it.
pub(crate) fn float_extreme(stock: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    Arc::new(FloatExtreme(stock).into())
}

/// The function that `func` stands in for, or else `func` itself.
pub(crate) fn stock_of(func: &Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    Arc::clone(func.inner().downcast_ref::<FloatExtreme>().map_or(func, |own| &own.0))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct FloatExtreme(Arc<AggregateUDF>);

impl FloatExtreme {
    fn groups<T: ArrowPrimitiveType + Send>(&self) -> Box<dyn GroupsAccumulator> {
        let (better, start) = match self.0.inner().is::<Max>() {
            true => (Ordering::Greater, T::Native::MIN_TOTAL_ORDER),
            false => (Ordering::Less, T::Native::MAX_TOTAL_ORDER),
        };
        let keep_better = move |best: &mut T::Native, new: T::Native| {
            *best = if new.compare(*best) == better { new } else { *best };
        };
        Box::new(
            PrimitiveGroupsAccumulator::<T, _>::new(&T::DATA_TYPE, keep_better).with_starting_value(start),
        )
    }
}

impl AggregateUDFImpl for FloatExtreme {
    fn name(&self) -> &str {
        if self.0.inner().is::<Max>() { FLOAT_MAX } else { FLOAT_MIN }
    }

    fn schema_name(&self, params: &AggregateFunctionParams) -> Result<String> {
        self.0.schema_name(params)
    }

    fn display_name(&self, params: &AggregateFunctionParams) -> Result<String> {
        self.0.display_name(params)
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, arg_types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(arg_types)
    }

    fn return_type(&self, arg_types: &[DataType]) -> Result<DataType> {
        self.0.return_type(arg_types)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(args)
    }

    fn groups_accumulator_supported(&self, _args: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(match args.return_type() {
            DataType::Float16 => self.groups::<Float16Type>(),
            DataType::Float32 => self.groups::<Float32Type>(),
            _ => self.groups::<Float64Type>(),
        })
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.0.order_sensitivity()
    }
}
