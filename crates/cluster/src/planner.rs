//! Cutting a plan into stages, sending each share's task to its home, and trying again without a lost worker.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedExt, DistributedLeafExec,
    RouteTasksEvent, RouteTasksEventResponse, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
    SessionStateBuilderExt, WorkerResolver,
};
use futures::{StreamExt, TryStreamExt, stream};
use knapdb::arrow::array::RecordBatch;
use knapdb::datafusion::catalog::Session;
use knapdb::datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use knapdb::datafusion::common::{DataFusionError, Result, exec_datafusion_err, internal_datafusion_err};
use knapdb::datafusion::datasource::memory::MemorySourceConfig;
use knapdb::datafusion::datasource::source_as_provider;
use knapdb::datafusion::execution::context::QueryPlanner;
use knapdb::datafusion::execution::{
    SendableRecordBatchStream, SessionState, SessionStateBuilder, TaskContext,
};
use knapdb::datafusion::logical_expr::LogicalPlan;
use knapdb::datafusion::physical_expr::PhysicalExpr;
use knapdb::datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use knapdb::datafusion::physical_plan::repartition::RepartitionExec;
use knapdb::datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use knapdb::datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use knapdb::datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, collect_partitioned,
    execute_stream,
};
use knapdb::datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use knapdb::extend;
use parking_lot::Mutex;
use url::Url;

use crate::exec::{Codec, SharesExec, leaf, properties};
use crate::members::Members;
use crate::sendable::{check_sendable, with_subqueries_answered};
use crate::table::SpreadTable;

type Operator = Arc<dyn ExecutionPlan>;

/// The workers that one attempt uses. A task's number is its worker's place here.
#[derive(Clone)]
struct Crew(Arc<[Url]>);

impl Crew {
    /// A stage of one task would be run by the coordinator, so a lone worker gets two.
    fn new(alive: &[Url]) -> Self {
        Self(alive.iter().cycle().take(alive.len().max(2)).cloned().collect())
    }
}

impl WorkerResolver for Crew {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.to_vec())
    }
}

/// Hands a finished plan to the distributed planner, which takes one only from another planner.
#[derive(Debug)]
struct Ready(Operator);

#[async_trait]
impl QueryPlanner for Ready {
    async fn create_physical_plan(&self, _logical: &LogicalPlan, _session: &dyn Session) -> Result<Operator> {
        Ok(Arc::clone(&self.0))
    }
}

pub(crate) struct Planner(pub(crate) Arc<Members>);

impl fmt::Debug for Planner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Planner")
    }
}

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(&self, logical: &LogicalPlan, session: &dyn Session) -> Result<Operator> {
        let is_spread = |node: &LogicalPlan| matches!(node, LogicalPlan::TableScan(scan) if source_as_provider(&scan.source).is_ok_and(|table| table.is::<SpreadTable>()));
        let search = logical.apply_with_subqueries(|node| {
            Ok(if is_spread(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        })?;
        if search != TreeNodeRecursion::Stop || matches!(logical, LogicalPlan::Explain(_)) {
            return DefaultPhysicalPlanner::default().create_physical_plan(logical, session).await;
        }
        let state = session
            .as_any()
            .downcast_ref::<SessionState>()
            .ok_or_else(|| internal_datafusion_err!("a session has no state"))?;
        check_sendable(logical, state)?;
        Ok(Arc::new(ClusterExec {
            properties: properties(Arc::clone(logical.schema().inner()), 1),
            query: Arc::new(Query {
                logical: logical.clone(),
                state: state.clone(),
                members: Arc::clone(&self.0),
            }),
        }))
    }
}

struct Query {
    logical: LogicalPlan,
    state: SessionState,
    members: Arc<Members>,
}

impl Query {
    /// The rows, once the first of them has come. Until then, losing a worker means a new attempt.
    async fn run(self: Arc<Self>) -> Result<stream::BoxStream<'static, Result<RecordBatch>>> {
        // Each worker may be lost once. A copy may have left files behind, so it is not run again.
        let (mut last_failure, may_retry) = (None, !matches!(self.logical, LogicalPlan::Copy(_)));
        for _ in 0..=self.members.count() {
            if self.members.alive().is_err() {
                self.members.call_all().await;
            }
            let alive = self.members.alive()?;
            let attempt = async {
                let mut rows =
                    self.start(&alive).await?.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
                Ok((rows.try_next().await?, rows))
            };
            match attempt.await {
                Ok((first, rest)) => {
                    let explained = rest.or_else(move |cause| {
                        let (query, alive) = (Arc::clone(&self), alive.clone());
                        async move { Err(query.blame(cause, &alive).await.0) }
                    });
                    return Ok(stream::iter(first.map(Ok)).chain(explained).boxed());
                }
                Err(cause) => match self.blame(cause, &alive).await {
                    (failure, true) if may_retry => last_failure = Some(failure),
                    (failure, _) => return Err(failure),
                },
            }
        }
        Err(last_failure.unwrap_or_else(|| internal_datafusion_err!("no attempt was made")))
    }

    /// The error to report, and whether a lost worker is behind it.
    async fn blame(&self, cause: DataFusionError, used: &[Url]) -> (DataFusionError, bool) {
        if self.members.call(used).await {
            return (cause, false);
        }
        (
            exec_datafusion_err!(
                "the result is not whole, so run the statement again: worker {}",
                self.members.losses().join("; ")
            ),
            true,
        )
    }

    async fn start(&self, alive: &[Url]) -> Result<SendableRecordBatchStream> {
        let (crew, mut state) = (Crew::new(alive), self.state.clone());
        let (tasks, routed, dealt) = (crew.0.len(), crew.clone(), crew.clone());
        let is_cramped = Arc::new(Mutex::new(false));
        let cramped = Arc::clone(&is_cramped);
        let config = state.config_mut();
        config.set_distributed_worker_resolver(crew);
        config.set_distributed_channel_resolver(self.members.channels.clone());
        config.set_distributed_user_codec(Codec);
        config.set_distributed_children_isolator_unions(false)?;
        config.set_distributed_metrics_collection(matches!(self.logical, LogicalPlan::Analyze(_)))?;
        config.set_distributed_desired_task_count_handler(move |event: DesiredTaskCountEvent| {
            // A window loses its FILTER, IGNORE NULLS and direction when it is sent, so it stays here.
            let is_window =
                |node: &Operator| Ok(node.is::<WindowAggExec>() || node.is::<BoundedWindowAggExec>());
            if event.plan.exists(is_window).unwrap_or(true) {
                return Some(Ok(DesiredTaskCountEventResponse::maximum(1)));
            }
            event.plan.is::<SharesExec>().then(|| Ok(DesiredTaskCountEventResponse::desired(tasks)))
        });
        config.set_distributed_scale_up_leaf_node_handler(move |event: ScaleUpLeafNodeEvent| {
            let parts = event.plan.downcast_ref::<SharesExec>()?.dealt_out(&dealt.0);
            *cramped.lock() |= event.task_count != tasks;
            let leaf = DistributedLeafExec::try_new(Arc::clone(event.plan), parts);
            Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
        });
        config.set_distributed_route_tasks_handler(move |event: RouteTasksEvent| {
            Some(Ok(RouteTasksEventResponse::new(
                routed.0.iter().cycle().take(event.task_count).cloned().collect(),
            )))
        });
        // Such a filter is state that two operators share, and they may now be on different machines.
        config.options_mut().set("datafusion.optimizer.enable_dynamic_filter_pushdown", "false")?;

        let logical = with_subqueries_answered(&self.logical, &self.state).await?;
        let whole = DefaultPhysicalPlanner::default().create_physical_plan(&logical, &state).await?;
        let whole = with_local_rows(whole, &state.task_ctx()).await?;
        let mut staged = in_stages(&whole, &self.logical, &state).await?;
        if std::mem::take(&mut *is_cramped.lock()) {
            staged = in_stages(&whole.transform_up(in_own_stage).data()?, &self.logical, &state).await?;
        }
        execute_stream(staged, state.task_ctx())
    }
}

async fn in_stages(plan: &Operator, logical: &LogicalPlan, state: &SessionState) -> Result<Operator> {
    let mut builder = SessionStateBuilder::new()
        .with_query_planner(Arc::new(Ready(Arc::clone(plan))))
        .with_distributed_planner();
    let planner = builder
        .query_planner()
        .take()
        .ok_or_else(|| internal_datafusion_err!("there is no distributed planner"))?;
    planner.create_physical_plan(logical, state).await
}

/// Some operators hold their whole stage to one task. Shares under one need a stage of their own.
fn in_own_stage(node: Operator) -> Result<Transformed<Operator>> {
    if !node.is::<SharesExec>() {
        return Ok(Transformed::no(node));
    }
    let partitioning = Partitioning::RoundRobinBatch(node.properties().partitioning.partition_count());
    Ok(Transformed::yes(Arc::new(RepartitionExec::try_new(
        Arc::new(CoalescePartitionsExec::new(node)),
        partitioning,
    )?)))
}

/// `plan`, with the rows that it reads of the coordinator's own tables in place of their operators.
async fn with_local_rows(plan: Operator, context: &Arc<TaskContext>) -> Result<Operator> {
    if plan.name().starts_with(extend::LOCAL_OPERATORS) {
        let (schema, partitions) = (plan.schema(), collect_partitioned(plan, Arc::clone(context)).await?);
        return Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?);
    }
    let mut children = Vec::new();
    for child in plan.children().into_iter().cloned().collect::<Vec<_>>() {
        children.push(Box::pin(with_local_rows(child, context)).await?);
    }
    knapdb::datafusion::physical_plan::replace_children_if_necessary(plan, children)
}

/// A query on spread tables. It is planned anew for each attempt.
struct ClusterExec {
    query: Arc<Query>,
    properties: Arc<PlanProperties>,
}

impl ExecutionPlan for ClusterExec {
    leaf!("Cluster");

    fn execute(&self, _partition: usize, _context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = stream::once(Arc::clone(&self.query).run()).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl DisplayAs for ClusterExec {
    fn fmt_as(&self, _format: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl fmt::Debug for ClusterExec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, formatter)
    }
}
