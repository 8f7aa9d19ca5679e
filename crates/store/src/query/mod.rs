//! Answering filters over a snapshot, shard by shard.

mod aggregate;
mod filters;
mod order;
mod selection;
mod top;

use std::time::Duration;

use knapdb_index::{Query, Strategy};

pub use self::aggregate::Aggregate;
pub use self::selection::{Request, Selection};
pub use self::top::Top;
use crate::index::ColumnIndex;
use crate::indexer::Context;
use crate::{Indexer, ValueSet};

/// The rows whose value in `column` is in `values`. A query has at most one for each column.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    /// The position of an indexable column.
    pub column: usize,
    /// The values that pass.
    pub values: ValueSet,
}

/// What a query did.
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// The column whose index was used, and that index's strategy.
    pub index: Option<(usize, Strategy)>,
    /// Keys read, from columns or from the index.
    pub rows_read: usize,
    /// Time spent on building the index.
    pub indexing: Duration,
}

/// One query as it runs.
struct Run<'a> {
    indexer: &'a Indexer,
    context: &'a Context,
    query: Query<'a>,
    index: Option<(usize, Strategy)>,
}

impl Run<'_> {
    /// Runs `work` as one query, under the settings in force.
    fn with<R>(indexer: &Indexer, work: impl FnOnce(&mut Run) -> R) -> (R, Report) {
        let (context, _busy) = (indexer.context(), indexer.busy());
        let query = Query::new(&context.workers, context.settings.budget);
        let mut run = Run { indexer, context: &context, query, index: None };
        let result = work(&mut run);
        (result, Report { index: run.index, rows_read: run.query.rows_read, indexing: run.query.indexing })
    }

    /// Whether every filtered column is to be indexed, even where a scan would be faster.
    fn is_forced(&self) -> bool {
        self.context.settings.min_index_rows == 0
    }

    fn ask<R>(&mut self, column: usize, index: &ColumnIndex, ask: impl FnOnce(&mut Query) -> R) -> R {
        self.index.get_or_insert((column, index.strategy));
        let answer = ask(&mut self.query);
        self.indexer.used(self.context, index);
        answer
    }
}
