//! A whole result.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{FieldRef, SchemaRef};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyTuple};

use crate::errors::data_error;
use crate::{stream, values};

#[pyclass(frozen, module = "knapdb._native")]
pub(crate) struct Rows {
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
    /// The number of the row after each batch.
    ends: Vec<usize>,
    #[pyo3(get)]
    returns_rows: bool,
    #[pyo3(get)]
    affected: Option<u64>,
    #[pyo3(get)]
    warnings: Vec<String>,
}

impl Rows {
    pub(crate) fn of_batch(batch: RecordBatch) -> Self {
        let (schema, ends) = (batch.schema(), vec![batch.num_rows()]);
        Self { schema, batches: vec![batch], ends, returns_rows: true, affected: None, warnings: Vec::new() }
    }

    pub(crate) fn collect(rows: knapdb::Rows) -> knapdb::Result<Self> {
        let mut all = Self {
            schema: Arc::clone(rows.schema()),
            batches: Vec::new(),
            ends: Vec::new(),
            returns_rows: rows.returns_rows(),
            affected: rows.affected(),
            warnings: rows.warnings().to_vec(),
        };
        for batch in rows {
            let batch = batch?;
            if batch.num_rows() > 0 {
                all.ends.push(all.__len__() + batch.num_rows());
                all.batches.push(batch);
            }
        }
        Ok(all)
    }

    fn slices(&self, start: usize, stop: usize) -> impl Iterator<Item = RecordBatch> {
        let first = self.ends.partition_point(|&end| end <= start);
        self.batches[first..].iter().zip(&self.ends[first..]).map_while(move |(batch, &end)| {
            let (begin, to) = (end - batch.num_rows(), stop.min(end));
            let from = start.max(begin);
            (from < to).then(|| batch.slice(from - begin, to - from))
        })
    }
}

#[pymethods]
impl Rows {
    fn __len__(&self) -> usize {
        self.ends.last().copied().unwrap_or(0)
    }

    /// Each column's name and Arrow type, and whether it may hold NULLs.
    fn columns(&self) -> Vec<(&str, String, bool)> {
        let fields = self.schema.fields().iter();
        fields
            .map(|field| (&**field.name(), values::plain(field.data_type()).to_string(), field.is_nullable()))
            .collect()
    }

    fn tuples<'py>(&self, py: Python<'py>, start: usize, stop: usize) -> PyResult<Vec<Bound<'py, PyTuple>>> {
        let mut tuples = Vec::new();
        for batch in self.slices(start, stop) {
            py.check_signals()?;
            let column = |(array, field): (_, &FieldRef)| {
                values::objects(py, array).map_err(|error| match error.is_instance_of::<PyException>(py) {
                    true => data_error(format_args!(
                        "column {:?} has a value that Python cannot hold: {error}",
                        field.name()
                    )),
                    false => error,
                })
            };
            let columns =
                batch.columns().iter().zip(self.schema.fields()).map(column).collect::<PyResult<Vec<_>>>()?;
            for row in 0..batch.num_rows() {
                tuples.push(PyTuple::new(py, columns.iter().map(|column| &column[row]))?);
            }
        }
        Ok(tuples)
    }

    /// The first rows, as the command line prints them.
    fn texts(&self, stop: usize) -> PyResult<Vec<Vec<String>>> {
        let (options, mut texts) = (FormatOptions::new().with_null("NULL"), Vec::new());
        for batch in self.slices(0, stop) {
            let columns = batch.columns().iter().map(|array| ArrayFormatter::try_new(array, &options));
            let columns = columns.collect::<Result<Vec<_>, _>>().map_err(data_error)?;
            let row = |row| columns.iter().map(|column| column.value(row).to_string()).collect();
            texts.extend((0..batch.num_rows()).map(row));
        }
        Ok(texts)
    }

    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        stream::export(py, Arc::clone(&self.schema), self.batches.clone())
    }
}
