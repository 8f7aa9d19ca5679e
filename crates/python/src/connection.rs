//! A database, used without the GIL.
//!
//! Dropping registered data can take the GIL, on any thread and under any of the engine's locks. So
//! nothing here calls the engine, or drops it, while it holds the GIL.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use arrow::array::{RecordBatchIterator, RecordBatchReader};
use knapdb::{ScalarValue, Source};
use pyo3::prelude::*;

use crate::errors::{InterfaceError, checked, is_interrupted};
use crate::rows::Rows;
use crate::{arrays, parameters, stream};

static IS_EXITING: AtomicBool = AtomicBool::new(false);
/// The process that first opened a database, or 0.
static OWNER: AtomicU32 = AtomicU32::new(0);

/// A forked process has none of its parent's threads, but the locks that they hold and the
/// process-wide queues in which they wait. So not even a new database is safe in it.
fn is_inherited() -> bool {
    ![0, std::process::id()].contains(&OWNER.load(Ordering::Relaxed))
}

fn check_process() -> PyResult<()> {
    match is_inherited() {
        true => Err(InterfaceError::new_err(
            "this process is a fork of one that had connected; connect only after the fork, or use multiprocessing's \"spawn\"",
        )),
        false => Ok(()),
    }
}

/// From now on, databases are left for the system to take back.
#[pyfunction]
pub(crate) fn begin_exit() {
    IS_EXITING.store(true, Ordering::Relaxed);
}

#[pyclass(frozen, module = "knapdb._native")]
pub(crate) struct Database {
    /// `None` once it is closed.
    open: RwLock<Option<knapdb::Database>>,
}

impl Database {
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&knapdb::Database) -> knapdb::Result<T> + Send,
    ) -> PyResult<T> {
        check_process()?;
        let db = self.open.read().unwrap_or_else(PoisonError::into_inner).clone();
        let db = db.ok_or_else(|| InterfaceError::new_err("the connection is closed"))?;
        checked(py.detach(move || work(&db)))
    }
}

#[pymethods]
impl Database {
    #[new]
    fn new(py: Python<'_>) -> PyResult<Self> {
        check_process()?;
        OWNER.store(std::process::id(), Ordering::Relaxed);
        let db = checked(py.detach(knapdb::Database::new))?.with_interrupt(is_interrupted);
        Ok(Self { open: RwLock::new(Some(db)) })
    }

    fn check(&self, py: Python<'_>) -> PyResult<()> {
        self.with(py, |_| Ok(()))
    }

    fn set(&self, py: Python<'_>, name: &str, value: &str) -> PyResult<()> {
        self.with(py, |db| db.set(name, value))
    }

    fn table_names(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        self.with(py, |db| Ok(db.table_names()))
    }

    /// Returns the warnings.
    fn load(
        &self,
        py: Python<'_>,
        name: String,
        path: PathBuf,
        options: Vec<(String, String)>,
    ) -> PyResult<Vec<String>> {
        let warnings = Arc::new(Mutex::new(Vec::new()));
        let told = Arc::clone(&warnings);
        let source = options
            .iter()
            .fold(Source::new(path).named(name), |source, (name, value)| source.option(name, value))
            .on_warning(move |text| {
                told.lock().unwrap_or_else(PoisonError::into_inner).push(text.to_owned())
            });
        self.with(py, |db| db.load(source))?;
        Ok(warnings.lock().unwrap_or_else(PoisonError::into_inner).clone())
    }

    fn register(&self, name: &str, capsule: &Bound<'_, PyAny>, copy: bool) -> PyResult<()> {
        let stream = stream::import(capsule)?;
        self.with(capsule.py(), |db| {
            let reader = stream::reader(stream)?;
            let schema = reader.schema();
            let batches = reader.map(|batch| if copy { arrays::copied(&batch?) } else { batch });
            db.register(name, RecordBatchIterator::new(batches, schema))
        })
    }

    #[pyo3(signature = (sql, values, names=None))]
    fn query(
        &self,
        py: Python<'_>,
        sql: &str,
        values: Vec<Bound<'_, PyAny>>,
        names: Option<Vec<String>>,
    ) -> PyResult<Rows> {
        let values = values.iter().map(parameters::scalar).collect::<PyResult<Vec<ScalarValue>>>()?;
        self.with(py, |db| {
            Rows::collect(match &names {
                Some(names) => {
                    db.query_named(sql, &names.iter().map(String::as_str).zip(values).collect::<Vec<_>>())?
                }
                None => db.query_with(sql, &values)?,
            })
        })
    }

    fn interrupt(&self, py: Python<'_>) -> PyResult<()> {
        self.with(py, |db| {
            db.cancel();
            Ok(())
        })
    }

    fn close(&self, py: Python<'_>) {
        if is_inherited() {
            return;
        }
        let db = self.open.write().unwrap_or_else(PoisonError::into_inner).take();
        py.detach(|| drop(db.inspect(knapdb::Database::cancel)));
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if is_inherited() || IS_EXITING.load(Ordering::Relaxed) {
            std::mem::forget(self.open.get_mut().unwrap_or_else(PoisonError::into_inner).take());
        } else {
            Python::attach(|py| self.close(py));
        }
    }
}
