//! A table's columns as they travel between machines, and how those of several files become one.

use std::sync::Arc;

use anyhow::bail;
use knapdb::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use knapdb::arrow::ipc::reader::StreamReader;
use knapdb::arrow::ipc::writer::StreamWriter;
use knapdb::datafusion::common::{Result, exec_datafusion_err};

/// A column's name and type. The type is in Arrow's words, unless Arrow cannot read those back, as with
/// field ids or a quote in a field's name. Then it is the bytes of an IPC schema, as a JSON list.
pub(crate) type NameAndType = (String, String);

fn spelled(data_type: &DataType) -> Result<String> {
    let words = data_type.to_string();
    if words.parse().is_ok_and(|parsed: DataType| parsed == *data_type) {
        return Ok(words);
    }
    let schema = Schema::new(vec![Field::new("", data_type.clone(), true)]);
    let bytes = StreamWriter::try_new(Vec::new(), &schema)?.into_inner()?;
    serde_json::to_string(&bytes).map_err(|cause| exec_datafusion_err!("{cause}"))
}

fn parsed(spelling: &str) -> Result<DataType> {
    let Ok(bytes) = serde_json::from_str::<Vec<u8>>(spelling) else { return Ok(spelling.parse()?) };
    Ok(StreamReader::try_new(&bytes[..], None)?.schema().field_with_name("")?.data_type().clone())
}

pub(crate) fn columns_of(schema: &Schema) -> Result<Vec<NameAndType>> {
    schema.fields().iter().map(|field| Ok((field.name().clone(), spelled(field.data_type())?))).collect()
}

pub(crate) fn schema_of(columns: &[NameAndType]) -> Result<SchemaRef> {
    let field = |(name, data_type): &NameAndType| Ok(Field::new(name, parsed(data_type)?, true));
    Ok(Arc::new(Schema::new(columns.iter().map(field).collect::<Result<Vec<_>>>()?)))
}

/// The type that holds every value of both, if there is one. Writers differ in the ids of fields, and
/// in what they call the parts of lists and maps: those of `a` stand.
pub(crate) fn wider(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{FixedSizeList, LargeList, List, Map, Struct};
    let field = |a: &FieldRef, b: &FieldRef| {
        let both = Field::clone(a).with_data_type(wider(a.data_type(), b.data_type())?);
        Some(Arc::new(both.with_nullable(a.is_nullable() || b.is_nullable())))
    };
    let fields = |a: &[FieldRef], b: &[FieldRef]| {
        a.iter().zip(b).map(|(a, b)| field(a, b)).collect::<Option<_>>().map(Struct)
    };
    let are_alike = (a.is_signed_integer() && b.is_signed_integer())
        || (a.is_unsigned_integer() && b.is_unsigned_integer())
        || (a.is_floating() && b.is_floating());
    match (a, b) {
        _ if a == b || are_alike => {
            Some(if a.primitive_width() < b.primitive_width() { b } else { a }.clone())
        }
        (List(a), List(b)) => field(a, b).map(List),
        (LargeList(a), LargeList(b)) => field(a, b).map(LargeList),
        (FixedSizeList(a, size), FixedSizeList(b, other)) if size == other => {
            Some(FixedSizeList(field(a, b)?, *size))
        }
        (Struct(a), Struct(b)) if a.iter().map(|a| a.name()).eq(b.iter().map(|b| b.name())) => fields(a, b),
        (Map(a, is_sorted), Map(b, other)) if is_sorted == other => {
            let (Struct(own), Struct(others)) = (a.data_type(), b.data_type()) else { return None };
            Some(Map(Arc::new(Field::clone(a).with_data_type(fields(own, others)?)), *is_sorted))
        }
        _ => None,
    }
}

/// Adds the columns of one file to those of the files before it.
pub(crate) fn merge(columns: &mut Vec<NameAndType>, own: Vec<NameAndType>, path: &str) -> anyhow::Result<()> {
    for (name, data_type) in own {
        if let Some((known, _)) =
            columns.iter().find(|(known, _)| *known != name && known.to_lowercase() == name.to_lowercase())
        {
            bail!(
                "{path:?} has a column {name:?} where there is already {known:?}; on workers, names must not differ only in case"
            );
        }
        let Some((_, spelling)) = columns.iter_mut().find(|(known, _)| *known == name) else {
            columns.push((name, data_type));
            continue;
        };
        let (known, data_type) = (parsed(spelling)?, parsed(&data_type)?);
        let Some(both) = wider(&known, &data_type) else {
            bail!(
                "column {name:?} is {data_type} in {path:?}, and {known} in the files before it; workers read each file \
                 alone, so save the files as Parquet with one type, or keep the column as text with the option text"
            );
        };
        *spelling = spelled(&both)?;
    }
    Ok(())
}
