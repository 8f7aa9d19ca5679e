//! Finding the row of column names below titles and notes.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::types::{is_null_word, looks_typed};

/// Columns are often named by years.
const YEARS: RangeInclusive<u32> = 1800..=2100;
/// A phrase above this many names is a title even when nothing else says so.
const MANY_NAMES: usize = 3;

/// One of the first rows that are not empty.
pub(super) struct Row {
    pub(super) cells: Vec<String>,
    /// Its offsets, with its line end.
    pub(super) start: usize,
    pub(super) end: usize,
    pub(super) follows_gap: bool,
}

impl Row {
    pub(super) fn written(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| cell.trim()).filter(|cell| !cell.is_empty())
    }

    pub(super) fn has_only_names(&self) -> bool {
        self.written().all(|cell| !looks_typed(cell) || cell.parse().is_ok_and(|year| YEARS.contains(&year)))
    }
}

/// Which of `rows` is the header. It is the first unless the rows above another are plainly no part
/// of the table, since a short header must not be taken for a title.
pub(super) fn find(rows: &[Row]) -> usize {
    let is_note = |row: &Row| row.cells[0].starts_with('#');
    let mut widths = BTreeMap::new();
    for (at, row) in rows.iter().enumerate().filter(|(_, row)| !is_note(row)) {
        let (count, last) = widths.entry(row.cells.len()).or_insert((0, at));
        (*count, *last) = (*count + 1, at);
    }
    let Some((&width, _)) = widths.iter().max_by_key(|(_, seen)| **seen) else { return 0 };
    let full_rows = rows.iter().filter(|row| row.cells.len() == width);
    let most_written = full_rows.map(|row| row.written().count()).max().unwrap_or(0);
    // `# of items` may as well be the name of the only column.
    let names_follow = rows.iter().find(|row| !is_note(row)).is_some_and(Row::has_only_names);
    let is_comment = |row: &Row| {
        is_note(row)
            && (row.cells.len() != width
                || (names_follow && row.written().count() == 1 && row.cells[0].starts_with("# ")))
    };
    let is_sparse = |row: &Row| {
        // A data frame's index has no name.
        let has_index = row.cells[0].is_empty() && row.written().count() + 1 == width;
        is_comment(row)
            || row.cells.len() < width
            || (width > 1 && !has_index && row.written().count() <= most_written / 2)
    };
    let Some(at) = rows.iter().position(|row| !is_sparse(row)) else { return 0 };
    let comments = rows.iter().take_while(|row| is_comment(row)).count();
    let (above, header, below) = (&rows[comments..at], &rows[at], &rows[at + 1..]);
    let is_phrase = |row: &Row| {
        let is_padded = row.cells.len() == width;
        row.written().count() == 1 && row.written().all(|cell| is_padded || cell.contains(' '))
    };
    let names_types = (0..header.cells.len()).any(|column| {
        let name = &header.cells[column];
        !is_null_word(name) && !looks_typed(name) && is_typed(below, column)
    });
    let are_phrases = header.written().count() >= MANY_NAMES && above.iter().all(is_phrase);
    let is_apart =
        header.follows_gap && above.iter().all(|row| row.cells.len() != width || row.written().count() == 1);
    let is_header =
        (names_types && is_apart) || (header.has_only_names() && (names_types || is_apart || are_phrases));
    if is_header { at } else { comments }
}

/// Whether `header` has numbers or dates just where the rows below it have.
pub(super) fn looks_like_data(header: &Row, below: &[Row]) -> bool {
    let fits = |(column, name): (usize, &String)| !is_typed(below, column) || looks_typed(name);
    !header.has_only_names() && header.cells.iter().enumerate().all(fits)
}

pub(super) fn is_typed(rows: &[Row], column: usize) -> bool {
    let mut values =
        rows.iter().filter_map(|row| row.cells.get(column)).filter(|cell| !is_null_word(cell)).peekable();
    values.peek().is_some() && values.all(|cell| looks_typed(cell))
}
