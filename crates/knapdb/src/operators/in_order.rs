//! The operator that joins partitions end to end, while they all run.

use std::fmt;
use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::{RecordBatchReceiverStream, RecordBatchStreamAdapter};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::StreamExt;

use super::{plain_operator, properties};

/// Batches that a partition may have ready before its turn comes.
const BATCHES_AHEAD: usize = 256;

#[derive(Debug)]
pub(crate) struct InOrderExec {
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl InOrderExec {
    /// `input` as one partition.
    pub(crate) fn over(input: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
        match input.output_partitioning().partition_count() {
            1 => input,
            _ => {
                // What holds within each partition only, such as an order, does not hold for them end to end.
                let mut equivalences = input.equivalence_properties().clone();
                equivalences.clear_orderings();
                equivalences.clear_per_partition_constants();
                let properties =
                    PlanProperties::clone(&properties(input.schema(), 1)).with_eq_properties(equivalences);
                Arc::new(Self { properties: Arc::new(properties), input })
            }
        }
    }
}

impl ExecutionPlan for InOrderExec {
    plain_operator!("KnapInOrder");

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        children.pop().map(Self::over).ok_or_else(|| internal_datafusion_err!("KnapInOrder needs an input"))
    }

    fn execute(&self, _partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let start = |partition| {
            let mut batches = self.input.execute(partition, Arc::clone(&context))?;
            let mut builder = RecordBatchReceiverStream::builder(self.schema(), BATCHES_AHEAD);
            let sender = builder.tx();
            builder.spawn(async move {
                while let Some(batch) = batches.next().await {
                    let is_last = batch.is_err();
                    if sender.send(batch).await.is_err() || is_last {
                        break;
                    }
                }
                Ok(())
            });
            Ok(builder.build())
        };
        let partitions =
            (0..self.input.output_partitioning().partition_count()).map(start).collect::<Result<Vec<_>>>()?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            futures::stream::iter(partitions).flatten(),
        )))
    }
}

impl DisplayAs for InOrderExec {
    fn fmt_as(&self, _format: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.name())
    }
}
