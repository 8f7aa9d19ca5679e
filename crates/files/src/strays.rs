//! Warnings about cells that seem not to belong to their table. They are kept all the same.

use arrow::array::{Array, AsArray, StringViewArray};

use crate::job::Job;
use crate::{Loaded, types};

/// Whether a column is one of numbers or dates is judged by its first so many values.
const SAMPLE_VALUES: usize = 1000;
const UNITS: [char; 6] = ['$', '€', '£', '¥', '₹', '%'];
const TOTAL_LABELS: [&str; 4] = ["total", "totals", "grand total", "sum"];
const NOTE_LABELS: [&str; 4] = ["source", "sources", "note", "notes"];

pub(crate) fn point_out(table: &Loaded, job: &Job) {
    for (column, field) in table.schema.fields().iter().enumerate() {
        let arrays: Vec<_> =
            table.batches.iter().filter_map(|batch| batch.column(column).as_string_view_opt()).collect();
        if job.options.keeps_as_text(field.name()) {
            continue;
        }
        let first = arrays.first().and_then(|array| array.iter().flatten().next());
        let has_unit =
            |cell: &&str| cell.contains(UNITS) && types::looks_typed(cell.replacen(UNITS, "", 1).trim());
        if let Some(amount) = first.filter(has_unit) {
            let name = field.name();
            job.warn(
                job.path,
                format_args!("the column {name:?} was read as text because of the unit in {amount:?}"),
            );
        } else if let Some(stray) = stray(&arrays, job) {
            let warning = format_args!(
                "the column {:?} was read as text because of {stray:?}; if that stands for no value, list it \
                 in the option nulls",
                field.name()
            );
            job.warn(job.path, warning);
        }
        let last = arrays.last().filter(|_| column == 0).and_then(|array| array.iter().next_back()?);
        if let Some(label) = last
            && let Some(kind) = odd_ending(label, table)
        {
            job.warn(
                job.path,
                format_args!("the last row, {label:?}, looks like {kind}, and was kept as a row"),
            );
        }
    }
}

/// What the last row of `table`, which starts with `label`, is if it is no row of data.
fn odd_ending(label: &str, table: &Loaded) -> Option<&'static str> {
    let (label, batch) = (label.to_lowercase(), table.batches.last()?);
    let is_alone = batch.columns()[1..].iter().all(|array| array.is_null(batch.num_rows() - 1));
    let is_note = is_alone && label.split_once(':').is_some_and(|(word, _)| NOTE_LABELS.contains(&word));
    TOTAL_LABELS.contains(&label.trim_end_matches(':')).then_some("a total").or(is_note.then_some("a note"))
}

/// The first word in a column of numbers or dates.
fn stray<'a>(arrays: &[&'a StringViewArray], job: &Job) -> Option<&'a str> {
    let values = arrays.iter().flat_map(|array| array.iter().flatten());
    let values = values.filter(|cell| !types::is_null_word(cell)).take(SAMPLE_VALUES);
    let (typed, words): (Vec<_>, Vec<_>) = values.partition(|cell| types::looks_typed(cell));
    let is_code = |word: &&str| word.bytes().all(|byte| byte.is_ascii_digit());
    let are_mishaps = words.iter().all(|word| is_sheet_error(word) || is_amount(word));
    if typed.is_empty() || words.iter().any(is_code) || (words.len() >= typed.len() && !are_mishaps) {
        return words.into_iter().find(|word| is_sheet_error(word));
    }
    let first_word = |array: &&'a StringViewArray| {
        array.iter().flatten().find(|cell| !types::looks_typed(cell) && !types::is_null_word(cell))
    };
    let late = || job.workers.map(job.workers.threads(), arrays, first_word).into_iter().flatten().next();
    words.first().copied().or_else(late).filter(|word| !is_code(word))
}

/// Such as `#DIV/0!` and `#NAME?`, which a spreadsheet shows for a formula that failed.
fn is_sheet_error(cell: &str) -> bool {
    let name = cell.strip_prefix('#').and_then(|rest| rest.strip_suffix(['!', '?']));
    name.is_some_and(|name| name.len() > 1 && name.chars().all(|c| c.is_uppercase() || "/0".contains(c)))
}

/// Whether it is a number with a unit, as `5 min` is.
fn is_amount(cell: &str) -> bool {
    let is_in_unit = |c: char| c.is_alphabetic() || UNITS.contains(&c) || "°/".contains(c);
    let number = cell.trim_start_matches(UNITS).trim_end_matches(is_in_unit).trim();
    types::looks_typed(number)
}
