//! Python's values as SQL's.

use arrow::compute::kernels::cast_utils::parse_decimal;
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, Decimal128Type, IntervalMonthDayNano};
use knapdb::ScalarValue;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyFloat, PyInt, PyString};

use crate::errors::{InternalError, data_error};

pub(crate) fn scalar(value: &Bound<'_, PyAny>) -> PyResult<ScalarValue> {
    if value.is_none() {
        Ok(ScalarValue::Null)
    } else if let Ok(truth) = value.cast::<PyBool>() {
        Ok(truth.is_true().into())
    } else if value.is_instance_of::<PyInt>() {
        let wider = |_| value.extract::<u64>().map(Into::into).or_else(|_| rare(value));
        value.extract::<i64>().map(Into::into).or_else(wider)
    } else if let Ok(float) = value.cast::<PyFloat>() {
        // The engine tells NaNs apart by their bits.
        Ok(if float.value().is_nan() { f64::NAN } else { float.value() }.into())
    } else if let Ok(text) = value.cast::<PyString>() {
        Ok(text.to_str().map_err(data_error)?.into())
    } else if let Ok(bytes) = value.cast::<PyBytes>() {
        Ok(ScalarValue::Binary(Some(bytes.as_bytes().to_vec())))
    } else {
        rare(value)
    }
}

/// Any other kind, which `_parameters.py` takes apart.
fn rare(value: &Bound<'_, PyAny>) -> PyResult<ScalarValue> {
    let parts = value.py().import("knapdb._parameters")?.call_method1("taken_apart", (value,))?;
    let (kind, inner): (String, Bound<'_, PyAny>) = parts.extract()?;
    let (number, utc) = (|| inner.extract::<i64>().map(Some).map_err(data_error), || Some("+00:00".into()));
    Ok(match &*kind {
        "plain" => scalar(&inner)?,
        "decimal" => decimal(&inner.extract::<String>()?)?,
        "date" => ScalarValue::Date32(Some(inner.extract()?)),
        "time" => ScalarValue::Time64Microsecond(number()?),
        "microseconds" => ScalarValue::TimestampMicrosecond(number()?, None),
        "microseconds utc" => ScalarValue::TimestampMicrosecond(number()?, utc()),
        "nanoseconds" => ScalarValue::TimestampNanosecond(number()?, None),
        "nanoseconds utc" => ScalarValue::TimestampNanosecond(number()?, utc()),
        "interval" => {
            let (days, nanoseconds) = inner.extract()?;
            ScalarValue::IntervalMonthDayNano(Some(IntervalMonthDayNano::new(0, days, nanoseconds)))
        }
        _ => return Err(InternalError::new_err(format!("{kind:?} is no kind of parameter"))),
    })
}

/// Digits, with perhaps a sign and a point.
fn decimal(text: &str) -> PyResult<ScalarValue> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = (whole.trim_start_matches(['-', '0']).len() + fraction.len()).max(1);
    if digits > DECIMAL128_MAX_PRECISION.into() {
        return Err(data_error(format_args!(
            "a number may have {DECIMAL128_MAX_PRECISION} digits, and one has {digits}"
        )));
    }
    let (precision, scale) = (digits as u8, fraction.len() as i8);
    let number =
        parse_decimal::<Decimal128Type>(text, DECIMAL128_MAX_PRECISION, scale).map_err(data_error)?;
    Ok(ScalarValue::Decimal128(Some(number), precision, scale))
}
