//! Results in columns, for people: a boxed table, or Markdown.

use std::io::Write;

use anyhow::Result;
use knapdb::Rows;
use knapdb::arrow::array::RecordBatch;
use knapdb::arrow::datatypes::Schema;
use knapdb::arrow::util::display::{ArrayFormatter, FormatOptions};
use unicode_width::UnicodeWidthStr;

use super::printable;

/// Columns are made as wide as this many rows need. Later rows are printed as they come.
const MEASURED_ROWS: usize = 10_000;
const MARKDOWN_SIGNS: &str = "\\`*_[]<>|&~$";

type Row = Vec<String>;

pub(super) fn row_count(rows: usize) -> String {
    format!("{rows} row{}", if rows == 1 { "" } else { "s" })
}

fn cells(batch: &RecordBatch) -> Result<Vec<Row>> {
    let options = FormatOptions::new().with_null("NULL");
    let columns = batch
        .columns()
        .iter()
        .map(|column| ArrayFormatter::try_new(column, &options))
        .collect::<Result<Vec<_>, _>>()?;
    let row = |row| columns.iter().map(|column| Ok(column.value(row).try_to_string()?)).collect();
    (0..batch.num_rows()).map(row).collect()
}

fn names(schema: &Schema) -> Row {
    schema.fields().iter().map(|field| field.name().clone()).collect()
}

/// A cell may have several lines, as a query plan does.
fn lines(cell: &str) -> Vec<String> {
    cell.strip_suffix('\n').unwrap_or(cell).split('\n').map(|line| printable(line).into_owned()).collect()
}

struct Table {
    widths: Vec<usize>,
    is_numeric: Vec<bool>,
}

impl Table {
    fn write_rule(&self, out: &mut impl Write, [left, middle, right]: [&str; 3]) -> Result<()> {
        let bars: Vec<_> = self.widths.iter().map(|width| "─".repeat(width + 2)).collect();
        Ok(writeln!(out, "{left}{}{right}", bars.join(middle))?)
    }

    fn write_row(&self, out: &mut impl Write, row: &Row) -> Result<()> {
        let cells: Vec<_> = row.iter().map(|cell| lines(cell)).collect();
        for line in 0..cells.iter().map(Vec::len).max().unwrap_or(0) {
            for ((cell, width), &is_numeric) in cells.iter().zip(&self.widths).zip(&self.is_numeric) {
                let text = cell.get(line).map_or("", String::as_str);
                let gap = " ".repeat(width.saturating_sub(text.width()));
                if is_numeric { write!(out, "│ {gap}{text} ")? } else { write!(out, "│ {text}{gap} ")? }
            }
            writeln!(out, "│")?;
        }
        Ok(())
    }
}

/// Rows past `max_rows` are counted and not printed.
pub(super) fn write_table(out: &mut impl Write, mut rows: Rows, max_rows: usize) -> Result<()> {
    let (schema, mut count) = (rows.schema().clone(), 0);
    let mut next = || {
        let Some(batch) = rows.next().transpose()? else { return Ok(None) };
        let shown = batch.num_rows().min(max_rows.saturating_sub(count));
        count += batch.num_rows();
        cells(&batch.slice(0, shown)).map(Some)
    };
    let mut first = vec![names(&schema)];
    while first.len() < MEASURED_ROWS
        && let Some(more) = next()?
    {
        first.extend(more);
    }
    let width = |column: usize| {
        first.iter().flat_map(|row| lines(&row[column])).map(|line| line.width()).max().unwrap_or(0)
    };
    let table = Table {
        widths: (0..schema.fields().len()).map(width).collect(),
        is_numeric: schema.fields().iter().map(|field| field.data_type().is_numeric()).collect(),
    };
    table.write_rule(out, ["┌", "┬", "┐"])?;
    table.write_row(out, &first[0])?;
    table.write_rule(out, ["├", "┼", "┤"])?;
    first[1..].iter().try_for_each(|row| table.write_row(out, row))?;
    while let Some(more) = next()? {
        more.iter().try_for_each(|row| table.write_row(out, row))?;
    }
    table.write_rule(out, ["└", "┴", "┘"])?;
    match count {
        _ if count > max_rows => {
            writeln!(out, "{}, the first {max_rows} shown (.format csv shows all)", row_count(count))?
        }
        1 => {}
        _ => writeln!(out, "{}", row_count(count))?,
    }
    Ok(())
}

/// Escapes what Markdown or HTML would read as markup. An underscore within a word is neither.
fn markdown(cell: &str) -> String {
    let (characters, mut text) = (printable(cell).chars().collect::<Vec<_>>(), String::new());
    let is_letter = |at: usize| characters.get(at).is_some_and(|character| character.is_alphanumeric());
    for (at, &character) in characters.iter().enumerate() {
        match character {
            '<' => text.push_str("&lt;"),
            '_' if is_letter(at.wrapping_sub(1)) && is_letter(at + 1) => text.push('_'),
            _ if MARKDOWN_SIGNS.contains(character) => text.extend(['\\', character]),
            _ => text.push(character),
        }
    }
    text
}

pub(super) fn write_markdown(out: &mut impl Write, mut rows: Rows) -> Result<()> {
    let (schema, first) = (rows.schema().clone(), rows.next().transpose()?);
    let line =
        |row: &Row| format!("| {} |", row.iter().map(|cell| markdown(cell)).collect::<Vec<_>>().join(" | "));
    let rule: String = schema
        .fields()
        .iter()
        .map(|field| if field.data_type().is_numeric() { "---:|" } else { "---|" })
        .collect();
    writeln!(out, "{}\n|{rule}", line(&names(&schema)))?;
    for batch in first.map(Ok).into_iter().chain(rows) {
        cells(&batch?)?.iter().try_for_each(|row| writeln!(out, "{}", line(row)))?;
    }
    Ok(writeln!(out)?)
}
