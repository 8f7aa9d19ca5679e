//! The entry point: tables, settings and SQL.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatchReader;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::ScalarValue;
use knapdb_store::Survey;

use crate::error::guarded;
use crate::session::engine::Engine;
use crate::session::runtime::{Interrupt, Task};
use crate::session::statement;
use crate::sql::text::parameters;
use crate::{Error, Result, Rows, Source};

/// Tables in memory, and SQL over them.
///
/// A clone is another handle to the same database, and any number of threads may use one at once.
/// Every method blocks until it is done; in async code, call it from a blocking task.
#[derive(Clone)]
pub struct Database {
    pub(crate) engine: Arc<Engine>,
    pub(crate) interrupt: Option<Interrupt>,
}

impl Database {
    /// An empty database with the default settings.
    ///
    /// It fails if threads cannot be started, or `KNAPDB_SIMD` names a back end that is not there.
    pub fn new() -> Result<Self> {
        Ok(Self { engine: Arc::new(Engine::new()?), interrupt: None })
    }

    /// Another handle, whose statements and loads can be stopped one by one. While one is waited
    /// for, the waiting thread calls `should_stop` about every 50 ms. If that is true, it fails with
    /// [`ErrorKind::Cancelled`](crate::ErrorKind::Cancelled).
    #[must_use]
    pub fn with_interrupt(&self, should_stop: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { interrupt: Some(Arc::new(should_stop)), ..self.clone() }
    }

    pub(crate) fn task(&self) -> Task {
        self.engine.runtime.task(self.interrupt.as_ref(), self.engine.rights())
    }

    /// Reads a file, a folder or a glob into a table, which replaces any of that name. Returns the name.
    ///
    /// If any part cannot be read, nothing changes.
    pub fn load(&self, source: impl Into<Source>) -> Result<String> {
        let (source, engine) = (source.into(), &self.engine);
        guarded(|| {
            let (_busy, name) = (engine.indexer.busy(), source.name());
            let loaded = source.read(&engine.indexer.workers(), &self.task())?;
            engine.add_table(&name, loaded.schema, &loaded.batches, Survey::Now).map(|()| name)
        })
    }

    /// Makes a table of Arrow data, which replaces any of that name. The data is shared, not copied.
    pub fn register(&self, name: &str, data: impl RecordBatchReader) -> Result<()> {
        guarded(|| {
            let (schema, task, _busy) = (data.schema(), self.task(), self.engine.indexer.busy());
            let batches =
                data.map(|batch| if task.is_cancelled() { Err(Error::cancelled()) } else { Ok(batch?) });
            self.engine.add_table(name, schema, &batches.collect::<Result<Vec<_>>>()?, Survey::Later)
        })
    }

    /// Adds Arrow data at the end of a table, whole or not at all, and returns how many rows it had.
    ///
    /// Columns are matched by name, and converted as `CAST` does if their types differ.
    pub fn append(&self, name: &str, data: impl RecordBatchReader) -> Result<u64> {
        guarded(|| statement::append(&self.engine, &self.task(), name, data))
    }

    /// Runs one SQL statement.
    pub fn query(&self, sql: &str) -> Result<Rows> {
        self.query_with(sql, &[])
    }

    /// Runs one SQL statement, with values for its parameters: each `?` in turn, or `$1`, `$2` and so on.
    pub fn query_with(&self, sql: &str, parameters: &[ScalarValue]) -> Result<Rows> {
        let (engine, task, _busy) = (&self.engine, self.task(), self.engine.indexer.busy());
        let mut rows =
            task.for_statement(sql, || match engine.shapes.run(engine, &task, sql, parameters) {
                Some(outcome) => outcome,
                None => statement::run(engine, &task, sql, parameters),
            })?;
        rows.warnings = task.take_warnings();
        Ok(rows)
    }

    /// Runs one SQL statement, with a value for each `:name` or `$name` in it. Others are ignored.
    pub fn query_named(&self, sql: &str, parameters: &[(&str, ScalarValue)]) -> Result<Rows> {
        let (sql, values) = parameters::numbered(sql, parameters)?;
        self.query_with(&sql, &values)
    }

    /// Changes a setting, as `SET knapdb.name = value` does.
    pub fn set(&self, name: &str, value: impl fmt::Display) -> Result<()> {
        self.engine.set(name, &value.to_string())
    }

    /// The value of a setting, as `SHOW knapdb.name` gives it.
    pub fn setting(&self, name: &str) -> Result<String> {
        self.engine.setting(name)
    }

    /// Stops every statement and load that is running, and every [`Rows`] that is not yet read to
    /// its end. They fail with [`ErrorKind::Cancelled`](crate::ErrorKind::Cancelled); later ones are not affected.
    pub fn cancel(&self) {
        self.engine.runtime.cancel_all();
    }

    /// The names of the tables and views, in order.
    pub fn table_names(&self) -> Vec<String> {
        self.engine.catalog.table_names()
    }

    /// A table, for its schema or for use in your own DataFusion context.
    ///
    /// There it is read-only, sees this database's changes to it, and shares its indexes and
    /// settings. Add [`optimizer_rules`](crate::optimizer_rules) to that context as well. A view is over the
    /// tables that have its names now.
    pub fn table(&self, name: &str) -> Result<Arc<dyn TableProvider>> {
        guarded(|| statement::table(&self.engine, &self.task(), name))
    }

    /// The instruction set that the kernels use: `avx512`, `avx2` or `portable`.
    pub fn simd(&self) -> &'static str {
        self.engine.indexer.workers().simd().name()
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Database").field("tables", &self.engine.catalog).finish_non_exhaustive()
    }
}
