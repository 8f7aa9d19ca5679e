//! From the tables of several files to one.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use knapdb_kernels::SEGMENT_ROWS;

use crate::job::Job;
use crate::names::{self, Union};
use crate::{Error, Loaded, options, widen};

/// What one file holds.
pub(crate) struct Contents<'a> {
    pub(crate) path: &'a Path,
    pub(crate) fields: Vec<Field>,
    pub(crate) batches: Vec<Batch>,
}

/// Rows with an array for each field of their part.
pub(crate) struct Batch {
    pub(crate) rows: usize,
    pub(crate) arrays: Vec<ArrayRef>,
}

impl From<RecordBatch> for Batch {
    fn from(batch: RecordBatch) -> Self {
        let (_, arrays, rows) = batch.into_parts();
        Self { rows, arrays }
    }
}

impl<'a> Contents<'a> {
    /// The part of a file that has a schema of its own.
    pub(crate) fn typed(path: &'a Path, schema: &Schema, batches: Vec<Batch>) -> Self {
        let names = names::unique(schema.fields().iter().map(|field| field.name().as_str()));
        let fields = schema.fields().iter().zip(names).map(|(field, name)| {
            (**field)
                .clone()
                .with_name(name)
                .with_data_type(table_type(field.data_type()))
                .with_nullable(true)
        });
        Self { path, fields: fields.collect(), batches }
    }

    /// The names of the columns that hold some text.
    pub(crate) fn text_columns(&self) -> impl Iterator<Item = String> {
        let is_text =
            |&(at, field): &(usize, &Field)| field.data_type() == &DataType::Utf8View && self.has_values(at);
        self.fields.iter().enumerate().filter(is_text).map(|(_, field)| field.name().clone())
    }

    fn arrays(&self, column: usize) -> impl Iterator<Item = &ArrayRef> {
        self.batches.iter().map(move |batch| &batch.arrays[column])
    }

    fn has_values(&self, column: usize) -> bool {
        self.arrays(column).any(|array| array.logical_null_count() < array.len())
    }
}

/// Strings become views, and dictionaries are unpacked, so that all of them can be indexed.
pub(crate) fn table_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Dictionary(_, values) => table_type(values),
        DataType::Utf8 | DataType::LargeUtf8 => DataType::Utf8View,
        other => other.clone(),
    }
}

/// A column of one part.
type Origin<'a> = (&'a Contents<'a>, usize);

/// The rows of all parts, with each column that any of them has.
pub(crate) fn table(parts: &[Contents], job: &Job) -> Result<Loaded, Error> {
    let (mut union, mut sources, mut places) = (Union::default(), Vec::<Vec<Origin>>::new(), Vec::new());
    for part in parts {
        let own = union.add(part.fields.iter().map(|field| field.name().as_str()));
        if !sources.is_empty() && !own.is_empty() && own.iter().all(|&place| place >= sources.len()) {
            let cause = format!("its columns differ from those of {:?}: they share none", parts[0].path);
            return Err(Error::of_file(part.path, cause));
        }
        sources.resize(union.names.len(), Vec::new());
        own.iter().enumerate().for_each(|(column, &place)| sources[place].push((part, column)));
        places.push(own);
    }
    let is_unknown = |listed: &&String| !union.names.iter().any(|name| options::means(listed, name));
    if let Some(listed) = job.options.text.iter().find(is_unknown) {
        let cause = format!("the option text names {listed:?}, but the columns are {:?}", union.names);
        return Err(Error::of_file(job.path, cause));
    }
    let fields = sources.iter().map(|sources| field(sources, job)).collect::<Result<Vec<_>, _>>()?;
    let schema = Arc::new(Schema::new(fields));
    let batches = parts.iter().zip(&places).flat_map(|(part, places)| {
        part.batches.iter().filter(|batch| batch.rows > 0).map(move |batch| (part.path, places, batch))
    });
    let batches =
        job.workers.map(job.workers.threads(), &batches.collect::<Vec<_>>(), |&(path, places, batch)| {
            conform(batch, places, &schema).map_err(|cause| Error::of_file(path, cause))
        });
    let batches = batches.into_iter().collect::<Result<Vec<_>, _>>()?;
    Ok(Loaded { schema, batches: batches.iter().flat_map(even_slices).collect(), warnings: Vec::new() })
}

/// The field that holds every value of `sources` unchanged.
fn field(sources: &[Origin], job: &Job) -> Result<Field, Error> {
    let type_of = |&(part, column): &Origin| part.fields[column].data_type().clone();
    let first = &sources[0].0.fields[sources[0].1];
    let retyped = |data_type| Field::new(first.name(), data_type, true);
    if job.options.keeps_as_text(first.name()) {
        return Ok(retyped(DataType::Utf8View));
    }
    if sources.iter().all(|source| type_of(source) == *first.data_type()) {
        return Ok(first.clone());
    }
    let filled: Vec<_> = sources.iter().copied().filter(|(part, column)| part.has_values(*column)).collect();
    let Some(model) = filled.first() else { return Ok(first.clone()) };
    let Some(other) = filled.iter().find(|source| type_of(source) != type_of(model)) else {
        return Ok(retyped(type_of(model)));
    };
    let arrays: Vec<_> = filled.iter().flat_map(|(part, column)| part.arrays(*column)).collect();
    let holds_all = |wide: &DataType| {
        !job.workers.map(job.workers.threads(), &arrays, |array| widen::fits(array, wide)).contains(&false)
    };
    let types: Vec<_> = filled.iter().map(type_of).collect();
    let clash = format!(
        "the column {:?} is {} here but {} in {:?}",
        first.name(),
        type_of(other),
        type_of(model),
        model.0.path
    );
    match widen::candidates(&types).into_iter().find(holds_all) {
        Some(DataType::Utf8View) => {
            job.warn(other.0.path, format_args!("{clash}, so it was read as text"));
            Ok(retyped(DataType::Utf8View))
        }
        Some(wide) => Ok(retyped(wide)),
        None => Err(Error::of_file(
            other.0.path,
            format_args!("{clash}; to read both, list it in the option text"),
        )),
    }
}

fn conform(batch: &Batch, places: &[usize], schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let mut own = vec![None; schema.fields().len()];
    places.iter().zip(&batch.arrays).for_each(|(&place, array)| own[place] = Some(array));
    let columns = own.into_iter().zip(schema.fields()).map(|(array, field)| match array {
        Some(array) => widen::convert(array, field.data_type()),
        None => Ok(new_null_array(field.data_type(), batch.rows)),
    });
    let options = RecordBatchOptions::new().with_row_count(Some(batch.rows));
    RecordBatch::try_new_with_options(Arc::clone(schema), columns.collect::<Result<_, _>>()?, &options)
}

/// Cuts a batch that is longer than a segment so that no short piece is left over.
fn even_slices(batch: &RecordBatch) -> impl Iterator<Item = RecordBatch> {
    let rows = batch.num_rows();
    let step = rows.div_ceil(rows.div_ceil(SEGMENT_ROWS));
    (0..rows).step_by(step).map(move |start| batch.slice(start, step.min(rows - start)))
}
