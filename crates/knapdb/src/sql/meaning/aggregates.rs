//! Calls of aggregates, and calls over windows.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::{
    AggregateFunction, AggregateFunctionParams, WindowFunction, WindowFunctionParams,
};
use datafusion::logical_expr::{
    AggregateUDF, Expr, SortExpr, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, lit,
};

use super::calls::with_one_nan;
use super::casts::plain_cast;
use super::time::is_point;
use super::{Meaning, is_constant, is_interval, sort_key, value_type};
use crate::sql::build::{null, type_of};
use crate::sql::functions::intervals::{DIVIDED, INTERVAL, OF_TOTAL, PACKED, SUMMAND, UNPACKED};
use crate::sql::functions::percentiles::PERCENTILE;
use crate::sql::functions::sliding::sliding;

/// The sum of up to ten billion decimals of so many digits fits 128 bits.
const MAX_AVERAGED_DIGITS: u8 = 28;
const BIGINT_DIGITS: u8 = 19;

fn with_sort_keys(keys: Vec<SortExpr>) -> Result<Vec<SortExpr>> {
    keys.into_iter().map(|key| Ok(SortExpr { expr: sort_key(key.expr)?, ..key })).collect()
}

/// DataFusion adds the offset of a `RANGE` in the key's own type, where it may overflow, and finds peers
/// only in the types that can have one.
fn fit_range(
    WindowFunctionParams { order_by, window_frame: frame, .. }: &mut WindowFunctionParams,
) -> Result<()> {
    let Some(key) = order_by.first_mut().filter(|_| frame.units == WindowFrameUnits::Range) else {
        return Ok(());
    };
    let of = value_type(&key.expr)?;
    let offsets: Vec<_> = [&frame.start_bound, &frame.end_bound]
        .into_iter()
        .filter_map(|bound| match bound {
            WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset)
                if !offset.is_null() =>
            {
                Some(offset.to_string())
            }
            _ => None,
        })
        .collect();
    if offsets.is_empty() {
        if !(of.is_numeric() || of.is_string() || is_point(&of)) {
            frame.units = WindowFrameUnits::Groups;
        }
    } else if of.is_integer() && offsets.iter().all(|offset| offset.parse::<u64>().is_ok()) {
        let wide = if of.primitive_width() < Some(8) {
            DataType::Int64
        } else {
            DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0)
        };
        key.expr = plain_cast(std::mem::take(&mut key.expr), &wide)?;
    } else if let DataType::Decimal128(_, scale) = of {
        let places = offsets.iter().filter_map(|offset| i8::try_from(offset.split_once('.')?.1.len()).ok());
        let wide = DataType::Decimal128(DECIMAL128_MAX_PRECISION, places.fold(scale, i8::max));
        key.expr = plain_cast(std::mem::take(&mut key.expr), &wide)?;
    }
    Ok(())
}

impl Meaning {
    pub(super) fn aggregate_call(
        &self,
        AggregateFunction { func, mut params }: AggregateFunction,
    ) -> Result<Expr> {
        if let ("percentile_cont", [_, fraction]) = (func.name(), &mut params.args[..]) {
            if params.order_by.drain(..).next().is_some_and(|key| !key.asc) {
                *fraction = lit(1.0) - self.cast(std::mem::take(fraction), &DataType::Float64)?;
            }
        } else if !func.supports_within_group_clause() && !params.distinct {
            params.order_by = with_sort_keys(params.order_by)?;
        }
        let args = std::mem::take(&mut params.args);
        self.aggregation(&func, args, params.distinct, |func, args| {
            let params = AggregateFunctionParams { args, ..params.clone() };
            self.coerced(Expr::AggregateFunction(AggregateFunction { func: Arc::clone(func), params }))
        })
    }

    pub(super) fn window_call(&self, mut call: WindowFunction) -> Result<Expr> {
        let params = &mut call.params;
        params.partition_by = params.partition_by.drain(..).map(sort_key).collect::<Result<_>>()?;
        params.order_by = with_sort_keys(std::mem::take(&mut params.order_by))?;
        fit_range(params)?;
        if let Some(key) =
            params.order_by.first_mut().filter(|_| params.window_frame.units == WindowFrameUnits::Range)
        {
            key.expr = self.in_session_zone(std::mem::take(&mut key.expr))?;
        }
        let WindowFunctionDefinition::AggregateUDF(func) = call.fun.clone() else {
            // The row itself is never skipped.
            let is_in_place =
                matches!(call.params.args.get(1), Some(Expr::Literal(ScalarValue::Int64(Some(0)), _)));
            call.params.null_treatment.take_if(|_| is_in_place);
            return self.coerced(call.into());
        };
        let args = std::mem::take(&mut params.args);
        self.aggregation(&func, args, call.params.distinct, |func, args| {
            let mut call = call.clone();
            call.params.args = args;
            call.fun = WindowFunctionDefinition::AggregateUDF(sliding(func));
            self.coerced(call.into())
        })
    }

    /// What `call` makes of the arguments, with what must come before and after it.
    fn aggregation(
        &self,
        func: &Arc<AggregateUDF>,
        mut args: Vec<Expr>,
        is_distinct: bool,
        call_of: impl Fn(&Arc<AggregateUDF>, Vec<Expr>) -> Result<Expr>,
    ) -> Result<Expr> {
        let call = |args| call_of(func, args);
        match (func.name(), &mut args[..]) {
            ("min" | "max", [only]) if is_interval(only) => {
                return Ok(UNPACKED.call([call(vec![PACKED.call([self.cast(only.clone(), &INTERVAL)?])])?]));
            }
            ("avg", [only])
                if let DataType::Decimal128(digits, scale) = type_of(only)?
                    && digits > MAX_AVERAGED_DIGITS =>
            {
                let wide =
                    plain_cast(only.clone(), &DataType::Decimal256(DECIMAL256_MAX_PRECISION / 2 + 2, scale))?;
                return plain_cast(call(vec![wide])?, &type_of(&call(args)?)?);
            }
            ("sum" | "avg", [only]) if is_interval(only) => {
                let summand = SUMMAND.call([self.cast(only.clone(), &INTERVAL)?]);
                if func.name() == "sum" {
                    return Ok(OF_TOTAL.call([call(vec![summand])?]));
                }
                let count = plain_cast(call_of(&count_udaf(), vec![summand.clone()])?, &DataType::Float64)?;
                return Ok(DIVIDED.call([OF_TOTAL.call([call_of(&sum_udaf(), vec![summand])?]), count]));
            }
            ("sum" | "avg", [only]) if let duration @ DataType::Duration(_) = value_type(only)? => {
                let ticks = plain_cast(only.clone(), &DataType::Int64)?;
                let total = call(vec![plain_cast(ticks, &DataType::Decimal128(BIGINT_DIGITS, 0))?])?;
                return plain_cast(plain_cast(total, &DataType::Int64)?, &duration);
            }
            ("percentile_cont", [value, fraction]) if value_type(value)?.is_numeric() => {
                if !is_constant(fraction) {
                    return plan_err!("the fraction of a percentile must be a constant");
                }
                let of = Some(value_type(value)?).filter(DataType::is_floating).unwrap_or(DataType::Float64);
                let list = call_of(&array_agg_udaf(), vec![self.cast(value.clone(), &DataType::Float64)?])?;
                let fraction = self.cast(fraction.clone(), &DataType::Float64)?;
                return with_one_nan(PERCENTILE.call([null(&of)?, list, fraction]), func.name());
            }
            ("count", [only]) if is_distinct => *only = sort_key(std::mem::take(only))?,
            _ => {}
        }
        with_one_nan(call(args)?, func.name())
    }
}
