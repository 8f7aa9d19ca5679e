//! Casts, and the one type that several values are given.

use datafusion::arrow::compute::can_cast_types;
use datafusion::arrow::datatypes::{DataType, FieldRef, TimeUnit};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::binary::type_union_coercion;
use datafusion::logical_expr::{Cast, Expr, TryCast, cast, lit};

use super::time::{is_point, label_of};
use super::{Meaning, is_constant, value_type, value_types};
use crate::sql::build::{null, type_of};
use crate::sql::functions::arithmetic::{REAL_OR_NULL, WITHIN_REAL};
use crate::sql::functions::decimals::{ROUNDED, ROUNDED_OR_NULL};
use crate::sql::functions::intervals::{INTERVAL, OF_DURATION, WHOLE_MICROSECONDS, unit_ns};
use crate::sql::functions::ordered::ONE_NAN;
use crate::sql::functions::spellings::{WITH_SECONDS, WITH_UNITS};
use crate::sql::functions::value_of_call;
use crate::sql::functions::zones::{PARSED, PARSED_OR_NULL, UTC};

/// Arrow's own cast, unless `expr` has the type.
pub(super) fn plain_cast(expr: Expr, to: &DataType) -> Result<Expr> {
    let (from, is_struct) = (type_of(&expr)?, |of: &DataType| matches!(of, DataType::Struct(_)));
    match expr {
        _ if from == *to => Ok(expr),
        Expr::Literal(value, _)
            if value.is_null()
                && let Ok(null) = null(to) =>
        {
            Ok(null)
        }
        _ if can_cast_types(&from, to) || (is_struct(&from) && is_struct(to)) => Ok(cast(expr, to.clone())),
        _ => plan_err!("cannot cast {from} to {to}"),
    }
}

impl Meaning {
    pub(in crate::sql) fn cast(&self, expr: Expr, to: &DataType) -> Result<Expr> {
        use DataType::*;
        let (from, expr) = (value_type(&expr)?, respelled(expr, to)?);
        let converted = match (&from, to) {
            _ if from == *to || WITHIN_REAL.operand_of(&expr).is_some() => expr,
            (Timestamp(_, Some(label)), Timestamp(_, None) | Date32 | Date64 | Time32(_) | Time64(_)) => {
                self.wall_clock(plain_cast(expr, &from)?, self.zone_or(label))?
            }
            (Timestamp(_, Some(_)), _) if to.is_string() => self.in_session_zone(expr)?,
            (Timestamp(_, None) | Date32 | Date64, Timestamp(_, Some(label))) => {
                self.instant(plain_cast(expr, &from)?, self.zone_or(label))?
            }
            (_, Timestamp(_, Some(label)))
                if from.is_string() && [self.zone_or(label), label] != [UTC; 2] =>
            {
                PARSED.call([null(to)?, lit(self.zone_or(label)), expr])
            }
            _ if from.is_floating() && to.is_decimal() => {
                let rounded = ROUNDED.call([null(to)?, plain_cast(expr.clone(), &from)?]);
                let known = expr.as_literal().and_then(|_| self.constant(&rounded).ok().flatten());
                known.map_or(rounded, lit)
            }
            (Float64, Float32) => WITHIN_REAL.call([plain_cast(expr, &from)?]),
            (Duration(_), Interval(_)) => OF_DURATION.call([plain_cast(expr, &from)?]),
            _ if from.is_string() && to.is_floating() && !is_cast_safe_from_nan(&expr) => {
                ONE_NAN.call([plain_cast(expr, to)?])
            }
            _ => expr,
        };
        plain_cast(converted, to)
    }

    /// A constant that nanoseconds cannot reach becomes a timestamp in microseconds.
    pub(super) fn written_cast(&self, expr: Expr, field: FieldRef) -> Result<Expr> {
        if !field.metadata().is_empty() {
            return Ok(Expr::Cast(Cast::new_from_field(Box::new(expr), field)));
        }
        self.cast_in_range(expr, field.data_type())
    }

    pub(super) fn cast_in_range(&self, expr: Expr, to: &DataType) -> Result<Expr> {
        let to = if self.needs_microseconds(&expr, to)? { in_microseconds(to) } else { to.clone() };
        self.cast(expr, &to)
    }

    fn needs_microseconds(&self, expr: &Expr, to: &DataType) -> Result<bool> {
        let fits = |to| Result::<_>::Ok(matches!(self.constant(&self.cast(expr.clone(), to)?), Ok(Some(_))));
        Ok(matches!(to, DataType::Timestamp(TimeUnit::Nanosecond, _))
            && is_constant(expr)
            && !fits(to)?
            && fits(&in_microseconds(to))?)
    }

    pub(super) fn tried_cast(&self, expr: Expr, field: FieldRef) -> Result<Expr> {
        let (from, to) = (value_type(&expr)?, field.data_type().clone());
        let expr = respelled(expr, &to)?;
        let tried = |expr| Expr::TryCast(TryCast::new_from_field(Box::new(expr), field));
        Ok(match (label_of(&from), label_of(&to)) {
            (Some(label), None) if to.is_temporal() => tried(self.wall_clock(expr, self.zone_or(label))?),
            (Some(_), None) => tried(self.in_session_zone(expr)?),
            (None, Some(label)) if is_point(&from) => tried(self.instant(expr, self.zone_or(label))?),
            (None, Some(label)) if from.is_string() && [self.zone_or(label), label] != [UTC; 2] => {
                PARSED_OR_NULL.call([null(&to)?, lit(self.zone_or(label)), expr])
            }
            _ if from.is_string() && to.is_floating() => ONE_NAN.call([tried(expr)]),
            _ if from.is_floating() && to.is_decimal() => ROUNDED_OR_NULL.call([null(&to)?, expr]),
            _ if (&from, &to) == (&DataType::Float64, &DataType::Float32) => {
                REAL_OR_NULL.call([null(&to)?, plain_cast(expr, &from)?])
            }
            _ => tried(expr),
        })
    }

    /// `values` in one type that holds them all, as for the rows of a `UNION`. `unite` gives that of two others.
    pub(in crate::sql) fn alike(
        &self,
        values: Vec<Expr>,
        unite: fn(&DataType, &DataType) -> Option<DataType>,
    ) -> Result<Vec<Expr>> {
        let values = self.kinds_alike(values)?;
        let united =
            values.iter().try_fold(DataType::Null, |so_far, value| match (so_far, type_of(value)?) {
                (DataType::Null, only) | (only, DataType::Null) => Ok(only),
                (one, other) if one == other => Ok(one),
                (one, other) => {
                    unite(&one, &other).or_else(|| type_union_coercion(&one, &other)).ok_or_else(|| {
                        plan_datafusion_err!("{one} and {other} cannot be in one column; cast one of them")
                    })
                }
            })?;
        values.into_iter().map(|value| self.cast(value, &united)).collect()
    }

    /// `values`, with one type for those that DataFusion would unite with a loss.
    pub(super) fn kinds_alike(&self, values: Vec<Expr>) -> Result<Vec<Expr>> {
        self.decimals_alike(self.times_alike(values)?)
    }

    /// If `values` are times of several types, they get one. Others stay as they are.
    pub(super) fn times_alike(&self, values: Vec<Expr>) -> Result<Vec<Expr>> {
        let types = value_types(&values)?;
        let are_all = |is_kind: fn(&DataType) -> bool| {
            types.iter().all(|of| is_kind(of) || of.is_string() || of.is_null())
        };
        if types.iter().any(|of| matches!(of, DataType::Interval(_)))
            && types.iter().any(|of| matches!(of, DataType::Duration(_)))
        {
            return values.into_iter().map(|value| self.cast(value, &INTERVAL)).collect();
        }
        let units = types
            .iter()
            .filter_map(|of| if let DataType::Timestamp(unit, _) = of { Some(*unit) } else { None });
        let Some(unit) = units.min_by_key(|&unit| unit_ns(unit)).filter(|_| are_all(is_point)) else {
            return Ok(values);
        };
        let finest = DataType::Timestamp(unit, types.iter().find_map(label_of).map(Into::into));
        let mut is_too_far = false;
        for (value, _) in values.iter().zip(&types).filter(|(_, of)| **of != finest) {
            is_too_far |= self.needs_microseconds(value, &finest)?;
        }
        let united = if is_too_far { in_microseconds(&finest) } else { finest };
        let convert = |(value, of): (Expr, &DataType)| match of {
            DataType::Timestamp(TimeUnit::Nanosecond, _) if is_too_far => {
                self.cast(WHOLE_MICROSECONDS.call([plain_cast(value, of)?]), &united)
            }
            _ => self.cast(value, &united),
        };
        values.into_iter().zip(&types).map(convert).collect()
    }
}

/// `expr`, in a form that Arrow reads if it is the text of a time.
fn respelled(expr: Expr, to: &DataType) -> Result<Expr> {
    let kernel = match to {
        DataType::Timestamp(..) => WITH_SECONDS,
        DataType::Interval(_) => WITH_UNITS,
        _ => return Ok(expr),
    };
    Ok(match expr {
        _ if !value_type(&expr)?.is_string() || kernel.operand_of(&expr).is_some() => expr,
        Expr::Literal(text, _) => lit(value_of_call(kernel, vec![text])?),
        _ => kernel.call([expr]),
    })
}

fn in_microseconds(timestamp: &DataType) -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, label_of(timestamp).map(Into::into))
}

/// Only a text such as `-nan` is read as a NaN with a sign.
fn is_cast_safe_from_nan(expr: &Expr) -> bool {
    expr.as_literal().and_then(|text| text.try_as_str()?).is_some_and(|text| !text.contains('-'))
}
