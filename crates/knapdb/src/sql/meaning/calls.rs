//! Calls of scalar functions, of aggregates and over windows.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, TimeUnit};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::expr::{
    AggregateFunction, ScalarFunction, WindowFunction, WindowFunctionParams,
};
use datafusion::logical_expr::{
    AggregateUDF, Expr, Operator, SortExpr, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition,
};

use super::casts::plain_cast;
use super::time::is_point;
use super::{Meaning, is_interval, sort_key, value_type};
use crate::sql::build::{choice, null, type_of};
use crate::sql::functions::intervals::{INTERVAL, PACKED, UNPACKED};
use crate::sql::functions::ordered::ONE_NAN;
use crate::sql::functions::sliding::sliding;
use crate::sql::functions::templates::STRFTIME;
use crate::sql::functions::zones::UTC;

/// They return one of their arguments.
const CHOICES: [&str; 4] = ["coalesce", "nvl", "greatest", "least"];
/// They make no NaN of their own.
const WITHOUT_NEW_NANS: [&str; 17] = [
    "abs",
    "ceil",
    "coalesce",
    "date_part",
    "first_value",
    "floor",
    "get_field",
    "greatest",
    "lag",
    "last_value",
    "lead",
    "least",
    "max",
    "min",
    "nth_value",
    "nvl",
    "random",
];
/// They read a clock.
const CALENDAR: [&str; 7] =
    ["concat", "concat_ws", "date_part", "date_trunc", "to_char", "to_date", "to_time"];
/// The sum of up to ten billion decimals of so many digits fits 128 bits.
const MAX_AVERAGED_DIGITS: u8 = 28;

fn with_one_nan(call: Expr, name: &str) -> Result<Expr> {
    Ok(if type_of(&call)?.is_floating() && !WITHOUT_NEW_NANS.contains(&name) {
        ONE_NAN.call([call])
    } else {
        call
    })
}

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
    }
    Ok(())
}

impl Meaning {
    pub(super) fn scalar_call(&self, ScalarFunction { func, mut args }: ScalarFunction) -> Result<Expr> {
        let name = func.name();
        if CALENDAR.contains(&name) {
            args = args.into_iter().map(|argument| self.in_session_zone(argument)).collect::<Result<_>>()?;
        }
        if CHOICES.contains(&name) || name == "make_array" {
            args = self.times_alike(args)?;
        }
        match (name, &mut args[..]) {
            ("greatest" | "least", [first, ..]) if is_interval(first) => {
                let packed =
                    args.into_iter().map(|interval| Ok(PACKED.call([self.cast(interval, &INTERVAL)?])));
                return Ok(UNPACKED.call([self.coerced(func.call(packed.collect::<Result<_>>()?))?]));
            }
            ("nullif", [value, other])
                if value_type(value)?.is_temporal() || value_type(value)?.is_floating() =>
            {
                let is_equal = self.compare(value.clone(), Operator::Eq, other.clone())?;
                let value = args.swap_remove(0);
                return Ok(choice([(is_equal, null(&type_of(&value)?)?)], Some(value)));
            }
            ("to_char", [time, template]) if !matches!(value_type(time)?, DataType::Duration(_)) => {
                *template = STRFTIME.call([std::mem::take(template)])
            }
            ("date_part", [_, span]) if matches!(value_type(span)?, DataType::Duration(_)) => {
                *span = self.cast(std::mem::take(span), &INTERVAL)?
            }
            // DataFusion counts from midnight in the session's zone, though not for a float.
            ("to_timestamp", [seconds])
                if self.options.execution.time_zone.is_some() && type_of(seconds)?.is_integer() =>
            {
                let whole = plain_cast(std::mem::take(seconds), &DataType::Int64)?;
                *seconds = plain_cast(whole, &DataType::Timestamp(TimeUnit::Second, Some(UTC.into())))?;
            }
            _ => {}
        }
        with_one_nan(self.coerced(func.call(args))?, name)
    }

    pub(super) fn aggregate_call(
        &self,
        AggregateFunction { func, mut params }: AggregateFunction,
    ) -> Result<Expr> {
        if !func.supports_within_group_clause() && !params.distinct {
            params.order_by = with_sort_keys(params.order_by)?;
        }
        let args = std::mem::take(&mut params.args);
        self.aggregation(&func, args, params.distinct, |args| {
            let params = datafusion::logical_expr::expr::AggregateFunctionParams { args, ..params.clone() };
            self.coerced(Expr::AggregateFunction(AggregateFunction { func: Arc::clone(&func), params }))
        })
    }

    pub(super) fn window_call(&self, mut call: WindowFunction) -> Result<Expr> {
        let params = &mut call.params;
        params.partition_by = params.partition_by.drain(..).map(sort_key).collect::<Result<_>>()?;
        params.order_by = with_sort_keys(std::mem::take(&mut params.order_by))?;
        fit_range(params)?;
        let WindowFunctionDefinition::AggregateUDF(func) = call.fun.clone() else {
            // The row itself is never skipped.
            let is_in_place =
                matches!(call.params.args.get(1), Some(Expr::Literal(ScalarValue::Int64(Some(0)), _)));
            call.params.null_treatment.take_if(|_| is_in_place);
            return self.coerced(call.into());
        };
        let args = std::mem::take(&mut params.args);
        self.aggregation(&func, args, call.params.distinct, |args| {
            let mut call = call.clone();
            call.params.args = args;
            call.fun = WindowFunctionDefinition::AggregateUDF(sliding(&func));
            self.coerced(call.into())
        })
    }

    /// What `call` makes of the arguments, with what must come before and after it.
    fn aggregation(
        &self,
        func: &AggregateUDF,
        mut args: Vec<Expr>,
        is_distinct: bool,
        call: impl Fn(Vec<Expr>) -> Result<Expr>,
    ) -> Result<Expr> {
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
            ("count", [only]) if is_distinct => *only = sort_key(std::mem::take(only))?,
            _ => {}
        }
        with_one_nan(call(args)?, func.name())
    }
}
