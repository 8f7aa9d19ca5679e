//! What a statement returns.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::TryStreamExt;
use knapdb_store::Indexer;

use crate::Result;
use crate::error::guarded;
use crate::session::runtime::Task;

/// The result of a statement: an iterator of record batches, which ends after an error.
///
/// A query runs as its batches are taken, and stops when this is dropped. Any other statement has
/// taken effect by the time it returns.
pub struct Rows {
    schema: SchemaRef,
    source: Batches,
    returns_rows: bool,
    affected: Option<u64>,
    pub(crate) warnings: Vec<String>,
}

enum Batches {
    Ready(Option<RecordBatch>),
    Running { stream: SendableRecordBatchStream, task: Task, indexer: Arc<Indexer> },
}

impl Rows {
    pub(crate) fn of_batch(batch: RecordBatch) -> Self {
        Self {
            schema: batch.schema(),
            source: Batches::Ready(Some(batch)),
            returns_rows: true,
            affected: None,
            warnings: Vec::new(),
        }
    }

    pub(crate) fn of_plan(
        plan: Arc<dyn ExecutionPlan>,
        context: Arc<TaskContext>,
        task: Task,
        indexer: &Arc<Indexer>,
    ) -> Result<Self> {
        let stream = task.wait(async { execute_stream(plan, context) })?;
        let (schema, indexer) = (stream.schema(), Arc::clone(indexer));
        Ok(Self {
            schema,
            source: Batches::Running { stream, task, indexer },
            returns_rows: true,
            affected: None,
            warnings: Vec::new(),
        })
    }

    /// The result of a statement that is run for its effect.
    pub(crate) fn done(affected: Option<u64>) -> Self {
        Self {
            schema: Arc::new(Schema::empty()),
            source: Batches::Ready(None),
            returns_rows: false,
            affected,
            warnings: Vec::new(),
        }
    }

    /// The columns of every batch.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Whether the statement is of a kind that returns rows, even if it finds none. `SET`,
    /// `CREATE`, `DROP`, `COPY` and changes to a table are not.
    pub fn returns_rows(&self) -> bool {
        self.returns_rows
    }

    /// How many rows the statement inserted, changed, deleted or copied, if it is of such a kind.
    pub fn affected(&self) -> Option<u64> {
        self.affected
    }

    /// The doubts about any files that the statement loaded, as [`Source::on_warning`](crate::Source::on_warning) gets them.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

impl Iterator for Rows {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = match &mut self.source {
            Batches::Ready(batch) => return batch.take().map(Ok),
            Batches::Running { stream, task, indexer } => {
                let _busy = indexer.busy();
                guarded(|| task.wait(stream.try_next())).transpose()
            }
        };
        if !matches!(next, Some(Ok(_))) {
            self.source = Batches::Ready(None);
        }
        next
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Rows").field("schema", &self.schema).finish_non_exhaustive()
    }
}
