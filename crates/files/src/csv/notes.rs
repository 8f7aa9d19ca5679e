//! Lines below a table that are no part of it, such as its source.

use super::header::Row;
use crate::types::{is_null_word, looks_typed};

const MAX_NOTES: usize = 20;
const MARKS: [char; 5] = ['#', '*', '(', '©', '†'];

/// What may set the start of a note apart from the first cell of a row.
#[derive(Clone, Copy, Default)]
pub(super) struct Looks {
    has_mark: bool,
    has_label: bool,
    has_space: bool,
    is_text: bool,
}

impl Looks {
    /// Those that the first cell of any of `rows` has.
    pub(super) fn of<'a>(rows: impl Iterator<Item = &'a Row>) -> Self {
        rows.map(|row| row.cells[0].trim()).fold(Self::default(), |seen, cell| Self {
            has_mark: seen.has_mark || cell.starts_with(MARKS),
            has_label: seen.has_label || cell.contains(": ") || cell.ends_with(':'),
            has_space: seen.has_space || cell.contains(' '),
            is_text: seen.is_text || !(looks_typed(cell) || is_null_word(cell)),
        })
    }
}

/// Whether none of `rows` could be a row of a table that is cut short, or has a stray delimiter. The
/// table has `width` columns, and the first of them has the `usual` looks.
pub(super) fn are_notes(rows: &[Row], width: usize, usual: Looks) -> bool {
    let is_note = |row: &Row| {
        let own = Looks::of([row].into_iter());
        let is_phrase = (own.has_space && !usual.has_space) || !usual.is_text;
        let is_apart = (own.has_mark && !usual.has_mark) || (own.has_label && !usual.has_label);
        own.is_text
            && row.cells[0].contains(char::is_alphabetic)
            && row.cells.len() != width
            && (is_apart || (is_phrase && row.cells.len() == 1))
    };
    (1..=MAX_NOTES).contains(&rows.len()) && rows.iter().all(is_note)
}
