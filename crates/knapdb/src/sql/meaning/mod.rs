//! Corrections of meaning: where DataFusion would give a wrong answer.

pub(crate) mod casts;
mod constants_last;
pub(crate) mod durations;
pub(crate) mod epochs;
mod lists;
pub(crate) mod ordered_cast;

use std::sync::Arc;

use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::optimizer::{Optimizer, OptimizerRule};

/// DataFusion's own rules, with those that mend them in their places.
pub(crate) fn mended_rules() -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    let mut rules = Optimizer::new().rules;
    let place = rules.iter().position(|rule| rule.name() == PushDownFilter::new().name());
    rules.insert(place.unwrap_or(0), Arc::new(constants_last::ConstantsLast));
    let place = rules.iter().position(|rule| rule.name() == SimplifyExpressions::new().name());
    rules.insert(place.unwrap_or(0), Arc::new(lists::ShieldLists));
    rules.push(Arc::new(casts::UnshieldJoinKeys));
    rules
}
