//! Making users' dictionary columns safe for DataFusion, at any depth, and mostly without unpacking them.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayData, ArrayRef, AsArray, Int64Array, RecordBatch, make_array};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options, interleave, take};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::arrow::row::{RowConverter, SortField};

use crate::Result;

pub(crate) fn has_dictionary(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Dictionary(..) => true,
        Struct(fields) => fields.iter().any(|field| has_dictionary(field.data_type())),
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => {
            has_dictionary(item.data_type())
        }
        _ => false,
    }
}

/// The same rows, with each column [mended](mended_array).
pub(crate) fn mended(schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    if !schema.fields().iter().any(|field| has_dictionary(field.data_type())) {
        return Ok((schema, batches));
    }
    let columns = |batch: RecordBatch| batch.columns().iter().map(mended_array).collect::<Result<Vec<_>>>();
    let batches = batches.into_iter().map(columns).collect::<Result<Vec<_>>>()?;
    let field = |(position, field): (usize, &FieldRef)| {
        let has_nulls =
            |columns: &Vec<ArrayRef>| columns.get(position).is_some_and(|array| array.is_nullable());
        let gains_nulls = has_dictionary(field.data_type()) && batches.iter().any(has_nulls);
        mended_field(field).with_nullable(field.is_nullable() || gains_nulls)
    };
    let fields: Vec<_> = schema.fields().iter().enumerate().map(field).collect();
    let schema = Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()));
    let batches = batches.into_iter().map(|columns| RecordBatch::try_new(Arc::clone(&schema), columns));
    let batches = batches.collect::<Result<_, _>>()?;
    Ok((schema, batches))
}

fn mended_field(field: &FieldRef) -> Field {
    Field::clone(field).with_data_type(mended_type(field.data_type()))
}

fn mended_type(data_type: &DataType) -> DataType {
    use DataType::*;
    match data_type {
        // DataFusion cannot group by these, or Arrow cannot pack new ones.
        Dictionary(_, values) if values.is_nested() || matches!(**values, Null | Boolean) => {
            mended_type(values)
        }
        Dictionary(key, values) if key.primitive_width() < Int32.primitive_width() => {
            Dictionary(Box::new(Int32), values.clone())
        }
        Struct(fields) => Struct(fields.iter().map(mended_field).collect()),
        List(item) => List(mended_field(item).into()),
        LargeList(item) => LargeList(mended_field(item).into()),
        FixedSizeList(item, size) => FixedSizeList(mended_field(item).into(), *size),
        Map(entries, is_sorted) => Map(mended_field(entries).into(), *is_sorted),
        other => other.clone(),
    }
}

/// The same values. A NULL among a dictionary's values becomes a NULL key, which is all that some casts
/// and operators look at. Keys get 32 bits at least: fewer could not number the values that a change
/// adds, or that a query brings together.
pub(crate) fn mended_array(array: &ArrayRef) -> Result<ArrayRef> {
    if !has_dictionary(array.data_type()) {
        return Ok(Arc::clone(array));
    }
    let (data, data_type) = (array.to_data(), mended_type(array.data_type()));
    let Some(dictionary) = array.as_any_dictionary_opt() else {
        let child = |child: &ArrayData| Ok(mended_array(&make_array(child.clone()))?.into_data());
        let children = data.child_data().iter().map(child).collect::<Result<_>>()?;
        return Ok(make_array(data.into_builder().data_type(data_type).child_data(children).build()?));
    };
    if !matches!(data_type, DataType::Dictionary(..)) {
        return Ok(take(&mended_array(dictionary.values())?, dictionary.keys(), None)?);
    }
    if dictionary.values().logical_null_count() == 0 {
        return Ok(cast(array, &data_type)?);
    }
    Ok(cast(&make_array(data.into_builder().nulls(array.logical_nulls()).build()?), &data_type)?)
}

/// The same `chunks` of a mended column, with one dictionary for them all.
pub(crate) fn unified(chunks: Vec<ArrayData>) -> Result<Vec<ArrayData>> {
    let Some(first) = chunks.first().filter(|first| has_dictionary(first.data_type())) else {
        return Ok(chunks);
    };
    if let DataType::Dictionary(key, values) = first.data_type() {
        let is_shared = chunks.iter().all(|chunk| chunk.child_data()[0].ptr_eq(&first.child_data()[0]));
        return if is_shared { Ok(chunks) } else { recoded(&chunks, key, values) };
    }
    let child = |at: usize| unified(chunks.iter().map(|chunk| chunk.child_data()[at].clone()).collect());
    let children = (0..first.child_data().len()).map(child).collect::<Result<Vec<_>>>()?;
    let rebuilt = |(at, chunk): (usize, ArrayData)| {
        Ok(chunk
            .into_builder()
            .child_data(children.iter().map(|child| child[at].clone()).collect())
            .build()?)
    };
    chunks.into_iter().enumerate().map(rebuilt).collect()
}

/// Each value is listed once and NULL is not, as pandas needs of its categories.
fn recoded(chunks: &[ArrayData], key: &DataType, values: &DataType) -> Result<Vec<ArrayData>> {
    let converter = RowConverter::new(vec![SortField::new(values.clone())])?;
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let (mut codes, mut dictionaries, mut firsts, mut keys) = (HashMap::new(), vec![], vec![], vec![]);
    for run in chunks.chunk_by(|a, b| a.child_data()[0].ptr_eq(&b.child_data()[0])) {
        let own = make_array(run[0].child_data()[0].clone());
        let rows = converter.convert_columns(std::slice::from_ref(&own))?;
        let code = |at: usize| {
            let listed = || {
                firsts.push((dictionaries.len(), at));
                firsts.len() as i64 - 1
            };
            own.is_valid(at).then(|| *codes.entry(rows.row(at).data().to_vec()).or_insert_with(listed))
        };
        let new_codes = cast_with_options(&(0..own.len()).map(code).collect::<Int64Array>(), key, &strict)?;
        for chunk in run {
            keys.push(take(&new_codes, make_array(chunk.clone()).as_any_dictionary().keys(), None)?);
        }
        dictionaries.push(own);
    }
    let values =
        interleave(&dictionaries.iter().map(AsRef::as_ref).collect::<Vec<_>>(), &firsts)?.into_data();
    let chunk = |keys: ArrayRef| {
        let builder = keys.into_data().into_builder().data_type(chunks[0].data_type().clone());
        Ok(builder.child_data(vec![values.clone()]).build()?)
    };
    keys.into_iter().map(chunk).collect()
}
