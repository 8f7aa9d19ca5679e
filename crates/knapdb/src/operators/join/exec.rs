//! The operator.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::common::stats::Precision;
use datafusion::common::{Result, Statistics, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet, Time,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties, StatisticsArgs,
};
use futures::future::{self, BoxFuture};
use futures::{FutureExt, TryStreamExt, stream};
use knapdb_store::Indexer;

use super::Spec;
use super::build::{Shared, build};
use super::probe::Prober;
use super::side::JoinKey;
use crate::operators::{plain_operator, properties};

type Operator = Arc<dyn ExecutionPlan>;
/// It ends in a [`Shared`] of the keys' width.
type Building = BoxFuture<'static, crate::Result<Arc<dyn Any + Send + Sync>>>;

/// It has a partition for each of its right input's, and keeps no order.
pub(super) struct JoinExec {
    job: Job,
    estimated_rows: Option<usize>,
    properties: Arc<PlanProperties>,
    /// Started by whichever partition is read first.
    building: OnceLock<future::Shared<Building>>,
}

/// What the build needs of one run of the operator.
#[derive(Clone)]
pub(super) struct Job {
    pub(super) spec: Arc<Spec>,
    pub(super) inputs: [Operator; 2],
    pub(super) indexer: Arc<Indexer>,
    /// How it has run, for `EXPLAIN ANALYZE`.
    pub(super) choice: Arc<OnceLock<String>>,
    metrics: ExecutionPlanMetricsSet,
}

impl Job {
    pub(super) fn build_time(&self) -> Time {
        MetricBuilder::new(&self.metrics).with_type(MetricType::Summary).subset_time("build_time", 0)
    }
}

impl JoinExec {
    pub(super) fn new(
        spec: Spec,
        inputs: [Operator; 2],
        estimated_rows: Option<usize>,
        indexer: &Arc<Indexer>,
    ) -> Self {
        let (spec, (choice, metrics, building)) = (Arc::new(spec), Default::default());
        let properties =
            properties(Arc::clone(&spec.schema), inputs[1].output_partitioning().partition_count());
        let job = Job { spec, inputs, indexer: Arc::clone(indexer), choice, metrics };
        Self { job, estimated_rows, properties, building }
    }

    pub(super) fn spec(&self) -> &Spec {
        &self.job.spec
    }

    pub(super) fn with_spec(&self, spec: Spec) -> Self {
        Self::new(spec, self.job.inputs.clone(), self.estimated_rows, &self.job.indexer)
    }

    fn run<K: JoinKey>(&self, partition: usize, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let building = self
            .building
            .get_or_init(|| build::<K>(self.job.clone(), Arc::clone(&context)).boxed().shared())
            .clone();
        let (spec, simd, metrics) = (
            Arc::clone(&self.job.spec),
            self.job.indexer.workers().simd(),
            BaselineMetrics::new(&self.job.metrics, partition),
        );
        let batches = stream::once(async move {
            let shared = building
                .await?
                .downcast::<Shared<K>>()
                .map_err(|_| internal_datafusion_err!("a join has one width of key"))?;
            let next = async |mut prober: Prober<K>| {
                Result::<_>::Ok(prober.next().await?.map(|batch| (batch, prober)))
            };
            Result::<_>::Ok(stream::try_unfold(Prober::new(spec, shared, simd, partition, context)?, next))
        });
        let counted = batches.try_flatten().inspect_ok(move |batch| metrics.record_output(batch.num_rows()));
        Box::pin(RecordBatchStreamAdapter::new(self.schema(), counted))
    }
}

impl ExecutionPlan for JoinExec {
    plain_operator!("KnapJoin");

    fn children(&self) -> Vec<&Operator> {
        self.job.inputs.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Operator>) -> Result<Operator> {
        let inputs =
            children.try_into().map_err(|_| internal_datafusion_err!("KnapJoin needs two inputs"))?;
        Ok(Arc::new(Self::new(Spec::clone(&self.job.spec), inputs, self.estimated_rows, &self.job.indexer)))
    }

    fn reset_state(self: Arc<Self>) -> Result<Operator> {
        Ok(Arc::new(self.with_spec(Spec::clone(&self.job.spec))))
    }

    fn statistics_from_inputs(
        &self,
        _inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let partitions = args.partition().map_or(1, |_| self.properties.partitioning.partition_count());
        let rows = self
            .estimated_rows
            .map_or(Precision::Absent, |rows| Precision::Inexact(rows.div_ceil(partitions)));
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.job.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        Ok(if self.job.spec.left.is_wide {
            self.run::<u64>(partition, context)
        } else {
            self.run::<u32>(partition, context)
        })
    }
}

impl DisplayAs for JoinExec {
    fn fmt_as(&self, _format: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Spec { kind, left, right, algorithm, filter, .. } = &*self.job.spec;
        let on: Vec<_> =
            left.keys.iter().zip(&right.keys).map(|(left, right)| format!("{left} = {right}")).collect();
        let algorithm = self.job.choice.get().map_or(algorithm.name(), String::as_str);
        write!(
            formatter,
            "{}: join_type={kind}, on=[{}], algorithm={algorithm}",
            self.name(),
            on.join(", ")
        )?;
        filter.iter().try_for_each(|filter| write!(formatter, ", filter={}", filter.expression()))
    }
}

impl fmt::Debug for JoinExec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, formatter)
    }
}
