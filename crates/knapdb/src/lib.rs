//! An embedded, in-memory SQL engine whose columns index themselves.
//!
//! The first filter on a column costs about one scan. Each later one builds a little more of an
//! index, until answers take microseconds. Nobody chooses an index or a sort order, and an index
//! never changes an answer.
//!
//! ```
//! use knapdb::arrow::{array::AsArray, datatypes::Int64Type};
//!
//! let db = knapdb::Database::new()?;
//! db.query("CREATE TABLE t AS SELECT value AS a, value % 7 AS b FROM range(1000)")?;
//! let rows = db.query_with("SELECT sum(b) FROM t WHERE a BETWEEN ? AND ?", &[10.into(), 12.into()])?;
//! let batches = rows.collect::<Result<Vec<_>, _>>()?;
//! assert_eq!(batches[0].column(0).as_primitive::<Int64Type>().value(0), 3 + 4 + 5);
//! # Ok::<(), knapdb::Error>(())
//! ```
//!
//! [`Database`] is the place to start. Its tables also work in your own DataFusion context: see
//! [`Database::table`].

mod error;
#[doc(hidden)]
pub mod extend;
mod operators;
mod session;
mod sql;

pub use datafusion;
pub use datafusion::arrow;
pub use datafusion::common::ScalarValue;
pub use error::{Error, ErrorKind, Result};
pub use operators::rules::optimizer_rules;
pub use session::database::Database;
pub use session::rows::Rows;
pub use session::source::Source;
pub use sql::text::script::{Script, ScriptStatement};
