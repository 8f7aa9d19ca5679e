//! What can go wrong in the store.

use arrow::error::ArrowError;
use knapdb_kernels::OutOfMemory;

/// Why the store refused a request. Nothing has changed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A new row has no value where it must.
    #[error("column {0:?} is NOT NULL, but a new row has NULL in it")]
    Null(String),
    /// The column's type has no keys.
    #[error("column {0:?} has the type {1}, which cannot be indexed")]
    NotIndexable(String, arrow::datatypes::DataType),
    /// The column's values are not numbers of at most 64 bits.
    #[error("column {0:?} holds values that its type does not allow, and cannot be aggregated")]
    NotSummable(String),
    /// An index was demanded under the strategy that has none.
    #[error("the strategy is scan, which builds no index")]
    NoStrategy,
    /// An index was demanded that the memory budget has no room for.
    #[error("the index needs {needed} bytes, but index_memory leaves {free}")]
    NoRoom {
        /// What the index may come to hold.
        needed: usize,
        /// What the other indexes leave.
        free: usize,
    },
    /// A question is better left to the caller's own operators.
    #[error(transparent)]
    Declined(#[from] Decline),
    /// The caller asked to stop.
    #[error("cancelled")]
    Cancelled,
    /// The system refused a thread.
    #[error("cannot start a thread: {0}")]
    Thread(String),
    /// The system refused memory.
    #[error(transparent)]
    OutOfMemory(#[from] OutOfMemory),
    /// Arrow refused the data.
    #[error(transparent)]
    Arrow(#[from] ArrowError),
}

/// Why the store leaves a question unanswered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Decline {
    /// Only the caller knows whether the query itself would have come to that row.
    #[error("an expression fails on some row")]
    Fails,
    /// Groups are the cells of an array.
    #[error("the groups are too many")]
    TooManyGroups,
    /// To code the keys, or to clear the array, would take longer than to hash those rows.
    #[error("an index finds its few rows")]
    FewRows,
    /// Counts have 32 bits, sums 128, and the values of a key are in one array.
    #[error("its totals or keys are too large")]
    TooLarge,
}
