//! Structs, maps and what holds them, as PostgreSQL's `to_json` would write them.

use std::fmt::Write;

use knapdb::arrow::array::{Array, StructArray};

use super::calendar::write_timestamp;
use super::cell::Cell;
use super::fault::Fault;
use super::text;
use crate::zone::Zone;

pub(super) fn write(out: &mut String, cell: &Cell, zone: &Zone) -> Result<(), Fault> {
    match *cell {
        Cell::List(item, ref items) => {
            enclosed(out, ['[', ']'], items.len(), |out, at| write(out, &Cell::of(item, items, at)?, zone))
        }
        Cell::Struct(parts, row) => enclosed(out, ['{', '}'], parts.num_columns(), |out, at| {
            write_string(out, parts.fields()[at].name())?;
            out.push(':');
            write(out, &part(parts, at, row)?, zone)
        }),
        Cell::Map(ref entries) => enclosed(out, ['{', '}'], entries.len(), |out, at| {
            let mut key = String::new();
            write(&mut key, &part(entries, 0, at)?, zone)?;
            if key.starts_with('"') {
                out.push_str(&key)
            } else {
                write_string(out, &key)?
            }
            out.push(':');
            write(out, &part(entries, 1, at)?, zone)
        }),
        Cell::Null => Ok(out.write_str("null")?),
        Cell::Bool(truth) => Ok(write!(out, "{truth}")?),
        Cell::Integer(_) | Cell::Numeric(_) => Ok(text::write(out, cell, zone)?),
        Cell::Float4(number) if number.is_finite() => Ok(text::write(out, cell, zone)?),
        Cell::Float8(number) if number.is_finite() => Ok(text::write(out, cell, zone)?),
        _ => {
            let mut text = String::new();
            match *cell {
                Cell::Timestamp { nanos, has_zone } => {
                    write_timestamp(&mut text, nanos, has_zone.then_some(zone), true)
                }
                _ => text::write(&mut text, cell, zone),
            }?;
            write_string(out, &text)
        }
    }
}

fn part(parts: &StructArray, at: usize, row: usize) -> Result<Cell<'_>, Fault> {
    Cell::of(&parts.fields()[at], parts.column(at), row)
}

fn write_string(out: &mut String, text: &str) -> Result<(), Fault> {
    Ok(write!(out, "{}", serde_json::Value::from(text))?)
}

/// Writes so many items between `brackets`, with commas.
pub(super) fn enclosed(
    out: &mut String,
    brackets: [char; 2],
    count: usize,
    mut write_item: impl FnMut(&mut String, usize) -> Result<(), Fault>,
) -> Result<(), Fault> {
    out.push(brackets[0]);
    for at in 0..count {
        if at > 0 {
            out.push(',');
        }
        write_item(out, at)?;
    }
    out.push(brackets[1]);
    Ok(())
}
