//! Building a join's table from its left input.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::JoinSide;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use futures::TryStreamExt;
use knapdb_index::Workers;
use knapdb_join::{Caches, Crew, Plan, Sizes, Table, dense_range};

use super::exec::Job;
use super::input::{Keyed, Payload};
use super::origin;
use super::side::{JoinKey, Side};
use crate::{Error, Result};

/// A smaller table fits any cache, so the skew of its probes is not worth finding.
const MIN_SAMPLED_ROWS: usize = 1 << 16;

/// The left side, ready to be probed. It never changes, and may serve many queries.
pub(super) struct Built<K: JoinKey> {
    pub(super) table: Table<K>,
    pub(super) side: Side,
    pub(super) without_key: Vec<Payload>,
}

/// What the partitions of one run share.
pub(super) struct Shared<K: JoinKey> {
    pub(super) built: Arc<Built<K>>,
    pub(super) right: Arc<dyn ExecutionPlan>,
    /// A bit for each position of the left side that has matched, if the join needs to know.
    pub(super) matched: Vec<AtomicU64>,
    /// Partitions that are still probing.
    pub(super) probing: AtomicUsize,
    _memory: MemoryReservation,
}

/// Runs `work` off the runtime's threads. It is cancelled if the result stops being waited for.
pub(super) async fn offload<T: Send + 'static>(
    workers: Arc<Workers>,
    work: impl FnOnce(Crew) -> Result<T> + Send + 'static,
) -> Result<T> {
    let waiting = Arc::new(());
    let watcher = Arc::downgrade(&waiting);
    let task = tokio::task::spawn_blocking(move || {
        work(Crew { workers: &workers, is_cancelled: &|| watcher.strong_count() == 0 })
    });
    task.await.unwrap_or_else(|error| {
        error.try_into_panic().map_or(Err(Error::cancelled()), |panic| std::panic::resume_unwind(panic))
    })
}

pub(super) async fn build<K: JoinKey>(
    job: Job,
    context: Arc<TaskContext>,
) -> Result<Arc<dyn Any + Send + Sync>> {
    let (spec, [left, right]) = (&job.spec, &job.inputs);
    let memory = MemoryConsumer::new("a join").register(context.memory_pool());
    let table = origin::whole_table(left, spec);
    let kept = table
        .as_ref()
        .and_then(|(snapshot, name)| snapshot.kept(name, &job.indexer)?.downcast::<Built<K>>().ok());
    let (is_reused, timer) = (kept.is_some(), job.build_time());
    let built = match kept {
        Some(built) => built,
        None => {
            let _timer = timer.timer();
            let built = Arc::new(build_anew(&job, &memory, context).await?);
            table.inspect(|(snapshot, name)| snapshot.keep(name, built.clone(), memory.size(), &job.indexer));
            built
        }
    };

    let needs_all_right = spec.returns_alone(JoinSide::Right) == Some(false);
    let narrowed =
        if needs_all_right { None } else { origin::narrowed(right, &spec.right, built.table.keys())? };
    let notes = [(is_reused, ", build side reused"), (narrowed.is_some(), ", keys looked up")]
        .map(|(is_so, note)| if is_so { note } else { "" });
    job.choice.get_or_init(|| built.table.plan().describe() + &notes.concat());
    let words = spec
        .returns_alone(JoinSide::Left)
        .map_or(0, |_| built.table.keys().len().div_ceil(u64::BITS as usize));
    memory.try_grow(words * size_of::<u64>())?;
    let (matched, probing) = (
        (0..words).map(|_| AtomicU64::new(0)).collect(),
        right.output_partitioning().partition_count().into(),
    );
    Ok(Arc::new(Shared {
        built,
        right: narrowed.unwrap_or_else(|| Arc::clone(right)),
        matched,
        probing,
        _memory: memory,
    }))
}

/// It leaves in `memory` what the result holds.
async fn build_anew<K: JoinKey>(
    job: &Job,
    memory: &MemoryReservation,
    context: Arc<TaskContext>,
) -> Result<Built<K>> {
    let (spec, left, input_memory) = (&job.spec, &job.inputs[0], memory.new_empty());
    let (mut batches, mut without_key) =
        (vec![spec.left.prepare(&RecordBatch::new_empty(left.schema()))?.0], Vec::new());
    let mut stream = execute_stream(Arc::clone(left), context)?;
    while let Some(batch) = stream.try_next().await? {
        let (keyed, others) = spec.left.prepare(&batch)?;
        input_memory.try_grow(keyed.keys.len() + keyed.rows.bytes())?;
        memory.try_grow(
            keyed.rows.bytes()
                + keyed.rows.len * size_of::<u32>()
                + others.as_ref().map_or(0, Payload::bytes),
        )?;
        batches.push(keyed);
        without_key.extend(others);
    }
    let build_rows = batches.iter().map(|batch| batch.rows.len).sum();
    let keys = batches.iter().map(|Keyed { keys, .. }| keys.typed_data::<K>());
    let sizes = Sizes {
        build_rows,
        probe_rows: spec.probe_rows,
        dense: dense_range(keys, build_rows),
        hot_share: if build_rows < MIN_SAMPLED_ROWS {
            0.0
        } else {
            origin::hot_share(&job.inputs[1], &spec.right)
        },
    };
    let plan = Plan::new(spec.algorithm, sizes, Caches::detect());
    memory.try_grow(Table::bytes_for(plan, build_rows))?;
    input_memory.try_grow(if plan.fanout().0[1] > 0 { input_memory.size() } else { 0 })?;
    offload(job.indexer.workers(), move |crew| {
        let (side, mut keys) = Side::partition::<K>(&batches, plan.fanout(), crew)?;
        drop((batches, input_memory));
        Ok(Built { table: Table::new(plan, &mut keys, crew)?, side, without_key })
    })
    .await
}
