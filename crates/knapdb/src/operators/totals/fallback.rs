//! The same aggregate on DataFusion's operators, for when the store declines.

use std::sync::Arc;

use datafusion::common::{DFSchema, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::physical_expr::aggregate::LoweredAggregateBuilder;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};

use crate::Error;
use crate::operators::ScanExec;
use crate::operators::formula::{properties_of, runnable};
use crate::operators::table::{KnapTable, Lookup};

/// Waking other threads for fewer rows takes longer than they do.
const ROWS_WORTH_THREADS: usize = 1 << 15;

/// Its expressions name the table's own columns.
#[derive(Debug)]
pub(crate) struct Fallback {
    /// Those that a scan does not apply, in the order in which the plan had them.
    pub(crate) filters: Vec<Expr>,
    pub(crate) keys: Vec<Expr>,
    pub(crate) calls: Vec<Expr>,
    pub(crate) options: Arc<ConfigOptions>,
}

impl Fallback {
    /// It has one partition, with the keys and then the aggregates.
    pub(super) fn plan(&self, lookup: &Lookup) -> Result<Arc<dyn ExecutionPlan>> {
        let Self { filters, keys, calls, options } = self;
        let (table, all) = (&lookup.stored.schema, filters.iter().chain(keys).chain(calls));
        let mut columns = all
            .flat_map(Expr::column_refs)
            .map(|column| table.index_of(&column.name))
            .collect::<Result<Vec<_>, _>>()?;
        columns.sort_unstable();
        columns.dedup();
        let is_large = lookup.snapshot.estimate(&lookup.filters).map_err(Error::from)? >= ROWS_WORTH_THREADS;
        let partitions = if is_large { options.execution.target_partitions } else { 1 };

        let source = KnapTable { any_order: true, ..KnapTable::shared(Arc::clone(&lookup.stored)) };
        let mut plan: Arc<dyn ExecutionPlan> =
            Arc::new(ScanExec::new(&source, lookup.clone(), columns, None)?);
        plan = plan.repartitioned(partitions, options)?.unwrap_or(plan);
        let (input, properties, context) =
            (plan.schema(), properties_of(options), PhysicalPlanningContext::default());
        let schema = DFSchema::try_from(Arc::clone(&input))?;
        for filter in filters {
            plan = Arc::new(FilterExec::try_new(runnable(filter, &schema, options)?, plan)?);
        }

        let keys = keys
            .iter()
            .enumerate()
            .map(|(at, key)| Ok((runnable(key, &schema, options)?, format!("key_{at}"))));
        let keys = PhysicalGroupBy::new_single(keys.collect::<Result<_>>()?);
        let lowered = calls
            .iter()
            .map(|call| LoweredAggregateBuilder::new(call, &schema, &input, &properties, &context).build());
        let (calls, filters): (Vec<_>, Vec<_>) =
            lowered.map(|call| call.map(|call| (call.aggregate, call.filter))).collect::<Result<_>>()?;
        let aggregate = |mode, keys: PhysicalGroupBy, rows| {
            AggregateExec::try_new(mode, keys, calls.clone(), filters.clone(), rows, Arc::clone(&input))
                .map(Arc::new)
        };
        if partitions == 1 {
            return Ok(aggregate(AggregateMode::Single, keys, plan)?);
        }
        let partial = aggregate(AggregateMode::Partial, keys.clone(), plan)?;
        if keys.is_empty() {
            return Ok(aggregate(
                AggregateMode::Final,
                keys,
                Arc::new(CoalescePartitionsExec::new(partial)),
            )?);
        }
        let by_keys = Partitioning::Hash(partial.output_group_expr(), partitions);
        let dealt = Arc::new(RepartitionExec::try_new(partial, by_keys)?);
        Ok(Arc::new(CoalescePartitionsExec::new(aggregate(
            AggregateMode::FinalPartitioned,
            keys.as_final(),
            dealt,
        )?)))
    }
}
