//! Record batches as rows on the wire.

use std::sync::Arc;

use datafusion_postgres::arrow_pg::datatypes::{arrow_schema_to_pg_fields, encode_recordbatch, into_pg_type};
use datafusion_postgres::pgwire::api::portal::Format;
use datafusion_postgres::pgwire::api::results::{FieldInfo, QueryResponse};
use datafusion_postgres::pgwire::error::PgWireResult;
use knapdb::arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, StringArray};
use knapdb::arrow::compute::{CastOptions, DatePart, cast_with_options, date_part};
use knapdb::arrow::datatypes::{DataType, Field, IntervalUnit, Schema, SchemaRef};
use knapdb::arrow::error::ArrowError;
use knapdb::arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::client::{Batches, Clock};
use crate::errors::{self, error, of_engine};

/// The nearest type that PostgreSQL has. What it has nothing like is sent as text.
pub(crate) fn wire_type(data_type: &DataType) -> DataType {
    match *data_type {
        DataType::Dictionary(_, ref values) => wire_type(values),
        // `arrow-pg` sends these two as one byte, and `pgwire` leaves the minutes out of an offset.
        DataType::Int8 | DataType::UInt8 => DataType::Int16,
        DataType::Timestamp(unit, Some(_)) => DataType::Timestamp(unit, Some("+00:00".into())),
        DataType::Float16 => DataType::Float32,
        DataType::Decimal32(precision, scale) | DataType::Decimal64(precision, scale) => {
            DataType::Decimal128(precision, scale)
        }
        DataType::FixedSizeBinary(_) => DataType::Binary,
        DataType::Duration(_) => DataType::Interval(IntervalUnit::MonthDayNano),
        DataType::Null | DataType::Struct(_) => DataType::Utf8,
        DataType::List(ref item) if !item.data_type().is_nested() => {
            let list =
                DataType::List(Arc::new(Field::clone(item).with_data_type(wire_type(item.data_type()))));
            if into_pg_type(&list).is_ok() { list } else { DataType::Utf8 }
        }
        _ if data_type.is_nested() || into_pg_type(data_type).is_err() => DataType::Utf8,
        _ => data_type.clone(),
    }
}

fn wire_schema(schema: &Schema) -> SchemaRef {
    let field = |field: &Arc<Field>| {
        Field::clone(field).with_data_type(wire_type(field.data_type())).with_nullable(true)
    };
    Arc::new(Schema::new(schema.fields().iter().map(field).collect::<Vec<_>>()))
}

pub(crate) fn fields(schema: &Schema, format: &Format) -> PgWireResult<Vec<FieldInfo>> {
    if matches!(format, Format::Individual(formats) if formats.len() != schema.fields().len()) {
        return Err(error(
            errors::PROTOCOL_VIOLATION,
            "the result has another number of columns than of formats",
        ));
    }
    arrow_schema_to_pg_fields(&wire_schema(schema), format, None)
}

/// The rows of `batches` in the types of `schema`. They are read as they are sent.
pub(crate) fn response(
    schema: &Schema,
    batches: Batches,
    format: &Format,
    clock: &Arc<Clock>,
) -> PgWireResult<QueryResponse> {
    let (fields, schema, clock) = (Arc::new(fields(schema, format)?), wire_schema(schema), Arc::clone(clock));
    let described = Arc::clone(&fields);
    let rows = batches.flat_map(move |batch| {
        let batch = batch
            .map_err(|cause| clock.explain(cause))
            .and_then(|batch| converted(&batch, &schema).map_err(of_engine));
        let (rows, failure) = match batch {
            Ok(batch) => (Some(encode_recordbatch(Arc::clone(&fields), batch)), None),
            Err(failure) => (None, Some(Err(failure))),
        };
        rows.into_iter().flatten().chain(failure)
    });
    Ok(QueryResponse::new(described, futures::stream::iter(rows)))
}

fn converted(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    if batch.num_columns() != schema.fields().len() {
        return Err(ArrowError::SchemaError(
            "the result's columns have changed since it was prepared".into(),
        ));
    }
    let column = |(array, field): (&ArrayRef, &Arc<Field>)| -> Result<ArrayRef, ArrowError> {
        check_calendar(array)?;
        if !array.data_type().is_nested() || field.data_type().is_nested() {
            return cast_with_options(
                array,
                field.data_type(),
                &CastOptions { safe: false, ..CastOptions::default() },
            );
        }
        let formatter = ArrayFormatter::try_new(array, &FormatOptions::new().with_null("NULL"))?;
        let text = |row| array.is_valid(row).then(|| formatter.value(row).to_string());
        Ok(Arc::new((0..array.len()).map(text).collect::<StringArray>()))
    };
    let columns = batch.columns().iter().zip(schema.fields()).map(column).collect::<Result<_, _>>()?;
    RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(batch.num_rows())),
    )
}

/// `arrow-pg` would send a date beyond its calendar as NULL.
fn check_calendar(array: &ArrayRef) -> Result<(), ArrowError> {
    if !matches!(array.data_type(), DataType::Date32 | DataType::Date64 | DataType::Timestamp(..)) {
        return Ok(());
    }
    match date_part(array, DatePart::Year)?.null_count() == array.null_count() {
        true => Ok(()),
        false => Err(ArrowError::CastError("a date is too far from today to be sent".into())),
    }
}
