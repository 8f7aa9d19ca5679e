//! How columns are indexed.

use std::num::NonZeroUsize;
use std::time::Duration;

use knapdb_index::{Budget, Options, Pacing, Strategy};
use knapdb_kernels::CrackKernel;

/// How columns are indexed.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The kind of index.
    pub strategy: Strategy,
    /// The loop that a published strategy cracks with.
    pub crack_kernel: CrackKernel,
    /// How much a progressive strategy does with each query.
    pub pacing: Pacing,
    /// The most that a query may take while it indexes.
    pub budget: Budget,
    /// Whether idle time is used to finish indexes.
    pub background: bool,
    /// The most memory for all indexes together.
    pub index_memory_bytes: usize,
    /// Fewer rows than this are scanned. Zero indexes every filtered column.
    pub min_index_rows: usize,
    /// The threads of one query.
    pub threads: NonZeroUsize,
}

impl Settings {
    /// A budget in scans never comes to less than this, about what planning a statement takes.
    pub const BUDGET_FLOOR: Duration = Duration::from_millis(1);
    /// Below this, a scan from cache is over about as soon as a statement can be read and answered.
    pub const MIN_INDEX_ROWS: usize = 100_000;

    /// What an index that is opened now is opened with. `auto` has no use for a kernel or a pacing.
    pub(crate) fn options(&self, strategy: Strategy) -> Options {
        let plain = Options { force: true, ..Options::default() };
        let min_piece_rows = if self.min_index_rows == 0 { 0 } else { plain.min_piece_rows };
        match strategy {
            Strategy::Auto => plain,
            _ => Options { kernel: self.crack_kernel, pacing: self.pacing, min_piece_rows, ..plain },
        }
    }
}
