//! Seeded workloads: the columns and the query patterns that `knapdb-lab` measures on.
//!
//! It is a part of `knapdb` and has no stable interface of its own.

mod data;
mod oracle;
mod pattern;
mod query_log;

pub use data::Data;
pub use oracle::{Answer, checksum, expected_answers, expected_sums};
pub use pattern::Pattern;
pub use query_log::{QueryLogError, read_query_log};
