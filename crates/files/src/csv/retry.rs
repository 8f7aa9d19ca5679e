//! Guesses that are made only once the plain reading of a file has failed, so that they cost a plain
//! file nothing and cannot change it.

use super::layout::Layout;
use super::notes::are_notes;
use super::sample::Sample;
use crate::Options;
use crate::text::{Fault, Head, Text};

/// The layout with which `read` succeeds, and what it gives.
pub(super) fn with_layout<T>(
    text: &Text,
    options: &Options,
    read: &dyn Fn(&Layout) -> Result<T, Fault>,
) -> Result<(Layout, T), Fault> {
    let fault = match without_notes(text, options, read) {
        Err(fault) if options.has_backslashes.is_none() => fault,
        outcome => return outcome,
    };
    let (Some(offset), Some(quote)) = (fault.offset(), options.quote()) else {
        return Err(fault);
    };
    let has_escape = |rest: Head| rest.text.as_bytes().windows(2).any(|pair| pair == [b'\\', quote]);
    if !rest_from(text, offset)?.is_some_and(has_escape) {
        return Err(fault);
    }
    match without_notes(text, &Options { has_backslashes: Some(true), ..options.clone() }, read) {
        Ok((mut layout, value)) => {
            layout.warnings.push(format!(
                "line {} cannot be read with doubled quotes, so a backslash was taken to escape a quote or \
                 another backslash; to choose, set the option escape",
                text.line_of(offset)
            ));
            Ok((layout, value))
        }
        // The reading that got further is the likelier one.
        Err(other) => Err(if other.offset().is_some_and(|other| other <= offset) { fault } else { other }),
    }
}

fn without_notes<T>(
    text: &Text,
    options: &Options,
    read: &dyn Fn(&Layout) -> Result<T, Fault>,
) -> Result<(Layout, T), Fault> {
    let mut layout = Layout::of(text, options)?;
    let fault = match read(&layout) {
        Ok(value) => return Ok((layout, value)),
        Err(fault) => fault,
    };
    let Fault::Uneven { offset, .. } = fault else { return Err(fault) };
    let Some(rest) = rest_from(text, offset)?.filter(|rest| rest.is_whole && offset > layout.start) else {
        return Err(fault);
    };
    let notes = Sample::of(&rest, layout.dialect, options);
    if notes.fault.is_some() || !are_notes(&notes.rows, layout.names.len(), layout.first_column) {
        return Err(fault);
    }
    layout.end = offset;
    layout.warnings.push(format!(
        "the lines from {} on, starting with {:?}, were taken for notes and skipped; to keep them as rows, set \
         the option uneven_rows to pad",
        text.line_of(offset),
        rest.text.lines().next().unwrap_or_default()
    ));
    read(&layout).map(|value| (layout, value))
}

/// The start of the text from `offset` on. Of its faults, only one that another encoding may mend counts.
fn rest_from(text: &Text, offset: u64) -> Result<Option<Head>, Fault> {
    match text.head(offset) {
        Err(fault @ Fault::NotUtf8 { .. }) => Err(fault),
        outcome => Ok(outcome.ok()),
    }
}
