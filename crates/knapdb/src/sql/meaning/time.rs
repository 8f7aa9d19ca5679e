//! Time zones, and the arithmetic of dates, timestamps and intervals.
//!
//! A timestamp with a zone is an instant. It is seen in the session's zone if one is set, and else in
//! the zone that its type is labelled with. Text, dates and plain timestamps that meet it are in that zone too.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit};

use super::casts::plain_cast;
use super::{Meaning, value_type};
use crate::sql::build::null;
use crate::sql::functions::intervals::{ADD_DAYS, DAY_NS, DIVIDED, INTERVAL, TIMES, tick_ns, unit_ns};
use crate::sql::functions::zones::{INSTANT, SHIFTED, UTC, WALL_CLOCK, zone_named};

pub(super) fn is_point(of: &DataType) -> bool {
    matches!(of, DataType::Timestamp(..) | DataType::Date32 | DataType::Date64)
}

pub(super) fn is_span(of: &DataType) -> bool {
    matches!(of, DataType::Interval(_) | DataType::Duration(_))
}

pub(super) fn label_of(of: &DataType) -> Option<&str> {
    if let DataType::Timestamp(_, label) = of { label.as_deref() } else { None }
}

/// The unit of a timestamp that holds any value of the type.
fn unit_of(of: &DataType) -> TimeUnit {
    if let DataType::Timestamp(unit, _) = of { *unit } else { TimeUnit::Microsecond }
}

pub(super) fn labelled(instant: Expr, zone: &str) -> Result<Expr> {
    let unit = unit_of(&value_type(&instant)?);
    plain_cast(instant, &DataType::Timestamp(unit, Some(zone.into())))
}

impl Meaning {
    pub(in crate::sql) fn zone_or<'a>(&'a self, label: &'a str) -> &'a str {
        let zone = self.options.execution.time_zone.as_deref().unwrap_or(label);
        if zone.eq_ignore_ascii_case("utc") { UTC } else { zone }
    }

    /// An instant under the label of the session's zone, if there is one. Other values stay as they are.
    pub(in crate::sql) fn in_session_zone(&self, expr: Expr) -> Result<Expr> {
        match &self.options.execution.time_zone {
            Some(zone) if label_of(&value_type(&expr)?).is_some() => labelled(expr, zone),
            _ => Ok(expr),
        }
    }

    pub(super) fn wall_clock(&self, instant: Expr, zone: &str) -> Result<Expr> {
        match zone {
            UTC => plain_cast(instant.clone(), &DataType::Timestamp(unit_of(&value_type(&instant)?), None)),
            _ => Ok(WALL_CLOCK.call([instant, lit(zone)])),
        }
    }

    /// `clock` is a date or a plain timestamp.
    pub(super) fn instant(&self, clock: Expr, zone: &str) -> Result<Expr> {
        let unit = unit_of(&value_type(&clock)?);
        let clock = plain_cast(clock, &DataType::Timestamp(unit, None))?;
        if zone == UTC { labelled(clock, UTC) } else { Ok(INSTANT.call([clock, lit(zone)])) }
    }

    /// A plain timestamp becomes the instant at which it is that time in `zone`, and the other way round.
    pub(in crate::sql) fn at_time_zone(&self, time: Expr, zone: Expr) -> Result<Expr> {
        if let Some(name) = zone.as_literal().and_then(|name| name.try_as_str()?) {
            zone_named(name)?;
        }
        let (of, zone) = (value_type(&time)?, plain_cast(zone, &DataType::Utf8)?);
        let (ns, own) = (TimeUnit::Nanosecond, self.zone_or(UTC));
        match of {
            DataType::Timestamp(_, Some(_)) => Ok(WALL_CLOCK.call([plain_cast(time, &of)?, zone])),
            _ if is_point(&of) => labelled(
                INSTANT.call([plain_cast(time, &DataType::Timestamp(unit_of(&of), None))?, zone]),
                own,
            ),
            // A text is in that zone unless it names another, and a number counts from midnight in UTC.
            _ if let Some(name) = zone.as_literal().and_then(|name| name.try_as_str()?) => {
                labelled(plain_cast(time, &DataType::Timestamp(ns, Some(name.into())))?, own)
            }
            _ => plan_err!("AT TIME ZONE takes a timestamp, and not {of}"),
        }
    }

    /// `left op right`, one of which is a date, timestamp, duration or interval.
    pub(super) fn time_arithmetic(&self, left: Expr, op: Operator, right: Expr) -> Result<Expr> {
        use Operator::*;
        let (of_left, of_right) = (value_type(&left)?, value_type(&right)?);
        let is_factor = |of: &DataType| of.is_numeric() || of.is_null();
        match op {
            Plus if is_point(&of_right) && !is_point(&of_left) => self.time_arithmetic(right, op, left),
            Multiply if is_span(&of_right) && is_factor(&of_left) => self.time_arithmetic(right, op, left),
            Multiply | Divide if is_span(&of_left) && is_factor(&of_right) => {
                let operands = [self.cast(left, &INTERVAL)?, self.cast(right, &DataType::Float64)?];
                Ok(if op == Multiply { TIMES } else { DIVIDED }.call(operands))
            }
            Plus | Minus if of_left == DataType::Date32 && of_right.is_integer() => {
                let days = self.cast(right, &DataType::Int64)?;
                Ok(ADD_DAYS.call([
                    plain_cast(left, &of_left)?,
                    if op == Plus { days } else { self.negative(days)? },
                ]))
            }
            Plus if is_point(&of_left) && of_right.is_null() => null(&of_left),
            Plus | Minus if is_point(&of_left) && is_span(&of_right) => self.shifted(left, op, right),
            _ => {
                let mut both = self.times_alike(vec![left, right])?;
                self.coerced(binary_expr(both.remove(0), op, both.remove(0)))
            }
        }
    }

    /// The result has a type that loses no part of `span`: a date stays one only for constant whole days.
    fn shifted(&self, point: Expr, op: Operator, span: Expr) -> Result<Expr> {
        let (of, of_span) = (value_type(&point)?, value_type(&span)?);
        let is_multiple = |tick: i64| match (&of_span, self.constant(&span)) {
            (DataType::Duration(unit), _) => unit_ns(*unit) % tick == 0,
            (_, Ok(Some(ScalarValue::IntervalMonthDayNano(Some(interval))))) => {
                interval.nanoseconds % tick == 0
            }
            (DataType::Interval(_), _) if of_span != INTERVAL => tick <= unit_ns(TimeUnit::Millisecond),
            _ => tick <= unit_ns(TimeUnit::Microsecond),
        };
        let is_kept =
            is_multiple(if let DataType::Timestamp(..) = of { tick_ns(&of).unwrap_or(1) } else { DAY_NS });
        let finer = if is_multiple(unit_ns(TimeUnit::Microsecond)) {
            TimeUnit::Microsecond
        } else {
            TimeUnit::Nanosecond
        };
        let to = if is_kept { of.clone() } else { DataType::Timestamp(finer, label_of(&of).map(Into::into)) };
        let point = plain_cast(point, &to)?;
        match label_of(&to) {
            Some(label)
                if matches!(of_span, DataType::Interval(_)) && [self.zone_or(label), label] != [UTC; 2] =>
            {
                let interval = plain_cast(span, &INTERVAL)?;
                let interval =
                    if op == Operator::Plus { interval } else { Expr::Negative(Box::new(interval)) };
                Ok(SHIFTED.call([point, lit(self.zone_or(label)), interval]))
            }
            _ => self.coerced(binary_expr(point, op, span)),
        }
    }
}
