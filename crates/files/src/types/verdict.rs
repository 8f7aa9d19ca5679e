//! The choice of a column's type, and of how to read it in each file.

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::DataType;

use super::date::FIRST_SHORT_YEAR;
use super::{Cells, Draft, Evidence, Facts, Mark, Order, Reading, column};
use crate::error::Cause;
use crate::job::Job;
use crate::text::CHANGED;
use crate::{Options, widen};

const NUMBERS: Reading = Reading::Number(Mark::Point);
const KINDS: [Reading; 3] = [Reading::Boolean, NUMBERS, Reading::Date(Order::Dmy)];

/// What a file shows of how its numbers are written.
#[derive(Clone, Copy, Default)]
pub(crate) struct Habits {
    /// Semicolons are the delimiter where the comma is the decimal mark.
    has_semicolons: bool,
    has_points: bool,
    has_commas: bool,
}

impl Habits {
    pub(crate) fn of(columns: &[Evidence], has_semicolons: bool) -> Self {
        let shows = |mark| columns.iter().any(|column| shown(column, NUMBERS) == Some(Reading::Number(mark)));
        Self { has_semicolons, has_points: shows(Mark::Point), has_commas: shows(Mark::Comma) }
    }

    /// The decimal mark of a column whose numbers are all like `1.234` or `1,234`.
    fn mark(self, facts: Facts) -> Option<Mark> {
        let is_plain = !facts.has(Facts::COMMA) && !self.has_semicolons;
        match (self.has_points || is_plain, self.has_commas) {
            (true, false) => Some(Mark::Point),
            (false, true) => Some(Mark::Comma),
            _ => None,
        }
    }
}

/// The reading like `kind` that the cells themselves call for.
fn shown(evidence: &Evidence, kind: Reading) -> Option<Reading> {
    let mut holding = evidence.holding(kind);
    let (reading, facts) = holding.next()?;
    (facts.has(Facts::DEPENDS) && holding.next().is_none()).then_some(reading)
}

pub(crate) struct Verdict {
    pub(crate) data_type: DataType,
    /// One for each file, or none for text.
    readings: Vec<Reading>,
}

/// Decides on the column `name` from what each file that has it shows.
pub(crate) fn decide(name: &str, files: &[(&Evidence, Habits)], job: &Job) -> Verdict {
    let holds = |kind: &Reading| {
        let firsts = || files.iter().map(|(evidence, _)| evidence.holding(*kind).next());
        firsts().all(|first| first.is_some()) && firsts().flatten().any(|(_, facts)| facts.has(Facts::VALUES))
    };
    let typed = KINDS.into_iter().find(holds).and_then(|kind| typed(name, kind, files, job));
    typed.unwrap_or(Verdict { data_type: DataType::Utf8View, readings: Vec::new() })
}

fn typed(name: &str, kind: Reading, files: &[(&Evidence, Habits)], job: &Job) -> Option<Verdict> {
    let mut shown = files.iter().filter_map(|(evidence, _)| shown(evidence, kind));
    let agreed = shown.next().filter(|&first| shown.all(|other| other == first));
    let (mut readings, mut all) = (Vec::new(), Facts::NONE);
    for (evidence, habits) in files {
        let (mut reading, mut facts) = evidence.holding(kind).next()?;
        if facts.has(Facts::DEPENDS) && evidence.holding(kind).count() > 1 {
            let settled = habits.mark(facts).filter(|_| kind == NUMBERS).map(Reading::Number).or(agreed);
            let Some(settled) = evidence.holding(kind).find(|(reading, _)| Some(*reading) == settled) else {
                let (doubt, option) = match kind {
                    NUMBERS => ("has a fraction or thousands", "decimal to point or comma"),
                    _ => ("has the day or the month first", "date_order to dmy or mdy"),
                };
                let warning = format!(
                    "the column {name:?} was read as text, since nothing tells whether {:?} {doubt}; set the \
                     option {option}",
                    evidence.example.as_deref().unwrap_or_default()
                );
                job.warn(job.path, warning);
                return None;
            };
            (reading, facts) = settled;
        }
        readings.push(reading);
        all |= facts;
    }
    if all.has(Facts::SHORT_YEAR) {
        let warning = format!(
            "the two-digit years of the column {name:?} were read as {FIRST_SHORT_YEAR} to {}; if that is wrong, \
             set the option date_order, or list the column in the option text",
            FIRST_SHORT_YEAR + 99
        );
        job.warn(job.path, warning);
    }
    if all.has(Facts::FRACTION) && all.has(Facts::INEXACT) {
        let warning =
            format!("the column {name:?} was read as text, since floats would round its long integers");
        job.warn(job.path, warning);
    }
    Some(Verdict { data_type: all.data_type(kind)?, readings })
}

impl Verdict {
    pub(crate) fn is_text(&self) -> bool {
        self.readings.is_empty()
    }

    /// Whether a draft from the `file`th file can be converted to the column's type.
    pub(crate) fn accepts(&self, file: usize, draft: &Draft) -> bool {
        match (draft, self.readings.get(file)) {
            (Draft::Missing { has_words }, None) => !has_words,
            (Draft::Typed { reading, depends, .. }, Some(chosen)) => reading == chosen || !depends,
            (Draft::Missing { .. }, Some(_)) | (Draft::Text(_), None) => true,
            (Draft::Typed { .. }, None) | (Draft::Text(_), Some(_)) => false,
        }
    }

    /// The array of a draft that is accepted.
    pub(crate) fn convert(&self, draft: &Draft, rows: usize) -> Result<ArrayRef, Cause> {
        match draft {
            Draft::Missing { .. } => Ok(new_null_array(&self.data_type, rows)),
            Draft::Typed { array, .. } | Draft::Text(array) => Ok(widen::convert(array, &self.data_type)?),
        }
    }

    /// Reads cells of the `file`th file that gave evidence before.
    pub(crate) fn read<'a>(
        &self,
        file: usize,
        cells: impl Cells<'a>,
        options: &Options,
    ) -> Result<ArrayRef, Cause> {
        let Some(&reading) = self.readings.get(file) else { return Ok(column::text(cells, options)) };
        let (array, _) = column::read(cells, reading, options).ok_or(CHANGED)?;
        Ok(widen::convert(&array, &self.data_type)?)
    }
}
