//! The index of one column of one shard, in whichever key width the column has.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use knapdb_index::{Aggregates, Deleted, Options, Query, RangeIndex, Status, Strategy, Wanted, Workers};
use knapdb_kernels::{KeyRange, OutOfMemory, RowId};

use crate::column::{KeyedColumn, cast_ranges};
use crate::memory::Reservation;

/// One column's index, over all shards.
#[derive(Clone, Debug)]
pub struct IndexInfo {
    /// The column's position in the table.
    pub column: usize,
    /// How it is indexed.
    pub strategy: Strategy,
    /// How far it has come. Its bytes include those of the copies in its order.
    pub status: Status,
    /// The look-ups that it has served.
    pub queries: u64,
}

pub(crate) struct ColumnIndex {
    index: Width,
    pub(crate) strategy: Strategy,
    pub(crate) options: Options,
    queries: AtomicU64,
    pub(crate) reservation: Reservation,
}

enum Width {
    Narrow(Box<dyn RangeIndex<u32>>),
    Wide(Box<dyn RangeIndex<u64>>),
}

macro_rules! either {
    ($self:ident, $index:ident => $body:expr) => {
        match &$self.index {
            Width::Narrow($index) => $body,
            Width::Wide($index) => $body,
        }
    };
}

impl ColumnIndex {
    pub(crate) fn peak_bytes(strategy: Strategy, column: &KeyedColumn, rows: usize) -> usize {
        let keys = rows - column.nulls;
        if column.is_narrow() { strategy.peak_bytes::<u32>(keys) } else { strategy.peak_bytes::<u64>(keys) }
    }

    pub(crate) fn open(
        strategy: Strategy,
        options: Options,
        column: &Arc<KeyedColumn>,
        reservation: Reservation,
    ) -> Self {
        let keys = Arc::clone(column);
        let index = match column.is_narrow() {
            true => Width::Narrow(strategy.open(keys, options)),
            false => Width::Wide(strategy.open(keys, options)),
        };
        Self { index, strategy, options, queries: AtomicU64::new(0), reservation }
    }

    pub(crate) fn select(&self, ranges: &[KeyRange<u64>], query: &mut Query) -> Vec<RowId> {
        either!(self, index => index.select(&cast_ranges(ranges), query))
    }

    pub(crate) fn aggregate(
        &self,
        ranges: &[KeyRange<u64>],
        wanted: Wanted,
        query: &mut Query,
    ) -> Aggregates {
        either!(self, index => index.aggregate(&cast_ranges(ranges), wanted, query))
    }

    pub(crate) fn advance(&self, workers: &Workers, deadline: Instant) -> Result<(), OutOfMemory> {
        either!(self, index => index.advance(workers, deadline))
    }

    pub(crate) fn expect(&self, deleted: &Arc<Deleted>) {
        either!(self, index => index.expect(deleted));
    }

    pub(crate) fn count_query(&self) {
        self.queries.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn is_settled(&self) -> bool {
        either!(self, index => index.is_settled())
    }

    pub(crate) fn status(&self) -> Status {
        either!(self, index => index.status())
    }

    pub(crate) fn queries(&self) -> u64 {
        self.queries.load(Ordering::Relaxed)
    }
}
