//! Reading files into record batches: all of them, or an error that names the file.

mod csv;
mod ipc;
mod packing;
mod parquet;
mod paths;

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use knapdb_index::Workers;

pub(crate) use self::paths::Stamp;
use crate::error::guarded;
use crate::runtime::Task;
use crate::{Error, ErrorKind, Result};

type Cause = Box<dyn std::error::Error + Send + Sync>;
type Contents = (SchemaRef, Vec<RecordBatch>);

/// A file, a folder or a glob to load as one table. Any path converts into one.
///
/// Parquet and Arrow files are known by their first bytes. Any other file is read as CSV with a
/// header, or as tab-separated if its name ends in `.tsv`.
#[derive(Clone)]
pub struct Source {
    path: PathBuf,
    name: Option<String>,
    on_progress: Option<Arc<dyn Fn(f64) + Send + Sync>>,
}

impl Source {
    /// The files at `path`.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self { path: path.as_ref().to_owned(), name: None, on_progress: None }
    }

    /// Names the table.
    #[must_use]
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Has `report` told, from any thread, what share of the load is done, from 0 to 1.
    #[must_use]
    pub fn on_progress(self, report: impl Fn(f64) + Send + Sync + 'static) -> Self {
        Self { on_progress: Some(Arc::new(report)), ..self }
    }

    /// The table's name. Unless one was given, it is the file's stem in lower case, with `_` for
    /// all but letters and digits: `flights-3m.parquet` is `flights_3m`.
    pub fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| paths::table_name(&self.path))
    }

    pub(crate) fn read(&self, workers: &Workers, task: &Task) -> Result<Contents> {
        let stamp = Stamp::of(&self.path).map_err(|cause| unreadable(&self.path, cause))?;
        let all_bytes = stamp.files().map(|(_, bytes)| bytes).sum();
        let load = Load { source: self, workers, task, all_bytes, done_bytes: AtomicU64::new(0) };
        let (mut table, mut batches) = (None::<(&Path, SchemaRef)>, Vec::new());
        for (path, _) in stamp.files() {
            let (schema, read) =
                guarded(|| load.file(path).map_err(|cause| Error::new(ErrorKind::File, cause))).map_err(
                    |error| if task.is_cancelled() { Error::cancelled() } else { unreadable(path, error) },
                )?;
            let (first, first_schema) = table.get_or_insert((path, Arc::clone(&schema)));
            if first_schema.fields() != schema.fields() {
                return Err(unreadable(path, format_args!("its columns differ from those of {first:?}")));
            }
            batches.extend(read);
        }
        Ok((table.ok_or_else(|| unreadable(&self.path, "it holds no files"))?.1, batches))
    }
}

impl<P: AsRef<Path>> From<P> for Source {
    fn from(path: P) -> Self {
        Self::new(path)
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Source")
            .field("path", &self.path)
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}

fn unreadable(path: &Path, cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::File, format_args!("cannot read {path:?}: {cause}"))
}

/// One load as it runs.
struct Load<'a> {
    source: &'a Source,
    workers: &'a Workers,
    task: &'a Task,
    all_bytes: u64,
    done_bytes: AtomicU64,
}

impl Load<'_> {
    /// Reports `bytes` more as done, and fails if the load is cancelled.
    fn advance(&self, bytes: u64) -> io::Result<()> {
        let done = self.done_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes;
        if let Some(report) = &self.source.on_progress {
            report((done as f64 / self.all_bytes as f64).min(1.0));
        }
        if self.task.is_cancelled() { Err(io::Error::other("cancelled")) } else { Ok(()) }
    }

    fn file(&self, path: &Path) -> Result<Contents, Cause> {
        let (mut file, mut start) = (File::open(path)?, Vec::new());
        (&file).take(8).read_to_end(&mut start)?;
        file.rewind()?;
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let (schema, batches) = match (&start[..], &*extension) {
            ([], _) => return Err("the file is empty".into()),
            ([b'P', b'A', b'R', b'1', 0..b'\t' | 0x0E..b' ', ..], _) | (_, "parquet" | "pq") => {
                parquet::read(path, self)?
            }
            ([b'A', b'R', b'R', b'O', b'W', b'1', 0, 0], _) => ipc::read_file(file, self)?,
            ([0xFF, 0xFF, 0xFF, 0xFF, ..], _) => ipc::read_stream(file, self)?,
            (_, "arrow" | "arrows" | "feather" | "ipc") => {
                return Err("it does not start as an Arrow file does".into());
            }
            (_, "json" | "jsonl" | "ndjson" | "xlsx" | "xls" | "gz" | "zst" | "zip") => {
                return Err(format!("KnapDB reads Parquet, CSV and Arrow files, and not .{extension}").into());
            }
            (_, extension) => csv::read(file, if extension == "tsv" { b'\t' } else { b',' }, self)?,
        };
        check_names(&schema)?;
        let schema = table_schema(&schema);
        let converted = self.workers.map(self.workers.threads(), &batches, |batch| convert(batch, &schema));
        Ok((schema, converted.into_iter().collect::<Result<_, _>>()?))
    }
}

/// Refuses a schema in which a name does not say which column is meant.
pub(crate) fn check_names(schema: &Schema) -> Result<()> {
    let mut seen = std::collections::HashSet::new();
    match schema.fields().iter().find(|field| !seen.insert(field.name())) {
        Some(field) => Err(Error::statement(format_args!("two columns are called {:?}", field.name()))),
        None => Ok(()),
    }
}

/// The schema of a file's table. Any column may come to hold NULLs. Strings become views, and
/// dictionaries are unpacked, so that all of them can be indexed.
fn table_schema(file: &Schema) -> SchemaRef {
    fn table_type(data_type: &DataType) -> DataType {
        match data_type {
            DataType::Dictionary(_, values) => table_type(values),
            DataType::Utf8 | DataType::LargeUtf8 => DataType::Utf8View,
            other => other.clone(),
        }
    }
    let field = |field: &Arc<Field>| {
        (**field).clone().with_data_type(table_type(field.data_type())).with_nullable(true)
    };
    Arc::new(Schema::new(file.fields().iter().map(field).collect::<Vec<_>>()))
}

fn convert(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let columns = batch.columns().iter().zip(schema.fields()).map(|(array, field)| match array.data_type() {
        same if same == field.data_type() => Ok(Arc::clone(array)),
        _ => cast(array, field.data_type()),
    });
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(Arc::clone(schema), columns.collect::<Result<_, _>>()?, &options)
}

/// A file that reports what is read from it, as a share of the passes that will be made over it.
struct Counted<'a> {
    file: &'a File,
    load: &'a Load<'a>,
    passes: u64,
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.file.read(buffer)?;
        self.load.advance(bytes as u64 / self.passes).map(|()| bytes)
    }
}

impl Seek for Counted<'_> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}
