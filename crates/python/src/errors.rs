//! KnapDB's errors as the package's exceptions.

use std::cell::Cell;
use std::fmt::Display;

use knapdb::ErrorKind;
use pyo3::prelude::*;

pyo3::import_exception!(knapdb._errors, DataError);
pyo3::import_exception!(knapdb._errors, InterfaceError);
pyo3::import_exception!(knapdb._errors, InternalError);
pyo3::import_exception!(knapdb._errors, OperationalError);
pyo3::import_exception!(knapdb._errors, ProgrammingError);

thread_local! {
    /// What a signal handler raised while this thread waited for a statement.
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

/// Runs Python's signal handlers, and says whether one raised. They run only on the main thread.
pub(crate) fn is_interrupted() -> bool {
    let Some(Err(raised)) = Python::try_attach(|py| py.check_signals()) else { return false };
    RAISED.set(Some(raised));
    true
}

/// `outcome`, unless a signal handler raised meanwhile.
pub(crate) fn checked<T>(outcome: knapdb::Result<T>) -> PyResult<T> {
    if let Some(raised) = RAISED.take() {
        return Err(raised);
    }
    outcome.map_err(|error| match error.kind() {
        ErrorKind::Statement | ErrorKind::Setting => ProgrammingError::new_err(error.to_string()),
        ErrorKind::Data => DataError::new_err(error.to_string()),
        ErrorKind::File | ErrorKind::Resources | ErrorKind::Cancelled => {
            OperationalError::new_err(error.to_string())
        }
        _ => InternalError::new_err(error.to_string()),
    })
}

pub(crate) fn data_error(cause: impl Display) -> PyErr {
    DataError::new_err(cause.to_string())
}
