//! Turning a batch of one input into keys and the columns that the join needs.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::{Buffer, NullBuffer};
use datafusion::arrow::compute::{cast, filter, not};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::physical_expr::PhysicalExpr;

/// One input of a join.
#[derive(Clone, Debug)]
pub(super) struct Input {
    pub(super) keys: Vec<Arc<dyn PhysicalExpr>>,
    /// The input's columns that are kept, in order.
    pub(super) columns: Vec<usize>,
    /// Whether a key is a hash of the values, which must then be compared. If not, it is the one value.
    pub(super) is_hashed: bool,
    /// Whether keys take 64 bits, and not 32.
    pub(super) is_wide: bool,
    pub(super) nulls_match: bool,
}

/// Some rows: the kept columns, and after them the values of the keys if those are hashed.
#[derive(Clone)]
pub(super) struct Payload {
    pub(super) len: usize,
    pub(super) columns: Vec<ArrayRef>,
}

/// Rows that can match, with their keys.
pub(super) struct Keyed {
    pub(super) keys: Buffer,
    pub(super) rows: Payload,
}

/// The values of an array of a fixed width.
pub(super) fn values(array: &ArrayRef) -> Buffer {
    let (data, width) = (array.to_data(), array.data_type().primitive_width().unwrap_or(0));
    data.buffers()[0].slice_with_length(data.offset() * width, data.len() * width)
}

impl Payload {
    /// About the memory that a copy of them takes.
    pub(super) fn bytes(&self) -> usize {
        let bytes = |array: &ArrayRef| match array.as_string_view_opt() {
            Some(views) => views.len() * size_of::<u128>() + views.total_buffer_bytes_used(),
            None => array.to_data().get_slice_memory_size().unwrap_or(0),
        };
        self.columns.iter().map(bytes).sum()
    }
}

impl Input {
    pub(super) fn new(keys: Vec<Arc<dyn PhysicalExpr>>, types: &[DataType], nulls_match: bool) -> Self {
        let width = types[0]
            .primitive_width()
            .filter(|&width| types.len() == 1 && width <= size_of::<u64>() && !nulls_match);
        Self {
            keys,
            columns: Vec::new(),
            is_hashed: width.is_none(),
            is_wide: width.is_none_or(|width| width > size_of::<u32>()),
            nulls_match,
        }
    }

    /// Where [`Payload`] have one of the input's columns.
    pub(super) fn position(&self, column: usize) -> usize {
        self.columns.partition_point(|&kept| kept < column)
    }

    /// The rows of `batch` that can match, and those with a NULL in a key that cannot.
    pub(super) fn prepare(&self, batch: &RecordBatch) -> Result<(Keyed, Option<Payload>)> {
        let mut keys = self
            .keys
            .iter()
            .map(|key| key.evaluate(batch)?.into_array(batch.num_rows()))
            .collect::<Result<Vec<_>>>()?;
        let mut columns: Vec<_> =
            self.columns.iter().map(|&column| Arc::clone(batch.column(column))).collect();
        let valid = keys
            .iter()
            .fold(None, |valid, key| NullBuffer::union(valid.as_ref(), key.logical_nulls().as_ref()));
        let mut without_key = None;
        if let Some(valid) = valid.filter(|valid| valid.null_count() > 0 && !self.nulls_match) {
            let (len, valid) = (valid.null_count(), BooleanArray::new(valid.into_inner(), None));
            let only = |arrays: &[ArrayRef], kept: &BooleanArray| {
                arrays.iter().map(|array| filter(array, kept)).collect::<Result<Vec<_>, _>>()
            };
            without_key = Some(Payload { len, columns: only(&columns, &not(&valid)?)? });
            (keys, columns) = (only(&keys, &valid)?, only(&columns, &valid)?);
        }
        let len = keys[0].len();
        let keys = if self.is_hashed {
            let mut hashes = vec![0; len];
            create_hashes(&keys, &RandomState::default(), &mut hashes)?;
            columns.extend(keys);
            Buffer::from_vec(hashes)
        } else if keys[0].data_type().primitive_width() < Some(size_of::<u32>()) {
            values(&cast(&keys[0], &DataType::Int32)?)
        } else {
            values(&keys[0])
        };
        Ok((Keyed { keys, rows: Payload { len, columns } }, without_key))
    }
}
