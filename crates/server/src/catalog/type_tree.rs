//! The query by which asyncpg learns what a type of arrays holds. DataFusion cannot plan it.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion_postgres::arrow_pg::datatypes::PG_CHAR_KEY;
use datafusion_postgres::pgwire::api::Type;
use knapdb::ScalarValue;
use knapdb::arrow::array::{ArrayRef, AsArray, Int64Array, NullArray, RecordBatch, StringArray};
use knapdb::arrow::datatypes::{Field, Int64Type, Schema};
use knapdb::arrow::error::ArrowError;

use crate::values::element_type;

/// Its one parameter is an array of types' numbers.
pub(crate) fn is_asked_by(sql: &str) -> bool {
    sql.starts_with("WITH RECURSIVE typeinfo_tree(") && sql.contains("ti.oid = any($1::oid[])")
}

/// A row for each type that was asked for, after those of their elements.
pub(crate) fn rows(parameters: &[ScalarValue]) -> Result<RecordBatch, ArrowError> {
    let oids = match parameters {
        [ScalarValue::List(list)] => list.values().as_primitive_opt::<Int64Type>(),
        _ => None,
    };
    let asked: Vec<_> =
        oids.into_iter().flatten().filter_map(|oid| Type::from_oid(oid?.try_into().ok()?)).collect();
    let types: Vec<_> = asked.iter().filter_map(element_type).chain(asked.iter().cloned()).collect();
    let text =
        |of: fn(&Type) -> Option<String>| Arc::new(types.iter().map(of).collect::<StringArray>()) as ArrayRef;
    let number = |of: fn(&Type) -> i64| Arc::new(types.iter().map(of).collect::<Int64Array>()) as ArrayRef;
    let columns = [
        ("oid", number(|of| of.oid().into())),
        ("ns", text(|of| Some(of.schema().into()))),
        ("name", text(|of| Some(of.name().into()))),
        ("kind", text(|_| Some("b".into()))),
        ("elemtype", number(|of| element_type(of).map_or(0, |element| element.oid().into()))),
        ("elemdelim", text(|of| element_type(of).map(|_| ",".into()))),
        ("elemtype_name", text(|of| element_type(of).map(|element| element.name().into()))),
    ];
    // These are about domains, ranges and composite types.
    let blanks =
        ["basetype", "basetype_name", "range_subtype", "range_subtype_name", "attrtypoids", "attrnames"]
            .map(|name| (name, Arc::new(NullArray::new(types.len())) as ArrayRef));
    let with_field = |(name, column): (&str, ArrayRef)| {
        let mark = ["kind", "elemdelim"].contains(&name).then(|| (PG_CHAR_KEY.to_owned(), String::new()));
        (Field::new(name, column.data_type().clone(), true).with_metadata(HashMap::from_iter(mark)), column)
    };
    let (fields, columns): (Vec<_>, _) = columns.into_iter().chain(blanks).map(with_field).unzip();
    RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)
}
