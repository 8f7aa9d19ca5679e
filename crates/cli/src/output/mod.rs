//! Printing results.

mod grid;

use std::borrow::Cow;
use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::Result;
use clap::ValueEnum;
use knapdb::Rows;
use knapdb::arrow::array::RecordBatch;
use knapdb::arrow::{csv, json};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    Table,
    Csv,
    /// An array of objects, on one line for each statement
    Json,
    /// An object on each line
    Jsonl,
    Markdown,
}

/// Whether a terminal would act on the character, or let it reorder the text around it.
fn is_active(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// `text` on one line, with what a terminal would act on spelled out.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_active) {
        return text.into();
    }
    let spell = |character: char| {
        if is_active(character) { character.escape_default().to_string() } else { character.to_string() }
    };
    text.chars().map(spell).collect()
}

pub(crate) fn print(rows: Rows, format: Format, max_table_rows: usize) -> Result<()> {
    let stdout = io::stdout().lock();
    let (is_terminal, mut out) = (stdout.is_terminal(), BufWriter::new(stdout));
    match format {
        Format::Table if !rows.returns_rows() => match rows.affected() {
            Some(count) => writeln!(out, "OK, {}", grid::row_count(count as usize))?,
            None => writeln!(out, "OK")?,
        },
        _ if !rows.returns_rows() => {}
        Format::Table => grid::write_table(&mut out, rows, max_table_rows)?,
        Format::Markdown => grid::write_markdown(&mut out, rows)?,
        Format::Csv | Format::Json | Format::Jsonl => write_data(rows, format, |bytes| match is_terminal {
            true => write!(
                out,
                "{}",
                String::from_utf8_lossy(bytes).split('\n').map(printable).collect::<Vec<_>>().join("\n")
            ),
            false => out.write_all(bytes),
        })?,
    }
    Ok(out.flush()?)
}

/// Encodes a batch at a time, so that a failed write keeps its own error, and a statement that
/// fails before its first row prints nothing.
fn write_data(rows: Rows, format: Format, mut write: impl FnMut(&[u8]) -> io::Result<()>) -> Result<()> {
    let (schema, mut bytes, mut is_first) = (rows.schema().clone(), Vec::new(), true);
    for batch in rows.chain([Ok(RecordBatch::new_empty(schema))]) {
        let batch = batch?;
        bytes.clear();
        if format == Format::Csv {
            csv::WriterBuilder::new()
                .with_header(std::mem::take(&mut is_first))
                .build(&mut bytes)
                .write(&batch)?;
        } else {
            json::WriterBuilder::new()
                .with_explicit_nulls(true)
                .build::<_, json::writer::LineDelimited>(&mut bytes)
                .write(&batch)?;
        }
        if format == Format::Json && bytes.pop().is_some() {
            // JSON has line breaks only between objects: within strings they are escaped.
            bytes.iter_mut().filter(|byte| **byte == b'\n').for_each(|byte| *byte = b',');
            write(if std::mem::take(&mut is_first) { b"[" } else { b"," })?;
        }
        write(&bytes)?;
    }
    if format == Format::Json {
        write(if is_first { b"[]\n" } else { b"]\n" })?;
    }
    Ok(())
}
