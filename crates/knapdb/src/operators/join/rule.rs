//! The choice between KnapDB's join and DataFusion's.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::joins::utils::build_join_schema;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext};
use knapdb_join::Algorithm;
use knapdb_store::Indexer;

use super::exec::JoinExec;
use super::{Input, Spec};
use crate::sql::guards;

/// With fewer rows than this on both sides, DataFusion's join is as fast.
const MIN_ROWS: usize = 1 << 16;

type Operator = Arc<dyn ExecutionPlan>;

/// The algorithm that is set at the time of the call. `None` leaves every join to DataFusion.
type Choice = Box<dyn Fn() -> Option<Algorithm> + Send + Sync>;

pub(crate) struct UseKnapJoins {
    algorithm: Choice,
    indexer: Arc<Indexer>,
}

impl UseKnapJoins {
    /// DataFusion's rules and their guards, with this one after the sides are chosen and before they are repartitioned.
    pub(crate) fn among_stock_rules(
        algorithm: Choice,
        indexer: &Arc<Indexer>,
    ) -> Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>> {
        let mut rules = guards::operator_rules();
        let place =
            rules.iter().position(|rule| rule.name() == "join_selection").map_or(0, |place| place + 1);
        rules.insert(place, Arc::new(Self { algorithm, indexer: Arc::clone(indexer) }));
        rules
    }

    /// Has the rule that is among `rules` go by other settings.
    pub(crate) fn replace_among(
        rules: &mut [Arc<dyn PhysicalOptimizerRule + Send + Sync>],
        algorithm: Choice,
        indexer: &Arc<Indexer>,
    ) {
        let own = Arc::new(Self { algorithm, indexer: Arc::clone(indexer) });
        rules.iter_mut().filter(|rule| rule.name() == own.name()).for_each(|rule| *rule = own.clone());
    }

    fn replacement(&self, plan: &Operator, algorithm: Algorithm) -> Option<JoinExec> {
        let join =
            plan.downcast_ref::<HashJoinExec>().filter(|join| !join.null_aware && join.fetch().is_none())?;
        (!matches!(join.join_type, JoinType::LeftMark | JoinType::RightMark)).then_some(())?;
        let rows = |plan: &Operator| {
            StatisticsContext::new()
                .compute(&**plan, &StatisticsArgs::new())
                .ok()?
                .num_rows
                .get_value()
                .copied()
        };
        let (build_rows, probe_rows) = (rows(&join.left).unwrap_or(0), rows(&join.right).unwrap_or(0));
        (algorithm != Algorithm::Auto || build_rows.max(probe_rows) >= MIN_ROWS).then_some(())?;

        let (left, right) = (join.left.schema(), join.right.schema());
        // The dictionaries of many batches, merged, may outgrow narrow keys.
        let is_narrow_dictionary = |field: &Field| matches!(field.data_type(), DataType::Dictionary(key, _) if key.primitive_width() < Some(4));
        (![&left, &right]
            .iter()
            .any(|schema| schema.flattened_fields().into_iter().any(is_narrow_dictionary)))
        .then_some(())?;
        let key_type = |(own, other): &(Arc<dyn PhysicalExpr>, Arc<dyn PhysicalExpr>)| {
            let data_type = own.data_type(&left).ok().filter(is_supported)?;
            (other.data_type(&right).ok()? == data_type).then_some(data_type)
        };
        let types = join.on.iter().map(key_type).collect::<Option<Vec<_>>>()?;
        let nulls_match = join.null_equality == NullEquality::NullEqualsNull;
        let (left_keys, right_keys) = join.on.iter().cloned().unzip();
        let (_, all) = build_join_schema(&left, &right, &join.join_type);
        let spec = Spec {
            kind: join.join_type,
            algorithm,
            left: Input::new(left_keys, &types, nulls_match),
            right: Input::new(right_keys, &types, nulls_match),
            filter: join.filter.clone(),
            output: join
                .projection
                .as_ref()
                .map_or_else(|| all.clone(), |kept| kept.iter().map(|&column| all[column].clone()).collect()),
            schema: plan.schema(),
            probe_rows,
        };
        Some(JoinExec::new(
            spec.trimmed(),
            [&join.left, &join.right].map(Arc::clone),
            rows(plan),
            &self.indexer,
        ))
    }
}

/// Types whose values are equal just when their bytes are. Floats are not among them.
fn is_supported(data_type: &DataType) -> bool {
    (knapdb_store::is_indexable(data_type) && !data_type.is_floating()) || *data_type == DataType::Boolean
}

/// A projection of plain columns over a join, as one operator that never fetches the others.
fn fused(plan: &Operator) -> Option<JoinExec> {
    let projection = plan.downcast_ref::<ProjectionExec>()?;
    let join = projection.input().downcast_ref::<JoinExec>()?;
    let source = |expr: &Arc<dyn PhysicalExpr>| {
        Some(join.spec().output[expr.downcast_ref::<Column>()?.index()].clone())
    };
    let output = projection.expr().iter().map(|column| source(&column.expr)).collect::<Option<_>>()?;
    Some(join.with_spec(Spec { output, schema: plan.schema(), ..join.spec().clone() }.trimmed()))
}

impl PhysicalOptimizerRule for UseKnapJoins {
    fn name(&self) -> &str {
        "knapdb_use_knap_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Operator, _config: &ConfigOptions) -> Result<Operator> {
        let Some(algorithm) = (self.algorithm)() else { return Ok(plan) };
        if plan.exists(|node| Ok(node.name() == crate::operators::REMOTE_OPERATOR))? {
            return Ok(plan);
        }
        let replace = |old: Operator, new: Option<JoinExec>| {
            Ok(new.map_or(Transformed::no(old), |new| Transformed::yes(Arc::new(new) as Operator)))
        };
        let down = |node: Operator| replace(Arc::clone(&node), self.replacement(&node, algorithm));
        plan.transform_down_up(down, |node| replace(Arc::clone(&node), fused(&node))).data()
    }
}

impl fmt::Debug for UseKnapJoins {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}
