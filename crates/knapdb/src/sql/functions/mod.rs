//! KnapDB's own functions, and those that stand in for DataFusion's.

pub(crate) mod float_extremes;
pub(crate) mod sum;
