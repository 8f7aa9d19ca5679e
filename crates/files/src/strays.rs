//! Warnings about cells that seem not to belong to their table. They are kept all the same.

use arrow::array::{Array, AsArray, StringViewArray};

use crate::job::Job;
use crate::{Loaded, types};

/// A column with more words than this is plainly one of text.
const MAX_STRAYS: usize = 3;
const UNITS: [char; 6] = ['$', '€', '£', '¥', '₹', '%'];
const TOTAL_LABELS: [&str; 4] = ["total", "totals", "grand total", "sum"];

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
        if let Some(label) =
            last.filter(|label| TOTAL_LABELS.contains(&label.to_lowercase().trim_end_matches(':')))
        {
            job.warn(
                job.path,
                format_args!("the last row, {label:?}, looks like a total, and was kept as a row"),
            );
        }
    }
}

/// The first of the few words in a column of numbers or dates.
fn stray<'a>(arrays: &[&'a StringViewArray], job: &Job) -> Option<&'a str> {
    let words = |array: &&'a StringViewArray| -> Vec<&'a str> {
        let is_word = |cell: &&str| !types::looks_typed(cell) && !types::is_null_word(cell);
        array.iter().flatten().filter(is_word).take(MAX_STRAYS + 1).collect()
    };
    if words(arrays.first()?).len() > MAX_STRAYS {
        return None;
    }
    let words = job.workers.map(job.workers.threads(), arrays, words).concat();
    let values: usize = arrays.iter().map(|array| array.len() - array.null_count()).sum();
    let is_code = |word: &&str| word.bytes().all(|byte| byte.is_ascii_digit());
    let has_typed = || arrays.iter().flat_map(|array| array.iter().flatten()).any(types::looks_typed);
    let are_few = words.len() <= MAX_STRAYS && 2 * words.len() < values;
    words.first().copied().filter(|_| are_few && !words.iter().any(is_code) && has_typed())
}
