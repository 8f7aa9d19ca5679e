//! Formulas that no spreadsheet has worked out. A program that writes one saves no value with it, or 0.

use calamine::DataRef;

/// The formulas of one column.
#[derive(Default)]
pub(super) struct Formulas {
    count: usize,
    /// Those that give 0 or empty text.
    zeros: usize,
    unsaved: usize,
    /// From 1.
    first_unsaved_row: Option<u64>,
}

impl Formulas {
    pub(super) fn add(&mut self, row: u32, saved: &DataRef) {
        self.count += 1;
        match saved {
            DataRef::Empty => {
                self.unsaved += 1;
                self.first_unsaved_row.get_or_insert(u64::from(row) + 1);
            }
            DataRef::Float(0.0) => self.zeros += 1,
            DataRef::String(text) if text.is_empty() => self.zeros += 1,
            DataRef::DateTime(time) if time.as_f64() == 0.0 => self.zeros += 1,
            _ => {}
        }
    }

    pub(super) fn are_all_zero(&self) -> bool {
        self.zeros == self.count
    }

    /// What is wrong with the column. Zeros are suspect only if no formula of the sheet gives more.
    pub(super) fn doubt(&self, sheet_has_only_zeros: bool) -> Option<String> {
        let doubt = match (self.first_unsaved_row, self.unsaved) {
            (Some(row), 1) => {
                format!("has a formula with no saved value in row {row}, which was read as NULL")
            }
            (Some(row), count) => {
                format!(
                    "has {count} formulas with no saved value, from row {row} on, which were read as NULL"
                )
            }
            (None, _) if sheet_has_only_zeros => {
                "has formulas that all have 0 or nothing for their saved value".into()
            }
            (None, _) => return None,
        };
        Some(format!("{doubt}; to work them out, open the workbook in a spreadsheet and save it"))
    }
}
