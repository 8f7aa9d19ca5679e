//! The rows of one side, by their positions after partitioning.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{Array, ArrayData, ArrayRef, AsArray, UInt32Array, make_array};
use datafusion::arrow::buffer::{Buffer, ScalarBuffer};
use datafusion::arrow::compute::{concat, take};
use datafusion::arrow::datatypes::ArrowNativeType;
use knapdb_join::{Chunk, Column, Crew, Fanout, Partitioned, Values};
use knapdb_kernels::Key;

use super::input::{Keyed, Payload, values};
use crate::Result;

/// A key as both the join's tables and Arrow know it.
pub(super) trait JoinKey: Key + ArrowNativeType {}
impl JoinKey for u32 {}
impl JoinKey for u64 {}

/// Numbers with no NULLs travel with their keys. Other columns stay in their order, and are found
/// through row numbers that travel in their place.
pub(super) struct Side {
    /// Each with whether it is in the order of the positions.
    columns: Vec<(ArrayRef, bool)>,
    rows: Option<ScalarBuffer<u32>>,
}

pub(super) fn buffer(column: Column) -> Buffer {
    Bytes::from_owner(column).into()
}

/// Text that lies in more buffers than this is copied together.
const MAX_BUFFERS: usize = 16;

/// Views that are joined end to end list the buffers of every part, and so does each batch taken
/// from them. Over several joins, those lists would multiply.
fn compacted(array: ArrayRef) -> ArrayRef {
    match (array.as_string_view_opt(), array.as_binary_view_opt()) {
        (Some(views), _) if views.data_buffers().len() > MAX_BUFFERS => Arc::new(views.gc()),
        (_, Some(views)) if views.data_buffers().len() > MAX_BUFFERS => Arc::new(views.gc()),
        _ => array,
    }
}

impl Side {
    /// Rows whose positions are their own order.
    pub(super) fn of(rows: Payload) -> Self {
        Self { columns: rows.columns.into_iter().map(|column| (column, true)).collect(), rows: None }
    }

    /// Partitions `batches`, of which there is at least one. The result has the keys as its only column.
    pub(super) fn partition<K: JoinKey>(
        batches: &[Keyed],
        fanout: Fanout,
        crew: Crew,
    ) -> Result<(Self, Partitioned)> {
        let arrays = |column: usize| batches.iter().map(move |batch| &batch.rows.columns[column]);
        let width = |column: usize| {
            let width = batches[0].rows.columns[column]
                .data_type()
                .primitive_width()
                .filter(|width| [4, 8].contains(width));
            width.filter(|_| arrays(column).all(|array| array.null_count() == 0))
        };
        let widths: Vec<_> = (0..batches[0].rows.columns.len()).map(width).collect();
        let (is_numbered, mut next) = (widths.contains(&None) && fanout.bits() > 0, 0u32..);
        let carried = batches.iter().map(|Keyed { rows, .. }| {
            let own = rows
                .columns
                .iter()
                .zip(&widths)
                .filter_map(|(array, width)| width.map(|width| (values(array), width)));
            own.chain(is_numbered.then(|| {
                (Buffer::from_vec(next.by_ref().take(rows.len).collect::<Vec<_>>()), size_of::<u32>())
            }))
            .collect::<Vec<_>>()
        });
        let carried: Vec<_> = carried.collect();
        let chunks = batches.iter().zip(&carried).map(|(batch, carried)| Chunk::<K> {
            keys: batch.keys.typed_data(),
            carried: carried
                .iter()
                .map(|(values, width)| {
                    if *width == size_of::<u64>() {
                        Values::Wide(values.typed_data())
                    } else {
                        Values::Narrow(values.typed_data())
                    }
                })
                .collect(),
        });
        let mut partitioned = Partitioned::new(&chunks.collect::<Vec<_>>(), fanout, crew)?;

        let (len, mut moved) = (
            partitioned.ends[partitioned.ends.len() - 1],
            partitioned.columns.split_off(1).into_iter().map(buffer),
        );
        let mut columns = Vec::new();
        for (column, width) in widths.iter().enumerate() {
            let data_type = batches[0].rows.columns[column].data_type().clone();
            columns.push(match width.and_then(|_| moved.next()) {
                Some(values) => {
                    (make_array(ArrayData::builder(data_type).len(len).add_buffer(values).build()?), true)
                }
                None => {
                    (compacted(concat(&arrays(column).map(Arc::as_ref).collect::<Vec<_>>())?), !is_numbered)
                }
            });
        }
        Ok((Self { columns, rows: moved.next().map(ScalarBuffer::from) }, partitioned))
    }

    /// The values of `column` at `positions`.
    pub(super) fn take(&self, column: usize, positions: &UInt32Array) -> Result<ArrayRef> {
        Ok(match (&self.columns[column], &self.rows) {
            ((array, false), Some(rows)) => take(
                array,
                &UInt32Array::from_iter_values(positions.values().iter().map(|&at| rows[at as usize])),
                None,
            )?,
            ((array, _), _) => take(array, positions, None)?,
        })
    }
}
