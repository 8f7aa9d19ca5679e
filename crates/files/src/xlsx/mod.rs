//! A sheet of a workbook, written out as CSV so that its header and types are found in the same way.

mod cells;
mod formulas;

use std::collections::BTreeMap;
use std::io::Cursor;

use bytes::Bytes;
use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use self::cells::{EXACT_BELOW, write_cell};
use self::formulas::Formulas;
use crate::error::Cause;
use crate::input::Input;
use crate::job::Job;
use crate::text::Text;
use crate::types::{self, Mark, Reading, Readings};

const MAX_ROWS: u32 = 1 << 20;
const CELLS_PER_REPORT: usize = 1 << 14;

type Workbook = Xlsx<Cursor<Bytes>>;

/// What a sheet tells of its columns that its text does not.
#[derive(Default)]
pub(crate) struct Remarks {
    /// For each column, the readings that would misread its numbers.
    pub(crate) misreadings: Vec<Readings>,
    /// What is wrong with a column, after its place in the text if it has one, and its number in the sheet.
    doubts: Vec<(Option<usize>, u32, String)>,
}

impl Remarks {
    /// Warnings about the columns, once they have `names`.
    pub(crate) fn doubts(&self, names: &[String]) -> impl Iterator<Item = String> {
        self.doubts.iter().map(|(place, number, doubt)| match place.and_then(|place| names.get(place)) {
            Some(name) => format!("the column {name:?} {doubt}"),
            None => format!("column {} of the sheet {doubt}", u64::from(*number) + 1),
        })
    }
}

pub(crate) fn render<'a>(input: &'a Input, job: &'a Job) -> Result<(Text<'a>, Remarks), Cause> {
    let mut workbook = Workbook::new(Cursor::new(input.whole(job)?))
        .map_err(|cause| format!("it is cut short or is not an .xlsx workbook ({cause})"))?;
    let mut sheets = workbook.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
    let names: Vec<_> = sheets.iter().map(|sheet| &sheet.name).collect();
    let sheet = if let Some(wanted) = &job.options.sheet {
        let named = names.iter().find(|name| name.to_lowercase() == wanted.to_lowercase());
        let numbered = || names.get(wanted.parse::<usize>().ok()?.checked_sub(1)?);
        let name =
            named.or_else(numbered).ok_or_else(|| format!("it has no sheet {wanted:?}, only {names:?}"))?;
        Sheet::read(&mut workbook, name, job)?
    } else {
        // A sheet of one column before a wider one is more likely notes than data.
        let mut best: Option<(&String, Sheet)> = None;
        for visible in sheets.iter().filter(|sheet| sheet.visible == SheetVisible::Visible) {
            let sheet = Sheet::read(&mut workbook, &visible.name, job)?;
            let width = sheet.columns.len();
            if best.as_ref().is_none_or(|(_, best)| width > best.columns.len()) {
                best = Some((&visible.name, sheet));
            }
            if width > 1 {
                break;
            }
        }
        let (name, sheet) = best.ok_or("it has no visible sheet; set the option sheet")?;
        let others: Vec<_> = names.iter().filter(|other| **other != name).collect();
        if !others.is_empty() {
            let warning = format!(
                "the sheet {name:?} was read, and not {others:?}; to read another, set the option sheet"
            );
            job.warn(&input.path, warning);
        }
        sheet
    };
    if sheet.cells.is_empty() {
        let unsaved = sheet.formulas.values().find_map(|formulas| formulas.doubt(false));
        return Err(format!("the sheet {}", unsaved.as_deref().unwrap_or("is empty")).into());
    }
    job.advance(input.bytes)?;
    if let Some(row) = sheet.rounded_row {
        let warning =
            format!("row {row} has a number too long for a workbook to hold exactly; save long ids as text");
        job.warn(&input.path, warning);
    }
    let own = Reading::Number(job.options.decimal.unwrap_or(Mark::Point));
    let misreadings = sheet
        .columns
        .values()
        .map(|&has_fractions| types::readings(|reading| has_fractions && reading != own));
    let has_only_zeros = sheet.formulas.values().all(Formulas::are_all_zero);
    let doubts = sheet.formulas.iter().filter_map(|(&column, formulas)| {
        Some((sheet.columns.keys().position(|&own| own == column), column, formulas.doubt(has_only_zeros)?))
    });
    let remarks = Remarks { misreadings: misreadings.collect(), doubts: doubts.collect() };
    Ok((Text::rendered(input, job, sheet.csv()), remarks))
}

#[derive(Default)]
struct Sheet {
    /// The row and column of each cell that is not empty, and where it is in `text`.
    cells: Vec<((u32, u32), std::ops::Range<usize>)>,
    text: String,
    /// The columns in use, and whether each has a number with a fraction.
    columns: BTreeMap<u32, bool>,
    /// Those of each column that has any.
    formulas: BTreeMap<u32, Formulas>,
    /// The first row with an integer that may have been rounded.
    rounded_row: Option<u64>,
}

impl Sheet {
    fn read(workbook: &mut Workbook, name: &str, job: &Job) -> Result<Self, Cause> {
        let damaged = |cause| format!("the sheet {name:?} is damaged ({cause})");
        let (mark, counts_from_1904) =
            (job.options.decimal.unwrap_or(Mark::Point), workbook.has_1904_epoch());
        let (mut reader, mut sheet) =
            (workbook.worksheet_cells_reader(name).map_err(damaged)?, Self::default());
        while let Some(cell) = reader.next_cell_with_formula_metadata().map_err(damaged)? {
            let (start, (row, column)) = (sheet.text.len(), cell.pos);
            if row >= MAX_ROWS {
                return Err(format!("the sheet {name:?} is damaged (it has a row past the last)").into());
            }
            if cell.formula.is_some() {
                sheet.formulas.entry(column).or_default().add(row, &cell.value);
            }
            write_cell(&mut sheet.text, &cell.value, mark, counts_from_1904)?;
            if sheet.text.len() > start {
                let has_fraction = matches!(cell.value, DataRef::Float(value) if value.fract() != 0.0);
                *sheet.columns.entry(column).or_default() |= has_fraction;
                if matches!(cell.value, DataRef::Float(value) if (EXACT_BELOW..u64::MAX as f64).contains(&value.abs()))
                {
                    sheet.rounded_row.get_or_insert(u64::from(row) + 1);
                }
                sheet.cells.push((cell.pos, start..sheet.text.len()));
                if sheet.cells.len() % CELLS_PER_REPORT == 0 {
                    job.advance(0)?;
                }
            }
        }
        sheet.cells.sort_by_key(|(place, _)| *place);
        match sheet.cells.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => {
                Err(format!("row {} of the sheet {name:?} has a cell twice", pair[0].0.0 + 1).into())
            }
            None => Ok(sheet),
        }
    }

    /// Each row keeps its number as a line.
    fn csv(&self) -> String {
        let (mut csv, mut line) = (String::with_capacity(self.text.len() + self.cells.len()), 0);
        let empty_row = ",".repeat(self.columns.len() - 1) + "\n";
        for cells in self.cells.chunk_by(|(a, _), (b, _)| a.0 == b.0) {
            let ((row, _), _) = cells[0];
            (line..row).for_each(|_| csv.push_str(&empty_row));
            line = row + 1;
            let mut cells = cells.iter().peekable();
            for &column in self.columns.keys() {
                if let Some((_, place)) = cells.next_if(|((_, own), _)| *own == column) {
                    csv.push_str(&self.text[place.clone()]);
                }
                csv.push(',');
            }
            csv.pop();
            csv.push('\n');
        }
        csv
    }
}
