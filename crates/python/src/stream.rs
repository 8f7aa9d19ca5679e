//! Arrow's C stream interface, in capsules.

use std::ffi::CStr;

use arrow::array::{RecordBatch, RecordBatchIterator};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use arrow::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::errors::ProgrammingError;

const CAPSULE_NAME: &CStr = c"arrow_array_stream";

/// Moves the stream out of what `__arrow_c_stream__` returned.
#[expect(unsafe_code, reason = "the interface passes a pointer")]
pub(crate) fn import(capsule: &Bound<'_, PyAny>) -> PyResult<FFI_ArrowArrayStream> {
    let pointer =
        capsule.cast::<PyCapsule>().ok().and_then(|capsule| capsule.pointer_checked(Some(CAPSULE_NAME)).ok());
    let pointer = pointer
        .ok_or_else(|| ProgrammingError::new_err("__arrow_c_stream__ did not return an Arrow stream"))?;
    // SAFETY: by Arrow's PyCapsule interface, a capsule of this name points to a valid, writable
    // `ArrowArrayStream`, and the capsule is alive. `from_raw` leaves a released stream there, which
    // its destructor skips.
    Ok(unsafe { FFI_ArrowArrayStream::from_raw(pointer.cast().as_ptr()) })
}

pub(crate) fn reader(stream: FFI_ArrowArrayStream) -> Result<ArrowArrayStreamReader, ArrowError> {
    ArrowArrayStreamReader::try_new(stream)
        .map_err(|cause| ArrowError::CDataInterface(format!("the data is not a table of columns ({cause})")))
}

pub(crate) fn export(
    py: Python<'_>,
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
) -> PyResult<Bound<'_, PyCapsule>> {
    let reader = RecordBatchIterator::new(batches.into_iter().map(Ok), schema);
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), CAPSULE_NAME)
}
