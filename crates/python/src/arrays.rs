//! Arrays of KnapDB's own, made from memory that the user can still change.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, BinaryViewArray, RecordBatch, RecordBatchOptions, StringViewArray,
    make_array, new_null_array,
};
use arrow::buffer::Buffer;
use arrow::compute::nullif;
use arrow::datatypes::{DataType, Field, Schema};
use arrow::error::ArrowError;
use knapdb::ScalarValue;
use knapdb::datafusion::common::scalar::copy_array_data;
use knapdb::datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList};

use crate::errors::data_error;
use crate::parameters;
use crate::rows::Rows;

pub(crate) fn copied(batch: &RecordBatch) -> Result<RecordBatch, ArrowError> {
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    let columns = batch.columns().iter().map(|array| copy(&array.to_data()).map(make_array));
    RecordBatch::try_new_with_options(batch.schema(), columns.collect::<Result<_, _>>()?, &options)
}

fn copy(data: &ArrayData) -> Result<ArrayData, ArrowError> {
    let data = copy_array_data(data);
    // That still shares a dictionary's values and the bytes behind views, at any depth.
    Ok(match data.data_type() {
        DataType::Utf8View => StringViewArray::from(data).gc().into_data(),
        DataType::BinaryView => BinaryViewArray::from(data).gc().into_data(),
        _ if data.child_data().is_empty() => data,
        _ => {
            let children = data.child_data().iter().map(copy).collect::<Result<_, _>>()?;
            data.into_builder().child_data(children).build()?
        }
    })
}

/// A column as `_frames.py` gives it.
#[derive(FromPyObject)]
pub(crate) enum Values<'py> {
    /// The name of an Arrow type of a fixed width, the values, and a byte for each that is not zero
    /// if it is NULL.
    Packed(String, Bound<'py, PyBytes>, Bound<'py, PyBytes>),
    Objects(Bound<'py, PyList>),
}

/// A table of NumPy arrays or lists, which have no Arrow interface of their own.
#[pyfunction]
pub(crate) fn rows_of_columns(columns: Vec<(String, Values<'_>)>) -> PyResult<Rows> {
    let (mut fields, mut arrays) = (Vec::new(), Vec::new());
    for (name, column) in columns {
        let failed = |cause: &dyn std::fmt::Display| data_error(format_args!("column {name:?}: {cause}"));
        let array = match column {
            Values::Packed(data_type, values, missing) => {
                unpacked(&data_type, values.as_bytes(), missing.as_bytes())
            }
            Values::Objects(values) => {
                let scalar =
                    |value| parameters::scalar(&value).map_err(|error| failed(error.value(value.py())));
                gathered(&values.iter().map(scalar).collect::<PyResult<Vec<_>>>()?)
            }
        };
        let array = array.map_err(|cause| failed(&cause))?;
        fields.push(Field::new(name, array.data_type().clone(), true));
        arrays.push(array);
    }
    RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays).map(Rows::of_batch).map_err(data_error)
}

fn unpacked(data_type: &str, values: &[u8], missing: &[u8]) -> Result<ArrayRef, ArrowError> {
    let data = ArrayData::builder(data_type.parse()?).len(missing.len()).add_buffer(Buffer::from(values));
    nullif(&make_array(data.build()?), &missing.iter().map(|&byte| Some(byte != 0)).collect())
}

/// An array of the one type that all `values` convert to. Numbers and text do not mix.
fn gathered(values: &[ScalarValue]) -> Result<ArrayRef, ArrowError> {
    let mut common = DataType::Null;
    for own in values.iter().filter(|value| !value.is_null()).map(ScalarValue::data_type) {
        let is_akin = common.is_null() || common == own || (common.is_numeric() && own.is_numeric());
        let as_float = (common.is_floating() || own.is_floating()).then_some(DataType::Float64);
        common = as_float
            .or_else(|| comparison_coercion(&common, &own))
            .filter(|_| is_akin)
            .ok_or_else(|| ArrowError::InvalidArgumentError(format!("it mixes {common} and {own}")))?;
    }
    let common = if common.is_null() { DataType::Utf8 } else { common };
    let null = ScalarValue::try_from(&common)?;
    let converted =
        values.iter().map(|value| if value.is_null() { Ok(null.clone()) } else { value.cast_to(&common) });
    match values {
        [] => Ok(new_null_array(&common, 0)),
        _ => Ok(ScalarValue::iter_to_array(converted.collect::<Result<Vec<_>, _>>()?)?),
    }
}
