//! KnapDB's own functions, and those that stand in for DataFusion's.

pub(crate) mod arithmetic;
pub(crate) mod decimals;
pub(crate) mod float_extremes;
pub(crate) mod intervals;
mod kernel;
pub(crate) mod ordered;
pub(crate) mod patterns;
pub(crate) mod percentiles;
pub(crate) mod rows;
pub(crate) mod shield;
pub(crate) mod sliding;
pub(crate) mod spellings;
pub(crate) mod sum;
pub(crate) mod templates;
pub(crate) mod zones;

use std::sync::Arc;

use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};

pub(crate) use self::kernel::{Kernel, PER_ROW, value_of_call};

/// Those that a plan may have, by which a worker can read it.
pub(crate) fn scalars() -> Vec<Arc<ScalarUDF>> {
    let kernels = [
        &arithmetic::ALL[..],
        &decimals::ALL,
        &intervals::ALL,
        &[PER_ROW],
        &ordered::ALL,
        &patterns::ALL,
        &percentiles::ALL,
        &rows::ALL,
        &spellings::ALL,
        &templates::ALL,
        &zones::ALL,
    ];
    kernels
        .concat()
        .into_iter()
        .map(Kernel::udf)
        .chain([&*shield::SHIELD, &*shield::OPAQUE].map(Arc::clone))
        .collect()
}

/// As [`scalars`]. `stock` are DataFusion's aggregates, which get a form for windows.
pub(crate) fn aggregates<'a>(stock: impl Iterator<Item = &'a Arc<AggregateUDF>>) -> Vec<Arc<AggregateUDF>> {
    let sum = Arc::new(sum::CheckedSum::default().into());
    let others = stock.filter(|stock| stock.name() != "sum");
    let sliding: Vec<_> = others.map(sliding::sliding).chain([sliding::sliding(&sum)]).collect();
    let extremes = [min_udaf(), max_udaf()].map(float_extremes::float_extreme);
    [sum].into_iter().chain(extremes).chain(sliding).collect()
}
