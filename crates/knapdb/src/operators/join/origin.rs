//! What a join can do with an input that comes straight from a KnapDB table.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use knapdb_store::{JoinTable, Snapshot, ValueSet};

use super::side::JoinKey;
use super::{Input, Spec};
use crate::operators::ScanExec;
use crate::operators::filter::ComparedAs;

/// With more keys, a look-up for each is slower than a scan.
const MAX_KEYS: usize = 1 << 14;
const MIN_ROWS_PER_KEY: usize = 256;

type Operator = Arc<dyn ExecutionPlan>;
type Expr = Arc<dyn PhysicalExpr>;

/// The scan under `plan`, and the column of its table that `expr` is or is widened from. With
/// `may_filter`, rows may be dropped on the way.
fn origin<'a>(plan: &'a Operator, expr: &Expr, may_filter: bool) -> Option<(&'a ScanExec, usize)> {
    if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        let (from, to) = (cast.expr().data_type(&plan.schema()).ok()?, cast.cast_type());
        (from.is_integer() && to.is_integer() && ComparedAs::new(&from, to).is_some()).then_some(())?;
        return origin(plan, cast.expr(), may_filter);
    }
    output_origin(plan, expr.downcast_ref::<Column>()?.index(), may_filter)
}

fn output_origin(plan: &Operator, column: usize, may_filter: bool) -> Option<(&ScanExec, usize)> {
    if let Some(scan) = plan.downcast_ref::<ScanExec>() {
        return Some((scan, scan.whole_columns()?[column]))
            .filter(|&(_, column)| column < scan.lookup.stored.schema.fields().len());
    }
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        return origin(projection.input(), &projection.expr()[column].expr, may_filter);
    }
    match plan.downcast_ref::<FilterExec>().filter(|_| may_filter && plan.fetch().is_none()) {
        Some(filter) => output_origin(
            filter.input(),
            filter.projection().as_ref().map_or(column, |kept| kept[column]),
            may_filter,
        ),
        None => output_origin(plan.downcast_ref::<RepartitionExec>()?.input(), column, may_filter),
    }
}

/// If `plan` is all rows of a snapshot: that snapshot, and a name for what the join builds of it.
pub(super) fn whole_table(plan: &Operator, spec: &Spec) -> Option<(Arc<Snapshot>, JoinTable)> {
    let (Input { keys, columns, is_hashed, .. }, schema) = (&spec.left, plan.schema());
    let keys = keys.iter().map(|key| origin(plan, key, false).zip(key.data_type(&schema).ok()));
    let columns = columns
        .iter()
        .map(|&column| Some((output_origin(plan, column, false)?, schema.field(column).data_type().clone())));
    let all = keys.chain(columns).collect::<Option<Vec<_>>>()?;
    let mut keys: Vec<_> = all.iter().map(|((_, column), data_type)| (*column, data_type.clone())).collect();
    let (columns, algorithm) = (keys.split_off(spec.left.keys.len()), spec.algorithm.name());
    let name =
        JoinTable { keys, columns, algorithm, is_hashed: *is_hashed, nulls_match: spec.left.nulls_match };
    let lookup = &all[0].0.0.lookup;
    lookup.filters.is_empty().then(|| (Arc::clone(&lookup.snapshot), name))
}

/// How skewed the keys of `plan` are, by a sample of its table. 0 if it has no table.
pub(super) fn hot_share(plan: &Operator, input: &Input) -> f64 {
    origin(plan, &input.keys[0], true).filter(|_| !input.is_hashed).map_or(0.0, |(scan, column)| {
        knapdb_join::hot_share(&scan.lookup.snapshot.sample_keys(column, knapdb_join::SAMPLE_KEYS))
    })
}

/// `plan` with only the rows whose key is among the few of the other side, which its table looks up
/// in its index. `None` if that cannot be done, or would not pay.
pub(super) fn narrowed<K: JoinKey>(plan: &Operator, input: &Input, keys: &[K]) -> Result<Option<Operator>> {
    let Some((scan, column)) = origin(plan, &input.keys[0], true).filter(|_| !input.is_hashed) else {
        return Ok(None);
    };
    if keys.len() > MAX_KEYS.min(scan.lookup.snapshot.rows() / MIN_ROWS_PER_KEY) {
        return Ok(None);
    }
    let is_unsigned = matches!(input.keys[0].data_type(&plan.schema())?, DataType::UInt32 | DataType::UInt64);
    let unused_bits = u64::BITS - K::BITS;
    let number = |key: &K| {
        if is_unsigned {
            key.widen().into()
        } else {
            i128::from((key.widen() << unused_bits) as i64 >> unused_bits)
        }
    };
    let narrowed = scan.narrowed(column, ValueSet::of_numbers(keys.iter().map(number).collect()));
    let replace = |node: Operator| {
        Ok(if node.is::<ScanExec>() {
            Transformed::yes(Arc::new(narrowed.clone()) as Operator)
        } else {
            Transformed::no(node)
        })
    };
    Arc::clone(plan).transform_up(replace).data().map(Some)
}
