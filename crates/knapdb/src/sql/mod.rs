//! The SQL front end: from text to a logical plan that means what the text does.
//!
//! It knows nothing of how tables are stored or plans are run. Each module here uses only those
//! that follow it in this list:
//!
//! - [`bind`] resolves names and builds the plan of a statement.
//! - [`subqueries`] turns subqueries into joins.
//! - [`guards`] keeps DataFusion's optimizer from changing an answer.
//! - [`meaning`] gives each operator and function the meaning that SQL has for it.
//! - [`build`] makes the steps of a plan.
//! - [`functions`], [`limits`] and [`text`] stand alone.

pub(crate) mod bind;
mod build;
pub(crate) mod functions;
pub(crate) mod guards;
pub(crate) mod limits;
pub(crate) mod meaning;
mod subqueries;
pub(crate) mod text;
