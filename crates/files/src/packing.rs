//! Moving a file's values onto huge pages as they are read. On small pages, fetching a value by its
//! row costs a walk of the page tables too, which takes longer than the fetch.

use arrow::array::{ArrayRef, RecordBatch, make_array};
use arrow::buffer::Buffer;
use bytes::Bytes;
use knapdb_kernels::{HUGE_PAGE_BYTES, HugeBuffer};

use crate::error::Cause;

/// Values are moved this many bytes at a time, which loses little to the last, part-used page.
pub(crate) const SLAB_BYTES: usize = 16 * HUGE_PAGE_BYTES;
/// Fewer are left where they are.
const MIN_SLAB_BYTES: usize = 4 * HUGE_PAGE_BYTES;
const ALIGNMENT_BYTES: usize = 64;

/// Batches as they are read.
#[derive(Default)]
pub(crate) struct Packer {
    batches: Vec<RecordBatch>,
    /// How many are done with, and the bytes to move of the rest.
    packed: usize,
    waiting_bytes: usize,
}

struct Slab(HugeBuffer<u8>);

impl AsRef<[u8]> for Slab {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// The values of an array of numbers.
fn values(array: &ArrayRef) -> Option<Buffer> {
    let width = array.data_type().primitive_width()?;
    let data = array.to_data();
    Some(data.buffers()[0].slice_with_length(data.offset() * width, data.len() * width))
}

impl Packer {
    pub(crate) fn push(&mut self, batch: RecordBatch) -> Result<(), Cause> {
        self.waiting_bytes += batch
            .columns()
            .iter()
            .filter_map(values)
            .map(|values| values.len().next_multiple_of(ALIGNMENT_BYTES))
            .sum::<usize>();
        self.batches.push(batch);
        if self.waiting_bytes >= SLAB_BYTES { self.pack() } else { Ok(()) }
    }

    pub(crate) fn finish(mut self) -> Result<Vec<RecordBatch>, Cause> {
        if self.waiting_bytes >= MIN_SLAB_BYTES {
            self.pack()?;
        }
        Ok(self.batches)
    }

    fn pack(&mut self) -> Result<(), Cause> {
        let (mut slab, waiting) =
            (HugeBuffer::zeroed(std::mem::take(&mut self.waiting_bytes))?, &mut self.batches[self.packed..]);
        let mut columns: Vec<_> = waiting.iter().map(|batch| batch.columns().to_vec()).collect();
        let (mut end, mut moved) = (0, Vec::new());
        // A column's values stay together, so that they are on as few pages as can be.
        for (column, batch) in
            (0..columns[0].len()).flat_map(|column| (0..waiting.len()).map(move |batch| (column, batch)))
        {
            if let Some(values) = values(&columns[batch][column]) {
                slab[end..][..values.len()].copy_from_slice(&values);
                moved.push((batch, column, end..end + values.len()));
                end += values.len().next_multiple_of(ALIGNMENT_BYTES);
            }
        }
        let slab = Bytes::from_owner(Slab(slab));
        for (batch, column, place) in moved {
            let data = columns[batch][column]
                .to_data()
                .into_builder()
                .offset(0)
                .buffers(vec![slab.slice(place).into()]);
            columns[batch][column] = make_array(data.build()?);
        }
        for (batch, columns) in waiting.iter_mut().zip(columns) {
            *batch = RecordBatch::try_new(batch.schema(), columns)?;
        }
        self.packed = self.batches.len();
        Ok(())
    }
}

#[test]
fn packing_changes_no_value() {
    use arrow::array::{Decimal128Array, Int8Array, StringArray};
    use std::sync::Arc;

    let batch = |seed: i32| {
        let rows = || (0..30_001).map(move |row| (row % 7 != seed % 7).then_some(row + seed));
        let columns: [(_, ArrayRef); 3] = [
            ("small", Arc::new(rows().map(|row| row.map(|row| row as i8)).collect::<Int8Array>())),
            ("text", Arc::new(rows().map(|row| row.map(|_| "x")).collect::<StringArray>())),
            ("wide", Arc::new(rows().map(|row| row.map(i128::from)).collect::<Decimal128Array>())),
        ];
        RecordBatch::try_from_iter(columns).unwrap().slice(3, 29_990)
    };
    let (kinds, mut packer) = ([0, 1, 2].map(batch), Packer::default());
    kinds.iter().cycle().take(90).for_each(|batch| packer.push(batch.clone()).unwrap());
    let packed = packer.finish().unwrap();
    assert!(packed.iter().eq(kinds.iter().cycle().take(90)));
    assert_ne!(values(packed[89].column(2)).unwrap().as_ptr(), values(kinds[2].column(2)).unwrap().as_ptr());
}
