//! Hides from an operator what it would wrongly pass on about its input.
//!
//! DataFusion holds that a constant is still one after an outer join or a grouping set has added NULLs, and
//! that a join of two sorted inputs is sorted by the keys of both. It then leaves out a sort. It also does so
//! for an expression that a filter has made constant, and forgets why once the filter passes on fewer columns.
//! Above a union it sorts each input without the keys that are constant there, yet has them share one cut-off.
//! And it takes the first columns of any projection of groups for unique, and drops the sort keys after those.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::output_requirements::OutputRequirementExec;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode};
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::union::UnionExec;

use super::Operator;
use crate::sql::functions::shield::OPAQUE;

#[derive(Debug)]
pub(super) struct HideEquivalences;

impl PhysicalOptimizerRule for HideEquivalences {
    fn name(&self) -> &str {
        "knapdb_hide_equivalences"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Operator, config: &ConfigOptions) -> Result<Operator> {
        let guard = |node: Operator| {
            let columns = misleading(&node);
            if columns.iter().all(HashSet::is_empty) {
                return Ok(Transformed::no(node));
            }
            let inputs = node
                .children()
                .into_iter()
                .zip(&columns)
                .map(|(input, columns)| hidden(input, columns, config));
            let inputs = inputs.collect::<Result<_>>()?;
            datafusion::physical_plan::replace_children_if_necessary(node, inputs).map(Transformed::yes)
        };
        plan.transform_up(guard).data()
    }
}

/// For each input of `node`, the columns to hide.
fn misleading(node: &Operator) -> Vec<HashSet<usize>> {
    let inputs = node.children();
    let all = |input: &Operator| (0..input.schema().fields().len()).collect();
    if node.downcast_ref::<AggregateExec>().is_some_and(|groups| groups.group_expr().groups().len() > 1) {
        return vec![if may_be_sorted(inputs[0]) { all(inputs[0]) } else { equated(inputs[0], true) }];
    }
    let seems_unique = |input: &Operator| !input.equivalence_properties().constraints().is_empty();
    if needs_several_keys(node) && inputs.iter().any(|input| seems_unique(input) && may_be_sorted(input)) {
        return inputs.into_iter().map(all).collect();
    }
    if node.is::<UnionExec>() {
        return inputs.into_iter().map(|input| equated(input, true)).collect();
    }
    if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
        let values =
            projection.expr().iter().map(|column| &column.expr).filter(|value| !value.is::<Column>());
        let known = inputs[0].equivalence_properties().eq_group();
        let equated = values.filter(|value| known.get_equivalence_class(value).is_some());
        return vec![equated.flat_map(collect_columns).map(|column| column.index()).collect()];
    }
    let Some(kind) = join_type(node) else { return Vec::new() };
    let padded = |at: usize, by| match kind == by || kind == JoinType::Full {
        true => equated(inputs[at], false),
        false => HashSet::new(),
    };
    let (mut left, mut right) = (padded(0, JoinType::Right), padded(1, JoinType::Left));
    if inputs.iter().all(|input| may_be_sorted(input)) {
        // The side whose order would come second.
        match node.maintains_input_order()[..] {
            [false, true] => left = all(inputs[0]),
            [true, false] => right = all(inputs[1]),
            _ => {}
        }
    }
    vec![left, right]
}

/// Whether it asks whether its input is sorted by more than one key.
fn needs_several_keys(node: &Operator) -> bool {
    if let Some(groups) = node.downcast_ref::<AggregateExec>() {
        return groups.mode().input_mode() == AggregateInputMode::Raw
            && groups.aggr_expr().iter().any(|call| !call.order_bys().is_empty());
    }
    // That one stands above a sort of its own.
    let is_required = !node.is::<OutputRequirementExec>()
        && node.required_input_ordering().iter().flatten().any(|keys| keys.first().len() > 1);
    is_required || node.downcast_ref::<SortExec>().is_some_and(|sort| sort.expr().len() > 1)
}

fn join_type(node: &Operator) -> Option<JoinType> {
    (node.downcast_ref::<HashJoinExec>().map(|join| join.join_type))
        .or_else(|| node.downcast_ref::<NestedLoopJoinExec>().map(|join| *join.join_type()))
        .or_else(|| node.downcast_ref::<SortMergeJoinExec>().map(SortMergeJoinExec::join_type))
}

/// The sorts that windows need are not in the plan yet.
fn may_be_sorted(plan: &Operator) -> bool {
    plan.output_ordering().is_some()
        || plan.required_input_ordering().iter().any(Option::is_some)
        || plan.children().into_iter().any(may_be_sorted)
}

/// The columns known to equal a constant or an expression, or also those that only equal one another.
fn equated(plan: &Operator, with_one_another: bool) -> HashSet<usize> {
    let known = plan.equivalence_properties();
    let is_unsafe = |member: &Arc<dyn PhysicalExpr>| {
        with_one_another || !member.is::<Column>() || known.is_expr_constant(member).is_some()
    };
    let classes = known.eq_group().iter().filter(|class| class.iter().any(is_unsafe));
    classes.flat_map(|class| class.iter().flat_map(collect_columns)).map(|column| column.index()).collect()
}

fn hidden(input: &Operator, columns: &HashSet<usize>, config: &ConfigOptions) -> Result<Operator> {
    if columns.is_empty() {
        return Ok(Arc::clone(input));
    }
    let (schema, config) = (input.schema(), Arc::new(config.clone()));
    let opaque = |args| {
        let call = ScalarFunctionExpr::try_new(Arc::clone(&OPAQUE), args, &schema, Arc::clone(&config))?;
        Result::<Arc<dyn PhysicalExpr>>::Ok(Arc::new(call))
    };
    let mut values = Vec::new();
    for (at, field) in schema.fields().iter().enumerate() {
        let mut value: Arc<dyn PhysicalExpr> = Arc::new(Column::new(field.name(), at));
        if columns.contains(&at) {
            value = opaque(vec![value, lit(at as u64), opaque(Vec::new())?])?;
        }
        values.push((value, field.name().clone()));
    }
    Ok(Arc::new(ProjectionExec::try_new(values, Arc::clone(input))?))
}
