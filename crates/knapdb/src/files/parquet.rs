//! Parquet, a run of row groups on each thread.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use knapdb_kernels::SEGMENT_ROWS;

use super::packing::{Packer, SLAB_BYTES};
use super::{Cause, Contents, Load, table_schema};

pub(super) fn read(path: &Path, load: &Load) -> Result<Contents, Cause> {
    let written = ArrowReaderMetadata::load(&File::open(path)?, ArrowReaderOptions::new())
        .map_err(|cause| format!("it is cut short or is not Parquet ({cause})"))?;
    // Decoding straight into the table's types saves a copy. What cannot be is converted later.
    let wanted = table_schema(written.schema());
    let fields = wanted.fields().iter().zip(written.schema().fields());
    let fields: Vec<_> = fields
        .map(|(wanted, written)| (**written).clone().with_data_type(wanted.data_type().clone()))
        .collect();
    let options =
        ArrowReaderOptions::new().with_schema(Arc::new(datafusion::arrow::datatypes::Schema::new(fields)));
    let metadata = ArrowReaderMetadata::try_new(Arc::clone(written.metadata()), options).unwrap_or(written);

    let groups: Vec<_> = metadata.metadata().row_groups().iter().enumerate().collect();
    let rows = metadata.metadata().file_metadata().num_rows() as usize;
    let slabs = rows.saturating_mul(wanted.fields().len() * size_of::<i64>()) / SLAB_BYTES;
    let runs: Vec<_> = groups.chunks((groups.len() / slabs.max(load.workers.threads())).max(1)).collect();
    let read = load.workers.map(load.workers.threads(), &runs, |run| {
        let mut packer = Packer::default();
        for &(number, group) in *run {
            let builder =
                ParquetRecordBatchReaderBuilder::new_with_metadata(File::open(path)?, metadata.clone());
            let (bytes_a_row, mut rows) = (group.compressed_size() as f64 / group.num_rows() as f64, 0);
            for batch in builder.with_row_groups(vec![number]).with_batch_size(SEGMENT_ROWS).build()? {
                let batch = batch?;
                load.advance((batch.num_rows() as f64 * bytes_a_row) as u64)?;
                rows += batch.num_rows();
                packer.push(batch)?;
            }
            if rows as i64 != group.num_rows() {
                return Err(format!(
                    "row group {number} has {rows} rows, but should have {}",
                    group.num_rows()
                )
                .into());
            }
        }
        packer.finish()
    });
    Ok((Arc::clone(metadata.schema()), read.into_iter().collect::<Result<Vec<_>, Cause>>()?.concat()))
}
