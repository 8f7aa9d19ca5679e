//! Changing rows on their way to a writer. A projection will not do: above a sort it need not keep the order.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, ident};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::{Error, Result};

/// The columns of one batch after another.
type Chunks = BoxStream<'static, Result<Vec<ArrayRef>>>;

struct Relay {
    schema: SchemaRef,
    start: Box<dyn Fn(Arc<TaskContext>) -> Chunks + Send + Sync>,
}

/// A plan for `change` of each batch of `input`, which gives a column for each of `fields`.
pub(super) fn changed(
    input: Arc<dyn ExecutionPlan>,
    fields: &[Field],
    change: impl Fn(&RecordBatch) -> Result<Vec<ArrayRef>> + Clone + Send + Sync + 'static,
) -> Result<Arc<LogicalPlan>> {
    plan(fields, move |context| {
        let (batches, change) = (stream::iter([execute_stream(Arc::clone(&input), context)]), change.clone());
        batches.try_flatten().map_err(Error::from).map(move |batch| change(&batch?)).boxed()
    })
}

/// A plan for batches that are at hand.
pub(super) fn gathered(fields: &[Field], chunks: Vec<Vec<ArrayRef>>) -> Result<Arc<LogicalPlan>> {
    plan(fields, move |_| stream::iter(chunks.clone()).map(Ok).boxed())
}

fn plan(
    fields: &[Field],
    start: impl Fn(Arc<TaskContext>) -> Chunks + Send + Sync + 'static,
) -> Result<Arc<LogicalPlan>> {
    // Two columns of a join may have one name, which those of a table may not.
    let numbered = fields.iter().enumerate().map(|(at, field)| field.clone().with_name(at.to_string()));
    let named = fields
        .iter()
        .enumerate()
        .map(|(at, field)| ident(at.to_string()).alias_qualified(Some(format!("column_{at}")), field.name()));
    let schema = Arc::new(Schema::new(numbered.collect::<Vec<_>>()));
    let relay = Relay { schema: Arc::clone(&schema), start: Box::new(start) };
    let source = provider_as_source(Arc::new(StreamingTable::try_new(schema, vec![Arc::new(relay)])?));
    Ok(Arc::new(LogicalPlanBuilder::scan("copied", source, None)?.project(named)?.build()?))
}

impl PartitionStream for Relay {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let schema = Arc::clone(&self.schema);
        let batches = (self.start)(context)
            .map(move |columns| Ok(RecordBatch::try_new(Arc::clone(&schema), columns?)?));
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}

impl fmt::Debug for Relay {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Relay")
    }
}
