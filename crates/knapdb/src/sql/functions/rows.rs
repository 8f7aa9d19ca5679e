//! What the joins that stand for subqueries need.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BinaryViewArray};
use datafusion::arrow::compute::max;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, exec_err};

use super::kernel::{Arguments, Kernel, ROW_KEY_NAME};

/// A subquery's value, given how many rows it had.
pub(crate) const ONLY_ROW: Kernel = Kernel { name: "only_row", returns: DataType::clone, run: only_row };
/// Its first argument, which DataFusion then takes to be as nullable as the second.
pub(crate) const OR_NULL: Kernel =
    Kernel { name: "or_null", returns: DataType::clone, run: |arguments| arguments.array(0) };
/// Bytes that are never NULL, and are equal where the values are not distinct.
pub(crate) const ROW_KEY: Kernel =
    Kernel { name: ROW_KEY_NAME, returns: |_| DataType::BinaryView, run: row_key };
pub(super) const ALL: [Kernel; 3] = [ONLY_ROW, OR_NULL, ROW_KEY];

fn only_row(arguments: &Arguments) -> Result<ArrayRef> {
    match max(arguments.array(1)?.as_primitive::<Int64Type>()) {
        Some(2..) => exec_err!("a subquery that stands for one value returned more than one row"),
        _ => arguments.array(0),
    }
}

fn row_key(arguments: &Arguments) -> Result<ArrayRef> {
    let values = arguments.array(0)?;
    let rows =
        RowConverter::new(vec![SortField::new(values.data_type().clone())])?.convert_columns(&[values])?;
    Ok(Arc::new(BinaryViewArray::from_iter_values(rows.iter().map(|row| row.data()))))
}
