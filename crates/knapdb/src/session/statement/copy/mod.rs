//! `COPY TO`.

mod folders;
mod relay;
mod staging;

use std::io;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, StringViewArray, make_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, UInt64Type};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::Value;
use url::Url;

use self::staging::Staging;
use super::Execution;
use crate::operators::dictionaries::{self, has_dictionary};
use crate::session::source::at_home;
use crate::{Error, ErrorKind, Result};

const ESCAPE_FORMULAS: &str = "format.escape_formulas";
/// A spreadsheet takes a cell that starts with one of these for a formula.
const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// Gives a format and a compression to the endings that DataFusion does not know.
pub(super) fn settle_format(statement: &mut Statement, state: &SessionState) -> Result<()> {
    let Statement::CopyTo(copy) = statement else { return Ok(()) };
    let target = copy.target.to_lowercase();
    let mut endings = target.rsplit('.').peekable();
    let mut add_default = |name: &str, value: &str| {
        if !copy.options.iter().any(|(given, _)| given.to_lowercase().ends_with(name)) {
            copy.options.push((name.into(), Value::SingleQuotedString(value.into())));
        }
    };
    let compression = endings.next_if(|ending| ["gz", "zst"].contains(ending));
    let stored_as = copy.stored_as.as_ref().map(|format| format.to_lowercase());
    let format = match (stored_as.as_deref(), endings.next().filter(|_| endings.peek().is_some())) {
        (Some(format), _) if state.get_file_format_factory(format).is_some() => format,
        (Some("jsonl" | "ndjson"), _) | (None, Some("jsonl" | "ndjson")) => "json",
        (Some("tsv"), _) | (None, Some("tsv")) => {
            add_default("delimiter", "\t");
            "csv"
        }
        (_, Some(format @ ("csv" | "json" | "parquet" | "arrow"))) => format,
        _ => {
            return Err(Error::statement(format_args!(
                "cannot tell how to write {:?}: end it with .parquet, .csv, .tsv, .json, .jsonl or .arrow, or add STORED AS and one of those",
                copy.target
            )));
        }
    };
    match compression {
        Some(ending) if ["csv", "json"].contains(&format) => {
            add_default("compression", if ending == "gz" { "gzip" } else { "zstd" })
        }
        Some(ending) => {
            return Err(Error::statement(format_args!("only CSV and JSON are written as .{ending}")));
        }
        None => {}
    }
    // Reading calls it `header`.
    for (name, _) in &mut copy.options {
        if format == "csv" && name.eq_ignore_ascii_case("header") {
            *name = "has_header".into();
        }
    }
    copy.stored_as = Some(format.into());
    Ok(())
}

impl Execution<'_> {
    /// Returns how many rows it wrote.
    pub(super) fn copy(&self, mut copy: CopyTo) -> Result<u64> {
        match copy.options.remove(ESCAPE_FORMULAS).map(|value| value.to_lowercase()).as_deref() {
            None | Some("false") => {}
            Some("true") if copy.file_type.get_ext() == "csv" => {
                copy.input = self.without_formulas(&copy.input)?
            }
            _ => {
                return Err(Error::new(
                    ErrorKind::Setting,
                    "escape_formulas takes true or false, and is for CSV",
                ));
            }
        }
        if let Some(name) = copy.options.keys().next().filter(|_| copy.file_type.get_ext() == "arrow") {
            let name = name.trim_start_matches("format.");
            return Err(Error::new(
                ErrorKind::Setting,
                format_args!("an Arrow file takes no option {name:?}"),
            ));
        }
        let is_packed = copy.input.schema().fields().iter().any(|field| has_dictionary(field.data_type()));
        if is_packed && copy.file_type.get_ext() == "arrow" {
            copy.input = self.with_one_dictionary(&copy.input)?;
        }
        let written = copy.output_url.clone();
        let failed =
            |cause: io::Error| Error::new(ErrorKind::File, format_args!("cannot write {written:?}: {cause}"));
        let path = match Url::parse(&written) {
            Ok(url) if written.contains("://") => url.to_file_path().ok().filter(|_| url.scheme() == "file"),
            _ => Some(at_home(Path::new(&written))),
        };
        let Some(path) = path else { return self.write(&LogicalPlan::Copy(copy)) };
        if !copy.partition_by.is_empty() {
            self.mark_keys(&mut copy)?;
        }
        let is_folder = written.ends_with(std::path::is_separator) || path.is_dir();
        let staging = Staging::new(&path, is_folder).map_err(failed)?;
        let rows = self.write(&LogicalPlan::Copy(CopyTo { output_url: staging.url.to_string(), ..copy }))?;
        staging.publish().map(|()| rows).map_err(failed)
    }

    /// Runs a plan that writes files, and returns how many rows it wrote.
    pub(super) fn write(&self, plan: &LogicalPlan) -> Result<u64> {
        let batches = match plan {
            LogicalPlan::Dml(insert) => self.collect(&LogicalPlan::Dml(self.refusing_null_keys(insert)?))?,
            _ => self.collect(plan)?,
        };
        let counts = batches.iter().filter_map(|batch| batch.column(0).as_primitive_opt::<UInt64Type>());
        Ok(counts.flatten().flatten().sum())
    }

    /// The rows of `input`, with an apostrophe before each name and text that would be a formula.
    fn without_formulas(&self, input: &LogicalPlan) -> Result<Arc<LogicalPlan>> {
        fn is_text(data_type: &DataType) -> bool {
            data_type.is_string() || matches!(data_type, DataType::Dictionary(_, values) if is_text(values))
        }
        let escaped =
            |text: &str| if text.starts_with(FORMULA_STARTS) { format!("'{text}") } else { text.to_owned() };
        let field = |field: &Arc<Field>| {
            let data_type = if is_text(field.data_type()) { &DataType::Utf8View } else { field.data_type() };
            Field::new(escaped(field.name()), data_type.clone(), true)
        };
        let column = move |array: &ArrayRef| -> Result<ArrayRef> {
            if !is_text(array.data_type()) {
                return Ok(Arc::clone(array));
            }
            let texts = cast(array, &DataType::Utf8View)?;
            Ok(Arc::new(
                texts.as_string_view().iter().map(|text| text.map(escaped)).collect::<StringViewArray>(),
            ))
        };
        let fields: Vec<_> = input.schema().fields().iter().map(field).collect();
        relay::changed(self.physical_plan(input)?, &fields, move |batch: &RecordBatch| {
            batch.columns().iter().map(column).collect()
        })
    }

    /// The rows of `input`, with one dictionary for all batches of a column. An Arrow file has no room for more.
    fn with_one_dictionary(&self, input: &LogicalPlan) -> Result<Arc<LogicalPlan>> {
        let rows = self.rows(input)?;
        let (schema, batches) =
            dictionaries::mended(Arc::clone(rows.schema()), rows.collect::<Result<_>>()?)?;
        let mut chunks = vec![Vec::new(); batches.len()];
        for at in 0..schema.fields().len() {
            let column =
                dictionaries::unified(batches.iter().map(|batch| batch.column(at).to_data()).collect())?;
            chunks.iter_mut().zip(column).for_each(|(chunk, data)| chunk.push(make_array(data)));
        }
        relay::gathered(&schema.fields().iter().map(|field| Field::clone(field)).collect::<Vec<_>>(), chunks)
    }
}
