//! Telling columns with spaces between them from one column of phrases.

use super::header::{self, Row};
use super::sample::Sample;
use crate::text::Head;
use crate::types::looks_typed;

/// Names, addresses and codes often have two words, all down a column.
const MANY_COLUMNS: usize = 3;

#[derive(PartialEq, Eq)]
pub(super) enum Spaces {
    WithinValues,
    MayPartColumns,
    PartColumns,
}

/// What the spaces in `head` are, from a `sample` that is split at them.
pub(super) fn role(sample: &Sample, head: &Head) -> Spaces {
    let (below, width) = (sample.below(), sample.width());
    let line = |row: &Row| head.text[row.start..row.end].trim();
    let most = |holds: &dyn Fn(&Row) -> bool| 2 * below.iter().filter(|row| holds(row)).count() > below.len();
    // Dates and grouped numbers have spaces of their own.
    if below.is_empty() || most(&|row| looks_typed(line(row))) {
        return Spaces::WithinValues;
    }
    let is_aligned = most(&|row| line(row).contains("  "));
    if sample.splits_evenly() {
        let named = usize::from(sample.has_row_names)..width;
        let typed = named.filter(|&column| header::is_typed(below, column)).count();
        let has_all_names = !sample.has_row_names && sample.rows[sample.header].has_only_names();
        // A first column of phrases would also leave the header short, but one of numbers is an index.
        let is_aligned = is_aligned && (!sample.has_row_names || header::is_typed(below, 0));
        let is_plain = is_aligned || (width >= MANY_COLUMNS && (typed > 1 || has_all_names));
        return if typed > 0 && is_plain { Spaces::PartColumns } else { Spaces::MayPartColumns };
    }
    let has_value = |row: &Row| row.cells.len() >= width && row.written().any(looks_typed);
    match is_aligned || (width > 1 && (most(&has_value) || most(&|row| row.cells.len() == width))) {
        true => Spaces::MayPartColumns,
        false => Spaces::WithinValues,
    }
}
