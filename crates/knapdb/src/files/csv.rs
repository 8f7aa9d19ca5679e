//! CSV with a header. Types come from the whole file.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::sync::Arc;

use datafusion::arrow::csv::reader::{Format, ReaderBuilder};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::arrow::error::ArrowError;
use knapdb_kernels::SEGMENT_ROWS;

use super::{Cause, Contents, Counted, Load};

pub(super) fn read(mut file: File, delimiter: u8, load: &Load) -> Result<Contents, Cause> {
    let format = Format::default().with_header(true).with_delimiter(delimiter);
    let counted = Counted { file: &file, load, passes: 2 };
    let mut watched =
        QuoteWatch { inner: counted, delimiter, state: Quoting::FieldStart, line: 1, opened_on: 0 };
    let (found, _) = format.infer_schema(&mut watched, None).map_err(cause)?;
    if watched.state == Quoting::Inside {
        return Err(format!("the quote that opens on line {} is never closed", watched.opened_on).into());
    }
    if found.fields().is_empty() {
        return Err("the file is empty".into());
    }
    let field = |field: &Arc<Field>| match field.data_type() {
        DataType::Null | DataType::Utf8 => Field::new(field.name(), DataType::Utf8View, true),
        _ => (**field).clone(),
    };
    let schema = Arc::new(Schema::new(found.fields().iter().map(field).collect::<Vec<_>>()));
    file.rewind()?;
    let builder = ReaderBuilder::new(Arc::clone(&schema)).with_format(format).with_batch_size(SEGMENT_ROWS);
    let batches = builder.build(Counted { file: &file, load, passes: 2 })?.collect::<Result<_, _>>();
    Ok((schema, batches.map_err(cause)?))
}

fn cause(error: ArrowError) -> Cause {
    match error {
        ArrowError::CsvError(message) | ArrowError::ParseError(message) => message.into(),
        other => other.into(),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Quoting {
    FieldStart,
    Outside,
    Inside,
    /// Just after a quote inside a quoted field: its end, unless another follows.
    Closing,
}

/// Follows the quotes in what is read. The CSV reader would take all that comes after an unclosed
/// quote for one field, and so lose those rows.
struct QuoteWatch<R> {
    inner: R,
    delimiter: u8,
    state: Quoting,
    line: u64,
    opened_on: u64,
}

impl<R: Read> Read for QuoteWatch<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.inner.read(buffer)?;
        for &byte in &buffer[..bytes] {
            self.line += u64::from(byte == b'\n');
            self.state = match (self.state, byte) {
                (Quoting::FieldStart, b'"') => {
                    self.opened_on = self.line;
                    Quoting::Inside
                }
                (Quoting::Inside, b'"') => Quoting::Closing,
                (Quoting::Inside, _) | (Quoting::Closing, b'"') => Quoting::Inside,
                _ if byte == self.delimiter || byte == b'\n' || byte == b'\r' => Quoting::FieldStart,
                _ => Quoting::Outside,
            };
        }
        Ok(bytes)
    }
}
