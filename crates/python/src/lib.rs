//! `knapdb._native`: the private module under the Python package in `python/knapdb`, which is
//! where its interface is defined.

mod arrays;
mod connection;
mod errors;
mod parameters;
mod rows;
mod stream;
mod values;

use pyo3::prelude::*;

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<connection::Database>()?;
    module.add_class::<rows::Rows>()?;
    module.add_function(wrap_pyfunction!(connection::begin_exit, module)?)?;
    module.add_function(wrap_pyfunction!(arrays::rows_of_columns, module)?)
}
