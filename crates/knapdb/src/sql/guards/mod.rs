//! Rules that keep DataFusion's optimizer from changing an answer.

mod constants_last;
mod dependencies;
mod equivalences;
mod filters_by_name;
mod float_groups;
mod grouped_extremes;
mod join_keys;
mod lists;
mod lossy_casts;
mod narrow_filters;
pub(crate) mod ordered_cast;
mod totals;
mod zoned_constants;

use std::sync::Arc;

use datafusion::optimizer::{AnalyzerRule, Optimizer, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::ExecutionPlan;

type Operator = Arc<dyn ExecutionPlan>;
type OperatorRule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;
type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// DataFusion's rules for subqueries. None is left for them but those that stand for one value and
/// refer to nothing outside.
const UNUSED: [&str; 4] = [
    "rewrite_set_comparison",
    "decorrelate_predicate_subquery",
    "scalar_subquery_to_join",
    "decorrelate_lateral_join",
];

pub(crate) fn analyzer_rule() -> Arc<dyn AnalyzerRule + Send + Sync> {
    Arc::new(lossy_casts::ShieldLossyCasts)
}

/// DataFusion's own rules, with the guards in their places.
pub(crate) fn optimizer_rules() -> Vec<Rule> {
    let mut rules = Vec::new();
    for rule in Optimizer::new().rules.into_iter().filter(|rule| !UNUSED.contains(&rule.name())) {
        match rule.name() {
            "simplify_expressions" => rules.push(Arc::new(lists::ShieldLists) as Rule),
            "extract_equijoin_predicate" => rules.push(Arc::new(join_keys::NullsAsKeys)),
            "eliminate_join" | "eliminate_duplicated_expr" | "optimize_projections" => {
                rules.push(Arc::new(dependencies::ForgetDependencies))
            }
            "common_sub_expression_eliminate" => {
                rules.push(Arc::new(zoned_constants::ShareUnlessZonesDiffer::default()));
                continue;
            }
            "push_down_filter" => {
                rules.push(Arc::new(constants_last::ConstantsLast));
                rules.push(Arc::new(totals::PushFiltersButNotUnderTotals::default()));
                continue;
            }
            _ => {}
        }
        rules.push(rule);
    }
    rules.push(Arc::new(join_keys::PlainKeys));
    rules
}

/// It comes after every rule that makes or replaces a grouping.
pub(crate) fn last_rule() -> Rule {
    Arc::new(grouped_extremes::OrderFloatExtremes)
}

/// DataFusion's own rules for operators, with the guards in their places.
pub(crate) fn operator_rules() -> Vec<OperatorRule> {
    let guarded = |rule: OperatorRule| match rule.name() {
        "FilterPushdown" | "FilterPushdown(Post)" => {
            vec![Arc::new(filters_by_name::AlongChains(rule)) as OperatorRule]
        }
        // It takes guesses for answers, such as one distinct value in a constant column of no rows.
        "aggregate_statistics" => Vec::new(),
        "LimitAggregation" => vec![Arc::new(float_groups::UnlessFloatGroups(rule)) as OperatorRule],
        "ProjectionPushdown" => vec![Arc::new(narrow_filters::WidenFilters), rule],
        "EnsureRequirements" => vec![Arc::new(equivalences::HideEquivalences), rule],
        _ => vec![rule],
    };
    PhysicalOptimizer::new().rules.into_iter().flat_map(guarded).collect()
}

#[test]
fn each_name_is_that_of_a_rule() {
    assert_eq!(optimizer_rules().len(), Optimizer::new().rules.len() - UNUSED.len() + 7);
    let rules = format!("{:?}", operator_rules());
    assert_eq!(
        ["AlongChains", "HideEquivalences", "WidenFilters", "UnlessFloatGroups", "AggregateStatistics"]
            .map(|rule| rules.matches(rule).count()),
        [2, 1, 2, 1, 0]
    );
}
