//! The folders of `PARTITIONED BY`. DataFusion would file a NULL key under whatever value lies beneath it,
//! and refuses the name that readers know for NULL. So it gets marked keys, and its folders are renamed.

use std::ffi::OsString;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::DmlStatement;
use datafusion::logical_expr::dml::CopyTo;

use super::{Execution, relay};
use crate::operators::dictionaries::mended_array;
use crate::{Error, ErrorKind, Result};

const KEEP_KEYS: &str = "execution.keep_partition_by_columns";
const NULL_FOLDER: &str = "__HIVE_DEFAULT_PARTITION__";
/// It starts the name of a marked key, and each of its values but NULL, which is left empty.
const MARK: &str = "knapdb-key-";

impl Execution<'_> {
    /// Has `copy` write folders that [`true_name`] must rename.
    pub(super) fn mark_keys(&self, copy: &mut CopyTo) -> Result<()> {
        let keeps_keys = match copy.options.insert(KEEP_KEYS.into(), "false".into()).as_deref().map(str::trim)
        {
            None => self.state.config_options().execution.keep_partition_by_columns,
            Some(value) => value.parse().map_err(|_| {
                Error::new(ErrorKind::Setting, "keep_partition_by_columns takes true or false")
            })?,
        };
        let input = self.physical_plan(&copy.input)?;
        let schema = Arc::clone(copy.input.schema().inner());
        let keys =
            copy.partition_by.iter().map(|name| schema.index_of(name)).collect::<Result<Vec<_>, _>>()?;
        let kept: Vec<_> = (0..schema.fields().len()).filter(|at| keeps_keys || !keys.contains(at)).collect();
        if kept.is_empty() {
            return Err(Error::statement("PARTITIONED BY must leave a column for the files"));
        }
        copy.partition_by.iter_mut().for_each(|name| name.insert_str(0, MARK));
        let marked = copy.partition_by.iter().map(|name| Field::new(name, DataType::Utf8, false));
        let fields = kept.iter().map(|&at| schema.field(at).clone().with_nullable(true)).chain(marked);
        copy.input = relay::changed(input, &fields.collect::<Vec<_>>(), move |batch: &RecordBatch| {
            let marked = keys.iter().map(|&at| marked_values(schema.field(at).name(), batch.column(at)));
            kept.iter().map(|&at| Ok(Arc::clone(batch.column(at)))).chain(marked).collect()
        })?;
        Ok(())
    }

    /// An insert goes straight into the folders of an external table, where no name can be put right.
    pub(super) fn refusing_null_keys(&self, insert: &DmlStatement) -> Result<DmlStatement> {
        let table = source_as_provider(&insert.target)?;
        let keys =
            table.downcast_ref::<ListingTable>().map(|table| table.options().table_partition_cols.clone());
        let Some(keys) = keys.filter(|keys| !keys.is_empty()) else { return Ok(insert.clone()) };
        let fields: Vec<_> = insert.input.schema().fields().iter().map(|field| Field::clone(field)).collect();
        let input =
            relay::changed(self.physical_plan(&insert.input)?, &fields, move |batch: &RecordBatch| {
                let has_null =
                    |name| batch.column_by_name(name).is_some_and(|key| key.logical_null_count() > 0);
                match keys.iter().find(|(name, _)| has_null(name)) {
                    Some((name, _)) => Err(Error::new(
                        ErrorKind::Data,
                        format_args!(
                            "INSERT cannot file a NULL under the key {name:?}; COPY … PARTITIONED BY can"
                        ),
                    )),
                    None => Ok(batch.columns().to_vec()),
                }
            })?;
        Ok(DmlStatement { input, ..insert.clone() })
    }
}

fn marked_values(name: &str, key: &ArrayRef) -> Result<ArrayRef> {
    let refusal = |cause: &dyn std::fmt::Display| {
        Error::new(ErrorKind::Data, format_args!("the column {name:?} cannot name a folder: {cause}"))
    };
    if key.data_type().is_nested() {
        return Err(refusal(&"it holds lists or structs"));
    }
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let convert = |key: &ArrayRef, to| cast_with_options(key, to, &strict).map_err(|cause| refusal(&cause));
    let key = match key.data_type() {
        DataType::Date64 => convert(key, &DataType::Date32)?,
        _ => mended_array(key)?,
    };
    let is_float = key.data_type().is_floating();
    let marked = |text: Option<&str>| match text {
        None => Ok(Some(String::new())),
        Some(NULL_FOLDER) => {
            Err(refusal(&format_args!("its value {NULL_FOLDER:?} would be read back as NULL")))
        }
        Some(text) => Ok(Some([MARK, text.strip_suffix(".0").filter(|_| is_float).unwrap_or(text)].concat())),
    };
    let texts = convert(&key, &DataType::Utf8)?;
    Ok(Arc::new(texts.as_string::<i32>().iter().map(marked).collect::<Result<StringArray>>()?))
}

/// The name that a file or folder is to have, in place of the one that it was `written` under.
pub(super) fn true_name(written: OsString) -> OsString {
    let Some(pair) = written.to_str().and_then(|name| name.strip_prefix(MARK)) else { return written };
    match pair.split_once(&format!("={MARK}")) {
        None => format!("{pair}{NULL_FOLDER}"),
        // DuckDB names the folder of NULLs so. With a letter escaped, it is text to every reader.
        Some((key, value)) if value.eq_ignore_ascii_case("null") => {
            format!("{key}=%{:02X}{}", value.as_bytes()[0], &value[1..])
        }
        Some((key, value)) => format!("{key}={}", value.replace('=', "%3D")),
    }
    .into()
}
