//! KnapDB's table and physical operators, and the rules that put them into a plan for speed.

pub(crate) mod dictionaries;
pub(crate) mod filter;
pub(crate) mod formula;
mod in_order;
pub(crate) mod join;
pub(crate) mod rules;
mod scan;
pub(crate) mod spool;
pub(crate) mod table;
mod totals;
pub(crate) mod version;

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType};
use datafusion::physical_plan::{ExecutionPlan, Partitioning, PlanProperties};
use knapdb_store::{Decline, Report};

pub(crate) use self::in_order::InOrderExec;
pub(crate) use self::scan::ScanExec;
pub(crate) use self::totals::{Fallback, Output, TotalsExec, TotalsTable};
use crate::operators::table::Lookup;

/// The operator that reads a table on other machines. Parts of a plan that has one are sent there,
/// so it gets DataFusion's joins, which can be.
pub const REMOTE_OPERATOR: &str = "Shares";

pub(crate) fn properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let (equivalences, partitioning) =
        (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
    let properties =
        PlanProperties::new(equivalences, partitioning, EmissionType::Incremental, Boundedness::Bounded);
    Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative))
}

/// What one run of an operator did, for `EXPLAIN ANALYZE`.
#[derive(Debug, Default)]
struct Trace {
    metrics: ExecutionPlanMetricsSet,
    report: OnceLock<Report>,
    /// Why the store left the work to other operators, and those.
    declined: OnceLock<(Decline, Arc<dyn ExecutionPlan>)>,
}

impl Trace {
    fn rows_read(&self, partition: usize) -> Count {
        MetricBuilder::new(&self.metrics).with_type(MetricType::Summary).counter("rows_read", partition)
    }

    fn record(&self, report: Report, partition: usize) {
        self.rows_read(partition).add(report.rows_read);
        if report.rows_covered > 0 {
            let covered = MetricBuilder::new(&self.metrics).with_type(MetricType::Summary);
            covered.counter("rows_covered", partition).add(report.rows_covered);
        }
        let indexing = MetricBuilder::new(&self.metrics)
            .with_type(MetricType::Summary)
            .subset_time("indexing_time", partition);
        indexing.add_duration(report.indexing);
        self.report.get_or_init(|| report);
    }

    fn describe(&self, name: &str, lookup: &Lookup, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{name}: {lookup:?}")?;
        match self.report.get().map(|report| &report.index) {
            None => Ok(()),
            Some(None) => write!(formatter, ", index=none"),
            Some(Some((column, strategy))) => {
                write!(formatter, ", index={} ({strategy})", lookup.column_name(*column))
            }
        }
    }
}

/// The methods of `ExecutionPlan` that are the same for each operator here: it has a field
/// `properties`, and no expressions.
macro_rules! plain_operator {
    ($name:literal) => {
        fn name(&self) -> &str {
            $name
        }

        fn properties(&self) -> &Arc<PlanProperties> {
            &self.properties
        }

        fn apply_expressions(
            &self,
            _visit: &mut dyn FnMut(
                &Arc<dyn datafusion::physical_expr::PhysicalExpr>,
            ) -> Result<datafusion::common::tree_node::TreeNodeRecursion>,
        ) -> Result<datafusion::common::tree_node::TreeNodeRecursion> {
            Ok(datafusion::common::tree_node::TreeNodeRecursion::Continue)
        }
    };
    ($name:literal, leaf) => {
        plain_operator!($name);

        fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
            Vec::new()
        }

        fn with_new_children(
            self: Arc<Self>,
            _children: Vec<Arc<dyn ExecutionPlan>>,
        ) -> Result<Arc<dyn ExecutionPlan>> {
            Ok(self)
        }

        fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
            Ok(Arc::new(self.with_lookup(self.lookup.clone())))
        }

        fn metrics(&self) -> Option<datafusion::physical_plan::metrics::MetricsSet> {
            Some(self.trace.metrics.clone_inner())
        }
    };
}
pub(crate) use plain_operator;
