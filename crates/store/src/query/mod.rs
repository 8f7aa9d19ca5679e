//! Answering filters over a snapshot, shard by shard.

mod aggregate;
mod answer;
mod covered;
mod found;
mod lookup;
mod order;
mod selection;
mod top;

use std::sync::Arc;
use std::time::Duration;

use knapdb_index::{Query, Strategy};

pub(crate) use self::order::into_table_order;
pub use self::selection::{Request, Selection, with_places};
pub use self::top::Top;
use crate::filters::{Filters, KeyFilter};
use crate::index::ColumnIndex;
use crate::indexer::Context;
use crate::segment::SMALL_ROWS;
use crate::{Filter, Indexer, Kind, Obstacle, Snapshot};

/// What a query did.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The column whose index was used, and that index's strategy.
    pub index: Option<(usize, Strategy)>,
    /// Keys read, from columns or from the index.
    pub rows_read: usize,
    /// Rows of copies in index order that were read in place of the table.
    pub rows_covered: usize,
    /// Time spent on building the index.
    pub indexing: Duration,
    /// The kinds of other things that were learned and served it, in order.
    pub served: Vec<Kind>,
    /// Why no summary did, if one might have.
    pub obstacle: Option<Obstacle>,
}

/// One query as it runs.
struct Asking<'a> {
    indexer: &'a Indexer,
    context: &'a Context,
    snapshot: &'a Snapshot,
    rows_covered: usize,
    query: Query<'a>,
    index: Option<(usize, Strategy)>,
}

impl Asking<'_> {
    /// Runs `work` as one query, under the settings in force.
    fn with<R>(snapshot: &Snapshot, indexer: &Indexer, work: impl FnOnce(&mut Asking) -> R) -> (R, Report) {
        let (context, _busy) = (indexer.context(), indexer.busy());
        let query = Query::new(&context.workers, context.settings.budget);
        let mut run = Asking { indexer, context: &context, snapshot, rows_covered: 0, query, index: None };
        indexer.tick();
        let result = work(&mut run);
        let Asking { index, rows_covered, query, .. } = run;
        (
            result,
            Report {
                index,
                rows_read: query.rows_read,
                rows_covered,
                indexing: query.indexing,
                ..Report::default()
            },
        )
    }

    /// Whether every filtered column is to be indexed, even where a scan would be faster.
    fn is_forced(&self) -> bool {
        self.context.settings.min_index_rows == 0
    }

    /// Whether an index would serve the filter's column better than its bounds. Appended rows follow
    /// the first shard, since scanning even a few segments takes longer than a look-up in it.
    fn is_worth_an_index(&self, filter: &KeyFilter) -> bool {
        let slot = &filter.slot;
        self.is_forced()
            || (slot.rows >= self.context.settings.min_index_rows && !slot.column.is_clustered)
            || (slot.rows >= SMALL_ROWS && self.snapshot.shards[0].shard.is_indexed(filter.position))
    }

    fn index_for(&self, filter: &KeyFilter) -> Option<Arc<ColumnIndex>> {
        self.indexer.index_for(self.context, &filter.slot, || self.is_worth_an_index(filter))
    }

    /// Tells idle time of the filters that have no index.
    fn note_likely(&self, filters: &Filters) {
        for filter in
            filters.filters.iter().filter(|filter| !self.is_forced() && self.is_worth_an_index(filter))
        {
            self.indexer.note_likely(self.context, &filter.slot);
        }
    }

    fn ask<R>(
        &mut self,
        filters: &Filters,
        lead: &KeyFilter,
        index: &ColumnIndex,
        ask: impl FnOnce(&mut Query) -> R,
    ) -> R {
        self.index.get_or_insert((lead.position, index.strategy));
        self.query.deleted.clone_from(&filters.live.deleted);
        index.count_query();
        let answer = lead.slot.guarding(|| ask(&mut self.query));
        self.indexer.used(self.context, index);
        answer
    }
}
