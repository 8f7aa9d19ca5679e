//! Tables, and changes to them.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use knapdb_index::Strategy;
use knapdb_kernels::SEGMENT_ROWS;
use parking_lot::{Mutex, RwLock};

use crate::indexer::Context;
use crate::reclaim::Reclaiming;
use crate::registry::Registry;
use crate::segment::{SMALL_ROWS, Segment, Survey};
use crate::shard::LiveShard;
use crate::snapshot::MINOR_ROWS;
use crate::{Error, Indexer, Snapshot};

/// A change brings each index up to date for this long at most, so that queries need not. What is
/// left is done by them and by idle time.
const UPKEEP_PER_ROW: Duration = Duration::from_micros(50);
const MAX_UPKEEP: Duration = Duration::from_millis(50);
/// A change reclaims this many rows for each that it touches, which keeps ahead of any deletions.
const RECLAIMED_PER_ROW: usize = 4;

/// Rows in memory. A change makes a new snapshot, and happens whole or not at all.
pub struct Table {
    current: RwLock<Arc<Snapshot>>,
    /// Held by the one who makes the next snapshot.
    writer: Mutex<Option<Reclaiming>>,
    /// Left for idle time.
    unsurveyed: Mutex<Vec<Weak<Segment>>>,
}

/// What a statement does to a table. An update deletes its rows and appends them anew.
#[derive(Default)]
pub struct Change {
    /// Whether all rows go.
    pub truncates: bool,
    /// The places of the rows that go, as a selection from the same snapshot gave them.
    pub deleted: Vec<u64>,
    /// Rows to add at the end.
    pub appended: Vec<RecordBatch>,
}

impl Table {
    /// A table of `batches`, which it shares and does not copy, small ones apart.
    pub fn new(
        schema: SchemaRef,
        batches: &[RecordBatch],
        survey: Survey,
        indexer: &Indexer,
    ) -> Result<Arc<Self>, Error> {
        let (mut snapshot, context) = (Snapshot::empty(schema), indexer.context());
        snapshot.append(batches, survey, &context.workers)?;
        let segments = snapshot.shards.iter().flat_map(|live| live.shard.segments.iter());
        let unsurveyed = segments.filter(|_| survey == Survey::Later).map(Arc::downgrade).collect();
        let (current, unsurveyed) = (RwLock::new(Arc::new(snapshot)), Mutex::new(unsurveyed));
        let table = Arc::new(Self { current, writer: Mutex::default(), unsurveyed });
        if survey == Survey::Later {
            indexer.note_untidy(&context, Arc::downgrade(&table));
        }
        Ok(table)
    }

    /// The table as it is now.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.current.read())
    }

    /// Makes the change that `plan` works out, and returns how many rows it touched. The table stays
    /// as it is while `plan` runs.
    pub fn change<E: From<Error>>(
        self: &Arc<Self>,
        indexer: &Indexer,
        plan: impl FnOnce() -> Result<Change, E>,
    ) -> Result<usize, E> {
        let (_busy, mut reclaiming) = (indexer.busy(), self.writer.lock());
        let (Change { truncates, mut deleted, appended }, context) = (plan()?, indexer.context());
        let mut next = Snapshot::clone(&self.snapshot());
        let rows_before = next.rows();
        deleted.sort_unstable();
        next.delete(&deleted);
        next.shards.retain(|_| !truncates);
        let touched = (rows_before - next.rows()).max(appended.iter().map(RecordBatch::num_rows).sum());
        next.append(&appended, Survey::Now, &context.workers)?;

        let upkeep = UPKEEP_PER_ROW.saturating_mul(touched.try_into().unwrap_or(u32::MAX)).min(MAX_UPKEEP);
        self.commit(next, upkeep, indexer.registry(), &context);
        let mut steps = 0..(touched * RECLAIMED_PER_ROW).div_ceil(SEGMENT_ROWS);
        while steps.next().is_some() && self.reclaim(&mut reclaiming, indexer.registry(), &context) {}
        if self.snapshot().most_deleted().is_some() {
            indexer.note_untidy(&context, Arc::downgrade(self));
        }
        indexer.wake(&context);
        Ok(touched)
    }

    /// Surveys a segment, or else takes one step of reclaiming unless a change is under way. Says
    /// whether more steps are left.
    pub(crate) fn tidy(&self, registry: &Registry, context: &Context) -> bool {
        if let Some(segment) = self.unsurveyed.lock().pop() {
            segment.upgrade().inspect(|segment| segment.survey());
            return true;
        }
        self.writer.try_lock().is_none_or(|mut reclaiming| self.reclaim(&mut reclaiming, registry, context))
    }

    fn reclaim(&self, reclaiming: &mut Option<Reclaiming>, registry: &Registry, context: &Context) -> bool {
        let outcome = Reclaiming::step(reclaiming, &self.snapshot(), &context.workers);
        // If a segment cannot be copied, the table is as it was and only takes more room.
        let Ok(tidied) = outcome else { return false };
        tidied.into_iter().for_each(|tidied| self.commit(tidied, Duration::ZERO, registry, context));
        self.snapshot().most_deleted().is_some()
    }

    fn commit(&self, next: Snapshot, upkeep: Duration, registry: &Registry, context: &Context) {
        let next = Arc::new(next);
        let old = std::mem::replace(&mut *self.current.write(), Arc::clone(&next));
        tend_indexes(old, &next, upkeep, registry, context);
    }
}

/// The indexes that stay learn of the deletions in `next`, and its new shards get those that the
/// table had.
fn tend_indexes(
    old: Arc<Snapshot>,
    next: &Snapshot,
    upkeep: Duration,
    registry: &Registry,
    context: &Context,
) {
    let before = |live: &LiveShard| {
        old.shards.iter().find(|old| Arc::ptr_eq(&old.shard, &live.shard)).map(LiveShard::rows)
    };
    let rows_before: Vec<_> = next.shards.iter().map(before).collect();
    let indexed: Vec<_> = old
        .shards
        .iter()
        .take(1)
        .flat_map(|first| first.shard.used_slots())
        .filter(|(_, slot)| slot.index().is_some())
        .map(|(column, _)| column)
        .collect();
    // The indexes of the shards that are gone make room for the new ones.
    drop(old);

    let limit = context.settings.index_memory_bytes;
    for (live, rows_before) in
        next.shards.iter().zip(rows_before).filter(|(live, before)| *before != Some(live.rows()))
    {
        let is_heir = rows_before.is_none()
            && live.shard.rows >= SMALL_ROWS
            && context.settings.strategy == Strategy::Auto;
        for slot in indexed.iter().filter(|_| is_heir).filter_map(|&column| live.shard.slot(column).ok()) {
            slot.demands.lock().index.add(slot.rows as f64, registry.now());
            registry.open(context, slot, |reservation, bytes| reservation.resize(bytes, limit)).ok();
        }
        for (slot, index) in live.shard.used_slots().filter_map(|(_, slot)| Some((slot, slot.index()?))) {
            let time = if is_heir && slot.rows <= MINOR_ROWS { MAX_UPKEEP } else { upkeep };
            let is_due =
                index.strategy == Strategy::Auto && (is_heir || index.is_settled()) && !upkeep.is_zero();
            live.deleted.iter().for_each(|deleted| index.expect(deleted));
            if is_due {
                // The change has happened, whatever becomes of an index.
                slot.attempt(|| index.advance(&context.workers, Instant::now() + time));
                registry.true_up(&index, limit);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroUsize;

    use arrow::array::{ArrayRef, AsArray, Int32Array};
    use arrow::datatypes::Int32Type;
    use knapdb_index::Budget;
    use knapdb_kernels::{MAX_SEGMENTS, RowId, Simd};

    use super::*;
    use crate::snapshot::place;
    use crate::{Request, Settings};

    fn batch(rows: usize) -> RecordBatch {
        RecordBatch::try_from_iter([(
            "a",
            Arc::new(Int32Array::from_iter_values(0..rows as i32)) as ArrayRef,
        )])
        .unwrap()
    }

    fn indexer() -> Indexer {
        let (strategy, crack_kernel, pacing, background, index_memory_bytes, min_index_rows) =
            Default::default();
        let (budget, threads) = (Budget::NONE, NonZeroUsize::MIN);
        let settings = Settings {
            strategy,
            crack_kernel,
            pacing,
            budget,
            background,
            index_memory_bytes,
            min_index_rows,
            threads,
        };
        Indexer::new(Simd::detect().unwrap(), settings).unwrap()
    }

    fn table(batches: &[RecordBatch]) -> Arc<Table> {
        Table::new(batches[0].schema(), batches, Survey::Later, &indexer()).unwrap()
    }

    fn layout(table: &Table) -> Vec<Vec<usize>> {
        let rows = |live: &LiveShard| live.shard.segments.iter().map(|segment| segment.rows()).collect();
        table.snapshot().shards.iter().map(rows).collect()
    }

    #[test]
    fn long_batches_are_sliced_and_tiny_ones_merged() {
        let table = table(&[batch(SEGMENT_ROWS + 5), batch(0), batch(7), batch(SMALL_ROWS), batch(1)]);
        assert_eq!(layout(&table), [[SEGMENT_ROWS, 12, SMALL_ROWS, 1]]);
    }

    #[test]
    fn appends_leave_few_shards_and_the_large_one_alone() {
        let (table, indexer) = (table(&[batch(500_000)]), indexer());
        let first = Arc::clone(&table.snapshot().shards[0].shard);
        for _ in 0..1000 {
            table
                .change(&indexer, || {
                    Ok::<_, Error>(Change { appended: vec![batch(100)], ..Change::default() })
                })
                .unwrap();
            assert!(layout(&table).len() <= 4);
        }
        assert!(table.snapshot().rows() == 600_000 && Arc::ptr_eq(&first, &table.snapshot().shards[0].shard));
    }

    #[test]
    fn a_table_past_the_range_of_row_ids_has_several_shards() {
        let table = table(&vec![batch(SMALL_ROWS); MAX_SEGMENTS + 2]);
        assert_eq!(layout(&table).iter().map(Vec::len).collect::<Vec<_>>(), [MAX_SEGMENTS, 2]);
    }

    #[test]
    fn space_is_reclaimed_step_by_step_once_most_rows_are_gone() {
        let (table, indexer) = (table(&[batch(4 * SEGMENT_ROWS)]), indexer());
        let delete = |rows: Vec<u32>| {
            let deleted = rows.into_iter().map(|row| place(0, RowId(row))).collect();
            table.change(&indexer, || Ok::<_, Error>(Change { deleted, ..Change::default() })).unwrap();
            layout(&table)[0].iter().sum::<usize>()
        };
        assert_eq!(delete((0..4 * SEGMENT_ROWS as u32).step_by(2).collect()), 4 * SEGMENT_ROWS);
        assert_eq!([1, 3, 200_001].map(|row| delete(vec![row])), [4 * SEGMENT_ROWS; 3]);
        assert_eq!(delete(vec![7]), 2 * SEGMENT_ROWS - 1);

        let (selection, _) =
            table.snapshot().select(Request { columns: &[0], ..Request::default() }, &indexer).unwrap();
        let selection = Arc::new(selection);
        let batches = (0..selection.parts()).flat_map(|part| selection.batches(part).0);
        let values =
            batches.flat_map(|batch| batch.unwrap().column(0).as_primitive::<Int32Type>().values().to_vec());
        let expected =
            (1..4 * SEGMENT_ROWS as i32).step_by(2).filter(|value| ![1, 3, 7, 200_001].contains(value));
        assert!(values.eq(expected));
    }
}
