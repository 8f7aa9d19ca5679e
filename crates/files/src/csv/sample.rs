//! The first rows of a file as one dialect splits them, and how well that fits.

use std::collections::HashSet;

use super::dialect::Dialect;
use super::fields::Cursor;
use super::header::{self, Row};
use crate::Options;
use crate::text::{Fault, Head};

const SAMPLE_ROWS: usize = 200;

/// How well a delimiter fits the first rows, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    NoRows {
        is_usual: bool,
    },
    NotInHeader {
        is_usual: bool,
    },
    OnlyInHeader {
        is_usual: bool,
    },
    /// It is the usual one, and the rows have one column.
    Unneeded,
    /// `share` of `SAMPLE_ROWS` rows are as wide as the header.
    Splits {
        share: usize,
        skips_nothing: bool,
    },
}

pub(super) struct Sample {
    pub(super) dialect: Dialect,
    pub(super) rows: Vec<Row>,
    pub(super) header: usize,
    /// Whether the header leaves out the first column.
    pub(super) has_row_names: bool,
    /// What ended the rows early.
    pub(super) fault: Option<Fault>,
}

impl Sample {
    pub(super) fn of(head: &Head, dialect: Dialect, options: &Options) -> Self {
        let (mut cursor, mut unescaped) = (Cursor::new(&head.text, dialect), String::new());
        let (mut rows, mut fault, mut follows_gap) = (Vec::new(), None, false);
        'rows: while cursor.at < head.text.len() && rows.len() < SAMPLE_ROWS {
            let (start, mut cells, mut is_written) = (cursor.at, Vec::new(), false);
            loop {
                let Ok(field) = cursor.field(&mut unescaped).map_err(|found| fault = Some(found)) else {
                    break 'rows;
                };
                cells.push(field.span.of(&head.text, &unescaped).to_owned());
                is_written |= field.is_written;
                if field.ends_row {
                    break;
                }
            }
            if is_written && (head.is_whole || cursor.at < head.text.len()) {
                rows.push(Row { cells, start, end: cursor.at.min(head.text.len()), follows_gap });
            }
            follows_gap = !is_written;
        }
        let has_header = options.header != Some(false);
        let header = if has_header && options.skip.is_none() { header::find(&rows) } else { 0 };
        let sample = Self { dialect, header, rows, has_row_names: false, fault };
        let has_row_names = has_header && options.row_names.unwrap_or_else(|| sample.shows_row_names(head));
        Self { has_row_names, ..sample }
    }

    /// R writes a name before each row, and none above them. Without R's quotes, one field too many is
    /// as likely to come from a comma or a semicolon within a value.
    fn shows_row_names(&self, head: &Head) -> bool {
        let [header, first, ..] = &self.rows[self.header..] else { return false };
        let is_quoted = |row: &Row| head.text.as_bytes().get(row.start) == self.dialect.quote.as_ref();
        let is_blank_parted = self.dialect.delimiter.is_ascii_whitespace() && header.cells.len() > 1;
        let mut names = HashSet::from([""]);
        self.width() == header.cells.len()
            && (is_blank_parted || (is_quoted(header) && is_quoted(first)))
            && self.below().iter().all(|row| row.cells.len() == header.cells.len() + 1)
            && self.below().iter().all(|row| names.insert(&row.cells[0]))
    }

    pub(super) fn below(&self) -> &[Row] {
        self.rows.get(self.header + 1..).unwrap_or_default()
    }

    /// The header's width, unless the rows have names, or a delimiter ends either the header or all other rows.
    pub(super) fn width(&self) -> usize {
        let Some(header) = self.rows.get(self.header) else { return 0 };
        if self.has_row_names {
            return header.cells.len() + 1;
        }
        let width = self.below().first().map_or(header.cells.len(), |row| row.cells.len());
        let is_empty_from = |row: &Row, column: usize| row.cells.iter().skip(column).all(String::is_empty);
        let fits = |row: &Row| row.cells.len() == width && is_empty_from(row, header.cells.len());
        if is_empty_from(header, width) && self.below().iter().all(fits) { width } else { header.cells.len() }
    }

    /// Whether there are rows below the header, all as wide as the table, which has several columns.
    pub(super) fn splits_evenly(&self) -> bool {
        let (width, below) = (self.width(), self.below());
        width > 1 && !below.is_empty() && below.iter().all(|row| row.cells.len() == width)
    }

    pub(super) fn fit(&self, usual: u8) -> Fit {
        let (width, below, is_usual) = (self.width(), self.below(), self.dialect.delimiter == usual);
        let alike = below.iter().filter(|row| row.cells.len() == width).count();
        let share = if below.is_empty() { SAMPLE_ROWS } else { alike * SAMPLE_ROWS / below.len() };
        match (width, share) {
            (0, _) => Fit::NoRows { is_usual },
            (1, SAMPLE_ROWS) if is_usual => Fit::Unneeded,
            (1, _) => Fit::NotInHeader { is_usual },
            (_, 0) => Fit::OnlyInHeader { is_usual },
            _ => Fit::Splits { share, skips_nothing: self.header == 0 },
        }
    }
}
