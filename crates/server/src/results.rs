//! Record batches as rows on the wire.

use bytes::BytesMut;
use datafusion_postgres::pgwire::api::Type;
use datafusion_postgres::pgwire::error::PgWireResult;
use datafusion_postgres::pgwire::messages::data::{
    DataRow, FORMAT_CODE_BINARY, FORMAT_CODE_TEXT, FieldDescription, RowDescription,
};
use knapdb::arrow::array::RecordBatch;
use knapdb::arrow::datatypes::{Schema, SchemaRef};

use crate::client::Batches;
use crate::clock::Clock;
use crate::errors::{self, error, terminable};
use crate::values::{Encoder, wire_type};

/// A message of the protocol counts them in 16 bits, with a sign.
const MAX_COLUMNS: usize = i16::MAX as usize;
/// For a type's size and its modifier.
const NOT_TOLD: i8 = -1;

#[derive(Clone)]
pub(crate) struct Heading {
    name: String,
    pub(crate) of: Type,
}

pub(crate) fn columns(schema: &Schema) -> PgWireResult<Vec<Heading>> {
    if schema.fields().len() > MAX_COLUMNS {
        return Err(error(errors::PAST_A_LIMIT, format_args!("a result may have {MAX_COLUMNS} columns")));
    }
    Ok(schema
        .fields()
        .iter()
        .map(|field| Heading { name: terminable(field.name()), of: wire_type(field) })
        .collect())
}

/// For each of so many `things`, whether it is in binary. One code stands for all, and none for text.
pub(crate) fn formats(codes: &[i16], count: usize, things: &str) -> PgWireResult<Vec<bool>> {
    let wrong = |message: String| Err(error(errors::PROTOCOL_VIOLATION, message));
    if let Some(code) = codes.iter().find(|code| ![FORMAT_CODE_TEXT, FORMAT_CODE_BINARY].contains(code)) {
        return wrong(format!("there is no format {code}"));
    }
    match codes {
        [] | [_] => Ok(vec![codes == [FORMAT_CODE_BINARY]; count]),
        _ if codes.len() == count => Ok(codes.iter().map(|&code| code == FORMAT_CODE_BINARY).collect()),
        _ => wrong(format!("there are {count} {things}, but {} formats", codes.len())),
    }
}

/// Columns that `is_binary` does not reach are text.
pub(crate) fn description(columns: &[Heading], is_binary: &[bool]) -> RowDescription {
    let field = |(at, column): (usize, &Heading)| {
        let format = if is_binary.get(at) == Some(&true) { FORMAT_CODE_BINARY } else { FORMAT_CODE_TEXT };
        FieldDescription::new(
            column.name.clone(),
            0,
            0,
            column.of.oid(),
            NOT_TOLD.into(),
            NOT_TOLD.into(),
            format,
        )
    };
    RowDescription::new(columns.iter().enumerate().map(field).collect())
}

/// A query's rows, which are read as they are sent.
pub(crate) struct Cursor {
    pub(crate) columns: Vec<Heading>,
    is_binary: Vec<bool>,
    schema: SchemaRef,
    batches: Batches,
    batch: RecordBatch,
    next_row: usize,
    buffer: BytesMut,
}

impl Cursor {
    pub(crate) fn new(
        columns: Vec<Heading>,
        codes: &[i16],
        schema: SchemaRef,
        batches: Batches,
    ) -> PgWireResult<Self> {
        let is_binary = formats(codes, columns.len(), "columns")?;
        let batch = RecordBatch::new_empty(Schema::empty().into());
        Ok(Self { columns, is_binary, schema, batches, batch, next_row: 0, buffer: BytesMut::new() })
    }

    pub(crate) fn description(&self) -> RowDescription {
        description(&self.columns, &self.is_binary)
    }

    pub(crate) fn next(&mut self, encoder: &mut Encoder, clock: &Clock) -> PgWireResult<Option<DataRow>> {
        while self.next_row == self.batch.num_rows() {
            let Some(batch) = self.batches.next() else { return Ok(None) };
            (self.batch, self.next_row) = (batch.map_err(|cause| clock.explain(cause))?, 0);
        }
        for (at, (column, array)) in self.columns.iter().zip(self.batch.columns()).enumerate() {
            let value = (self.schema.field(at), &**array, self.next_row);
            encoder.put(&mut self.buffer, value, &column.of, self.is_binary[at]).map_err(|fault| {
                let (code, message) = fault.explain(&column.of);
                error(code, format_args!("column {:?}: {message}", column.name))
            })?;
        }
        self.next_row += 1;
        Ok(Some(DataRow::new(self.buffer.split(), self.columns.len() as i16)))
    }
}
