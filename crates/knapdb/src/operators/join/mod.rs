//! KnapDB's hash join as a physical operator.
//!
//! As in DataFusion's, the left input is built into a table, once, and each partition of the right
//! input probes it. A [`rule`] puts the operator in place of DataFusion's where it is faster.

mod build;
mod exec;
mod input;
mod origin;
mod probe;
mod rule;
mod side;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{JoinSide, JoinType};
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use knapdb_join::Algorithm;

use self::input::Input;
pub(crate) use self::rule::UseKnapJoins;

/// What one join is to do.
#[derive(Clone, Debug)]
struct Spec {
    kind: JoinType,
    algorithm: Algorithm,
    left: Input,
    right: Input,
    filter: Option<JoinFilter>,
    /// Where in the inputs each column of the result is.
    output: Vec<ColumnIndex>,
    schema: SchemaRef,
    /// An estimate.
    probe_rows: usize,
}

impl Spec {
    /// Makes each input keep only the columns that the result or the filter uses.
    fn trimmed(mut self) -> Self {
        for (side, input) in [(JoinSide::Left, &mut self.left), (JoinSide::Right, &mut self.right)] {
            let used = self.output.iter().chain(self.filter.iter().flat_map(JoinFilter::column_indices));
            input.columns = used.filter(|column| column.side == side).map(|column| column.index).collect();
            input.columns.sort_unstable();
            input.columns.dedup();
        }
        self
    }

    /// Whether the result has the pairs that match.
    fn returns_pairs(&self) -> bool {
        matches!(self.kind, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full)
    }

    /// Whether the result has a side's rows alone: those that have a match, or else those that have none.
    fn returns_alone(&self, side: JoinSide) -> Option<bool> {
        use JoinType::*;
        match (side, self.kind) {
            (JoinSide::Left, LeftSemi) | (JoinSide::Right, RightSemi) => Some(true),
            (JoinSide::Left, Left | Full | LeftAnti) | (JoinSide::Right, Right | Full | RightAnti) => {
                Some(false)
            }
            _ => None,
        }
    }
}
