//! Appending Arrow data to a table.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, RecordBatchReader};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{Field, Schema};
use knapdb_store::Change;

use super::changes::changeable;
use super::{Execution, unknown_table};
use crate::operators::dictionaries::mended_array;
use crate::session::engine::Engine;
use crate::session::runtime::Task;
use crate::{Error, ErrorKind, Result};

pub(crate) fn append(engine: &Engine, task: &Task, name: &str, data: impl RecordBatchReader) -> Result<u64> {
    let provider = engine.catalog.named(name).ok_or_else(|| unknown_table(engine, name))?;
    let (stored, given) = (changeable(name, provider.downcast_ref().cloned())?.stored, data.schema());
    let positions = stored
        .schema
        .fields()
        .iter()
        .map(|field| position(&given, field.name()))
        .collect::<Result<Vec<_>>>()?;
    if let Some(extra) = (0..given.fields().len()).find(|extra| !positions.contains(extra)) {
        return Err(Error::statement(format_args!(
            "{name:?} has no column for {:?}",
            given.field(extra).name()
        )));
    }
    let mut appended = Vec::new();
    for batch in data {
        let batch = batch?;
        let columns: Vec<_> = positions.iter().map(|&position| Arc::clone(batch.column(position))).collect();
        appended.push(in_types_of(&stored.schema, &columns, batch.num_rows())?);
        if task.is_cancelled() {
            return Err(Error::cancelled());
        }
    }
    let change = Change { appended, ..Change::default() };
    let checked = || match engine.enforces_keys() {
        true => Execution::new(engine, task).check(&stored, &change).map(|()| change),
        false => Ok(change),
    };
    Ok(stored.table.change(&stored.indexer, checked)? as u64)
}

/// A batch of `columns`, converted as `CAST` does. They stay nullable: the table checks for NULLs,
/// and names the column.
pub(super) fn in_types_of(table: &Schema, columns: &[ArrayRef], rows: usize) -> Result<RecordBatch> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let convert = |(field, array): (&Arc<Field>, &ArrayRef)| {
        cast_with_options(&mended_array(array)?, field.data_type(), &strict)
            .map_err(|error| Error::new(ErrorKind::Data, format_args!("column {:?}: {error}", field.name())))
    };
    let columns = table.fields().iter().zip(columns).map(convert).collect::<Result<_>>()?;
    let fields: Vec<_> = table.fields().iter().map(|field| Field::clone(field).with_nullable(true)).collect();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?)
}

/// Where `schema` has the column `name`: spelt the same, or else in another letter case.
fn position(schema: &Schema, name: &str) -> Result<usize> {
    let in_any_case =
        || schema.fields().iter().position(|field| field.name().to_lowercase() == name.to_lowercase());
    let missing = || Error::statement(format_args!("the new rows have no column {name:?}"));
    schema.index_of(name).ok().or_else(in_any_case).ok_or_else(missing)
}
