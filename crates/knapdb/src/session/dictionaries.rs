//! Making users' dictionary columns safe for DataFusion, without unpacking them.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, make_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use crate::Result;

/// The same rows. A NULL among a dictionary's values becomes a NULL key, which is all that some
/// operators look at. Keys are widened if they could not number the values of all batches together.
pub(crate) fn mended(schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    if !schema.fields().iter().any(|field| matches!(field.data_type(), DataType::Dictionary(..))) {
        return Ok((schema, batches));
    }
    let field = |(position, field): (usize, &Arc<Field>)| {
        let (DataType::Dictionary(key, values), field) = (field.data_type(), Field::clone(field)) else {
            return Field::clone(field);
        };
        let dictionaries =
            batches.iter().filter_map(|batch| batch.columns().get(position)?.as_any_dictionary_opt());
        let mut all: Vec<_> = dictionaries.map(|dictionary| dictionary.values().to_data()).collect();
        all.dedup_by(|a, b| a.ptr_eq(b));
        let is_nullable = field.is_nullable() || all.iter().any(|values| values.null_count() > 0);
        let most_values = match key.primitive_width() {
            Some(1) => i8::MAX as usize,
            Some(2) => i16::MAX as usize,
            _ => usize::MAX,
        };
        let is_outgrown = all.len() > 1 && all.iter().map(|values| values.len()).sum::<usize>() > most_values;
        let key = if is_outgrown { Box::new(DataType::Int32) } else { key.clone() };
        field.with_data_type(DataType::Dictionary(key, values.clone())).with_nullable(is_nullable)
    };
    let fields: Vec<_> = schema.fields().iter().enumerate().map(field).collect();
    let schema = Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()));
    let column = |(array, field): (&ArrayRef, &Arc<Field>)| -> Result<ArrayRef> {
        let Some(dictionary) = array.as_any_dictionary_opt() else { return Ok(Arc::clone(array)) };
        if dictionary.values().logical_null_count() == 0 {
            return Ok(cast(array, field.data_type())?);
        }
        let marked = array.to_data().into_builder().nulls(array.logical_nulls()).build()?;
        Ok(cast(&make_array(marked), field.data_type())?)
    };
    let batch = |batch: &RecordBatch| {
        let columns = batch.columns().iter().zip(schema.fields()).map(column).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
    };
    let batches = batches.iter().map(batch).collect::<Result<_>>()?;
    Ok((schema, batches))
}
