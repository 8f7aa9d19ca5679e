//! Reads files as people save them into Arrow tables: every row, or an error that names the file.
//!
//! `paths` lists the files and `input` tells their formats. The reader of each format turns its
//! files into parts, which `combine` makes one table of. CSV and JSON are read in chunks through
//! `text`, and `types` finds the types of their columns. A sheet is read as CSV.

mod combine;
mod csv;
mod error;
mod input;
mod ipc;
mod job;
mod json;
mod names;
mod options;
mod packing;
mod parquet;
mod partitions;
mod paths;
mod strays;
mod text;
mod types;
mod widen;
mod xlsx;

use std::ops::Range;
use std::path::Path;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use knapdb_index::Workers;

use crate::combine::Contents;
pub use crate::error::Error;
use crate::error::guarded;
use crate::input::{Format, Input};
use crate::job::Job;
pub use crate::options::Options;
pub use crate::paths::{Stamp, WILDCARDS, data_files, is_data_file, is_lock, table_name, without_companions};

/// A table read from files.
#[derive(Debug)]
pub struct Loaded {
    /// Its columns, all nullable and with names that differ. Strings are views.
    pub schema: SchemaRef,
    /// Its rows, in the order of the files.
    pub batches: Vec<RecordBatch>,
    /// What was guessed or passed over, with the option that settles it.
    pub warnings: Vec<String>,
}

/// Reads a file, a folder or a glob as one table.
///
/// `progress` gets the share done, from any thread. Returning false cancels the load.
pub fn load(
    path: &Path,
    options: &Options,
    workers: &Workers,
    progress: &(dyn Fn(f64) -> bool + Sync),
) -> Result<Loaded, Error> {
    let stamp = Stamp::of(path)?;
    let (files, passed_over) = stamp.data_files();
    let job = Job::new(path, options, workers, progress, files.iter().map(|(_, bytes)| bytes).sum());
    passed_over.into_iter().for_each(|warning| job.warn(path, warning));
    read_all(&files, job)
}

/// Reads one `file` of the table at `root`, or some row groups of it, without the others.
pub fn load_part(
    root: &Path,
    file: &Path,
    row_groups: Option<Range<usize>>,
    options: &Options,
    workers: &Workers,
) -> Result<Loaded, Error> {
    let bytes = file.metadata().map_err(|cause| Error::of_file(file, cause))?.len();
    let mut job = Job::new(root, options, workers, &|_| true, bytes);
    job.row_groups = row_groups;
    read_all(&[(file, bytes)], job)
}

fn read_all(files: &[(&Path, u64)], job: Job) -> Result<Loaded, Error> {
    let (path, workers) = (job.path, job.workers);
    let inputs = workers
        .map(workers.threads(), files, |&(file, bytes)| guarded(file, || Input::inspect(file, bytes, &job)));
    let loaded = inputs
        .into_iter()
        .collect::<Result<Vec<_>, _>>()
        .and_then(|inputs| guarded(path, || Ok(read(&inputs, &job)))?);
    job.finish(loaded)
}

fn read(inputs: &[Input], job: &Job) -> Result<Loaded, Error> {
    let of = |formats: &[Format]| -> Vec<_> {
        inputs.iter().filter(|input| formats.contains(&input.format)).collect()
    };
    let (parquet, arrow) = (of(&[Format::Parquet]), of(&[Format::Arrow]));
    let mut parts = job.each_file(&parquet, |input, workers| parquet::read(input, job, workers))?;
    parts.extend(job.each_file(&arrow, |input, workers| ipc::read(input, job, workers))?);
    parts.extend(json::read(&of(&[Format::Json]), job)?);
    let typed_text: Vec<_> = parts.iter().flat_map(Contents::text_columns).collect();
    parts.extend(csv::read(&of(&[Format::Csv, Format::Tsv, Format::Xlsx]), &typed_text, job)?);
    parts.sort_by(|a, b| a.path.cmp(b.path));
    partitions::add(&mut parts, job)?;
    let loaded = combine::table(&parts, job)?;
    if parquet.is_empty() && arrow.is_empty() {
        strays::point_out(&loaded, job);
    }
    Ok(loaded)
}
