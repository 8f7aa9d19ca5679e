//! The SQL front end: from text to a logical plan that means what the text does.
//!
//! It knows nothing of how tables are stored or plans are run.

pub(crate) mod functions;
pub(crate) mod limits;
pub(crate) mod meaning;
pub(crate) mod text;
