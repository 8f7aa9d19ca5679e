//! A table at one moment, and the next one that a change makes of it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use knapdb_index::{Status, Workers};
use knapdb_kernels::{MAX_SEGMENTS, RowId};

use crate::habits::Habits;
use crate::learned::{Kind, LearnedInfo, Shelf};
use crate::number::{Number, values_of, with_number};
use crate::segment::{SMALL_ROWS, Segment, Survey};
use crate::shard::{LiveShard, Shard};
use crate::{Error, IndexInfo, Indexer};

/// How long a demanded index is built before the caller is asked whether to go on.
const BUILD_SLICE: Duration = Duration::from_millis(20);
/// A shard of at most this many rows is indexed again in a few milliseconds.
pub(crate) const MINOR_ROWS: usize = 1 << 18;
/// A minor shard takes in the rows after it once they are this share of its own.
const MINOR_SHARE: usize = 8;
/// A column's span is sampled in so many steps from its first row to its last.
const SPAN_STEPS: usize = 23;

/// A table at one moment. It never changes, but its columns gain indexes.
#[derive(Clone)]
pub struct Snapshot {
    schema: SchemaRef,
    /// None is all deleted.
    pub(crate) shards: Vec<LiveShard>,
    pub(crate) shelf: Shelf,
    pub(crate) habits: Arc<Habits>,
}

/// Where a row is in one snapshot.
pub(crate) fn place(shard: usize, row: RowId) -> u64 {
    (shard as u64) << u32::BITS | u64::from(row.0)
}

impl Snapshot {
    /// A table with no rows.
    pub fn empty(schema: SchemaRef) -> Self {
        Self { schema, shards: Vec::new(), shelf: Shelf::default(), habits: Arc::default() }
    }

    /// The columns.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// How many rows there are.
    pub fn rows(&self) -> usize {
        self.shards.iter().map(LiveShard::rows).sum()
    }

    /// Marks the rows at the sorted `places` as deleted.
    pub(crate) fn delete(&mut self, places: &[u64]) {
        for places in places.chunk_by(|a, b| a >> u32::BITS == b >> u32::BITS) {
            let deleted = &mut self.shards[(places[0] >> u32::BITS) as usize].deleted;
            *deleted = Some(Arc::new(
                deleted.take().unwrap_or_default().and(places.iter().map(|&place| RowId(place as u32))),
            ));
        }
        self.shards.retain(|live| live.rows() > 0);
    }

    /// New rows take in the shard before them when they are as many, as digits carry in a binary
    /// counter, so an index is rebuilt only when its rows have doubled. Each shard costs every query
    /// a look-up, so minor ones after the first are taken in sooner.
    pub(crate) fn append(
        &mut self,
        batches: &[RecordBatch],
        survey: Survey,
        workers: &Workers,
    ) -> Result<(), Error> {
        for batch in batches {
            let mut columns = self.schema.fields().iter().zip(batch.columns());
            if let Some((field, _)) =
                columns.find(|(field, array)| !field.is_nullable() && array.logical_null_count() > 0)
            {
                return Err(Error::Null(field.name().clone()));
            }
        }
        let mut segments = Segment::cut(&self.schema, batches, survey, workers)?;
        let mut rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        while let [earlier @ .., last] = &self.shards[..]
            && rows > 0
        {
            let is_minor = !earlier.is_empty() && last.shard.rows <= MINOR_ROWS;
            let enough = if is_minor {
                last.shard.rows.saturating_sub(SMALL_ROWS) / MINOR_SHARE
            } else {
                last.shard.rows
            };
            if rows < enough || last.shard.segments.len() + segments.len() > MAX_SEGMENTS {
                break;
            }
            let live = last
                .shard
                .segments
                .iter()
                .enumerate()
                .map(|(at, segment)| segment.without(last.deleted_in(at), workers.simd()));
            segments.splice(..0, live.filter_map(Result::transpose).collect::<Result<Vec<_>, _>>()?);
            rows += last.rows();
            self.shards.pop();
        }
        self.shards.extend(
            Segment::merge_small(&self.schema, &segments, workers)?
                .chunks(MAX_SEGMENTS)
                .map(|segments| LiveShard::new(segments, workers.threads())),
        );
        Ok(())
    }

    fn largest_shard(&self) -> Option<&Shard> {
        self.shards.iter().max_by_key(|live| live.rows()).map(|live| &*live.shard)
    }

    /// The keys of about `count` rows of the largest shard's `column`. Equal values have equal keys.
    pub fn sample_keys(&self, column: usize, count: usize) -> Vec<u64> {
        self.largest_shard()
            .and_then(|shard| shard.column(column).ok())
            .map_or_else(Vec::new, |keys| keys.draw(count).0)
    }

    /// A guess at the most distinct values that `column` can have, from how far apart a few of them
    /// lie. `None` unless it is one of the table's own, and holds integers.
    pub fn most_distinct(&self, column: usize) -> Option<usize> {
        let data_type = self.schema.fields().get(column)?.data_type();
        data_type.is_integer().then_some(())?;
        let segments = &self.largest_shard()?.segments;
        let value = |number: usize| {
            let array = segments[(segments.len() - 1) * number / SPAN_STEPS].batch.column(column);
            let row = (array.len() - 1) * number / SPAN_STEPS;
            array.is_valid(row).then_some(())?;
            with_number!(data_type, T => Some(values_of::<T>(array)[row].word()), _ => None)
        };
        let values: Vec<_> = (0..=SPAN_STEPS).filter_map(value).collect();
        let span = values.iter().max()?.abs_diff(*values.iter().min()?);
        // A few equal values say little of the others.
        usize::try_from(span).ok().filter(|&span| span > 0).map(|span| span.saturating_add(1))
    }

    /// Finishes the index of `column` now, whatever its size or order.
    pub fn build_index(
        &self,
        column: usize,
        indexer: &Indexer,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let (context, _busy, field) = (indexer.context(), indexer.busy(), self.schema.field(column));
        if !crate::is_indexable(field.data_type()) {
            return Err(Error::NotIndexable(field.name().clone(), field.data_type().clone()));
        }
        for LiveShard { shard, deleted } in &self.shards {
            let slot = shard.slot(column)?;
            let index = indexer.demand_index(&context, slot)?;
            deleted.iter().for_each(|deleted| index.expect(deleted));
            while !index.is_settled() {
                if is_cancelled() {
                    return Err(Error::Cancelled);
                }
                slot.guarding(|| index.advance(&context.workers, Instant::now() + BUILD_SLICE))?;
                std::thread::yield_now();
            }
            indexer.used(&context, &index);
        }
        Ok(())
    }

    /// All that is learned of it, by kind.
    pub fn learned(&self) -> Vec<LearnedInfo> {
        let (table, mut all) = (&**self.schema(), self.shelf.describe(self.schema()));
        for LiveShard { shard, .. } in &self.shards {
            all.extend(shard.shelf.describe(table));
            for (column, slot) in shard.used_slots() {
                let Some(index) = slot.index() else { continue };
                let (definition, bytes) = (table.field(column).name().clone(), index.status().bytes);
                all.extend(slot.cover().map(|cover| {
                    let copied: Vec<_> =
                        cover.columns().into_iter().map(|own| &**table.field(own).name()).collect();
                    let definition = format!("{} in the order of {definition}", copied.join(", "));
                    LearnedInfo { kind: Kind::Cover, definition, bytes: cover.bytes(), uses: cover.uses() }
                }));
                all.push(LearnedInfo { kind: Kind::Index, definition, bytes, uses: index.queries() });
            }
        }
        all.sort_by(|a, b| (a.kind, &a.definition).cmp(&(b.kind, &b.definition)));
        all.dedup_by(|later, first| {
            let is_same = (later.kind, &later.definition) == (first.kind, &first.definition);
            if is_same {
                (first.bytes, first.uses) = (first.bytes + later.bytes, first.uses.max(later.uses));
            }
            is_same
        });
        all
    }

    /// The columns that have an index.
    pub fn indexes(&self) -> Vec<IndexInfo> {
        let describe = |column: usize| {
            let parts = self.shards.iter().filter_map(|LiveShard { shard, .. }| {
                let slot = shard.is_indexed(column).then(|| shard.slot(column).ok())??;
                let (index, cover_bytes) = (slot.index()?, slot.cover().map_or(0, |cover| cover.bytes()));
                let status = index.status();
                let info = IndexInfo {
                    column,
                    strategy: index.strategy,
                    status: Status { bytes: status.bytes + cover_bytes, ..status },
                    queries: index.queries(),
                };
                Some((info, shard.rows as f64))
            });
            let (info, _) = parts.reduce(|(a, a_rows), (b, b_rows)| {
                let status = Status {
                    state: a.status.state.min(b.status.state),
                    progress: (a.status.progress * a_rows + b.status.progress * b_rows) / (a_rows + b_rows),
                    pieces: a.status.pieces + b.status.pieces,
                    bytes: a.status.bytes + b.status.bytes,
                };
                (IndexInfo { status, queries: a.queries.max(b.queries), ..a }, a_rows + b_rows)
            })?;
            Some(info)
        };
        (0..self.schema.fields().len()).filter_map(describe).collect()
    }
}
