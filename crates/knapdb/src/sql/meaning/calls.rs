//! Calls of scalar functions.

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, Operator, lit};

use super::casts::plain_cast;
use super::time::labelled;
use super::{Meaning, is_interval, value_type};
use crate::sql::build::{choice, null, type_of};
use crate::sql::functions::arithmetic::UNLESS_OVERFLOWED;
use crate::sql::functions::intervals::{BINNED, INTERVAL, PACKED, UNPACKED, unit_ns};
use crate::sql::functions::ordered::ONE_NAN;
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
const CALENDAR: [&str; 9] = [
    "concat",
    "concat_ws",
    "date_part",
    "date_trunc",
    "generate_series",
    "range",
    "to_char",
    "to_date",
    "to_time",
];
/// Seconds to the nanosecond, as far as a BIGINT counts those.
const SECONDS: DataType = DataType::Decimal128(19, 9);

pub(super) fn with_one_nan(call: Expr, name: &str) -> Result<Expr> {
    Ok(if type_of(&call)?.is_floating() && !WITHOUT_NEW_NANS.contains(&name) {
        ONE_NAN.call([call])
    } else {
        call
    })
}

impl Meaning {
    pub(super) fn scalar_call(&self, ScalarFunction { func, mut args }: ScalarFunction) -> Result<Expr> {
        let name = func.name();
        if CALENDAR.contains(&name) {
            args = args.into_iter().map(|argument| self.in_session_zone(argument)).collect::<Result<_>>()?;
        }
        if CHOICES.contains(&name) || name == "make_array" {
            args = self.kinds_alike(args)?;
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
            ("to_timestamp", [seconds])
                if type_of(seconds)?.is_floating() || type_of(seconds)?.is_decimal() =>
            {
                let factor = lit(ScalarValue::Decimal128(Some(unit_ns(TimeUnit::Second).into()), 10, 0));
                let count =
                    plain_cast(self.cast(std::mem::take(seconds), &SECONDS)? * factor, &DataType::Int64)?;
                *seconds = plain_cast(count, &DataType::Timestamp(TimeUnit::Nanosecond, Some(UTC.into())))?;
            }
            // The result may need one more digit.
            ("ceil" | "floor", [value])
                if let DataType::Decimal128(digits @ ..DECIMAL128_MAX_PRECISION, scale @ 1..) =
                    type_of(value)? =>
            {
                *value = plain_cast(std::mem::take(value), &DataType::Decimal128(digits + 1, scale))?
            }
            ("now", []) => return labelled(func.call(args), self.zone_or(UTC)),
            ("date_bin", [stride, time, ..]) => {
                let (stride, time) = (stride.clone(), time.clone());
                return Ok(BINNED.call([self.coerced(func.call(args))?, stride, time]));
            }
            ("round" | "trunc", [value, _])
                if type_of(value)? == DataType::Float64 && !value.is_volatile() =>
            {
                let value = value.clone();
                return Ok(UNLESS_OVERFLOWED.call([self.coerced(func.call(args))?, value]));
            }
            _ => {}
        }
        with_one_nan(self.coerced(func.call(args))?, name)
    }
}
