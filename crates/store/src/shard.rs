//! An immutable run of segments, and the indexes over it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use arrow::buffer::Buffer;
use arrow::datatypes::{Field, Schema};
use knapdb_index::{Deleted, SegmentInfo, sample_rows};
use knapdb_kernels::RowId;
use parking_lot::RwLock;

use crate::column::KeyedColumn;
use crate::learned::Shelf;
use crate::measure::ColumnMeasure;
use crate::number::{values_of, with_number};
use crate::segment::Segment;
use crate::slot::Slot;
use crate::{Error, Stat};

const SEGMENTS_WORTH_A_THREAD: usize = 16;

/// Row ids count from the start of a shard, and an index covers exactly one. Appended rows make a
/// shard of their own, so they cost the older rows' indexes nothing.
pub(crate) struct Shard {
    /// At least one, and at most [`knapdb_kernels::MAX_SEGMENTS`].
    pub(crate) segments: Arc<[Arc<Segment>]>,
    pub(crate) rows: usize,
    nulls: Vec<usize>,
    /// How many may survey a column.
    threads: usize,
    slots: Vec<OnceLock<Option<Arc<Slot>>>>,
    measures: RwLock<HashMap<(usize, Stat), ColumnMeasure>>,
    numbers: Vec<OnceLock<Vec<Buffer>>>,
    pub(crate) shelf: Shelf,
}

impl Shard {
    pub(crate) fn new(segments: &[Arc<Segment>], threads: usize) -> Arc<Self> {
        let positions = 0..segments[0].stats.len();
        let nulls = |position: usize| segments.iter().map(|segment| segment.stats[position].nulls).sum();
        Arc::new(Self {
            segments: segments.into(),
            rows: segments.iter().map(|segment| segment.rows()).sum(),
            nulls: positions.clone().map(nulls).collect(),
            threads,
            slots: positions.clone().map(|_| OnceLock::new()).collect(),
            numbers: positions.map(|_| OnceLock::new()).collect(),
            shelf: Shelf::default(),
            measures: RwLock::default(),
        })
    }

    pub(crate) fn nulls(&self, position: usize) -> usize {
        self.nulls[position]
    }

    pub(crate) fn schema(&self) -> &Schema {
        self.segments[0].batch.schema_ref()
    }

    pub(crate) fn field(&self, position: usize) -> &Field {
        self.schema().field(position)
    }

    /// The values of each segment, in a column of numbers.
    pub(crate) fn numbers(&self, position: usize) -> &[Buffer] {
        let of_segment = |segment: &Arc<Segment>| {
            let array = segment.batch.column(position);
            with_number!(array.data_type(), T => Some(values_of::<T>(array).into_inner()), _ => None)
        };
        self.numbers[position].get_or_init(|| self.segments.iter().filter_map(of_segment).collect())
    }

    /// The rows of each segment.
    pub(crate) fn lens(&self) -> impl Iterator<Item = usize> {
        self.segments.iter().map(|segment| segment.rows())
    }

    /// About `count` rows from all over it, in order, and the same each time.
    pub(crate) fn sample(&self, count: usize) -> Vec<RowId> {
        sample_rows(
            &self.lens().map(|rows| SegmentInfo { rows, nulls: 0, bounds: None }).collect::<Vec<_>>(),
            count,
        )
    }

    /// The slots that queries have made, each with its column's position.
    pub(crate) fn used_slots(&self) -> impl Iterator<Item = (usize, &Arc<Slot>)> {
        self.slots.iter().enumerate().filter_map(|(position, slot)| Some((position, slot.get()?.as_ref()?)))
    }

    pub(crate) fn is_indexed(&self, position: usize) -> bool {
        matches!(self.slots[position].get(), Some(Some(slot)) if slot.index.read().is_some())
    }

    pub(crate) fn column(&self, position: usize) -> Result<&Arc<KeyedColumn>, Error> {
        Ok(&self.slot(position)?.column)
    }

    pub(crate) fn slot(&self, position: usize) -> Result<&Arc<Slot>, Error> {
        let slot = self.slots[position].get_or_init(|| {
            self.survey(position);
            Some(Slot::new(KeyedColumn::new(&self.segments, position)?, self.rows))
        });
        let field = || self.field(position);
        slot.as_ref().ok_or_else(|| Error::NotIndexable(field().name().clone(), field().data_type().clone()))
    }

    /// Finds what is still unknown of a column's extents. It starts threads of its own, for the
    /// workers may be the ones who wait for it. What a refused thread leaves is found when needed.
    fn survey(&self, position: usize) {
        let left: Vec<_> = self.segments.iter().filter(|segment| !segment.is_surveyed(position)).collect();
        let mut shares = left.chunks(left.len().div_ceil(self.threads).max(SEGMENTS_WORTH_A_THREAD));
        let survey = |share: &[&Arc<Segment>]| share.iter().for_each(|segment| _ = segment.extent(position));
        std::thread::scope(|scope| {
            let own = shares.next().unwrap_or_default();
            shares
                .for_each(|share| _ = std::thread::Builder::new().spawn_scoped(scope, move || survey(share)));
            survey(own);
        });
    }

    /// The same measure each time, which is how an index finds its summary again.
    pub(crate) fn measure(&self, position: usize, stat: Stat) -> Result<ColumnMeasure, Error> {
        if let Some(known) = self.measures.read().get(&(position, stat)) {
            return Ok(known.clone());
        }
        let measure = ColumnMeasure::new(&self.segments, position, stat);
        let measure = measure.ok_or_else(|| Error::NotSummable(self.field(position).name().clone()))?;
        Ok(self.measures.write().entry((position, stat)).or_insert(measure).clone())
    }
}

/// A shard as one snapshot has it.
#[derive(Clone)]
pub(crate) struct LiveShard {
    pub(crate) shard: Arc<Shard>,
    /// Never empty.
    pub(crate) deleted: Option<Arc<Deleted>>,
}

impl LiveShard {
    pub(crate) fn new(segments: &[Arc<Segment>], threads: usize) -> Self {
        Self { shard: Shard::new(segments, threads), deleted: None }
    }

    /// The rows that are not deleted.
    pub(crate) fn rows(&self) -> usize {
        self.shard.rows - self.deleted.as_ref().map_or(0, |deleted| deleted.len())
    }

    pub(crate) fn deleted_in(&self, segment: usize) -> Option<&[u64]> {
        self.deleted.as_ref()?.mask(segment)
    }
}
