//! A query that runs once, and is read several times.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream,
};
use futures::{TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::{plain_operator, properties};
use crate::Error;

#[derive(Debug)]
pub(crate) struct SpoolTable {
    pub(crate) plan: LogicalPlan,
    schema: SchemaRef,
    shared: OnceCell<Arc<Shared>>,
}

#[derive(Debug)]
struct Shared {
    input: Arc<dyn ExecutionPlan>,
    rows: OnceCell<Result<(Vec<RecordBatch>, MemoryReservation), Error>>,
}

impl SpoolTable {
    pub(crate) fn new(plan: LogicalPlan) -> Self {
        let fields = plan.schema().fields().iter().map(|field| (**field).clone().with_nullable(true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Self { plan, schema, shared: OnceCell::new() }
    }
}

#[async_trait]
impl TableProvider for SpoolTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = async || {
            Result::<_>::Ok(Arc::new(Shared {
                input: state.create_physical_plan(&self.plan).await?,
                rows: OnceCell::new(),
            }))
        };
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        Ok(Arc::new(SpoolExec {
            shared: Arc::clone(self.shared.get_or_try_init(plan).await?),
            properties: properties(Arc::new(self.schema.project(&columns)?), 1),
            columns,
        }))
    }
}

/// Its query is no child of it: the planner's rules must not give each reader a different one.
#[derive(Clone, Debug)]
struct SpoolExec {
    shared: Arc<Shared>,
    columns: Vec<usize>,
    properties: Arc<PlanProperties>,
}

impl Shared {
    async fn run(&self, context: Arc<TaskContext>) -> Result<(Vec<RecordBatch>, MemoryReservation), Error> {
        let (mut rows, memory) =
            (Vec::new(), MemoryConsumer::new("KnapSpool").register(context.memory_pool()));
        let mut batches = execute_stream(Arc::clone(&self.input), context)?;
        while let Some(batch) = batches.try_next().await? {
            memory.try_grow(
                batch
                    .columns()
                    .iter()
                    .filter_map(|column| column.to_data().get_slice_memory_size().ok())
                    .sum(),
            )?;
            rows.push(batch);
        }
        Ok((rows, memory))
    }
}

impl ExecutionPlan for SpoolExec {
    plain_operator!("KnapSpool");

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, _partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let this = self.clone();
        let batches = stream::once(async move {
            let (rows, _) = this
                .shared
                .rows
                .get_or_init(|| this.shared.run(context))
                .await
                .as_ref()
                .map_err(Error::clone)?;
            let own = |batch: &RecordBatch| {
                let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
                let columns = this.columns.iter().map(|&column| Arc::clone(batch.column(column))).collect();
                Ok(RecordBatch::try_new_with_options(this.schema(), columns, &options)?)
            };
            Result::<_>::Ok(stream::iter(rows.iter().map(own).collect::<Vec<_>>()))
        });
        let batches = RecordBatchStreamAdapter::new(self.schema(), Box::pin(batches.try_flatten()));
        Ok(Box::pin(datafusion::physical_plan::coop::cooperative(batches)))
    }
}

impl DisplayAs for SpoolExec {
    fn fmt_as(&self, _format: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.name())
    }
}
