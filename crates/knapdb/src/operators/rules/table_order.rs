//! Keeps a table's rows in order where DataFusion would merge partitions as they come.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning, replace_children_if_necessary};

use crate::operators::{InOrderExec, ScanExec};

type Operator = Arc<dyn ExecutionPlan>;

#[derive(Debug)]
pub(crate) struct KeepTableOrder;

impl PhysicalOptimizerRule for KeepTableOrder {
    fn name(&self) -> &str {
        "knapdb_keep_table_order"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Operator, _config: &ConfigOptions) -> Result<Operator> {
        let merge_in_order = |node: Operator| {
            let Some(merge) = node.downcast_ref::<CoalescePartitionsExec>() else {
                return Ok(Transformed::no(node));
            };
            Ok(match (in_stretches(merge.input())?.map(InOrderExec::over), merge.fetch()) {
                (None, _) => Transformed::no(node),
                (Some(merged), None) => Transformed::yes(merged),
                (Some(merged), fetch) => {
                    Transformed::yes(Arc::new(GlobalLimitExec::new(merged, 0, fetch)) as Operator)
                }
            })
        };
        let plan = plan.transform_up(merge_in_order).data()?;
        Ok(in_stretches(&plan)?.map_or(plan, InOrderExec::over))
    }
}

/// `plan` with its partitions as stretches of a table, one after another, if it only drops rows of
/// a KnapDB table, or of a single stream such as `range()` or a sort, computes columns, and puts such plans end to end.
fn in_stretches(plan: &Operator) -> Result<Option<Operator>> {
    let is_source =
        plan.children().is_empty() || plan.is::<SortExec>() || plan.is::<SortPreservingMergeExec>();
    let is_one_stream = is_source && plan.properties().partitioning.partition_count() == 1;
    if plan.is::<ScanExec>() || plan.is::<InOrderExec>() || is_one_stream {
        return Ok(Some(Arc::clone(plan)));
    }
    if let Some(repartition) = plan.downcast_ref::<RepartitionExec>()
        && let Partitioning::RoundRobinBatch(_) = repartition.partitioning()
    {
        return in_stretches(repartition.input());
    }
    if plan.is::<UnionExec>() {
        let one = |side: &Operator| {
            (side.properties().partitioning.partition_count() == 1).then(|| Arc::clone(side))
        };
        let sides = plan.children().into_iter().map(|side| Ok(in_stretches(side)?.or_else(|| one(side))));
        let sides = sides.collect::<Result<Option<Vec<_>>>>()?;
        return sides.map(|sides| replace_children_if_necessary(Arc::clone(plan), sides)).transpose();
    }
    let keeps_order = plan.is::<FilterExec>()
        || plan.is::<ProjectionExec>()
        || plan.is::<LocalLimitExec>()
        || plan.is::<GlobalLimitExec>()
        || plan.is::<CooperativeExec>()
        || plan.is::<ScalarSubqueryExec>();
    if !keeps_order {
        return Ok(None);
    }
    let mut children: Vec<_> = plan.children().into_iter().cloned().collect();
    let Some(input) = in_stretches(&children[0])? else { return Ok(None) };
    children[0] = input;
    replace_children_if_necessary(Arc::clone(plan), children).map(Some)
}
