//! Parquet, a run of row groups on each thread.

mod footer;
mod int96;
mod thrift;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use knapdb_index::Workers;
use knapdb_kernels::SEGMENT_ROWS;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::file::reader::ChunkReader;

use crate::combine::{Batch, Contents, table_type};
use crate::error::Cause;
use crate::input::Input;
use crate::job::Job;
use crate::packing::{Packer, SLAB_BYTES};

pub(crate) fn read<'a>(input: &'a Input, job: &Job, workers: &Workers) -> Result<Contents<'a>, Cause> {
    if input.is_compressed() {
        let bytes = input.whole(job)?;
        read_from(input, &|| Ok(bytes.clone()), job, workers)
    } else {
        read_from(input, &|| File::open(&input.path), job, workers)
    }
}

/// Opens the file anew, so that threads share no position in it.
type Open<'a, R> = &'a (dyn Fn() -> io::Result<R> + Sync);

fn read_from<'a, R: ChunkReader + 'static>(
    input: &'a Input,
    open: Open<R>,
    job: &Job,
    workers: &Workers,
) -> Result<Contents<'a>, Cause> {
    let written =
        footer::read(&open()?).map_err(|cause| format!("it is cut short or is not Parquet ({cause})"))?;
    let read_as = |fields: Vec<Field>| {
        let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
        ArrowReaderMetadata::try_new(Arc::clone(written.metadata()), options)
    };
    let fields = int96::fields_that_fit(input, &written, open, job, workers)?;
    // Decoding straight into the table's types saves a copy. What cannot be is converted later.
    let wanted = fields.iter().map(|field| field.clone().with_data_type(table_type(field.data_type())));
    let metadata = match read_as(wanted.collect()) {
        Ok(metadata) => metadata,
        Err(_) if written.schema().fields().iter().map(|field| &**field).eq(&fields) => written.clone(),
        Err(_) => read_as(fields)?,
    };

    let (threads, width) = (workers.threads(), metadata.schema().fields().len());
    let all = 0..metadata.metadata().num_row_groups();
    let groups: Vec<_> = job.row_groups.clone().unwrap_or(all).collect();
    let rows_in = |&group: &usize| Some(metadata.metadata().row_groups().get(group)?.num_rows() as usize);
    let rows = groups.iter().map(rows_in).sum::<Option<usize>>().ok_or("it has lost row groups")?;
    let slabs = rows.saturating_mul(width * size_of::<i64>()) / SLAB_BYTES;
    let runs = groups.chunks((groups.len() / slabs.max(threads)).max(1));
    // With fewer row groups than threads, the columns are shared out too.
    let shares = threads.div_ceil(groups.len().max(1)).min(width).max(1);
    let tasks = runs.flat_map(|run| {
        (0..shares).map(move |share| (run, share * width / shares..(share + 1) * width / shares))
    });
    let read = workers.map(threads, &tasks.collect::<Vec<_>>(), |(run, columns)| {
        let bytes_a_row = input.bytes as f64 / rows.max(1) as f64 / shares as f64;
        read_run(&metadata, open, run, columns.clone(), |rows| {
            job.advance((rows as f64 * bytes_a_row) as u64)
        })
    });
    let (mut read, mut batches) = (read.into_iter(), Vec::new());
    while let Some(run) = read.next() {
        let mut run = run?;
        for share in read.by_ref().take(shares - 1) {
            run.iter_mut().zip(share?).for_each(|(batch, more)| batch.arrays.extend(more.arrays));
        }
        batches.extend(run);
    }
    Ok(Contents::typed(&input.path, metadata.schema(), batches))
}

fn read_run<R: ChunkReader + 'static>(
    metadata: &ArrowReaderMetadata,
    open: Open<R>,
    run: &[usize],
    columns: Range<usize>,
    report_rows: impl Fn(usize) -> io::Result<()>,
) -> Result<Vec<Batch>, Cause> {
    let (mut packer, mask) = (Packer::default(), ProjectionMask::roots(metadata.parquet_schema(), columns));
    for &number in run {
        let damaged = |cause: &dyn std::fmt::Display| format!("row group {number} is damaged ({cause})");
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(open()?, metadata.clone());
        let builder = builder.with_projection(mask.clone()).with_row_groups(vec![number]);
        let (expected, mut rows) = (metadata.metadata().row_group(number).num_rows(), 0);
        for batch in builder.with_batch_size(SEGMENT_ROWS).build().map_err(|cause| damaged(&cause))? {
            let batch = batch.map_err(|cause| damaged(&cause))?;
            report_rows(batch.num_rows())?;
            rows += batch.num_rows();
            packer.push(batch)?;
        }
        if rows as i64 != expected {
            return Err(format!("row group {number} has {rows} rows, but should have {expected}").into());
        }
    }
    Ok(packer.finish()?.into_iter().map(Batch::from).collect())
}
