//! A column's keys on their own, for measuring indexes on real data.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use knapdb_index::Workers;
use knapdb_kernels::{MAX_SEGMENTS, RowId};

use crate::Error;
use crate::segment::{Segment, Survey};
use crate::shard::Shard;

/// The keys that an index of the first column would hold, in table order, as far as one shard goes.
pub fn keys_of(schema: &SchemaRef, batches: &[RecordBatch], workers: &Workers) -> Result<Vec<u64>, Error> {
    let (segments, mut keys) = (Segment::cut(schema, batches, Survey::Now, workers)?, Vec::new());
    let Some(shard) = segments.chunks(MAX_SEGMENTS).next().map(|segments| Shard::new(segments, 1)) else {
        return Ok(keys);
    };
    let column = shard.column(0)?;
    for (segment, info) in column.infos().iter().enumerate() {
        let rows = (0..info.rows).map(|offset| RowId::new(segment, offset));
        keys.extend(column.keys_at(&rows.filter(|&row| column.is_valid(row)).collect::<Vec<_>>()));
    }
    Ok(keys)
}
