//! An immutable run of segments, and the indexes over it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use crate::column::Column;
use crate::index::Slot;
use crate::measure::ColumnMeasure;
use crate::segment::Segment;
use crate::{Error, Stat};

/// Row ids count from the start of a shard, and an index covers exactly one. Appended rows make a
/// shard of their own, so they cost the older rows' indexes nothing.
pub(crate) struct Shard {
    /// At least one, and at most [`knapdb_kernels::MAX_SEGMENTS`].
    pub(crate) segments: Arc<[Arc<Segment>]>,
    pub(crate) rows: usize,
    pub(crate) slots: Vec<Arc<Slot>>,
    nulls: Vec<usize>,
    columns: Vec<OnceLock<Option<Arc<Column>>>>,
    measures: RwLock<HashMap<(usize, Stat), ColumnMeasure>>,
}

impl Shard {
    pub(crate) fn new(segments: &[Arc<Segment>]) -> Arc<Self> {
        let positions = 0..segments[0].stats.len();
        let nulls = |position: usize| segments.iter().map(|segment| segment.stats[position].nulls).sum();
        Arc::new(Self {
            segments: segments.into(),
            rows: segments.iter().map(|segment| segment.rows()).sum(),
            slots: positions.clone().map(|_| Arc::default()).collect(),
            nulls: positions.clone().map(nulls).collect(),
            columns: positions.map(|_| OnceLock::new()).collect(),
            measures: RwLock::default(),
        })
    }

    pub(crate) fn nulls(&self, position: usize) -> usize {
        self.nulls[position]
    }

    fn field(&self, position: usize) -> &arrow::datatypes::Field {
        self.segments[0].batch.schema_ref().field(position)
    }

    pub(crate) fn column(&self, position: usize) -> Result<&Arc<Column>, Error> {
        let column =
            self.columns[position].get_or_init(|| Column::new(&self.segments, position).map(Arc::new));
        let field = || self.field(position);
        column
            .as_ref()
            .ok_or_else(|| Error::NotIndexable(field().name().clone(), field().data_type().clone()))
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
