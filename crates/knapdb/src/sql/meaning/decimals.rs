//! Decimals that meet floats. `4.07` is a float, and must still equal the decimal with those digits.

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Expr, lit};

use super::{Meaning, is_constant, value_type, value_types};
use crate::sql::build::{contains, null};
use crate::sql::functions::decimals::{Digits, EXACT, SURE_DIGITS};

/// A float that a cached plan is given later.
fn is_slot(expr: &Expr) -> bool {
    !expr.contains_outer() && contains(expr, |part| matches!(part, Expr::Placeholder(_)))
}

fn are_mixed(types: &[DataType]) -> bool {
    types.iter().any(DataType::is_decimal) && types.iter().any(DataType::is_floating)
}

impl Meaning {
    /// `values` of a comparison. If decimals and floats are among them, the floats become decimals if all are
    /// constants, and else the decimals become floats.
    pub(super) fn decimals_compared(&self, values: Vec<Expr>) -> Result<Vec<Expr>> {
        let types = value_types(&values)?;
        if !are_mixed(&types) {
            return Ok(values);
        }
        let decimal = |(value, of): (&Expr, &DataType)| match of.is_floating() {
            true if is_slot(value) => Some(EXACT.call([null(&slot_type(&types)).ok()?, value.clone()])),
            true => self.digits_of(value)?.value().filter(|own| fits_beside(own, &types)).map(lit),
            false => Some(value.clone()),
        };
        values.iter().zip(&types).map(decimal).collect::<Option<_>>().map_or_else(|| self.floats(values), Ok)
    }

    /// `values` of one column. Decimals become floats if a float that is no constant is among them.
    pub(super) fn decimals_alike(&self, values: Vec<Expr>) -> Result<Vec<Expr>> {
        let types = value_types(&values)?;
        let varies = |(value, of): (&Expr, &DataType)| of.is_floating() && !is_constant(value);
        if are_mixed(&types) && values.iter().zip(&types).any(varies) {
            self.floats(values)
        } else {
            Ok(values)
        }
    }

    fn floats(&self, values: Vec<Expr>) -> Result<Vec<Expr>> {
        let has_double = value_types(&values)?.contains(&DataType::Float64);
        let to = if has_double { DataType::Float64 } else { DataType::Float32 };
        let convert =
            |value: Expr| if value_type(&value)?.is_decimal() { self.cast(value, &to) } else { Ok(value) };
        values.into_iter().map(convert).collect()
    }

    /// One that is worked out loses its noise, so that `0.06 + 0.01` is 0.07.
    fn digits_of(&self, float: &Expr) -> Option<Digits> {
        match self.constant(float).ok()?? {
            ScalarValue::Float64(Some(value)) if float.as_literal().is_some() => Digits::of(value),
            ScalarValue::Float64(Some(value)) => Digits::written(&format!("{value:.*e}", SURE_DIGITS - 1)),
            ScalarValue::Float32(Some(value)) => Digits::of(value),
            _ => None,
        }
    }
}

/// The most digits before the point that the decimals among `types` have, and the most after it.
fn room<'a>(types: impl IntoIterator<Item = &'a DataType>) -> (i16, i16) {
    use DataType::*;
    types.into_iter().fold((0, 0), |(before, after), of| match *of {
        Decimal32(all, scale) | Decimal64(all, scale) | Decimal128(all, scale) | Decimal256(all, scale) => {
            (before.max(i16::from(all) - i16::from(scale)), after.max(scale.into()))
        }
        _ => (before, after),
    })
}

/// Whether one type holds `value` and all the decimals.
fn fits_beside(value: &ScalarValue, types: &[DataType]) -> bool {
    let (before, after) = room(types.iter().chain([&value.data_type()]));
    before + after <= DECIMAL128_MAX_PRECISION.into()
}

fn slot_type(types: &[DataType]) -> DataType {
    let (before, after) = room(types);
    let places = (i16::from(DECIMAL128_MAX_PRECISION) - before).min(SURE_DIGITS as i16).max(after);
    DataType::Decimal128(DECIMAL128_MAX_PRECISION, places.min(DECIMAL128_MAX_PRECISION.into()) as i8)
}
