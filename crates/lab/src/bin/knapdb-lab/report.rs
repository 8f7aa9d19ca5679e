//! Results as a table for people, or as JSON lines for scripts.
//!
//! A row is a JSON object. In a table, the end of a key picks the format: `_s` is seconds and
//! `_bytes` a size.

use std::io::{self, Write};

use indicatif::HumanBytes;
use serde_json::Value;

pub(crate) fn print(rows: &[Value], json: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if json {
        return rows.iter().try_for_each(|row| writeln!(out, "{row}"));
    }
    let Some(first) = rows.first().and_then(Value::as_object) else { return Ok(()) };
    let column = |key: &String| {
        let title = key.replace("_per_s", " a second").trim_end_matches("_s").replace('_', " ");
        let cells: Vec<_> = [title].into_iter().chain(rows.iter().map(|row| cell(key, &row[key]))).collect();
        let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
        let is_text = first[key].is_string();
        cells
            .iter()
            .map(|cell| if is_text { format!("{cell:width$}") } else { format!("{cell:>width$}") })
            .collect()
    };
    let columns: Vec<Vec<String>> = first.keys().map(column).collect();
    for line in 0..=rows.len() {
        let cells: Vec<_> = columns.iter().map(|column| column[line].as_str()).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}

fn cell(key: &str, value: &Value) -> String {
    match (value, value.as_f64()) {
        (Value::String(text), _) => text.replace(char::is_control, " "),
        (_, Some(number)) if key.ends_with("_s") && value.is_f64() => seconds(number),
        (_, Some(number)) if key.ends_with("_bytes") => HumanBytes(number as u64).to_string(),
        (_, Some(number)) if value.is_f64() && number != 0.0 && number.abs() < 0.01 => {
            format!("{number:.1e}")
        }
        (_, Some(number)) if value.is_f64() => format!("{number:.2}"),
        (Value::Null, _) => "-".to_owned(),
        _ => value.to_string(),
    }
}

pub(crate) fn seconds(seconds: f64) -> String {
    match seconds {
        1.0.. => format!("{seconds:.2} s"),
        1e-3.. => format!("{:.2} ms", seconds * 1e3),
        _ => format!("{:.2} µs", seconds * 1e6),
    }
}
